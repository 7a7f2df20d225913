"""The sieve in single precision never dismisses a pair that double precision would keep."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi
from fastinfl.kernels import bounds
from fastinfl.kernels.leaves import Threshold
from fastinfl.kernels.sieve import PairSieve, dismisses, set_rows, set_test, sieve_sizes, singles
from fastinfl.search.branching import tasks

WIDE = 32  # a whole block of rows at any width of register


@numba.njit
def dismissed(q, lines, v, grow, press, weight, growth, allowance):
    p = len(v)
    rows, tests = sieve_sizes(p, 4)
    sieve = PairSieve(singles(rows), singles(tests))
    for s in range(4):
        set_test(sieve, s, v, 0, p, grow, press, weight, growth, allowance)
    set_rows(sieve, q, lines, 0, WIDE, 0, WIDE, 2 * WIDE)
    return dismisses(sieve, 0, WIDE, q, 0, 1)


@settings(max_examples=400, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 200), st.sampled_from([1, 8, 60]), st.booleans())
def test_a_row_on_the_edge_survives(seed, p, decades, cancel):
    rng = np.random.default_rng(seed)
    row, v = rng.normal(size=(2, p)) * 10 ** rng.uniform(-decades, 0, (2, p))
    row /= max(np.linalg.norm(row), rng.random())
    if cancel:  # v′q is then far below the rounding of its terms
        v -= row * (v @ row) / (row @ row) * (1 - 1e-8)
    e, size, press, growth, allowance = 10 ** rng.uniform(-decades, 0, 5)
    grow, weight = 10 ** rng.uniform(0, decades, 2)
    t = abs(v @ row)
    left = weight * (e + press * t) * (size + growth * t) + grow * t * t + allowance * 1e-20
    q, lines = np.zeros((p, WIDE)), np.zeros((3, WIDE))
    lines[1], at = np.inf, rng.integers(WIDE)
    q[:, at], lines[:, at] = row, (-e, left, size**2)
    test = v, grow, -press, weight, growth, allowance * 1e-20
    assert not dismissed(q, lines.ravel(), *test)
    if decades == 1 and not cancel:  # and the margin is thin
        lines[1, at] *= 1.01
        assert dismissed(q, lines.ravel(), *test)


def problem(kind, n=701):
    rng = np.random.default_rng(1)
    x, e = rng.normal(size=(n, 4)), rng.normal(size=n)
    if kind == "ill-scaled":
        x, e = x * [1e-60, 1e-9, 1e12, 1e60], e * 10.0 ** rng.uniform(-30, 0, n)
    elif kind == "collinear":
        x[:, 1] = x[:, 0] + 1e-6 * x[:, 1]
    elif kind == "near-singular":  # two rows with tiny residuals carry a column, or all but so
        x[:, :2] *= [0, 1e-5]
        x[[5, 600], 0] = x[[77, 400], 1] = 1
    elif kind in ("tied", "nearly tied"):
        picks = rng.integers(40, size=n)
        x, e = x[picks], e[picks] * (1 + (kind != "tied") * 1e-9 * rng.normal(size=n))
    elif kind == "heavy tails":
        x, e = rng.standard_t(2, (n, 4)), rng.standard_t(2, n)
    return x, e


KINDS = ["plain", "ill-scaled", "collinear", "near-singular", "tied", "nearly tied", "heavy tails"]


def all_pairs(x, y, by):
    """Every pair's statistic from its 2 × 2 block of the hat matrix; NaN if it is singular."""
    design = np.column_stack([np.ones(len(y)), x])
    q = np.linalg.qr(design / np.abs(design).max(axis=0))[0]
    hat, e, (n, p) = q @ q.T, y - q @ (q.T @ y), q.shape
    i, j = np.triu_indices(n, 1)
    a, b, c = 1 - hat[i, i], 1 - hat[j, j], hat[i, j]
    det = np.where(a * b - c * c > 1e-13, a * b - c * c, np.nan)
    u, v = (b * e[i] + c * e[j]) / det, (a * e[j] + c * e[i]) / det
    if by == "f":
        removed = u * e[i] + v * e[j]
        return removed / 2 / (e @ e - removed) * (n - p - 2)
    return (u * u * (1 - a) + 2 * u * v * c + v * v * (1 - b)) / p / (e @ e) * (n - p)


@pytest.mark.parametrize("by", ["f", "cooks_d"])
@pytest.mark.parametrize("kind", KINDS)
def test_pairs_are_those_of_double_precision(kind, by, monkeypatch):
    x, y = problem(kind)
    walks, walk = [], tasks.walk

    def noted(candidates, *rest):
        walks.append(candidates)
        return walk(candidates, *rest)

    monkeypatch.setattr(tasks, "walk", noted)
    found = fi.scan(fi.fit(x, y), 2, by, top=30, method="exhaustive")
    monkeypatch.undo()
    expected = all_pairs(x, y, by)
    assert found.evaluated == found.total
    assert found.singular == np.isnan(expected).sum()
    assert_allclose(found[by], -np.sort(-expected)[:30], rtol=1e-6)

    # With no limit nothing is sieved. Each limit then sits exactly on the score of some pair.
    candidates = walks[0]
    assert candidates.kind == (bounds.F if by == "f" else bounds.COOK)
    subsets, scores = reported(candidates, -1e300)
    for least in np.sort(scores[np.isfinite(scores)])[[-1, -2, -7, -100, -3000]]:
        assert_array_equal(reported(candidates, least)[0], subsets[scores >= least])


def reported(candidates, least):
    whole = tasks.Task((), 0, 1, 1.0)
    outcome = tasks.run_task(candidates, Threshold(least, 0.0, False), 10**12, 10**6, whole)
    order = np.lexsort(outcome.subsets.T)
    return outcome.subsets[order], outcome.scores[order]


@pytest.mark.parametrize("n", [6, 15, 16, 17, 31, 33, 255, 257, 289, 513])
def test_awkward_sizes(n):
    x, y = np.random.default_rng(n).normal(size=(2, n))
    for by in ("f", "cooks_d"):
        found = fi.scan(fi.fit(x, y), 2, by, top=2, method="exhaustive")
        assert found.evaluated == found.total
        assert_allclose(found[by], -np.sort(-all_pairs(x, y, by))[:2])
