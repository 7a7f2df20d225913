"""Dismisses pairs in single precision, where a register holds twice as many.

A sibling and a row are dismissed if, for some τ ≥ |v′q|,

    (|e| + press·τ)·(weight·size + growth·τ) + τ² + allowance < 1 − h.

No term on the left is negative, so rounding cancels nothing. docs/search.md proves the margins.
"""

import math
from typing import NamedTuple

import numpy as np

from . import simd
from .jit import Matrix, OutSingles, OutVector, allocator, helper, inline
from .simd import SINGLES, load, load_singles, magnitude, narrow, spread_single, store_singles
from .tiles import TILE, scratch

_STRIDE = TILE + SINGLES  # no power of two, as in a tile of doubles
_HALF = SINGLES // 2  # the doubles of one register
_LEAST = 2.0**-40  # added to every factor, so that no product of three underflows
_ROUNDING = 2.0**-24  # the most that one rounding changes, relatively
_SHRINK = 1 - 64 * _ROUNDING  # of 1 − h, against the 13 roundings of a test
# The lines of a tile, and the entries of a sibling's test. The coordinates follow in each.
_ERROR, _SIZE, _GAP, _Q = range(4)
_DOUBT, _PRESS, _WEIGHT, _GROWTH, _ALLOWANCE, _V = range(6)


class PairSieve(NamedTuple):
    """A tile of rows, and a test for each sibling."""

    rows: OutSingles
    tests: OutSingles


@allocator
def singles(size: int) -> OutSingles:
    """Zeros that start on a cache line."""
    return scratch(size // 2 + 1).view(np.float32)


@inline
def sieve_sizes(p: int, siblings: int) -> tuple[int, int]:
    """The lengths of a sieve's two arrays."""
    return (_Q + p) * _STRIDE, (_V + p) * siblings


@helper
def set_test(
    sieve: PairSieve, s: int, v: OutVector, at: int, p: int, grow: float, press: float,
    weight: float, growth: float, allowance: float,
) -> None:  # fmt: skip
    """Set a sibling's test. With t = v′q, it dismisses only rows for which

    weight·(|e| + |press·t|)·(size + growth·|t|) + grow·t² + allowance < 1 − h.
    """
    own, root, square = s * (_V + p), math.sqrt(grow), 0.0
    for j in range(p):
        sieve.tests[own + _V + j] = v[at + j] * root
        square += v[at + j] * v[at + j] * grow
    sieve.tests[own + _DOUBT] = 2 * (p + 2) * _ROUNDING * math.sqrt(square) + _LEAST
    sieve.tests[own + _PRESS] = abs(press) / root + _LEAST
    sieve.tests[own + _WEIGHT] = weight + _LEAST
    sieve.tests[own + _GROWTH] = weight * growth / root + _LEAST
    sieve.tests[own + _ALLOWANCE] = allowance + _LEAST


@helper
def set_rows(
    sieve: PairSieve, q: Matrix, lines: OutVector, low: int, count: int,
    errors: int, gaps: int, lengths: int,
) -> None:  # fmt: skip
    """Round the rows from ``low`` on. Their e, 1 − h and size² start at these places in ``lines``.

    If ``lengths`` is negative, a row's size is |e|.
    """
    (p, wide), rows = q.shape, sieve.rows
    count = -(-count // (2 * SINGLES)) * 2 * SINGLES
    for j in range(p):
        for i in range(0, count, SINGLES):
            at = j * wide + low + i
            store_singles(rows, (_Q + j) * _STRIDE + i, narrow(load(q, at), load(q, at + _HALF)))
    for i in range(0, count, SINGLES):
        a, b = low + i, low + i + _HALF
        first, second = magnitude(load(lines, errors + a)), magnitude(load(lines, errors + b))
        store_singles(rows, _ERROR * _STRIDE + i, narrow(first + _LEAST, second + _LEAST))
        if lengths >= 0:
            first, second = simd.sqrt(load(lines, lengths + a)), simd.sqrt(load(lines, lengths + b))
        store_singles(rows, _SIZE * _STRIDE + i, narrow(first + _LEAST, second + _LEAST))
        first, second = load(lines, gaps + a), load(lines, gaps + b)
        store_singles(rows, _GAP * _STRIDE + i, narrow(first * _SHRINK, second * _SHRINK))


@inline
def _falls_short(sieve: PairSieve, own: int, i: int, t: simd.Vec) -> simd.Vec:
    """The test of a register of rows. An overflow or a NaN dismisses nothing."""
    rows, tests = sieve.rows, sieve.tests
    most = magnitude(t) + spread_single(tests, own + _DOUBT)
    error = load_singles(rows, _ERROR * _STRIDE + i) + spread_single(tests, own + _PRESS) * most
    size = spread_single(tests, own + _WEIGHT) * load_singles(rows, _SIZE * _STRIDE + i)
    size += spread_single(tests, own + _GROWTH) * most
    left = error * size + (most * most + spread_single(tests, own + _ALLOWANCE))
    return left < load_singles(rows, _GAP * _STRIDE + i)


@helper
def dismisses(sieve: PairSieve, first: int, count: int, q: Matrix, ahead: int, groups: int) -> bool:
    """Whether the tests of four siblings dismiss all of the first ``count`` rows.

    Meanwhile each of the ``groups`` asks for its share of the lines of q, from row ``ahead`` on.
    """
    p, wide = q.shape
    rows, tests, step = sieve.rows, sieve.tests, _V + p
    a, b, c, d = first * step, (first + 1) * step, (first + 2) * step, (first + 3) * step
    for i in range(0, count, 2 * SINGLES):
        for j in range(first // 4, p, groups):
            for row in range(0, 2 * SINGLES, 8):  # a cache line at a time
                simd.prefetch(q, j * wide + ahead + i + row)
        k = i + SINGLES
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = narrow(0.0, 0.0)
        for j in range(p):
            line = (_Q + j) * _STRIDE
            q0, q1 = load_singles(rows, line + i), load_singles(rows, line + k)
            f = spread_single(tests, a + _V + j)
            a0, a1 = a0 + f * q0, a1 + f * q1
            f = spread_single(tests, b + _V + j)
            b0, b1 = b0 + f * q0, b1 + f * q1
            f = spread_single(tests, c + _V + j)
            c0, c1 = c0 + f * q0, c1 + f * q1
            f = spread_single(tests, d + _V + j)
            d0, d1 = d0 + f * q0, d1 + f * q1
        short = _falls_short(sieve, a, i, a0) & _falls_short(sieve, a, k, a1)
        short = short & _falls_short(sieve, b, i, b0) & _falls_short(sieve, b, k, b1)
        short = short & _falls_short(sieve, c, i, c0) & _falls_short(sieve, c, k, c1)
        short = short & _falls_short(sieve, d, i, d0) & _falls_short(sieve, d, k, d1)
        if not simd.all_lanes(short):
            return False
    return True
