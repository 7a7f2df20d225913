"""Two-way clusters beside one way, and what CR2 costs."""

import numpy as np
import pytest

import fastinfl as fi

N = 10**6
LAYOUTS = {
    "a panel of 100,000 × 10": lambda rng: np.divmod(np.arange(N), 10),
    "50 × 20 clusters in no order": lambda rng: [rng.integers(k, size=N) for k in (50, 20)],
    "100,000 × 10 clusters in no order": lambda rng: [rng.integers(k, size=N) for k in (10**5, 10)],
    "100,000 × 1,000 in no order": lambda rng: [rng.integers(k, size=N) for k in (10**5, 1000)],
}


def problem(layout):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 10))
    return X, X.sum(axis=1) + rng.normal(size=N), LAYOUTS[layout](rng)


@pytest.mark.filterwarnings("ignore:The two-way variance")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_two_ways_beside_one(race, layout):
    X, y, (first, second) = problem(layout)
    race(
        f"two-way `CR1`, {layout}, n = {N:,}",
        lambda: fi.fit(X, y, cluster=[first, second]),
        "one way",
        lambda: fi.fit(X, y, cluster=first),
        at_most=2,
    )


@pytest.mark.parametrize("layout", list(LAYOUTS)[:2])
def test_cr2(benchmark, record, layout):
    X, y, (first, _) = problem(layout)
    benchmark.pedantic(lambda: fi.fit(X, y, cluster=first, vcov="CR2"), rounds=2)
    record(f"`CR2` over {first.max() + 1:,} clusters, n = {N:,}", benchmark.stats.stats.min, " s")
