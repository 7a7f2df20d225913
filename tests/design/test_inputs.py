"""What can be fitted, what is refused, and the tables that come out."""

import naive
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi

RNG = np.random.default_rng(0)
X, Y = RNG.integers(0, 100, (300, 3)), RNG.integers(0, 100, 300)
COLUMNS = dict(zip("abc", X.T, strict=True))


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(np.uint8),
        lambda x: x.astype(np.float32),
        lambda x: x.astype(">f8"),
        lambda x: x.astype(object),
        lambda x: np.asfortranarray(x, float),
        lambda x: np.repeat(x * 1.0, 2, axis=1)[:, ::2],
        lambda x: (x * 1.0)[::-1].copy()[::-1],
        lambda x: x.tolist(),
        lambda x: pd.DataFrame(x).astype("Int64"),
        lambda x: pd.DataFrame(x).astype("double[pyarrow]"),
        lambda x: pl.DataFrame(COLUMNS).cast(pl.Decimal(10, 2)),
        lambda x: pa.table(COLUMNS),
    ],
)
def test_types_and_layouts_give_the_same_bits(convert):
    expected = fi.influence(fi.fit(X * 1.0, Y * 1.0))["dfbetas"]
    assert_array_equal(fi.influence(fi.fit(convert(X), Y))["dfbetas"], expected)


def test_read_only_memory_map(tmp_path):
    np.save(tmp_path / "x.npy", X * 1.0)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    assert_array_equal(fi.fit(mapped, Y).coef, fi.fit(X, Y).coef)


def test_inputs_are_not_modified():
    given = naive.problem(1, 5000, 3, weighted=True)
    given[1][5] = np.nan
    copies = [array.copy() for array in given]
    fi.influence(fi.refit(fi.fit(*given, missing="drop"), [9]))
    for array, copy in zip(given, copies, strict=True):
        assert_array_equal(array, copy)


def test_a_constant_column_serves_as_the_intercept():
    fit = fi.fit(pd.DataFrame(COLUMNS).assign(two=2), Y)
    plain = fi.fit(X, Y).coef
    assert fit.names == ["a", "b", "c", "two"]
    assert_allclose(fit.coef, [*plain[1:], plain[0] / 2])


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_formula_with_missing_values_and_weights(table):
    data = {
        "y": [1, 3, 2, 5, 4, 9, 7, 8],
        "x": [1, 2, None, 4, 5, 6, 7, 9],
        "g": ["a", "b", "a", "b", None, "b", "a", "a"],
        "w": [1, 2, 1, 2, 1, 2, 1, 3],
    }
    fit = fi.fit_formula("y ~ np.log(x) + g", table(data), weights="w", missing="drop")
    kept = pd.DataFrame(data).dropna()
    twin = naive.rows(
        np.column_stack([np.log(kept.x), kept.g == "b"]), kept.y.values, kept.w.values
    )
    assert_allclose(fi.influence(fit)["cooks_d"][kept.index], twin["cooks_d"])
    with pytest.raises(fi.InputError, match=r"'x'.*row 2"):
        fi.fit_formula("y ~ x + g", table(data))


def spoil(array, value):
    spoiled = array.astype(type(value) if isinstance(value, complex | float) else object)
    spoiled[(7, 1)[: array.ndim]] = value
    return spoiled


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fi.fit(spoil(X, np.nan), Y), r"'x2'.*row 7.*missing=\"drop\""),
        (lambda: fi.fit(X, spoil(Y, np.inf), missing="drop"), "y is inf in row 7"),
        (lambda: fi.fit(spoil(X, "n/a"), Y), "'n/a' in row 7, column 1"),
        (lambda: fi.fit(spoil(X, 1j), Y), "complex"),
        (lambda: fi.fit(pd.DataFrame(COLUMNS).assign(g="u"), Y), "Column 'g'"),
        (lambda: fi.fit(pd.DataFrame({"t": ["1/2/2024", "1/3/2024"] * 150}), Y), "Column 't'"),
        (lambda: fi.fit(X, Y[:-1]), "300 rows and y has 299"),
        (lambda: fi.fit(pd.DataFrame(X), pd.Series(Y)[::-1]), "indexes of X and y differ"),
        (lambda: fi.fit(X, Y, spoil(Y, -1.0)), "row 7 is negative"),
        (lambda: fi.fit(X[:4], Y[:4]), "too few"),
        (lambda: fi.fit([], []), "no rows"),
        (lambda: fi.fit(X, Y, np.zeros(300)), "No row is usable"),
        (lambda: fi.fit(np.broadcast_to(0.0, (10**9, 2001)), Y), "limit is 2,000"),
        (lambda: fi.fit(X * 1e200, Y), "Rescale"),
        (lambda: fi.fit(X, X), "3 columns"),
        (lambda: fi.fit(X, Y, missing="omit"), "'raise', 'drop'"),
        (lambda: fi.fit(X, Y, workers=0), "workers"),
        (lambda: fi.fit_formula("a ~ nope", COLUMNS), "nope"),
        (lambda: fi.fit_formula("a + b", COLUMNS), "response ~ predictors"),
        (lambda: fi.from_statsmodels(sm.RLM(Y, X).fit()), "not RLM"),
        (lambda: fi.refit(fi.fit(X, Y), [300]), "0 to 299"),
        (lambda: fi.refit(fi.fit(X, Y), Y > 50), "flatnonzero"),
        (lambda: fi.influence(fi.fit(X, Y), "cook_d"), "Did you mean 'cooks_d'"),
        (lambda: fi.influence(X), "Expected a fastinfl Fit"),
        (lambda: fi.cutoffs(10, 2, alpha=5), "alpha"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(fi.InputError, match=message):
        call()


def test_data_changed_after_the_fit():
    y = Y * 1.0
    fit = fi.fit(X, y)
    y[3] += 50
    with pytest.raises(fi.InputError, match="changed"):
        fi.influence(fit)


def test_exports_and_repr():
    frame = pd.DataFrame(COLUMNS, index=[f"<r{i}>\x1b" for i in range(300)])
    rows = fi.influence(fi.fit(frame, pd.Series(Y, frame.index)))
    assert_array_equal(rows.to_pandas()["dfbetas_b"], rows["dfbetas"][:, 2])
    assert rows.to_pandas().index.equals(frame.index)
    assert rows.to_polars()["label"].to_list() == list(frame.index) == list(rows.labels)
    assert len(repr(rows).splitlines()) < 16
    assert "<r299>\\x1b" in repr(rows)
    assert "&lt;r299&gt;" in rows._repr_html_()
