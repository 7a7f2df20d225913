"""Linear maps of rows: of dense ones, and of those whose dummies are codes."""

import math

import numpy as np

from . import jit
from .jit import IndexMatrix, Matrix, OutIndices, OutMatrix, OutVector, Strided, Vector
from .simd import LANES, Vec, load, peek, splat, store, total
from .tiles import PANEL, TILE, Four, get, load_tile, multiply, new_tile, pack, padded, scratch

ERROR, LENGTH, PREDICTION_LINES = range(3)


@jit.kernel
def predict_rows(
    x: Strided, y: Vector, w: Vector, shift: Vector, maps: Matrix, out: OutMatrix
) -> None:
    """Apply ``maps`` to each row's z = √w·([1, x, y] − shift).

    The last map gives the ``ERROR``, and the squares of the others sum to the ``LENGTH``. The
    lines of ``out`` must be padded to whole panels.
    """
    last, wide = maps.shape[0] - 1, out.shape[1]
    z, mapped, packed = new_tile(shift.size), new_tile(last + 1), pack(maps)
    for start in range(0, y.size, TILE):
        count = TILE if start + TILE < y.size else y.size - start
        load_tile(x, y, w, shift, start, count, z)
        multiply(packed, z, mapped, padded(count))
        for i in range(0, padded(count), LANES):
            squares = splat(0.0)
            for j in range(last):
                squares += get(mapped, j, i) * get(mapped, j, i)
            store(out, ERROR * wide + start + i, get(mapped, last, i))
            store(out, LENGTH * wide + start + i, squares)


@jit.kernel
def add_pair_weights(codes: IndexMatrix, w: Vector, gram: OutMatrix) -> None:
    """Add the weights of the rows to the upper triangle of the indicators' cross products."""
    for i in range(codes.shape[1]):
        weight = w[i] if w.size else 1.0
        for first in range(codes.shape[0]):
            level = codes[first, i]
            for second in range(first, codes.shape[0]):
                gram[level, codes[second, i]] += weight


@jit.inline
def _mix(table: Matrix, lines: OutIndices, values: OutVector, at: int) -> Vec:
    """One register of the sum of some lines, each times its value."""
    a = splat(0.0)
    for j in range(lines.size):
        a += peek(values, j) * load(table, lines[j] + at)
    return a


@jit.inline
def _mix_four(table: Matrix, lines: OutIndices, values: OutVector, at: int) -> Four:
    """Four of them, so that no addition waits for the last."""
    a = b = c = d = splat(0.0)
    for j in range(lines.size):
        value, start = peek(values, j), lines[j] + at
        a, b = a + value * load(table, start), b + value * load(table, start + LANES)
        c += value * load(table, start + 2 * LANES)
        d += value * load(table, start + 3 * LANES)
    return a, b, c, d


@jit.kernel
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
        in_fours = squared // PANEL * PANEL
        for at in range(0, in_fours, PANEL):
            a, b, c, d = _mix_four(table, lines, values, at)
            squares += (a * a + b * b) + (c * c + d * d)
        for at in range(in_fours, squared, LANES):
            a = _mix(table, lines, values, at)
            squares += a * a
        in_fours = squared + (width - squared) // PANEL * PANEL
        for at in range(squared, in_fours, PANEL):
            to = first + at
            for a in _mix_four(table, lines, values, at):
                store(out, to, a)
                to += LANES
        for at in range(in_fours, width, LANES):
            store(out, first + at, _mix(table, lines, values, at))
        out[i, out.shape[1] - 1] = math.sqrt(total(squares))
