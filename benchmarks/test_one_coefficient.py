"""`leave_out` beside refits, and what the test of fragility adds to `overturn`."""

import time

import numpy as np
import pytest

import fastinfl as fi
from fastinfl.fitting.fit import model_of
from fastinfl.search.overturn.finding import investigate


def least_time(call):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


@pytest.mark.parametrize("t", [0.05, 3])
@pytest.mark.parametrize("n", [1000, 100_000])
def test_the_test_of_fragility(benchmark, record, n, t):
    """At a t near zero a few rows flip the sign, and the search is at its quickest."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(n, 5)), rng.normal(size=n)
    fit = fi.fit(X, y)
    fit = fi.fit(X, y + (t * fit.stderr[1] - fit.coef[1]) * X[:, 0])
    bare = least_time(lambda: investigate(model_of(fit), "x1"))
    benchmark.pedantic(lambda: fi.overturn(fit, "x1"), rounds=3)
    title = f"`overturn` over its search and proof, n = {n:,}, t = {t}"
    record(title, benchmark.stats.stats.min / bare, "×", 2)


def test_leave_out_of_a_panel(benchmark, record):
    rng, rows = np.random.default_rng(0), np.arange(10**6)
    X = rng.normal(size=(len(rows), 10))
    y = X.sum(axis=1) + rng.normal(size=len(rows))
    fit = fi.fit(X, y, absorb=[rows // 10, rows % 10], cluster=rows // 10)
    found = benchmark.pedantic(lambda: fi.leave_out(fit, "x1"), rounds=2)
    assert set(found["status"]) == {"ok"}
    record("`leave_out` of 100,000 units of a panel, `CR1`", benchmark.stats.stats.min, " s")
