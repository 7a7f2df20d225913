"""Sums over the levels of factors, and the removal of their effects from rows.

``codes`` has a line for each factor. Levels are numbered through all factors, and −1 is missing.
"""

import math

import numpy as np

from . import jit
from .jit import IndexMatrix, Indices, Matrix, OutIndices, OutMatrix, OutVector, Strided, Vector
from .simd import LANES, load, peek, prefetch, store
from .tiles import AHEAD, scratch

_ROWS = 128  # copied into row-major order at a time: few enough for the first cache


def lined_up(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no register straddles two."""
    room = np.zeros(math.prod(shape) + 8)
    first = -room.ctypes.data // room.itemsize % 8
    return room[first : first + len(room) - 8].reshape(shape)


def in_registers(values: np.ndarray, spare: int = 0) -> np.ndarray:
    """Pad the last axis with at least ``spare`` zeros, to whole registers."""
    length = values.shape[-1]
    padded = lined_up(*values.shape[:-1], -(-(length + spare) // LANES) * LANES)
    padded[..., :length] = values
    return padded


@jit.helper
def _copy_rows(x: Strided, y: Vector, start: int, stop: int, out: OutMatrix) -> None:
    """Write rows of [x, y] to the first lines of ``out``."""
    k, width = x.shape[1], out.shape[1]
    down, across = x.strides[0] // 8, x.strides[1] // 8
    for j in range(k):
        for i in range(stop - start):
            out.flat[i * width + j] = peek(x, (start + i) * down + j * across)
    for i in range(stop - start):
        out.flat[i * width + k] = peek(y, start + i)


@jit.inline
def _fetch_line(table: Matrix | OutMatrix, codes: IndexMatrix, factor: int, row: int) -> None:
    """Ask for its start, middle and end. The processor sees to the rest of a longer line."""
    width = table.shape[1]
    at = codes[np.uint64(factor), np.uint64(min(row, codes.shape[1] - 1))] * width
    prefetch(table, at)
    prefetch(table, at + width // 2)
    prefetch(table, at + width - 1)


@jit.kernel
def add_level_sums(
    x: Strided,
    y: Vector,
    w: Vector,
    centre: Vector,
    codes: IndexMatrix,
    sums: OutMatrix,
    squares: OutVector,
) -> None:
    """Add w·([x, y, 0, …] − centre) of each row of some weight to its levels, and count it.

    Lines are padded to whole registers, and the last place of ``sums`` takes the count.
    ``squares`` receives Σw·(value − centre)².
    """
    width = sums.shape[1]
    rows = scratch(_ROWS * width).reshape(_ROWS, width)
    unit, own = scratch(width), scratch(width)
    unit[width - 1] = 1.0
    for start in range(0, y.size, _ROWS):
        stop = min(start + _ROWS, y.size)
        _copy_rows(x, y, start, stop, rows)
        for i in range(start, stop):
            weight = w[i] if w.size else 1.0
            if not weight > 0.0:
                continue
            for factor in range(codes.shape[0]):
                _fetch_line(sums, codes, factor, i + AHEAD)
                at = codes[factor, i] * width
                for j in range(0, width, LANES):
                    value = load(rows, (i - start) * width + j) - load(centre, j)
                    store(sums, at + j, load(sums, at + j) + (weight * value + load(unit, j)))
                    if not factor:
                        store(own, j, load(own, j) + weight * value * value)
    for j in range(width):
        squares[j] += own[j]


@jit.kernel
def subtract_effects(
    x: Strided, y: Vector, centre: Vector, codes: IndexMatrix, effects: Matrix, out: OutMatrix
) -> None:
    """Write [x, y] less the centre, and then less the line of ``effects`` of each of its levels.

    Lines are padded to whole registers.
    """
    width = out.shape[1]
    rows = scratch(_ROWS * width).reshape(_ROWS, width)
    for start in range(0, y.size, _ROWS):
        stop = min(start + _ROWS, y.size)
        _copy_rows(x, y, start, stop, rows)
        for i in range(start, stop):
            for factor in range(codes.shape[0]):
                _fetch_line(effects, codes, factor, i + AHEAD)
            for j in range(0, width, LANES):
                value = load(rows, (i - start) * width + j) - load(centre, j)
                for factor in range(codes.shape[0]):
                    at = codes[np.uint64(factor), np.uint64(i)] * width
                    if at >= 0:
                        value -= load(effects, at + j)
                store(out, i * width + j, value)


@jit.kernel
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


@jit.kernel
def subtract_medians(values: OutVector, rows: Indices, starts: Indices) -> None:
    """Take its median off each level. Level k has ``rows[starts[k]:starts[k + 1]]``."""
    first = starts[0]
    own = np.empty(starts[-1] - first)
    for i in range(own.size):
        own[i] = values[rows[first + i]]
    for k in range(starts.size - 1):
        median = np.median(own[starts[k] - first : starts[k + 1] - first])
        for i in range(starts[k], starts[k + 1]):
            values[rows[i]] -= median
