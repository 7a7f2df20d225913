"""Refits that share their passes equal refits one by one, and give up what they cannot settle."""

import naive_scoring as naive
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi
from fastinfl.deletion import refits
from fastinfl.design import memory
from fastinfl.estimators.glm import deleter


@pytest.fixture
def real_refits(monkeypatch):
    """The sets that got a refit of their own."""
    seen, refit = [], refits.refit
    monkeypatch.setattr(
        "fastinfl.deletion.deleter.refit", lambda *given: seen.append(given[1]) or refit(*given)
    )
    return seen


def with_constant(X):
    return np.c_[np.ones(len(X)), X]


@pytest.mark.parametrize(("family", "link"), naive.MODELS)
@pytest.mark.parametrize(("n", "k", "count"), [(131, 1, 6), (777, 4, 21)])
def test_awkward_sizes_against_the_textbook(family, link, n, k, count, real_refits, monkeypatch):
    monkeypatch.setattr(memory, "block_rows", lambda _: 512)
    X, y, w, offset = naive.draw(n, n, k, family, link, trials=True)
    A, labels = with_constant(X), np.random.default_rng(0).permutation(n) % count
    given = {"weights": w, "offset": offset, "family": family, "link": link}
    fit, clustered = fi.fit(X, y, **given), fi.fit(X, y, cluster=labels // 2, **given)
    found = fi.groups(fit, labels)
    plain, robust = (fi.leave_out(f, 1, labels).to_pandas().sort_index() for f in (fit, clustered))
    assert not real_refits
    for g in range(0, count, 4):
        kept = labels != g
        coef, errors, deviance = naive.fit(A[kept], y[kept], family, link, w[kept], offset[kept])
        assert_allclose(fit.coef - found["dfbeta"][g], coef, atol=1e-9)
        assert_allclose(fit.deviance - found["deviance_change"][g], deviance, 1e-10)
        assert_allclose([plain.coef[g], plain.stderr[g]], [coef[1], errors[1]], 1e-7)
        residual, weight = naive.working(family, link, y, w * kept, A @ coef + offset)[:2]
        pull = A @ np.linalg.inv(A.T * weight @ A)[1] * weight * residual
        left, m = len(set(labels[kept] // 2)), kept.sum()
        factor = left / (left - 1) * (m - 1) / (m - k - 1)
        meat = np.square(np.bincount(labels // 2, pull)).sum()
        assert_allclose(robust.stderr[g], np.sqrt(factor * meat), 1e-7)


def test_each_negative_binomial_has_its_own_theta(real_refits):
    rng = np.random.default_rng(1)
    X, w, labels = rng.normal(size=(600, 2)), rng.integers(1, 4, 600) * 1.0, np.arange(600) % 15
    y, A = rng.poisson(np.exp(1 + X[:, 0] / 2) * rng.gamma(2, 0.5, 600)) * 1.0, with_constant(X)
    fit = fi.fit(X, y, weights=w, family="negative_binomial")
    found, left = fi.groups(fit, labels), fi.leave_out(fit, 1, labels).to_pandas()
    assert not real_refits
    for g in (0, 7):
        rest = [values[labels != g] for values in (A, y, w, 0 * y)]
        best, held = naive.negative_binomial(*rest), naive.negative_binomial(*rest, fit.theta)
        assert_allclose(fit.coef - found["dfbeta"][g], best.coef, atol=1e-8)
        assert_allclose(left.stderr[g], best.errors[1], 1e-6)
        assert_allclose(fit.deviance - found["deviance_change"][g], held.deviance, 1e-10)


def messy(seed, family):
    """With missing values, weights of zero, an aliased column and rare levels."""
    rng, n = np.random.default_rng(seed), 150
    x, level = rng.standard_t(2, n), rng.choice(list("abcd"), n, p=[0.6, 0.3, 0.06, 0.04])
    mean = np.exp(np.tanh(x)) * rng.gamma(3, 1 / 3, n)
    y = rng.random(n) < mean / (1 + mean) if "quasib" in family else rng.poisson(mean)
    data = pd.DataFrame({"x": x, "twice": 2 * x, "level": level, "y": 1.0 * y})
    data = data.assign(w=rng.integers(8, size=n), g=rng.integers(20, size=n), h=np.arange(n) % 7)
    data.loc[:3, "x"] = np.nan
    data.loc[data.level == "d", "g"] = 3 if seed % 2 else np.arange((level == "d").sum()) % 2
    return data


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("seed", "family", "errors"),
    [
        (1, "poisson", {"vcov": "HC1"}),
        (2, "quasipoisson", {}),
        (3, "negative_binomial", {"cluster": "g"}),
        (4, "quasibinomial", {"cluster": ["g", "h"]}),
        (5, "poisson", {"vcov": "HC3"}),
        (6, "poisson", {"cluster": "h", "vcov": "CR3"}),
    ],
)
def test_messy_data_get_what_real_refits_give(seed, family, errors, monkeypatch):
    def tables():
        fit = fi.fit_formula(
            "y ~ x + twice + level",
            messy(seed, family),
            "w",
            family=family,
            missing="drop",
            **errors,
        )
        return fi.groups(fit, "g").to_pandas(), fi.leave_out(fit, "x", "g").to_pandas().sort_index()

    shared = tables()
    monkeypatch.setattr(deleter, "_WORST_CONDITION", 0.0)
    for ours, theirs in zip(shared, tables(), strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-8)


def test_a_first_step_deep_into_separation_is_not_taken_for_a_fit(real_refits):
    # Without its one group of events the level has a lone zero, and one step sends it to −60.
    level, y = np.arange(400) < 61, np.r_[np.ones(60), 0, np.arange(339) % 2]
    labels = np.r_[np.zeros(60), np.arange(340) % 7 + 1]
    found = fi.groups(fi.fit(1.0 * level, y, family="binomial"), labels)
    assert found["status"].tolist() == ["separated"] * 2 + ["ok"] * 6
    assert len(real_refits) == 2


def test_the_jackknife_is_the_same_from_a_file_and_for_any_workers(tmp_path, real_refits):
    X, y = naive.draw(0, 30_000, 3, "poisson", "log")[:2]
    data = pd.DataFrame(X, columns=list("abc")).assign(y=y, g=np.arange(len(y)) % 300)
    data.to_parquet(path := tmp_path / "counts.parquet")
    given = {"family": "poisson", "cluster": "g", "vcov": "CR3"}
    one, two = (fi.fit_formula("y ~ a + b + c", data, workers=k, **given).stderr for k in (1, 2))
    assert_array_equal(one, two)
    assert_allclose(fi.fit_file(path, "y", list("abc"), **given).stderr, one, 1e-8)
    assert not real_refits
