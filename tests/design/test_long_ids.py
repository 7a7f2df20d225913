"""Ids too long for float64 stay apart, even beside a missing one."""

import warnings
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastinfl as fi

Y = [1, 3, 2, 5, 4, 9, 7, 6, 12, 8, 11, 15]
X = [1, 2, 4, 3, 5, 8, 6, 9, 7, 12, 10, 11]
LONG, SLOPE = 2**53, 0.171875


def ids(first):
    return [None, *(first + row // 3 for row in range(1, 12))]


def decimals(own):
    return [None if cell is None else Decimal(cell) for cell in own]


HOLDERS = {
    "list": list,
    "list with NaN": lambda own: [np.nan, *own[1:]],
    "masked": lambda own: np.ma.masked_equal([0, *own[1:]], 0),
    "pandas": lambda own: pd.Series(own, dtype="Int64"),
    "pandas unsigned": lambda own: pd.Series(own, dtype="UInt64"),
    "pandas objects": lambda own: pd.Series(own, dtype=object),
    "pandas on Arrow": lambda own: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(own))),
    "Polars": pl.Series,
    "Polars wide": lambda own: pl.Series(own, dtype=pl.Int128),
    "Polars decimal": lambda own: pl.Series(decimals(own)),
    "Arrow": pa.array,
    "Arrow decimal": lambda own: pa.array(decimals(own)),
}
TERMS = [
    "factor(id)",
    "C(id)",
    "interaction(id, x > 0)",
    "factor(id %% 4)",
    "I(id %% 2) + I(id == {third}) + I(id %in% c({second}, NA))",
    "I(factor(id) == '{second}') + I(id == {third}) + I(id > {third})",
]


def formula(terms, first):
    return "y ~ x + " + terms.format(second=first + 1, third=first + 2)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*missing")
        warnings.filterwarnings("error", ".*may have merged")
        return function(*arguments, **options)


def fitted(text, own, **options):
    return quietly(fi.fit_formula, text, {"y": Y, "x": X, "id": own}, missing="drop", **options)


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("terms", TERMS)
def test_in_a_formula(holder, terms):
    fit = fitted(formula(terms, LONG), HOLDERS[holder](ids(LONG)))
    assert (fit.n, fit.rank, fit.coef[1]) == (11, 5, pytest.approx(SLOPE))


@pytest.mark.parametrize("first", [-(2**60), 2**63 + 1, 2**70 + 1])
def test_levels_are_named_in_full(first):
    fit = fitted("y ~ x + factor(id)", ids(first))
    assert fit.names[2:] == [f"factor(id)[T.{first + k}]" for k in (1, 2, 3)]


def test_unsigned_ids_with_none_missing():
    own = np.array([LONG, *ids(LONG)[1:]], np.uint64)
    assert fitted("y ~ x + factor(id)", own).rank == 5


def test_a_list_beside_a_series():
    data = {"y": pd.Series(Y), "x": X, "id": ids(LONG)}
    assert quietly(fi.fit_formula, "y ~ x | id", data, missing="drop").absorbed == {"id": 4}


def test_an_arrow_dictionary_that_holds_the_null():
    own = pa.array(ids(LONG)).dictionary_encode(null_encoding="encode")
    assert fitted("y ~ x + id", own).rank == 5


@pytest.mark.parametrize("holder", HOLDERS)
def test_as_a_predictor_effects_clusters_and_groups(holder):
    own, small = HOLDERS[holder](ids(LONG)), ids(0)
    assert fitted("y ~ x + id", own).coef[1:] == pytest.approx(fitted("y ~ x + id", small).coef[1:])
    assert fitted("y ~ x | id", own).coef == pytest.approx([SLOPE])
    fit, expected = (fitted("y ~ x", cells, cluster="id") for cells in (own, small))
    assert fit.stderr == pytest.approx(expected.stderr)
    assert sorted(fi.groups(fit, "id")["group"]) == sorted(set(ids(LONG)[1:]))


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table])
def test_as_the_index(convert):
    table = pd.DataFrame({"y": Y, "x": X}, pd.Index(ids(LONG), dtype="Int64"))
    found = fi.influence(fi.fit_formula("y ~ x", convert(table)))
    assert list(found.labels) == found.to_polars()["label"].to_list() == ids(LONG)


def test_clusters_on_dask():
    table = pd.DataFrame({"y": Y, "x": X, "id": pd.array(ids(LONG))})
    parts = dd.from_pandas(table, npartitions=3)
    fit = quietly(fi.fit, parts[["x"]], parts["y"], cluster=parts["id"], missing="drop")
    assert fit.stderr == pytest.approx(fitted("y ~ x", ids(0), cluster="id").stderr)


def test_floats_may_have_merged_already():
    data = pd.DataFrame({"y": Y, "x": X, "id": ids(LONG)})[1:]
    for text in ("y ~ x + factor(id)", "y ~ x | id"):
        with pytest.warns(fi.InfluenceWarning, match="neighbouring ids may have merged"):
            fi.fit_formula(text, data)


@pytest.fixture(params=["csv", "parquet"])
def saved(request, tmp_path):
    def save(first):
        path, kind = tmp_path / f"data.{request.param}", pl.UInt64 if first >= 2**63 else pl.Int64
        table = pl.DataFrame({"y": Y, "x": X, "id": pl.Series(ids(first), dtype=kind)})
        getattr(table, f"write_{request.param}")(path)
        return path

    return save


@pytest.mark.parametrize("first", [LONG, 2**63 + 1])
@pytest.mark.parametrize("terms", TERMS)
def test_in_a_file(saved, terms, first):
    fit = quietly(fi.fit_file, saved(first), formula=formula(terms, first))
    assert (fit.n, fit.rank, fit.coef[1]) == (11, 5, pytest.approx(SLOPE))


@pytest.mark.parametrize("first", [LONG, 2**63 + 1])
def test_effects_and_labels_of_a_file(saved, first):
    path = saved(first)
    assert quietly(fi.fit_file, path, "y", absorb="id").coef == pytest.approx([SLOPE])
    for text in ("y ~ x", "y ~ poly(x, 1)"):
        labels = fi.influence(fi.fit_file(path, formula=text, id="id")).labels
        assert list(map(str, labels[1:])) == list(map(str, ids(first)[1:]))
