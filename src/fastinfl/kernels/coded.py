"""Rows whose dummies are codes. ``codes`` has a line for each factor, and names levels."""

import math

from .jit import IndexMatrix, Matrix, OutMatrix, Strided, Vector, kernel
from .simd import LANES, load, splat, store, total
from .tiles import scratch


@kernel
def add_pair_weights(codes: IndexMatrix, w: Vector, gram: OutMatrix) -> None:
    """Add the weights of the rows to the upper triangle of the indicators' cross products."""
    for i in range(codes.shape[1]):
        weight = w[i] if w.size else 1.0
        for first in range(codes.shape[0]):
            level = codes[first, i]
            for second in range(first, codes.shape[0]):
                gram[level, codes[second, i]] += weight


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
    first_number, values = table.shape[0] - k - 1, scratch(k + 1)
    for i in range(y.size):
        for j in range(k):
            values[j] = numbers[i, j] - shift[j]
        values[k] = y[i] - shift[k]
        squares = splat(0.0)
        for at in range(0, width, LANES):
            value = splat(0.0)
            for factor in range(factors):
                value += load(table, codes[factor, i] * width + at)
            for j in range(k + 1):
                value += values[j] * load(table, (first_number + j) * width + at)
            if at < squared:
                squares += value * value
            else:
                store(out, i * out.shape[1] + at - squared, value)
        out[i, out.shape[1] - 1] = math.sqrt(total(squares))
