"""Scans, groups and overturn. Each starts from the raw data, as its peer does."""

import math
import warnings

import numpy as np
import peers
import pytest
from problems import KINDS, gaussian, of_kind

import fastinfl as fi

STATISTICS = ("f", "cooks_d", "d_full", "d_kept", "p_full", "p_kept", "andrews_pregibon")
SCANS = [("f", 3), ("f", 4), ("f", 5), ("cooks_d", 3), *((by, 2) for by in STATISTICS)]


def exhaustive(X, y, size, by="f"):
    return fi.scan(fi.fit(X, y), size, by, method="exhaustive")


def test_exhaustive_pairs(race):
    X, y = gaussian(50_000)
    found = race(
        "exhaustive pairs by `f`, n = 50,000", lambda: exhaustive(X, y, 2),
        "blocked NumPy", lambda: peers.pair_baseline(X, y, 2048),
        share=2048 * 50_000 / math.comb(50_000, 2), at_least=30,
    )  # fmt: skip
    assert found.evaluated == found.total


def test_exhaustive_pairs_by_cook(race):
    X, y = gaussian(50_000)
    race(
        "exhaustive pairs by `cooks_d`", lambda: exhaustive(X, y, 2, "cooks_d"),
        "by `f`", lambda: exhaustive(X, y, 2), at_most=3,
    )  # fmt: skip


@pytest.mark.parametrize(("size", "n"), [(3, 2000), (4, 400)])
def test_exhaustive_larger_subsets(race, size, n):
    X, y = gaussian(n)
    some = np.sort(np.random.default_rng(0).integers(0, n, (500_000, size)))
    some = some[np.diff(some).all(axis=1)]
    race(
        f"exhaustive subsets of {size} by `f`, n = {n:,}", lambda: exhaustive(X, y, size),
        "batched `solve`", lambda: peers.solve_baseline(X, y, some),
        share=len(some) / math.comb(n, size), at_least=300,
    )  # fmt: skip


@pytest.mark.parametrize(
    ("by", "size"), sorted(SCANS, key=lambda s: (STATISTICS.index(s[0]), s[1]))
)
@pytest.mark.parametrize("kind", KINDS[:3])
def test_auto(race, kind, by, size):
    X, y = of_kind(kind)
    found = race(
        f"top 100 of size {size} by `{by}`, {kind}", lambda: fi.scan(fi.fit(X, y), size, by, 100),
        "NumPy", lambda: peers.numpy_baseline(X, y), at_most=5, rounds=3,
    )  # fmt: skip
    assert found.complete


def test_auto_where_bounds_do_not_bite(race):
    X, y = gaussian(200, 100)
    race(
        "auto, size 4 by `cooks_d`, n = 200, p = 100", lambda: fi.scan(fi.fit(X, y), 4, "cooks_d"),
        "exhaustive", lambda: exhaustive(X, y, 4, "cooks_d"), at_most=1.5,
    )  # fmt: skip


@pytest.mark.quick
@pytest.mark.parametrize("count", [10, 100_000])
def test_groups(race, count):
    (X, y), labels = of_kind("Gaussian"), np.random.default_rng(0).integers(0, count, 10**6)
    race(
        f"{count:,} `groups` in random order", lambda: fi.groups(fi.fit(X, y), labels),
        "NumPy", lambda: peers.numpy_baseline(X, y), at_most=2,
    )  # fmt: skip


@pytest.mark.quick
def test_coefficient_scan(race):
    X, y = of_kind("Gaussian")
    found = race(
        "top 100 of size 3 by `coef`", lambda: fi.scan(fi.fit(X, y), 3, "coef", 100, coef="x1"),
        "NumPy", lambda: peers.numpy_baseline(X, y), at_most=10,
    )  # fmt: skip
    assert found.complete


@pytest.mark.parametrize(
    ("target", "slope"), [("sign", 0.001), ("sign", 0.04), ("significance", 0.042)]
)
def test_overturn(race, target, slope):
    X, y = of_kind("Gaussian")
    y = y + (slope - fi.fit(X, y).coef[1]) * X[:, 0]
    rows = len(fi.overturn(fi.fit(X, y), "x1", target).rows)
    assert 0 < rows <= 10_000
    race(
        f"`overturn` of a {target} by {rows:,} rows",
        lambda: fi.overturn(fi.fit(X, y), "x1", target),
        "NumPy", lambda: peers.numpy_baseline(X, y), at_most=10, rounds=3,
    )  # fmt: skip


@pytest.mark.parametrize("kind", KINDS)
def test_reach(request, record, kind):
    """The largest size on a ladder whose top 100 is complete within three seconds."""
    if not request.config.getoption("--reach"):
        pytest.skip("pass --reach")
    fit, reached = fi.fit(*of_kind(kind)), {}
    for by in (*STATISTICS, "coef"):
        for size in (1, 2, 3, 4, 5, 6, 8, 10, 20, 50):
            with warnings.catch_warnings(action="ignore"):
                found = fi.scan(fit, size, by, 100, time_limit=3, coef=1 if by == "coef" else None)
            if not found.complete:
                break
            reached[by] = size
    record(f"reach, {kind}", ", ".join(f"{by} {size}" for by, size in reached.items()))
