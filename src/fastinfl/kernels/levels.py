"""Sums over the levels of factors, and the removal of their effects from rows.

``codes`` has a line for each factor. Levels are numbered through all factors, and −1 is missing.
"""

from .jit import (
    IndexMatrix,
    Indices,
    Matrix,
    OutIndices,
    OutMatrix,
    OutVector,
    Strided,
    Vector,
    kernel,
)
from .simd import LANES, load, prefetch, store
from .tiles import scratch

_AHEAD = 12  # rows between asking for a level's line and needing it


@kernel
def add_level_sums(
    x: Strided,
    y: Vector,
    w: Vector,
    centre: Vector,
    codes: IndexMatrix,
    sums: OutMatrix,
    squares: OutVector,
) -> None:
    """Add [w·(x − centre), w·(y − centre), w, 1] of each row of some weight to its levels.

    The lines of ``sums`` are padded to whole registers. ``squares`` receives Σw·(value − centre)².
    """
    n, k = x.shape
    width = sums.shape[1]
    row, own = scratch(width), scratch(k + 1)
    for i in range(n):
        weight = w[i] if w.size else 1.0
        if not weight > 0.0:
            continue
        for j in range(k + 1):
            value = (x[i, j] if j < k else y[i]) - centre[j]
            row[j] = weight * value
            own[j] += weight * value * value
        row[k + 1], row[k + 2] = weight, 1.0
        for factor in range(codes.shape[0]):
            if i + _AHEAD < n:
                for j in range(0, width, 8):
                    prefetch(sums, codes[factor, i + _AHEAD] * width + j)
            at = codes[factor, i] * width
            for j in range(0, width, LANES):
                store(sums, at + j, load(sums, at + j) + load(row, j))
    for j in range(k + 1):
        squares[j] += own[j]


@kernel
def subtract_effects(
    x: Strided,
    y: Vector,
    centre: Vector,
    codes: IndexMatrix,
    effects: Matrix,
    free_x: OutMatrix,
    free_y: OutVector,
) -> None:
    """Take the centre, and then the line of ``effects`` of each of its levels, off each row."""
    n, k = x.shape
    for i in range(n):
        for j in range(k):
            free_x[i, j] = x[i, j] - centre[j]
        free_y[i] = y[i] - centre[k]
        for factor in range(codes.shape[0]):
            if i + _AHEAD < n:
                ahead = codes[factor, i + _AHEAD] * (k + 1)
                prefetch(effects, ahead)
                prefetch(effects, ahead + k)
            level = codes[factor, i]
            if level >= 0:
                for j in range(k):
                    free_x[i, j] -= effects[level, j]
                free_y[i] -= effects[level, k]


@kernel
def stays_within(codes: Indices, clusters: Indices, w: Vector, owners: OutIndices) -> bool:
    """Whether each level has one cluster. ``owners`` starts at −1, and serves block after block."""
    for i in range(codes.size):
        if w.size and not w[i] > 0.0:
            continue
        if owners[codes[i]] < 0:
            owners[codes[i]] = clusters[i]
        elif owners[codes[i]] != clusters[i]:
            return False
    return True
