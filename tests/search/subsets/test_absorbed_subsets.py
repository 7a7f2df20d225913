"""Subsets, groups and clusters of fits with absorbed effects, against dummies and refits."""

import naive
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import fastinfl as fi
from fastinfl.deletion import grouped
from fastinfl.deletion import panel as deleting


def refit(X, y, w, factors, keep):
    """The slopes, the RSS, the rank of the design and what the dummies lack of it."""
    full = naive.with_dummies(X[keep], [factor[keep] for factor in factors])
    A, b = naive.design(full, y[keep], None if w is None else w[keep], intercept=False)
    norms = np.linalg.norm(A, axis=0) + 1e-300
    beta, _, rank, _ = np.linalg.lstsq(A / norms, b, rcond=1e-11)
    beta /= norms
    return beta[: X.shape[1]], np.sum((b - A @ beta) ** 2), rank, rank < A.shape[1]


def check(found, subsets, X, y, w, factors, rtol=1e-6, spectra=True):
    """Hold a table to refits, and to the regression with dummies where that has an answer."""
    used, k = np.ones(len(y), bool) if w is None else w > 0, X.shape[1]
    beta, rss, rank, _ = refit(X, y, w, factors, used)
    full = naive.with_dummies(X[used], [factor[used] for factor in factors])
    weights = None if w is None else w[used]
    dummies = fi.fit(full, y[used], weights, intercept=False)
    inverse = np.linalg.pinv(naive.design(full, y[used], weights, intercept=False)[0])[:k]
    C, df = inverse @ inverse.T, used.sum() - rank
    for i, rows in enumerate(subsets):
        keep = used.copy()
        keep[rows] = False
        local = np.cumsum(used)[rows] - 1
        if "partial_leverage" in found:
            shares = np.square(inverse[:, local]).sum(axis=1) / C.diagonal()
            assert_allclose(found["partial_leverage"][i], shares, rtol=rtol, atol=1e-9)
        rest = refit(X, y, w, factors, keep) if keep.any() else [True]
        if rest[-1]:
            assert found["status"][i] == "singular"
            left = naive.estimable(*naive.design(full, y[used], weights, intercept=False), local)
            assert_allclose(found["dfbeta"][i], beta - left[:k], rtol=rtol, atol=1e-9)
            continue
        d, spare = beta - rest[0], keep.sum() - rest[2]
        assert_allclose(found["dfbeta"][i], d, rtol=rtol, atol=1e-9 * np.sqrt(rss))
        cooks = d @ np.linalg.solve(C, d) / k / (rss / df)
        assert_allclose(found["partial_cooks_d"][i], cooks, rtol=10 * rtol, atol=1e-9)
        if not spare:
            assert found["status"][i] == "no_spare_df"
            continue
        assert_allclose(found["deleted_sigma"][i] ** 2, rest[1] / spare, rtol=rtol)
        f = (rss - rest[1]) / (df - spare) / (rest[1] / spare) if spare < df else np.nan
        assert_allclose(found["f"][i], f, rtol=rtol, atol=1e-8)
        assert_allclose(found["p_f"][i], stats.f.sf(f, df - spare, spare), rtol=1e-4, atol=1e-12)
        assert found["status"][i] == ("ok" if rest[2] == rank else "level_emptied")
        if rest[2] < rank:
            assert np.isnan(found["cooks_d"][i])
            continue
        expected = fi.joint(dummies, local)
        names = ["d_full", "d_kept", "cooks_d", "covratio", "andrews_pregibon"]
        for name in names + ["p_full", "p_kept"] * spectra:
            assert_allclose(found[name][i], expected[name][0], rtol=10 * rtol, err_msg=name)


def members(labels, w=None):
    used = np.ones(len(labels), bool) if w is None else w > 0
    return [np.flatnonzero(used & (labels == label)) for label in np.unique(labels[used])]


def all_large(patch):
    for module, name in [(deleting, "_ALWAYS_SMALL"), (deleting, "_NEVER_SMALL")]:
        patch.setattr(module, name, 0)
    patch.setattr(grouped, "SMALL_GROUP", 0)


PANELS = (
    st.integers(0, 10**6),
    st.lists(st.integers(1, 14), min_size=1, max_size=3),
    st.sampled_from(["none", "some", "zeros"]),
)


def panel(seed, levels, weights):
    X, y, w, factors = naive.panel(seed, 60, 2, levels, weights != "none")
    if weights == "zeros":
        w[::7] = 0
    assume(naive.with_dummies(X, factors).shape[1] < 30)
    return X, y, w, factors


@settings(max_examples=20)
@given(*PANELS, st.integers(1, 6))
def test_joint_is_that_of_the_regression_with_dummies(seed, levels, weights, size):
    X, y, w, factors = data = panel(seed, levels, weights)
    rng, used = np.random.default_rng(seed), np.arange(60) if w is None else np.flatnonzero(w)
    subsets = np.array([rng.choice(used, size, replace=False) for _ in range(5)])
    check(fi.joint(fi.fit(X, y, w, absorb=factors), subsets), subsets, *data)


@settings(max_examples=40)
@given(*PANELS, st.sampled_from(["first", "last", "unions", "crossing"]), st.booleans())
def test_groups_are_those_of_refits(seed, levels, weights, kind, large):
    X, y, w, factors = data = panel(seed, levels, weights)
    labels = {"first": factors[0], "last": factors[-1], "unions": factors[0] % 3}.get(
        kind, np.arange(60) % 8
    )
    with pytest.MonkeyPatch.context() as patch:
        if large:
            all_large(patch)
        found = fi.groups(fit := fi.fit(X, y, w, absorb=factors), labels)
    check(found, members(labels, w), *data, spectra=not large)
    assert_allclose(found["leverage"].sum(), fit.rank)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("kind", ["disconnected", "nested", "chain", "x", "y", "heavy", "dummy"])
def test_awkward_panels(kind, large, monkeypatch):
    X, y, w, (a, b) = naive.panel(3, 90, 2, [12, 5], True)
    i = np.arange(90)
    a, b = {
        "disconnected": (i // 6, i // 30 * 3 + i % 3),
        "nested": (a, a // 3),
        "chain": (i // 9, (i + 4) // 9),
    }.get(kind, (a, b))
    X[4, 0] += 1e5 * (kind == "x")
    y[4] += 1e7 * (kind == "y")
    w[4] *= 1e5 if kind == "heavy" else 1
    if kind == "dummy":
        X[:, 1] = i == 4
    if large:
        all_large(monkeypatch)
    fit = fi.fit(X, y, w, absorb=[a, b])
    for labels in (i // 5, a):
        check(fi.groups(fit, labels), members(labels), X, y, w, [a, b], 1e-5, not large)


def test_power_is_that_of_the_regression_with_dummies():
    X, y, w, factors = naive.panel(1, 60, 2, [4, 3], True)
    dummies = fi.fit(naive.with_dummies(X, factors), y, w, intercept=False)
    for statistic in ("f", "d_full", "d_kept"):
        asked = [9, 2, 30], [3, -1, 2], statistic
        found = fi.power(fi.fit(X, y, w, absorb=factors), *asked)
        assert_allclose(found, fi.power(dummies, *asked), rtol=1e-6)


@settings(max_examples=25)
@given(*PANELS, st.booleans(), st.booleans())
def test_cr3_is_the_jackknife_of_refits(seed, levels, weights, nested, large):
    X, y, w, factors = data = panel(seed, levels, weights)
    labels, used = (
        factors[0] % 5 if nested else np.arange(60) % 6,
        np.ones(60) if w is None else w,
    )
    assume(len(clusters := np.unique(labels[used > 0])) > 1)
    rests = [refit(*data, (used > 0) & (labels != cluster)) for cluster in clusters]
    assume(not any(rest[-1] for rest in rests))
    with pytest.MonkeyPatch.context() as patch:
        if large:
            all_large(patch)
        fit = fi.fit(X, y, w, absorb=factors, cluster=labels, vcov="CR3")
        moves = np.array([rest[0] for rest in rests]) - fit.coef
        assert_allclose(fit.covariance, moves.T @ moves * (1 - 1 / len(moves)), rtol=1e-6)


@pytest.mark.parametrize("rows", [10, 100])
def test_cr3_is_nan_only_for_what_a_cluster_alone_identifies(rows):
    X, y, _, factors = naive.panel(2, 5 * rows, 4, [5, 3])
    labels = np.arange(len(y)) // rows
    X[labels != 1, 1] = 0
    X[labels != 3, 3] = X[labels != 3, 2]
    with pytest.warns(UserWarning, match="CR3 errors are NaN"):
        fit = fi.fit(X, y, absorb=factors, cluster=labels, vcov="CR3")
    moves = [refit(X, y, None, factors, labels != g)[0][0] - fit.coef[0] for g in range(5)]
    assert_allclose(fit.stderr, [np.linalg.norm(moves) * 0.8**0.5, np.nan, np.nan, np.nan])


def test_partial_leverage_of_plain_fits_from_memory_and_files(tmp_path):
    X, y, w, (a,) = naive.panel(4, 80, 2, [6], True)
    w[3], y[8] = 0, np.nan
    frame = pd.DataFrame({"x1": X[:, 0], "x2": X[:, 1], "y": y, "w": w, "a": a})
    frame.to_csv(tmp_path / "rows.csv", index=False)
    used = (w > 0) & ~np.isnan(y)
    squares = np.linalg.pinv(naive.design(X[used], y[used], w[used])[0]).T ** 2
    expected = [squares[rows].sum(axis=0) / squares.sum(axis=0) for rows in members(a[used])]
    with pytest.warns(fi.InfluenceWarning, match="Dropped 1"):
        streamed = fi.fit_file(tmp_path / "rows.csv", "y", ["x1", "x2"], "w")
    held = fi.fit(X, y, w, missing="drop")
    for found in (fi.groups(held, a), fi.groups(streamed, "a")):
        assert_allclose(found["partial_leverage"], expected)
        assert_allclose(found["partial_cooks_d"], found["cooks_d"])
