"""Tiles: a few hundred rows, transposed so that every inner loop runs along rows.

A tile is a flat buffer of lines, ``STRIDE`` apart. The data tile holds √w·[1, x − shift,
y − shift], one column a line, with zeros for rows of no weight and for padding.
"""

import math

import numpy as np

from . import simd
from .jit import Matrix, OutCodes, OutVector, Strided, Vector, allocator, helper, inline, kernel
from .simd import LANES, Vec, gather, gather_four, load, peek, prefetch, splat, sqrt, store, where

TILE = 256  # rows; a few dozen lines of them stay in the first two levels of cache
STRIDE = TILE + 8  # not a power of two, or lines would compete for the same cache sets
PANEL = 4 * LANES  # rows in the widest step of any loop, and so the unit of padding
AHEAD = 24  # rows between prefetching a scattered line and using it: about one wait for memory
_CACHED = 2**19  # an output of up to this many values is better left in the cache for its reader
# Products run in blocks of 4 × SIDE sums. Narrow processors have only 16 registers, so they keep
# half of each block, and the compiler drops the arithmetic of the rest.
SIDE = 4 if LANES == 8 else 2
# A row of a packed matrix: its first nonzero column, its last + 1, and from there on the entries.
_FIRST, _STOP, _ENTRIES = range(3)
Four = tuple[Vec, Vec, Vec, Vec]


@allocator
def scratch(size: int) -> OutVector:
    """Zeros that start on a cache line."""
    raw = np.empty(size + 8)
    for i in range(size + 8):
        raw[i] = 0.0
    skip = (8 - np.int64(raw.ctypes.data) // 8 % 8) % 8
    return raw[skip : skip + size]


@allocator
def new_tile(lines: int) -> OutVector:
    """A tile with spare lines, so that loops may take four lines at a time."""
    return scratch((lines + 4) * STRIDE)


@inline
def padded(count: int) -> int:
    """Round a row count up to whole panels."""
    return (count + PANEL - 1) // PANEL * PANEL


@inline
def get(tile: OutVector, line: int, i: int) -> Vec:
    return load(tile, line * STRIDE + i)


@inline
def put(tile: OutVector, line: int, i: int, value: Vec) -> None:
    store(tile, line * STRIDE + i, value)


@inline
def emit(out: np.ndarray, at: int, value: Vec) -> None:
    """Store a register of results, past the cache if ``out`` is large. End with ``fence``."""
    if out.size > _CACHED:
        simd.stream(out, at, value)
    else:
        store(out, at, value)


@inline
def dot_four(u: OutVector, start: int, lines: OutVector, first: int, step: int, width: int) -> Four:
    """The inner products of a run of ``u`` with four lines, which lie ``step`` apart."""
    a = b = c = d = splat(0.0)
    for i in range(0, width, LANES):
        own, at = load(u, start + i), first + i
        a, b = a + own * load(lines, at), b + own * load(lines, at + step)
        c, d = c + own * load(lines, at + 2 * step), d + own * load(lines, at + 3 * step)
    return simd.total(a), simd.total(b), simd.total(c), simd.total(d)


@inline
def fetch_rows(x: Strided, y: Vector, row: int) -> None:
    """Ask for a register of rows. Called amid arithmetic, it hides the wait for the next tile."""
    down, across = x.strides[0] // 8, x.strides[1] // 8
    at, step = row * down, across if down == 1 else LANES
    prefetch(y, row)
    for j in range(x.shape[1]):
        prefetch(x, at + j * step)


@inline
def _weigh(value: Vec, root: Vec, weighted: bool) -> Vec:
    return where(root > 0.0, value * root, 0.0) if weighted else value


@helper
def load_tile(
    x: Strided, y: Vector, w: Vector, shift: Vector, start: int, count: int, z: OutVector
) -> None:
    """Fill the data tile from ``count`` rows. An empty ``w`` means no weights."""
    k = x.shape[1]
    whole = count // LANES * LANES
    last = (k + 1) * STRIDE
    weighted = w.size > 0
    fours = k // 4 * 4 if x.strides[1] == 8 else 0
    for i in range(0, whole, LANES):
        root = sqrt(load(w, start + i)) if weighted else splat(1.0)
        store(z, i, root)
        store(z, last + i, _weigh(load(y, start + i) - peek(shift, k + 1), root, weighted))
        for j in range(0, fours, 4):  # along the rows of x, as they lie in memory
            line = j + 1
            for column in gather_four(x, start + i, j):
                store(z, line * STRIDE + i, _weigh(column - peek(shift, line), root, weighted))
                line += 1
    for j in range(fours, k):
        first, centre = start + j * (x.strides[1] // 8), shift[j + 1]
        for i in range(0, whole, LANES):
            column = load(x, first + i) if x.strides[0] == 8 else gather(x, start + i, j)
            store(z, (j + 1) * STRIDE + i, _weigh(column - centre, load(z, i), weighted))
    for i in range(whole, padded(count)):
        scale = 0.0
        if i < count:
            scale = math.sqrt(w[start + i]) if w.size else 1.0
        z[i] = scale
        for j in range(k):
            z[(j + 1) * STRIDE + i] = (x[start + i, j] - shift[j + 1]) * scale if scale else 0.0
        z[last + i] = (y[start + i] - shift[k + 1]) * scale if scale else 0.0


@inline
def multiply_block(
    factors: Matrix | OutVector,
    base: int,
    down: int,
    across: int,
    source: Matrix | OutVector,
    start: int,
    stride: int,
    terms: int,
    target: OutVector,
    to: int,
) -> None:
    """Write four sums of ``terms`` lines of ``source``, ``SIDE`` registers wide, to a tile.

    Line j starts at ``start + j·stride``, and its factor in sum k is at
    ``base + k·down + j·across``.
    """
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
    c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = splat(0.0)
    for j in range(terms):
        at, of = start + j * stride, base + j * across
        v0, v1 = load(source, at), load(source, at + LANES)
        v2 = v3 = splat(0.0)
        if SIDE == 4:
            v2, v3 = load(source, at + 2 * LANES), load(source, at + 3 * LANES)
        f = peek(factors, of)
        a0, a1, a2, a3 = a0 + f * v0, a1 + f * v1, a2 + f * v2, a3 + f * v3
        f = peek(factors, of + down)
        b0, b1, b2, b3 = b0 + f * v0, b1 + f * v1, b2 + f * v2, b3 + f * v3
        f = peek(factors, of + 2 * down)
        c0, c1, c2, c3 = c0 + f * v0, c1 + f * v1, c2 + f * v2, c3 + f * v3
        f = peek(factors, of + 3 * down)
        d0, d1, d2, d3 = d0 + f * v0, d1 + f * v1, d2 + f * v2, d3 + f * v3
    for sums in ((a0, a1, a2, a3), (b0, b1, b2, b3), (c0, c1, c2, c3), (d0, d1, d2, d3)):
        store(target, to, sums[0])
        store(target, to + LANES, sums[1])
        if SIDE == 4:
            store(target, to + 2 * LANES, sums[2])
            store(target, to + 3 * LANES, sums[3])
        to += STRIDE


@helper
def multiply(a: Matrix, source: OutVector, target: OutVector, width: int) -> None:
    """Set the lines of ``target`` to a matrix times the lines of ``source``.

    ``a`` comes from ``pack``: four matrix rows interleaved, after the span of their nonzeros.
    """
    for group in range(a.shape[0]):
        first, last = int(a[group, _FIRST]), int(a[group, _STOP])
        base = group * a.shape[1] + _ENTRIES + 4 * first
        for i in range(0, width, SIDE * LANES):
            start, to = first * STRIDE + i, 4 * group * STRIDE + i
            multiply_block(a, base, 1, 4, source, start, STRIDE, last - first, target, to)


@allocator
def pack(matrix: Matrix) -> Matrix:
    """Lay a matrix out for ``multiply``, which then skips the zeros of a triangle."""
    rows, columns = matrix.shape
    packed = np.empty(((rows + 3) // 4, _ENTRIES + 4 * columns))
    for group in range(packed.shape[0]):
        first, last = columns, 0
        for j in range(columns):
            for offset in range(4):
                row = 4 * group + offset
                value = matrix[row, j] if row < rows else 0.0
                packed[group, _ENTRIES + 4 * j + offset] = value
                if value != 0.0:
                    first, last = j if j < first else first, j + 1
        packed[group, _FIRST], packed[group, _STOP] = first, last
    return packed


@kernel
def mark_nonfinite(x: Strided, y: Vector, marks: OutCodes) -> None:
    """Set ``marks`` to 1 for each row that holds a NaN or an infinity, and to 0 otherwise."""
    for i in range(x.shape[0]):
        marks[i] = y[i] * 0.0 != 0.0
    for start in range(0, x.shape[0], TILE):
        stop = start + TILE if start + TILE < x.shape[0] else x.shape[0]
        for j in range(x.shape[1]):
            for i in range(start, stop):
                if x[i, j] * 0.0 != 0.0:
                    marks[i] = 1


def aligned(lines: int, length: int) -> np.ndarray:
    """Allocate an output whose lines start on cache lines and are padded to whole panels."""
    width = padded(length)
    raw = np.empty(lines * width + 8)
    skip = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[skip : skip + lines * width].reshape(lines, width)
