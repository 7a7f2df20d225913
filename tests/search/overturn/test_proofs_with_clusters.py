"""`lower_bound` and `minimal` against brute force, with two-way clusters and with CR2."""

import itertools

import naive_clusters
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastinfl as fi

pytestmark = pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")
N = 14


@pytest.mark.parametrize("by_group", [False, True], ids=["rows", "groups"])
@pytest.mark.parametrize(
    ("vcov", "family", "absorbed"),
    [
        *itertools.product(["CR1", "CR2"], ["gaussian"], [False, True]),
        ("CR3", "gaussian", False),
        ("CR1", "poisson", False),
    ],
)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6), target=st.sampled_from(["significance", "reversal"]))
def test_nothing_smaller_does_it(vcov, family, absorbed, by_group, seed, target):
    rng, rows = np.random.default_rng(seed), np.arange(N)
    x, a, b = rng.standard_t(5, (N, 1)), rows % 6, rng.permutation(N) % 5
    eta = rng.uniform(0, 1.5) * x[:, 0]
    y = eta + rng.standard_t(4, N) / 2 if family == "gaussian" else rng.poisson(np.exp(3 + eta / 4))
    level, units = a // 2, rows // 2 if by_group else rows
    options = {"absorb": level if absorbed else None, "cluster": a if vcov == "CR2" else [a, b]}
    fit = fi.fit(x, y, family=family, vcov=vcov, **options)

    def without(gone):
        keep = ~np.isin(units, gone)
        data, factors = (x[keep], y[keep], np.ones(keep.sum())), [level[keep]] * absorbed
        if vcov == "CR2":
            return naive_clusters.cr2(*data, a[keep], factors, family)
        return naive_clusters.two_way(*data, [a[keep], b[keep]], factors, vcov, family)

    def reaches(after):
        if target == "reversal":
            return after.p_values[0] < 0.05 and after.coef[0] * whole.coef[0] < 0
        return (after.p_values[0] - 0.05) * (whole.p_values[0] - 0.05) < 0

    whole = without([])
    assert whole.p_values[0] == pytest.approx(fit.p_values[-1], rel=1e-4)
    sets = (s for size in (1, 2) for s in itertools.combinations(np.unique(units), size))
    least = next((len(s) for s in sets if reaches(without(s))), 3)
    share, groups = 2.01 / (units.max() + 1), units if by_group else None
    found = fi.overturn(fit, "x1", target, max_fraction=share, time_limit=60, groups=groups)
    assert (found.lower_bound, found.minimal) == (least, least <= 2)
    assert not found.found or reaches(without(units[found.rows]))
