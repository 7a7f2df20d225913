"""The tail of the generalized F law."""

import time

import gx2
import numpy as np
import pytest

import fastinfl as fi


@pytest.mark.quick
def test_against_gx2(race):
    rng, df = np.random.default_rng(0), 20
    weights = rng.uniform(1, 10, (100_000, 3))
    w = weights.mean(axis=1) * rng.f(3, df, 100_000)

    def peer():
        degrees, central = np.array([1, 1, 1, df]), np.zeros(4)
        return [
            gx2.cdf(0.0, np.r_[weights[i] / 3, -w[i] / df], degrees, central, 0, 0, side="upper")
            for i in range(100)
        ]

    found = race(
        "`sf` of 100,000 weight vectors, r = 3, κ ≤ 10", lambda: fi.GeneralizedF(weights, df).sf(w),
        "`gx2`", peer, share=100 / 100_000, at_least=1000,
    )  # fmt: skip
    np.testing.assert_allclose(found[:100], np.ravel(peer()), atol=1e-5)


def test_the_worst_case(record):
    slowest = 0.0
    fi.GeneralizedF([1, 2], 5).sf(1.0)
    for r in (2, 3, 10):
        for spread in 10.0 ** np.r_[0:5:0.5, 6, 9, 12, 16, 100]:
            for df in (1, 20, 1e6):
                law = fi.GeneralizedF(np.geomspace(1, spread, r), df)
                for w in spread * np.array([1e-6, 0.3, 3, 300]):
                    times = []
                    for _ in range(3):
                        start = time.perf_counter()
                        law.sf(w)
                        times.append(time.perf_counter() - start)
                    slowest = max(slowest, min(times))
    record("the slowest single `sf`, κ up to 1e100", 1e3 * slowest, " ms", 1)
