"""Dummies that stay codes give the results of their own matrix, from every source."""

import pickle

import dask.dataframe as dd
import naive
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastinfl as fi
from fastinfl.design.source import Coded
from fastinfl.executor import Executor
from fastinfl.fitting.fit import model_of

pytestmark = pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")


def sample(seed, n=900):
    """Skewed levels, one of which has a single row; a coarser factor; a column of level means."""
    rng = np.random.default_rng(seed)
    g = np.r_[40, np.minimum(rng.exponential(9, n - 1), 29).astype(int)]
    data = pd.DataFrame({"g": g, "h": rng.integers(5, size=n), "k": rng.random(n) < 0.8})
    data = data.assign(region=g // 4, x=1e6 + rng.standard_t(3, n), of_g=np.sqrt(g + 2))
    data = data.assign(w=rng.lognormal(0, 2, n), firm=np.arange(n) % 23)
    eta = np.sin(g) / 2 + data.h / 5 + np.tanh(data.x - 1e6) / 2
    return data.assign(y=eta + rng.normal(size=n), count=rng.poisson(np.exp(2 + eta)) + (g == 40))


def matrix_of(fit):
    model = model_of(fit)
    block = model.spec.source.take(np.arange(model.n_rows), Executor())
    assert block.coded
    return block.x


def assert_alike(fit, plain, rtol=1e-7):
    assert_allclose(fit.coef, plain.coef, rtol, 1e-9)
    assert_allclose(fit.stderr, plain.stderr, rtol)
    ours, theirs = fi.influence(fit), fi.influence(plain)
    assert np.asarray(ours["status"]).tolist() == theirs["status"].tolist()
    for name in theirs.columns[:-1]:
        scale = np.nanmax(np.abs(np.where(np.isinf(theirs[name]), 0, theirs[name])), initial=0)
        assert_allclose(
            np.asarray(ours[name]), theirs[name], 100 * rtol, 1e-8 * scale, err_msg=name
        )


@pytest.mark.parametrize(
    "terms",
    [
        "x + C(g) + C(h) + k",
        "C(g) + x - 1",
        "C(region) + of_g + x + C(g)",
        "C(g) + C(region) + of_g",
        "C(h) * C(region) + x:C(h)",
        "x + i(g, ref=[0, 1]) - 1",
    ],
)
@settings(max_examples=3)
@given(
    seed=st.integers(0, 10**6), weights=st.booleans(), vcov=st.sampled_from(["HC1", "CR1", "iid"])
)
def test_least_squares(terms, seed, weights, vcov):
    data = sample(seed)
    data.loc[5, "y"], data.loc[6, "w"] = np.nan, 0.0
    options = {"weights": data.w if weights else None, "missing": "drop", "vcov": vcov}
    options["cluster"] = data.firm if vcov == "CR1" else None
    fit = fi.fit_formula(f"y ~ {terms}", data, **options)
    plain = fi.fit(matrix_of(fit), data.y, intercept="- 1" not in terms, **options)
    assert np.isnan(fit.coef).tolist() == np.isnan(plain.coef).tolist()
    assert_alike(fit, plain, 1e-6)


def test_against_naive_refits_and_without_a_matrix(monkeypatch):
    data = sample(1)[1:].reset_index()
    X = np.c_[data.x - 1e6, pd.get_dummies(data.g, drop_first=True)]
    twin = naive.rows(X, data.y.to_numpy(), data.w.to_numpy(), which=[0, 77])
    real = Coded.dense
    monkeypatch.setattr(Coded, "dense", lambda x: real(x) if len(x.numbers) < 300 else 1 / 0)
    found = fi.influence(fi.fit_formula("y ~ I(x - 1e6) + C(g)", data, "w", vcov="HC3"), list(twin))
    for name, values in twin.items():
        assert_allclose(found[name][[0, 77]], values, rtol=1e-7, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
def test_glms(family):
    data = sample(2).assign(count=lambda d: d["count"] + 0.5 * (family == "gamma"))
    options = {"family": family, "link": "log", "offset": data.h / 9, "cluster": data.firm}
    fit = fi.fit_formula("count ~ I(x - 1e6) + C(g) + k", data, **options)
    assert_alike(fit, fi.fit(matrix_of(fit), data["count"], **options), 1e-6)


def test_separation_is_still_found():
    data = sample(3).assign(event=lambda d: (d.y > 0.5) & (d.g != 7))
    with pytest.raises(fi.InputError, match="separated") as caught:
        fi.fit_formula("event ~ C(g) + h", data, family="binomial")
    assert set(np.flatnonzero(data.g == 7)) <= set(caught.value.rows)


def test_a_light_row_that_alone_parts_two_factors_counts():
    data = sample(4).assign(w=1.0)
    data.loc[9, ["g", "region", "w"]] = 0, 3, 1e-13
    fit = fi.fit_formula("y ~ C(g) + C(region)", data, "w")
    assert fit.rank == data.g.nunique() + 1


def test_an_exact_fit_and_a_bad_cell():
    data = sample(5)
    assert fi.fit_formula("of_g ~ C(g) + x", data).sigma == 0
    with pytest.raises(fi.InputError, match=r"'x' of X is inf in row 3"):
        fi.fit_formula("y ~ C(g) + x", data.assign(x=data.x.mask(data.index == 3, np.inf)))


@pytest.mark.parametrize("source", ["parquet", "dask", "pickle"])
def test_every_source(source, tmp_path):
    data = sample(6, 40_000)[["x", "g", "y"]].assign(g=lambda d: "g" + d.g.astype(str))
    fit = plain = fi.fit(data[["x", "g"]], data.y)
    if source == "parquet":
        data.to_parquet(tmp_path / "d.parquet")
        fit = fi.fit_file(tmp_path / "d.parquet", "y")
    elif source == "dask":
        lazy = dd.from_pandas(data, npartitions=2)
        fit = fi.fit(lazy[["x", "g"]], lazy.y)
    else:
        fit = pickle.loads(pickle.dumps(fit))
    plain = fi.fit(matrix_of(plain), data.y)
    assert model_of(fit).source.sample().coded
    assert_allclose(np.sort(fit.coef[1:]), np.sort(plain.coef[1:]), 1e-7)
    assert_allclose(
        fi.screen(fit, "dfbetas")["cooks_d"], fi.screen(plain, "dfbetas")["cooks_d"], 1e-7
    )


def test_searches_and_other_estimators_take_them():
    data = sample(7)
    data.loc[11, "y"] += 30
    fit = fi.fit_formula("y ~ x + C(g)", data)
    plain = fi.fit(matrix_of(fit), data.y)
    assert fi.report(fit).outliers.tolist() == [11]
    assert_allclose(*(fi.scan(one, 2, "cooks_d", 3)["cooks_d"] for one in (fit, plain)), 1e-7)
    absorbed = fi.fit_formula("y ~ x + C(g) | h", data)
    assert absorbed.coef[0] == pytest.approx(fi.fit_formula("y ~ x | g + h", data).coef[0])
    both = (fi.fit_formula(f"y ~ {g} | count ~ x", data) for g in ("C(g)", "1 | g"))
    assert_allclose(*(one.to_pandas().loc["count"] for one in both), 1e-6)
