import itertools

import naive
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastinfl as fi

TARGETS = ("sign", "significance", "reversal")


def overturns(A, b, j, target, rows):
    before, after = naive.t_statistic(A, b, j), naive.t_statistic(A, b, j, rows)
    if after is None:
        return False
    if target == "sign":
        return np.sign(before[0]) * after[0] < -1e-12
    if target == "reversal":
        return before[0] * after[0] < 0 and after[1] < 0.05
    return (before[1] < 0.05) != (after[1] < 0.05)


def fewest(A, b, j, target, most):
    """The true minimum by brute force, or one more than ``most``."""
    for size in range(1, most + 1):
        subsets = itertools.combinations(range(len(b)), size)
        if any(overturns(A, b, j, target, rows) for rows in subsets):
            return size
    return most + 1


def assert_confirmed(found, A, b, j, target):
    assert overturns(A, b, j, target, found.rows)
    assert (found.coef, found.p_value) == pytest.approx(naive.t_statistic(A, b, j, found.rows))
    assert found.minimal == (found.lower_bound == len(found.rows))
    assert found.lower_bound <= len(found.rows)


@settings(max_examples=60)
@given(
    st.integers(0, 9999),
    st.sampled_from(TARGETS),
    st.sampled_from(["plain", "weights", "dummy", "twins", "sentinel", "far"]),
)
def test_against_brute_force(seed, target, kind):
    X, y, w = naive.problem(seed, 12, 2, kind == "weights")
    if kind == "dummy":
        X[:, 1] = np.arange(12) < 2
    if kind == "twins":
        X[6:], y[6:] = X[:6], y[:6]
    y[3] = 99999999 if kind == "sentinel" else y[3]
    X[5, 0] = 1e4 if kind == "far" else X[5, 0]
    (A, b), fit, j = naive.design(X, y, w), fi.fit(X, y, w), seed % 3
    least = fewest(A, b, j, target, 4)
    found = fi.overturn(fit, j, target, max_fraction=1 / 3, time_limit=60)
    assert (found.lower_bound, found.found, found.minimal) == (least, least <= 4, least <= 4)
    hurried = fi.overturn(fit, j, target, max_fraction=1 / 3, time_limit=1e-9)
    assert hurried.lower_bound <= least
    for result in (found, hurried):
        if result.found:
            assert_confirmed(result, A, b, j, target)


@pytest.mark.parametrize("target", TARGETS[:2])
@pytest.mark.parametrize("seed", range(6))
def test_the_bound_where_it_bites(seed, target):
    """With 45 rows the leverages are small enough for the bounds to rule sizes out."""
    rng = np.random.default_rng(seed)
    x, noise = rng.uniform(-1, 1, 45), rng.uniform(-1, 1, 45)
    plain = fi.fit(x, noise)
    t = [0.7, 1.0, 0.9][seed % 3] if target == "sign" else [1.2, 2.7][seed % 2]
    y = noise + (t * plain.stderr[1] - plain.coef[1]) * x
    least = fewest(*naive.design(x, y), 1, target, 2)
    assert min(fi.overturn(fi.fit(x, y), 1, target, time_limit=60).lower_bound, 3) == least
    assert 2 <= min(fi.overturn(fi.fit(x, y), 1, target, time_limit=1e-9).lower_bound, 3) <= least


def test_duncan(duncan):
    found = fi.overturn(
        fi.fit_formula("prestige ~ income + education", duncan), "education", "significance",
        time_limit=60,
    )  # fmt: skip
    A, b = naive.design(duncan[["income", "education"]].to_numpy(), duncan["prestige"].to_numpy())
    assert_confirmed(found, A, b, 2, "significance")
    assert found.minimal
    assert fewest(A, b, 2, "significance", 2) == 3 <= len(found.rows)
    assert {"minister", "conductor"} <= set(found.labels)
    assert "This is the proven minimum" in " ".join(repr(found).split())


@pytest.mark.parametrize(
    ("target", "slope"), [("sign", 0.04), ("significance", 0.05), ("significance", 0)]
)
def test_many_rows(target, slope):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(50_000, 3))
    y = slope * X[:, 0] + rng.normal(size=50_000)
    fit, (A, b) = fi.fit(X, y), naive.design(X, y)
    found = fi.overturn(fit, "x1", target, time_limit=1e-9)
    assert_confirmed(found, A, b, 1, target)
    assert found.lower_bound > 0.6 * len(found.rows)
    effects = np.sign(fit.coef[1]) * fi.influence(fit, "dfbeta")["dfbeta"][:, 1]
    if slope:  # ranking rows by their own effect alone does no better
        assert not overturns(A, b, 1, target, np.argsort(-effects)[: len(found.rows) - 1])
    assert (
        found.rows.tolist() == fi.overturn(fit, 1, target, time_limit=1e-9, workers=1).rows.tolist()
    )


@pytest.mark.parametrize("t", [1.0, 3.0])
def test_a_reversal_takes_more_than_a_flip(t):
    X, y, _ = naive.problem(3, 300, 2)
    plain = fi.fit(X, y)
    y = y + (t * plain.stderr[1] - plain.coef[1]) * X[:, 0]
    flip, found = (fi.overturn(fi.fit(X, y), 1, each, time_limit=1e-9) for each in TARGETS[::2])
    assert_confirmed(found, *naive.design(X, y), 1, "reversal")
    assert len(found.rows) > len(flip.rows)
    assert "significant with the opposite sign at level 0.05" in " ".join(repr(found).split())


def test_finding_none_claims_only_the_bound():
    X, y, _ = naive.problem(1, 3000, 2)
    fit = fi.fit(X, y + 50 * X[:, 0])
    proved, open_ = fi.overturn(fit, 1, max_fraction=0.005), fi.overturn(fit, 1, time_limit=0.01)
    for found in (proved, open_):
        assert (found.found, found.minimal, len(found.rows)) == (False, False, 0)
        assert np.isnan([found.coef, found.p_value]).all()
    assert proved.lower_bound == 16
    assert "proved" in repr(proved)
    assert "may exist" in repr(open_)


def test_positions_are_those_of_the_input():
    fit = fi.fit([0, 1, 2, 3, 4, 5, 6, 20, 20], [np.nan, 1, 3, 2, 5, 4, 9, 0, 0], missing="drop")
    assert fi.overturn(fit, "x1").rows.tolist() == [7, 8]
    assert fi.overturn(fi.refit(fit, [7]), "x1").rows.tolist() == [8]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coef": "x2"}, "Unknown coefficient"),
        ({"coef": 1, "target": "size"}, "Unknown target"),
        ({"coef": 1, "max_fraction": 2}, "max_fraction"),
        ({"coef": 1, "alpha": 0}, "alpha"),
    ],
)
def test_bad_arguments(base, arguments, message):
    with pytest.raises(fi.InputError, match=message):
        fi.overturn(fi.fit(*base), **arguments)


def test_nothing_to_overturn():
    with pytest.raises(fi.InputError, match="exact"):
        fi.overturn(fi.fit(range(6), range(1, 7)), 1)
    with pytest.raises(fi.InputError, match="no sign"):
        fi.overturn(fi.fit(range(5), [1, 2, 7, 2, 1]), 1)
