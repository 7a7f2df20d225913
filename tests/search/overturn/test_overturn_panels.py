"""`overturn` with absorbed effects and robust errors, against dummies and brute force."""

import itertools

import naive
import numpy as np
import pytest
from cases import overturned, weak_panel

import fastinfl as fi


@pytest.mark.parametrize("levels", [[], [5], [4, 2]])
@pytest.mark.parametrize(
    ("target", "vcov", "t"),
    [
        ("sign", "classical", 1.0),
        ("significance", "classical", 4.0),
        ("significance", "HC1", 4.0),
        ("significance", "HC3", 0.8),
        ("significance", "CR1", 1.2),
    ],
)
def test_against_brute_force(levels, target, vcov, t):
    X, y, w, factors = weak_panel(len(vcov) + len(levels), 16, levels, t, weighted=t == 4)
    clusters = np.arange(16) % 5 if vcov == "CR1" else None
    fit = fi.fit(X, y, w, absorb=factors or None, vcov=vcov, cluster=clusters)

    def test(rows):
        return naive.panel_test(X, y, w, factors, 0, vcov, clusters, rows)

    subsets = (rows for size in (1, 2) for rows in itertools.combinations(range(16), size))
    least = next((len(s) for s in subsets if overturned(test(()), test(s), target)), 3)
    found = fi.overturn(fit, "x1", target, max_fraction=1 / 8, time_limit=60)
    assert (found.lower_bound, found.minimal) == (least, least <= 2)
    found = fi.overturn(fit, "x1", target, time_limit=1e-9)
    assert min(found.lower_bound, 3) <= least
    assert found.found
    assert overturned(test(()), test(found.rows), target)
    assert (found.coef, found.p_value) == pytest.approx(test(found.rows))


def test_a_deletion_may_empty_a_level():
    x, y = [0, 1, 2, 3, 4, 5, 6, 7, 0, 30, 60], [0, 1, 2.5, 3, 4, 5.5, 6, 7, 0, -30, -61]
    fit = fi.fit(x, y, absorb=[0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2])
    found = fi.overturn(fit, "x1")
    assert (len(found.rows), found.minimal) == (2, True)
    assert found.coef == pytest.approx(fi.refit(fit, [8, 9, 10]).coef[0])


@pytest.mark.parametrize(("target", "vcov"), [("sign", "classical"), ("significance", "CR1")])
def test_many_levels(target, vcov):
    X, y, _, factors = weak_panel(1, 80_000, [9000, 20], 6.0)
    fit = fi.fit(X, y, absorb=factors, vcov=vcov, cluster=factors[0] if vcov == "CR1" else None)
    found, rows = fi.overturn(fit, "x1", target), fi.influence(fit, "dfbeta")
    rest = fi.refit(fit, found.rows)
    assert rest.coef[0] < 0 if target == "sign" else rest.p_values[0] > 0.05
    by_first_order = np.cumsum(np.sort(rows["dfbeta"][:, 0])[::-1]) > fit.coef[0]
    assert len(found.rows) <= 1.2 * by_first_order.argmax()


@pytest.mark.parametrize("vcov", ["HC1", "CR1", "CR3"])
def test_robust_tests_get_a_bound_or_an_admission(vcov):
    X, y, _, _ = weak_panel(3, 3000, [], 7.0)
    clusters = None if vcov == "HC1" else np.arange(3000) % 300
    fit = fi.fit(X, y, vcov=vcov, cluster=clusters)
    lost = fi.overturn(fit, "x1", "significance", time_limit=1e-9)
    assert (lost.lower_bound > 5) == (vcov != "CR3")
    admits = f"Little can be proved for {vcov} errors" in " ".join(repr(lost).split())
    assert admits == (2 * lost.lower_bound <= len(lost.rows))
    flip = fi.overturn(fit, "x1", "sign", time_limit=1e-9)
    assert fi.overturn(fit, "x1", "reversal", time_limit=1e-9).lower_bound >= flip.lower_bound > 20
