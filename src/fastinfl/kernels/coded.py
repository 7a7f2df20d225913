"""Rows whose dummies are codes. ``codes`` has a line for each factor, and names levels."""

import math

import numpy as np

from .jit import (
    IndexMatrix,
    Matrix,
    OutIndices,
    OutMatrix,
    OutVector,
    Strided,
    Vector,
    inline,
    kernel,
)
from .simd import LANES, Vec, load, peek, splat, store, total
from .tiles import scratch

_FOUR = 4 * LANES


@kernel
def add_pair_weights(codes: IndexMatrix, w: Vector, gram: OutMatrix) -> None:
    """Add the weights of the rows to the upper triangle of the indicators' cross products."""
    for i in range(codes.shape[1]):
        weight = w[i] if w.size else 1.0
        for first in range(codes.shape[0]):
            level = codes[first, i]
            for second in range(first, codes.shape[0]):
                gram[level, codes[second, i]] += weight


@inline
def _mix(table: Matrix, lines: OutIndices, values: OutVector, at: int) -> Vec:
    """One register of the sum of some lines, each times its value."""
    a = splat(0.0)
    for j in range(lines.size):
        a += peek(values, j) * load(table, lines[j] + at)
    return a


@inline
def _mix_four(
    table: Matrix, lines: OutIndices, values: OutVector, at: int
) -> tuple[Vec, Vec, Vec, Vec]:
    """Four of them, so that no addition waits for the last."""
    a = b = c = d = splat(0.0)
    for j in range(lines.size):
        value, start = peek(values, j), lines[j] + at
        a, b = a + value * load(table, start), b + value * load(table, start + LANES)
        c += value * load(table, start + 2 * LANES)
        d += value * load(table, start + 3 * LANES)
    return a, b, c, d


@kernel
def map_coded_rows(
    numbers: Strided, y: Vector, shift: Vector, codes: IndexMatrix, table: Matrix, squared: int,
    out: OutMatrix,
) -> None:  # fmt: skip
    """Apply linear maps to each row, given as a line of ``table`` for each input.

    The lines are those of the levels, and then those of [numbers, y] − shift. The first ``squared``
    maps, whole registers of them, give the root of their sum of squares. It is written to the last
    column of ``out``, and the other maps to its first columns.
    """
    width, k, factors = table.shape[1], numbers.shape[1], codes.shape[0]
    lines, values = np.empty(factors + k + 1, np.int64), scratch(factors + k + 1)
    for j in range(lines.size):
        lines[j], values[j] = (table.shape[0] - lines.size + j) * width, 1.0
    for i in range(y.size):
        for factor in range(factors):
            lines[factor] = codes[factor, i] * width
        for j in range(k):
            values[factors + j] = numbers[i, j] - shift[j]
        values[factors + k] = y[i] - shift[k]
        squares, first = splat(0.0), i * out.shape[1] - squared
        in_fours = squared // _FOUR * _FOUR
        for at in range(0, in_fours, _FOUR):
            a, b, c, d = _mix_four(table, lines, values, at)
            squares += (a * a + b * b) + (c * c + d * d)
        for at in range(in_fours, squared, LANES):
            a = _mix(table, lines, values, at)
            squares += a * a
        in_fours = squared + (width - squared) // _FOUR * _FOUR
        for at in range(squared, in_fours, _FOUR):
            to = first + at
            for a in _mix_four(table, lines, values, at):
                store(out, to, a)
                to += LANES
        for at in range(in_fours, width, LANES):
            store(out, first + at, _mix(table, lines, values, at))
        out[i, out.shape[1] - 1] = math.sqrt(total(squares))
