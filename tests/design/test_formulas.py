"""Formulas mean the same, and the right thing, on every kind of table and on files."""

import naive
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fastinfl as fi

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=40),
        "x": RNG.normal(size=40),
        "a": RNG.integers(40_000, 60_000, 40).astype(np.int32),
        "k": np.arange(40, dtype=np.int8) % 3,
        "g": list("uv" * 20),
    }
)
X, A, CODE, V = DATA["x"], DATA["a"].astype(float), DATA["k"], DATA["g"] == "v"
TEN = 10
MEANINGS = {
    "y ~ I(a*a) + a:k": [A * A, A * CODE],
    "y ~ I((a - 50000)**6)": [(A - 50_000) ** 6],
    "y ~ C(k==1)": [CODE == 1],
    "y ~ C(k, levels=[1, 0, 2])": [CODE == 0, CODE == 2],
    "y ~ C(k, contr.treatment(base=2)) + g": [CODE == 0, CODE == 1, V],
    "y ~ x.abs() + I(a / a.mean())": [X.abs(), A / A.mean()],
    "y ~ I(TEN * x) + I(g == 'v')": [10 * X, V],
}


def expected(columns, rows=slice(None)):
    A, b = naive.design(np.column_stack(columns)[rows], DATA["y"].to_numpy()[rows])
    scales = np.abs(A).max(axis=0)
    return naive.solve(A / scales, b)[0] / scales


@pytest.mark.parametrize("kind", ["pandas", "nullable", "arrow types", "polars", "csv", "parquet"])
@pytest.mark.parametrize("formula", MEANINGS)
def test_meanings(formula, kind, tmp_path):
    data = DATA.assign(ten=0)
    if kind in ("csv", "parquet"):
        getattr(data, f"to_{kind}")(tmp_path / "data")
        fit = fi.fit_file(tmp_path / "data", formula=formula)
    else:
        table = {
            "pandas": data,
            "nullable": data.convert_dtypes(),
            "arrow types": data.convert_dtypes(dtype_backend="pyarrow"),
            "polars": pl.DataFrame(data).with_columns(unused=pl.struct("x")),
        }[kind]
        fit = fi.fit_formula(formula, table)
    assert_allclose(fit.coef, expected(MEANINGS[formula]), rtol=1e-8)


def test_a_dot_and_level_names_in_a_file(tmp_path):
    DATA[["y", "x", "k"]].to_csv(tmp_path / "d.csv", index=False)
    assert fi.fit_file(tmp_path / "d.csv", formula="y ~ x:.").names[-1] == "x:k"
    assert fi.fit_file(tmp_path / "d.csv", formula="y ~ k:x + C(k)").names[1] == "C(k)[T.1]"


def test_missing_categories_and_scaled_columns():
    data = DATA.assign(g=pd.Categorical([None, *DATA["g"][1:]]), x=[np.nan, *X[1:]])
    fit = fi.fit_formula("y ~ g", pa.Table.from_pandas(data), missing="drop")
    assert_allclose(fit.coef, expected([V], slice(1, None)))
    with pytest.raises(fi.InputError, match="label is missing in row 0"):
        fi.groups(fi.fit(X, DATA["y"]), pa.Table.from_pandas(data)["g"])
    fit = fi.fit_formula("y ~ center(x)", data, missing="drop")
    assert_allclose(fit.coef, expected([X - X[1:].mean()], slice(1, None)))


def test_the_callers_series_keep_their_rows():
    ordered = DATA.sort_values("y")
    own = ordered["k"]
    assert_allclose(fi.fit_formula("y ~ I(x - own)", ordered).coef, expected([X - own[X.index]]))
    with pytest.raises(fi.InputError, match="indexes of data and own"):
        fi.fit_formula("y ~ I(x - own)", DATA)


def test_groups_from_a_level_of_the_index():
    fit = fi.fit_formula("y ~ x", DATA.set_index(["k", "a"]))
    assert fi.groups(fit, "k")["size"].tolist() == [14, 13, 13]


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ x:offset(k)", "offset"), ("y | k ~ x", "response ~ predictors"), ("y ~ I(3)", "fails")],
)
def test_what_cannot_be_meant(formula, message):
    with pytest.raises(fi.InputError, match=message):
        fi.fit_formula(formula, DATA)
