"""Fits with absorbed effects, and their single-row measures, against dummies and refits."""

import naive
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi
from fastinfl.measures.catalogue import CATALOGUE
from fastinfl.model import level_graph

MEASURES = [name for name in CATALOGUE if name != "wssd"]
NAMED = ("dfbeta", "dfbetas", "partial_cooks_d")


def check(X, y, w, factors, rtol=1e-6):
    """Hold the fit and all its measures to the regression with dummies."""
    fit, k = fi.fit(X, y, w, absorb=factors), X.shape[1]
    found = fi.influence(fit, MEASURES)
    used = np.flatnonzero(np.ones(len(y)) if w is None else w)
    assert set(np.delete(found["status"], used)) <= {"zero_weight"}
    X, y, w = X[used], y[used], None if w is None else w[used]
    full = naive.with_dummies(X, [factor[used] for factor in factors])
    A, b = naive.design(full, y, w, intercept=False)
    beta, rss, gram = naive.solve(A, b)
    assert (fit.n, fit.rank) == A.shape
    assert_allclose(fit.coef, beta[:k], rtol=rtol)
    variances = np.diag(np.linalg.inv(gram))[:k] * rss / (fit.n - fit.rank)
    assert_allclose(fit.stderr**2, variances, rtol=rtol)
    tss = np.average((y - np.average(y, weights=w)) ** 2, weights=w)
    assert_allclose(1 - fit.r_squared, rss / tss / (len(y) if w is None else w.sum()), rtol=rtol)

    lone = np.array([naive.solve(full, y, [i]) is None for i in range(len(y))])
    assert_array_equal(found["status"][used], np.where(lone, "leverage_one", "ok"))
    expected = naive.rows(full, y, w, False, np.flatnonzero(~lone), named=k)
    for name, values in expected.items():
        values = values[:, :k] if values.ndim == 2 else values
        assert_allclose(found[name][used[~lone]], values, rtol=rtol, atol=1e-8, err_msg=name)
    share = np.ones(len(y)) / len(y) if w is None else w / w.sum()
    distances = (len(y) - 1) * (found["leverage"][used] / share - 1) / len(y)
    assert_allclose(found["mahalanobis"][used] ** 2, distances, rtol=rtol)
    assert (found["leverage"][used[lone]] == 1).all()
    assert_allclose(found["fitted"][used[lone]], y[lone], rtol=rtol)
    assert np.isnan(found["cooks_d"][used[lone]]).all()
    for name in NAMED:
        assert not found[name][used[lone]].any()
    return fit, found


@given(
    st.integers(0, 10**6),
    st.lists(st.integers(1, 14), min_size=1, max_size=3),
    st.sampled_from(["none", "some", "zeros"]),
)
def test_measures_are_those_of_the_regression_with_dummies(seed, levels, weights):
    X, y, w, factors = naive.panel(seed, 45, 2, levels, weights != "none")
    if weights == "zeros":
        w[::7] = 0
    assume(naive.with_dummies(X, factors).shape[1] < 30)
    check(X, y, w, factors)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["disconnected", "nested", "twice", "cohort", "chain", "movers"])
def test_awkward_factors(kind, weighted):
    X, y, w, (a, b) = naive.panel(3, 90, 2, [12, 5], weighted)
    i = np.arange(90)
    factors = {
        "disconnected": [a + 12 * (i % 3), b + 5 * (i % 3)],
        "nested": [a // 3, a, b],
        "twice": [b, a, b],
        "cohort": [a, b, a + b],
        "chain": [i // 4, (i + 1) // 4],
        "movers": [i // 3, np.where(i % 7, i // 9, i % 5), i % 3],
    }[kind]
    check(X, y, w, factors)


def test_sets_that_fill_several_blocks():
    X, y, w, (a, b) = naive.panel(5, 6000, 1, [9, 4], weighted=True)
    part = np.arange(6000) % 150
    fit = fi.fit(X, y, w, absorb=[a + 9 * part, b + 4 * part])
    leverage, free = np.empty(6000), np.empty((6000, 2))
    for rows in (np.flatnonzero(part == each) for each in range(150)):
        dummies = naive.with_dummies(X[rows, :0], [a[rows], b[rows]])
        q = np.linalg.qr(dummies * np.sqrt(w[rows, None]))[0]
        columns = np.c_[X[rows], y[rows]] * np.sqrt(w[rows, None])
        leverage[rows], free[rows] = (q * q).sum(axis=1), columns - q @ (q.T @ columns)
    x = free[:, 0]
    assert_allclose(fit.coef, x @ free[:, 1] / (x @ x))
    assert_allclose(fi.influence(fit, "leverage")["leverage"], leverage + x * x / (x @ x))


@pytest.mark.parametrize("levels", [[6], [6, 4]])
@pytest.mark.parametrize("fault", ["y", "x", "weight"])
def test_gross_faults_keep_their_digits(levels, fault):
    X, y, w, factors = naive.panel(1, 60, 2, levels, weighted=True)
    clean = fi.refit(fi.fit(X, y, w, absorb=factors), [7])
    {"y": y, "x": X[:, 0], "weight": w}[fault][7] = 1e9
    fit = fi.fit(X, y, w, absorb=factors)
    found = fi.influence(fit, ["deleted_sigma", "dfbeta"])
    assert found["status"][7] == "ok"
    assert_allclose(found["deleted_sigma"][7], clean.sigma, rtol=1e-9)
    assert_allclose(found["dfbeta"][7], fit.coef - clean.coef, rtol=1e-5)


def test_published_small_case():
    fit = fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9], absorb=[1, 1, 1, 2, 2, 2])
    rows = fi.influence(fit, ["leverage", "cooks_d", "dfbeta", "partial_cooks_d"])
    assert (fit.names, fit.rank) == (["x1"], 3)
    assert_allclose(fit.coef, [1.25])
    last = [rows[name][-1].item() for name in ("leverage", "cooks_d", "dfbeta", "partial_cooks_d")]
    assert_allclose(last, [0.58333, 1.05538, 1.05, 1.35692], rtol=1e-5)


@pytest.mark.parametrize("n_factors", [1, 2, 3])
def test_a_predictor_that_the_effects_absorb_is_aliased(n_factors):
    X, y, w, factors = naive.panel(2, 20_000, 1, [3, 300, 40][:n_factors], weighted=True)
    absorbed = 1e6 + sum(np.sin(factor) for factor in factors)
    with pytest.warns(fi.InfluenceWarning, match="absorbed effects.*'x1'"):
        fit = fi.fit(np.c_[absorbed, X], y, w, absorb=factors)
    assert_allclose(fit.coef, [np.nan, *fi.fit(X, y, w, absorb=factors).coef])
    with pytest.warns(fi.InfluenceWarning, match="exact"):
        fi.influence(fi.fit(X, absorbed + X[:, 0], w, absorb=factors))


def test_large_effects_cost_no_digits():
    X, y, _, factors = naive.panel(4, 5000, 2, [200, 30])
    y, large = np.round(y * 64), 2.0**36 * (factors[0] % 7 + factors[1] % 3)
    plain, shifted = (fi.fit(X, each, absorb=factors) for each in (y, y + large))
    assert_allclose(shifted.coef, plain.coef, rtol=1e-6)


def test_missing_and_excluded_rows_may_empty_levels():
    X, y, w, (a, b) = naive.panel(6, 80, 2, [10, 4], weighted=True)
    y[a == a[0]], gone = np.nan, np.flatnonzero(b == b[1])
    fit = fi.refit(fi.fit(X, y, w, missing="drop", absorb=[a, b]), gone)
    kept = (a != a[0]) & (b != b[1])
    direct = fi.fit(X[kept], y[kept], w[kept], absorb=[a[kept], b[kept]])
    assert fit.rank == direct.rank
    assert_allclose(fi.influence(fit)["dffits"][kept], fi.influence(direct)["dffits"])
    assert np.isnan(fi.influence(fit)["leverage"][~kept]).all()


@pytest.mark.parametrize("levels", [[30_000], [30_000, 50]])
def test_screen_and_files_agree_with_influence(levels, tmp_path):
    X, y, _, factors = naive.panel(7, 150_000, 3, levels)
    fit = fi.fit(X, y, absorb=factors)
    rows, worst = fi.influence(fit), fi.screen(fit, top=20)
    assert_allclose(rows["leverage"].sum(), fit.rank)
    assert (rows["status"] == "leverage_one").sum() > 100
    assert_array_equal(worst["row"], np.argsort(-rows["cooks_d"], kind="stable")[:20])
    assert_allclose(worst["dfbetas"], rows["dfbetas"][worst["row"]])
    flags = rows.flags()
    for name in ("cooks_d", "leverage", "dfbetas", "covratio"):
        assert worst.counts[name] == flags[name].reshape(len(y), -1).any(axis=1).sum()
    fi.write_influence(fit, tmp_path / "rows.parquet")
    assert_allclose(pd.read_parquet(tmp_path / "rows.parquet")["cooks_d"], rows["cooks_d"])
    alone = fi.influence(fi.fit(X, y, absorb=factors, workers=1), workers=1)
    assert_array_equal(alone["cooks_d"], rows["cooks_d"])


def test_measures_without_a_meaning_are_refused():
    _, y, _, factors = naive.panel(8, 40, 1, [5, 3])
    fit = fi.fit(None, y, absorb=factors)
    assert_allclose(fi.screen(fit, "leverage")["leverage"].sum(), fit.rank)
    for name, reason in (("wssd", "every column"), ("dfbetas", "all are absorbed")):
        with pytest.raises(fi.InputError, match=reason):
            fi.influence(fit, name)


def test_too_many_linked_levels_are_refused():
    i = np.arange(2 * (level_graph.MAX_LINKED + 5))
    with pytest.raises(fi.InputError, match="limit is 20,000"):
        fi.fit(np.sin(i), np.cos(i), absorb=[(i + 1) // 2, i // 2])


def test_workers_and_firms(reference):
    data = reference("workers_firms", ".csv.gz")
    fit = fi.fit(data[["year"]], data["log_wage"], absorb=[data["worker"], data["firm"]])
    rows = fi.influence(fit, ["leverage", "deleted_sigma", "dfbeta"])
    assert fit.rank == 1 + 35_807 + 5_301 - 1_900
    assert_allclose(rows["leverage"].sum(), fit.rank, rtol=1e-12)
    rng, lone = np.random.default_rng(0), rows["status"] == "leverage_one"
    for row in [*rng.choice(np.flatnonzero(lone), 3), *np.argsort(rows["leverage"] * ~lone)[-3:]]:
        rest = fi.refit(fit, row)
        assert rest.rank == fit.rank - lone[row]
        assert_allclose(rows["dfbeta"][row], fit.coef - rest.coef, atol=1e-13)
        assert lone[row] or rest.sigma == pytest.approx(rows["deleted_sigma"][row], rel=1e-10)
