"""``absorb`` and ``cluster`` mean the same from arrays, formulas, files, Dask and the command."""

import json

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fastinfl as fi
from fastinfl.cli.main import main
from fastinfl.executor import Executor
from fastinfl.fitting.fit import model_of

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


def panel(n=240, firms=12):
    rng = np.random.default_rng(0)
    firm, year = rng.integers(firms, size=n) * 7 + 1000, rng.integers(2001, 2005, n)
    data = pd.DataFrame({"firm": firm, "year": year, "state": rng.choice(["N Y", "CA", "é"], n)})
    data["x"] = rng.normal(size=n) + np.sin(firm)
    return data.assign(y=data.x + np.cos(firm) + year % 3 + rng.normal(size=n))


def saved(data, folder, kind):
    path = folder / f"panel.{kind}"
    data.to_csv(path, index=False) if kind == "csv" else data.to_parquet(path)
    return path


def same(one, other):
    assert_allclose(one.coef, other.coef)
    assert_allclose(one.covariance, other.covariance, atol=1e-14)
    assert_allclose(one.p_values, other.p_values, rtol=1e-6)
    assert (one.n, one.rank) == (other.n, other.rank)


def groups_of(fit, role):
    """The label that each row gets."""
    source = model_of(fit).spec.source
    codes = np.concatenate(list(source.map(lambda b: b.further[role], Executor(), "")))
    levels = source.factors[role].levels.tolist()
    return [levels[code] if code >= 0 else None for code in codes]


@pytest.mark.parametrize(
    "make",
    [
        list,
        tuple,
        np.array,
        pd.Series,
        pd.Categorical,
        pl.Series,
        pa.array,
        lambda v: np.array(v, float) / 4,
        lambda v: np.array(v, np.float16),
        lambda v: np.array(v) * 10**15,
        lambda v: np.array(v, "M8[D]"),
        lambda v: [f"firm {k}" for k in v],
        lambda v: [(k // 2, k % 2) for k in v],
        lambda v: [(np.array(v) // 2, np.array(v) % 2)],
        lambda v: [v],
        lambda v: np.array(v)[:, None],
        lambda v: pl.DataFrame({"g": v}),
        lambda v: da.from_array(np.array(v), 2),
    ],
)
def test_any_labels_serve(base, make):
    assert_allclose(fi.fit(*base, cluster=make([1, 1, 2, 2, 3, 3])).stderr[1], 0.20982, atol=6e-6)
    fit = fi.fit(*base, absorb=make([1, 1, 1, 2, 2, 2]))
    assert_allclose(fit.coef, [1.25])
    assert list(fit.absorbed.values()) == [2]


def test_factors_are_named():
    data = panel()
    fit = fi.fit(data.x, data.y, absorb=[data.firm.values, (data.state, data.year)])
    assert fit.absorbed == {"factor1": 12, "state:year": 12}
    assert "Absorbed: factor1 (12 levels), state:year (12 levels)" in repr(fit)
    assert fi.fit(data.x, data.y, absorb=data[["firm", "year"]]).absorbed == {"firm": 12, "year": 4}
    assert fi.fit(data.x, data.y, absorb=[]).absorbed == {}


@pytest.mark.parametrize(
    ("formula", "absorb"),
    [
        ("y ~ x | firm + state:year", None),
        ("y ~ x - 1 | factor(firm) + `state` ^ year", None),
        ("y ~ . | firm + state^year", None),
        ("y ~ x | firm", "state:year"),
        ("y ~ x | firm", ["firm", ("state", "year")]),
        ("y ~ x | 0", ["firm", "state^year"]),
        ("y ~ I(x - 0 * mean(x)) | firm + state:year", None),
    ],
)
def test_formulas_in_memory_and_on_files(formula, absorb, tmp_path):
    data = panel()
    data.loc[3, "state"], data.loc[8, "firm"] = None, np.nan
    rest = data.dropna()
    wanted = fi.fit(rest.x, rest.y, absorb=[rest.firm, (rest.state, rest.year)], cluster=rest.firm)
    dummies = smf.ols("y ~ x + C(firm) + C(state):C(year)", rest).fit()
    assert_allclose(wanted.coef, dummies.params["x"])
    given = {"absorb": absorb, "cluster": "firm"}
    same(fi.fit_formula(formula, data, missing="drop", **given), wanted)
    for kind in ("csv", "parquet"):
        fit = fi.fit_file(saved(data, tmp_path, kind), formula=formula, **given)
        same(fit, wanted)
        assert fit.absorbed == {"firm": 12, "state:year": 12}


def test_categories_keep_a_baseline_beside_effects(tmp_path):
    data = panel().drop(columns="year")
    fits = [
        fi.fit(data[["state", "x"]], data.y, intercept=False, absorb=data.firm),
        fi.fit_formula("y ~ 0 + state + x | firm", data),
        fi.fit_formula("y ~ state + x | firm", data.set_index("firm")),
        fi.fit_file(saved(data, tmp_path, "csv"), "y", absorb="FIRM", intercept=False),
    ]
    for fit in fits:
        assert fit.names == ["state[T.N Y]", "state[T.é]", "x"]
        same(fit, fits[0])
    alone = fi.fit_formula("y ~ 1 | firm", data)
    assert (alone.names, alone.rank) == ([], 12)
    assert "Absorbed" in repr(alone)


def test_a_bar_in_a_term_is_still_logic():
    data = panel().rename(columns={"x": "a|b"})
    fit = fi.fit_formula("y ~ `a|b` + I(year > 2003 | state == 'C|A') | firm", data)
    assert len(fit.names) == 2
    assert fit.absorbed == {"firm": 12}


@pytest.mark.parametrize("vcov", ["HC1", "HC3", "CR1", "CR3"])
def test_every_source_gives_the_same_errors(vcov, tmp_path):
    data = panel().assign(firm=lambda d: "f" + d.firm.astype(str))
    data.loc[5, "x"], by = np.nan, "firm" if vcov.startswith("CR") else None
    data.loc[200:, "firm"] = None
    lazy = dd.from_pandas(data, npartitions=11)

    def fit(table, labels):
        return fi.fit(table[["x"]], table.y, missing="drop", cluster=by and labels, vcov=vcov)

    wanted = fit(data, data.firm)
    same(fi.fit_formula("y ~ x", data, missing="drop", cluster=by, vcov=vcov), wanted)
    same(fi.fit_file(saved(data, tmp_path, "csv"), "y", "x", cluster=by, vcov=vcov), wanted)
    same(fit(lazy, lazy.firm), wanted)
    same(fi.refit(fit(lazy, data.firm.tolist()), [0, 1]), fi.refit(wanted, [0, 1]))


def test_dask_arrays_and_interactions():
    data = panel()
    x, y, firm, year = (da.from_array(data[n].values, 50) for n in ("x", "y", "firm", "year"))
    same(fi.fit(x, y, cluster=firm), fi.fit(data.x, data.y, cluster=data.firm))
    wanted = fi.fit(data.x, data.y, cluster=[(data.firm, data.year)])
    same(fi.fit(x, y, cluster=[(firm, year)]), wanted)
    same(fi.fit(x, y, absorb=firm), fi.fit(data.x, data.y, absorb=data.firm.values))
    with pytest.raises(fi.InputError, match="cluster has 239"):
        fi.fit(x, y, cluster=firm[1:])
    with pytest.raises(fi.InputError, match=r"cluster label has a missing value .* row 77"):
        fi.fit(x, y, cluster=da.where(da.arange(240) == 77, np.nan, firm))


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_files_code_many_levels_over_many_batches(kind, tmp_path):
    data = panel(9000, 2500)
    for i, ids in enumerate(
        [data.firm[:3000], data.firm[3000:6000], "0" + data.firm[6000:].astype(str)]
    ):
        part = data.loc[ids.index].assign(firm=ids)
        saved(part, tmp_path, kind).rename(tmp_path / f"part{i}.{kind}")
    labels = [("0" if i >= 6000 else "") + str(k) for i, k in enumerate(data.firm)]
    fit = fi.fit_file(tmp_path / f"*.{kind}", "y", "x", absorb="firm", cluster="firm:year:state")
    assert groups_of(fit, "absorb0") == labels
    assert groups_of(fit, "cluster") == list(zip(labels, data.year, data.state, strict=True))


def test_a_column_may_be_a_predictor_and_the_cluster(tmp_path):
    data = panel()
    path = saved(data, tmp_path, "csv")
    wanted = fi.fit(data[["x", "year"]], data.y, cluster=data.year)
    same(fi.fit_file(path, "y", ["x", "year"], cluster="year"), wanted)
    assert fi.fit_file(path, "y", absorb=["firm", "state"], cluster="year").names == ["x"]


def test_a_missing_label_is_named(tmp_path):
    data = panel()
    data.loc[4, "state"] = None
    path = saved(data, tmp_path, "csv")
    for call in (
        lambda **given: fi.fit(data.x, data.y, **{k: data[v] for k, v in given.items()}),
        lambda **given: fi.fit_formula("y ~ x", data, **given),
        lambda **given: fi.fit_file(path, "y", "x", missing="raise", **given),
    ):
        with pytest.raises(fi.InputError, match=r"factor 'state' has a missing.*(row 4|line 6)"):
            call(absorb="state")
        with pytest.raises(fi.InputError, match="cluster label 'state' has a missing"):
            call(cluster="state")
    with pytest.warns(fi.InfluenceWarning, match=r"Dropped 1 .* first 'state' in line 6"):
        fi.fit_file(path, "y", "x", absorb="state")


@pytest.mark.parametrize(
    ("absorb", "message"),
    [
        (lambda d: d.firm[1:], r"240 rows and absorb \('firm'\) has 239"),
        (lambda d: d.state.tolist()[1:], "240 rows and absorb has 239"),
        (lambda d: d.firm[::-1], "indexes .* differ"),
        (lambda d: [d.firm, d.x], r"absorb \('x'\) looks continuous"),
        (lambda d: "firm", "no table .* 'firm'"),
        (lambda d: ["firm", "year"], "no table .* 'firm'"),
        (lambda d: 3, "one label for each row"),
    ],
)
def test_bad_labels(absorb, message):
    data = panel()
    with pytest.raises(fi.InputError, match=message):
        fi.fit(data.x, data.y, absorb=absorb(data))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | firm[year", "is not closed"),
        ("y ~ x | firm | year", "a part too many"),
        ("y ~ 1 | x ~ year | firm", "Write instruments as"),
        ("y ~ x * (1 | firm)", "random effect"),
        ("y ~ x + (x || firm)", "random effect"),
        ("y ~ x | frim", "Did you mean 'firm'"),
        ("y ~ x | firm * year", "names of columns"),
        ("y ~ x |", "a term lacks"),
        ("y ~ year | firm:x", "'x'.* looks continuous"),
    ],
)
def test_bad_formulas(formula, message, tmp_path):
    with pytest.raises(fi.InputError, match=message):
        fi.fit_formula(formula, panel())
    with pytest.raises(fi.InputError, match=message):
        fi.fit_file(saved(panel(), tmp_path, "csv"), formula=formula)


def test_the_command_line(tmp_path, capsys):
    data = panel()
    start = ["screen", str(saved(data, tmp_path, "csv")), "-y", "y", "--omit", "state"]
    options = ["--absorb", "firm,year", "--cluster", "firm", "--format", "json"]
    assert main([*start, *options, "--vcov", "cr1"]) == 0
    about = json.loads(capsys.readouterr().out)["fit"]
    assert (about["vcov"], about["absorbed"]) == ("CR1", {"firm": 12, "year": 4})
    wanted = fi.fit_formula("y ~ x | firm + year", data, cluster="firm")
    assert_allclose(
        [about["stderr"]["x"], about["p_values"]["x"]], np.r_[wanted.stderr, wanted.p_values]
    )
    assert main([*start, *options, "--cluster", "year", "--cluster", "firm:year"]) == 1
    assert "two ways at most" in capsys.readouterr().err
