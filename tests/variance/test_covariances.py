"""Robust and clustered errors, against statsmodels and against refits."""

import warnings

import naive
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import fastinfl as fi

HC = ["HC0", "HC1", "HC2", "HC3"]


def sample(seed=0, n=60, p=3, clusters=7):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=(n, p)), rng.permutation(np.arange(n) % clusters)
    y = x.sum(axis=1) + rng.normal(size=n) * (1 + np.abs(x[:, 0])) + np.sin(g)
    return x, y, rng.uniform(0.2, 3, n), g


def solve(x, y, w):
    root = np.sqrt(w)
    return np.linalg.lstsq(x * root[:, None], y * root, rcond=None)[0]


def jackknife(x, y, w, g):
    """The twin of CR3: delete each cluster, and refit."""
    moves = np.array([solve(x[g != k], y[g != k], w[g != k]) for k in set(g)]) - solve(x, y, w)
    return (len(moves) - 1) / len(moves) * moves.T @ moves


def expected(kind, x, y, w, g):
    if kind == "CR3":
        return jackknife(x, y, w, g)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": g}} if kind == "CR1" else {}
    return sm.WLS(y, x, w).fit(**options or {"cov_type": kind}).cov_params()


def options(kind, g):
    return {"vcov": kind, "cluster": g if kind.startswith("CR") else None}


def test_the_base_case(base):
    errors = [fi.fit(*base, vcov=kind).stderr[1] for kind in HC]
    assert_allclose(errors, [0.31416, 0.38477, 0.42628, 0.58790], atol=6e-6)
    g = [1, 1, 2, 2, 3, 3]
    errors = [fi.fit(*base, cluster=g, vcov=kind).stderr[1] for kind in (None, "CR3")]
    assert_allclose(errors, [0.20982, 0.58798], atol=6e-6)


@given(
    st.integers(0, 999),
    st.sampled_from([*HC, "CR1", "CR3"]),
    st.sampled_from([3, 7, 30, 60]),
    st.booleans(),
    st.booleans(),
)
def test_with_weights_and_rows_left_out(seed, kind, clusters, intercept, weighted):
    x, y, w, g = sample(seed, clusters=clusters)
    x[5, 1], y[9], gone = np.nan, np.nan, [5, 9, 20, 21]
    if weighted:
        w[g == 0], gone = 0, [*gone, *np.flatnonzero(g == 0)]
    whole = fi.fit(x + 3, y, w if weighted else None, intercept, "drop", **options(kind, g))
    fit = fi.refit(whole, [20, 21])
    x, y, w, g = (np.delete(a, gone, 0) for a in (x + 3, y, w if weighted else w * 0 + 1, g))
    wanted = expected(kind, sm.add_constant(x) if intercept else x, y, w, g)
    assert_allclose(fit.covariance, wanted, rtol=1e-7, atol=1e-12)
    assert_allclose(fit.stderr, np.sqrt(np.diag(wanted)), rtol=1e-8)
    df = len(set(g)) - 1 if kind.startswith("CR") else len(y) - 3 - intercept
    assert_allclose(fit.p_values, 2 * stats.t.sf(np.abs(fit.coef / fit.stderr), df))
    assert fit.df_resid == len(y) - 3 - intercept


@pytest.mark.parametrize("kind", ["HC3", "CR1", "CR3"])
def test_many_blocks_and_any_workers(kind):
    x, y, w, g = sample(n=230_001, clusters=4)
    one, two = (fi.fit(x, y, w, workers=k, **options(kind, g)) for k in (1, 2))
    assert (one.stderr == two.stderr).all()
    assert_allclose(one.covariance, expected(kind, sm.add_constant(x), y, w, g), rtol=1e-6)


@pytest.mark.parametrize("kind", [*HC, "CR1", "CR3"])
def test_units_aliases_and_exact_fits(kind):
    x, y, _, g = sample()
    plain, units = fi.fit(x, y, **options(kind, g)), np.array([1e-110, 1, 1e100])
    scaled = fi.fit(x * units, y * 1e90, **options(kind, g))
    assert_allclose(scaled.stderr * np.r_[1, units] / 1e90, plain.stderr)
    with pytest.warns(fi.InfluenceWarning, match="Aliased") as said:
        twice = fi.fit(np.c_[x, 2 * x[:, 0]], y, **options(kind, g))
    assert len(said) == 1
    assert_allclose(twice.stderr, [*plain.stderr, np.nan])
    assert_allclose(twice.covariance[:4, :4], plain.covariance)
    with pytest.warns(fi.InfluenceWarning, match="only rounding.*fit is exact"):
        exact = fi.fit(x, 0.1 + x @ [0.3, 1, 2], **options(kind, g))
    assert np.isnan(exact.covariance).all()


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
def test_a_row_of_leverage_one_spoils_only_what_it_moves(kind):
    x, y, _, _ = sample()
    with pytest.warns(fi.InfluenceWarning, match="NaN for 'x4', .*leverage 1: row 0"):
        fit = fi.fit(np.c_[x, np.arange(60) == 0], y, vcov=kind)
    assert_allclose(fit.stderr, [*fi.fit(x[1:], y[1:], vcov=kind).stderr, np.nan])


@pytest.mark.parametrize("kind", ["HC2", "HC3", "CR3"])
def test_a_far_row_loses_no_digits(kind):
    x, y, _, g = sample(p=1)
    x[0] = 1e9
    design, ones = sm.add_constant(x), np.ones(60)
    if kind == "CR3":
        wanted = jackknife(design, y, ones, g)
    else:
        whole, wanted = solve(design, y, ones), 0
        for i in range(60):
            rest = np.delete(design, i, 0)
            move = solve(rest, np.delete(y, i), ones[1:]) - whole
            q = np.linalg.solve(np.linalg.qr(rest)[1].T, design[i])
            wanted += np.outer(move, move) / (1 + q @ q if kind == "HC2" else 1)
    assert_allclose(fi.fit(x, y, **options(kind, g)).stderr, np.sqrt(np.diag(wanted)), rtol=1e-5)


def test_cr3_names_the_cluster_that_a_coefficient_needs():
    x, y, w, g = sample()
    x[g != 2, 2] = 0
    with pytest.warns(fi.InfluenceWarning, match="NaN for 'x3', .* the cluster 'c'"):
        fit = fi.fit(x, y, w, cluster=np.array(list("abcdefg"))[g], vcov="CR3")
    wanted = np.sqrt(np.diag(jackknife(sm.add_constant(x), y, w, g)))
    assert_allclose(fit.stderr, [*wanted[:3], np.nan])


def test_cr3_beside_a_dummy_for_each_cluster():
    x, y, w, g = sample()
    table = pd.DataFrame(x).assign(g=pd.Categorical(g))
    with pytest.warns(fi.InfluenceWarning, match="any one of the clusters 0, 1"):
        fit = fi.fit(table, y, w, cluster=g, vcov="CR3")
    wanted = np.sqrt(np.diag(jackknife(np.c_[x, np.eye(7)[g]], y, w, g)))
    assert_allclose(fit.stderr, [np.nan, *wanted[:3], *[np.nan] * 6])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"vcov": "HC4"}, "Unknown vcov 'HC4'"),
        ({"vcov": {"CRV1": "g"}}, "no table in which to look up 'g'"),
        ({"vcov": "CR3"}, "needs clusters"),
        ({"vcov": "HC1", "cluster": list("aabbcc")}, "no account of clusters"),
        ({"vcov": "classical", "cluster": list("aabbcc")}, "no account of clusters"),
        ({"cluster": list("aaaaaa")}, "one cluster"),
        ({"cluster": list("aaaaab"), "weights": [1] * 5 + [0], "vcov": "CR3"}, "one cluster"),
        ({"cluster": [list("aabbcc"), list("ababab"), list("abcabc")]}, "two ways at most"),
        ({"cluster": []}, "cluster is empty"),
    ],
)
def test_bad_requests(base, given, message):
    with pytest.raises(fi.InputError, match=message):
        fi.fit(*base, **given)


def test_the_repr_shows_the_kind_and_the_tests(base):
    lines = repr(fi.fit(*base, cluster=pd.Series(list("aabbcc"), name="firm"))).splitlines()
    assert lines[1] == "Standard errors: CR1, 3 clusters of firm; t has 2 df"
    assert lines[2].split() == ["coef", "stderr", "t", "p"]
    assert lines[4].split() == ["x1", "1.314", "0.2098", "6.264", "0.02455"]


@pytest.mark.parametrize("kind", [*HC, "hc1", "cluster"])
def test_from_statsmodels_carries_errors_over(kind):
    x, y, w, g = sample()
    y[4] = np.nan
    more = {"groups": np.delete(g, 4)} if kind == "cluster" else {}
    model = sm.WLS(y, sm.add_constant(x), w, missing="drop")
    result = model.fit(cov_type=kind, cov_kwds=more, use_t=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = fi.from_statsmodels(result)
    assert_allclose(fit.covariance, result.cov_params())
    assert_allclose(fit.p_values, result.pvalues)


@pytest.mark.parametrize("kind", [*HC, "CR1", "CR3"])
@pytest.mark.parametrize("factors", [1, 2])
def test_absorbed_effects_equal_their_dummies(kind, factors):
    x, y, w, g = sample(n=90)
    absorb = [np.arange(90) % 11, np.arange(90) % 4][:factors]
    x[3, 0] = np.nan
    fit = fi.fit(x, y, w, missing="drop", absorb=absorb, **options(kind, g))
    dummies = np.c_[x, np.eye(11)[absorb[0]], np.eye(4)[absorb[-1] % 4, 1 : 3 * factors - 2]]
    wanted = expected(kind, *(np.delete(a, 3, 0) for a in (dummies, y, w, g)))
    assert_allclose(fit.covariance, wanted[:3, :3])


def test_a_factor_within_the_clusters_counts_as_one():
    x, y, w, _ = sample(n=90)
    firm = np.arange(90) % 10
    wanted = expected("CR1", np.c_[x, np.eye(10)[firm]], y, w, firm // 2)[:3, :3]
    fit = fi.fit(x, y, w, absorb=firm, cluster=firm // 2)
    assert_allclose(fit.covariance, wanted * (90 - 13) / (90 - 4))


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
def test_rows_of_high_leverage_beside_absorbed_effects(kind):
    x, y, w, g = sample()
    alone = np.r_[100, 101, g[2:]]
    wanted = fi.fit(x[2:], y[2:], w[2:], absorb=g[2:], vcov=kind).stderr
    assert_allclose(fi.fit(x, y, w, absorb=alone, vcov=kind).stderr, wanted)
    with pytest.warns(fi.InfluenceWarning, match="NaN for 'x4', .*row 1"):
        fit = fi.fit(np.c_[x, np.arange(60) == 1], y, w, absorb=np.r_[100, g[1:]], vcov=kind)
    assert_allclose(fit.stderr, [*wanted, np.nan])
    x[0, 0] = 1e7
    dummies = fi.fit(np.c_[x, np.eye(7)[g, 1:]], y, w, vcov=kind)
    assert_allclose(fi.fit(x, y, w, absorb=g, vcov=kind).stderr, dummies.stderr[1:4], rtol=1e-6)


@pytest.mark.parametrize("kind", [*HC, "CR1", "CR3"])
def test_effects_alone_have_no_errors(kind):
    _, y, _, g = sample()
    assert fi.fit(None, y, absorb=g, **options(kind, g)).covariance.shape == (0, 0)


@pytest.mark.parametrize("cluster", ["a", "state"])
@pytest.mark.parametrize(("effects", "weights"), [("a", None), ("a + b", "w"), ("a + b + c", None)])
def test_coefficients_and_cr1_are_pyfixests(effects, weights, cluster):
    pyfixest = pytest.importorskip("pyfixest")
    X, y, w, (a, b, c) = naive.panel(3, 900, 2, [200, 12, 5], True)
    data = pd.DataFrame({"u": X[:, 0], "v": X[:, 1], "y": y, "w": w, "a": a, "b": b, "c": c})
    data["state"], formula = np.arange(900) % 17, f"y ~ u + v | {effects}"
    assert (data["a"].value_counts() == 1).any()
    ours = fi.fit_formula(formula, data, weights=weights, cluster=cluster)
    theirs = pyfixest.feols(formula, data, {"CRV1": cluster}, weights=weights, fixef_rm="none")
    np.testing.assert_allclose(ours.coef, theirs.coef(), rtol=1e-5)
    np.testing.assert_allclose(ours.stderr, theirs.se(), rtol=1e-5)
