"""Pass one: reduce rows to a triangular factor R with R′R = Z′Z, and read the rank off it."""

import math

from .jit import Indices, Matrix, OutMatrix, OutVector, Strided, Vector, helper, inline, kernel
from .simd import LANES, Vec, all_lanes, load, magnitude, peek, splat, store, total, where
from .tiles import SIDE, STRIDE, TILE, dot_four, fetch_rows, load_tile, new_tile, padded, scratch

_UNDERFLOW = 1e-295  # a sum of squares below this has lost digits, so it cannot define a reflector


@inline
def subtract(target: OutMatrix, at: int, scale: float, source: Matrix, of: int, count: int) -> None:
    """Take ``scale`` times a run of ``source`` from a run of ``target``, at flat offsets."""
    whole = count // LANES * LANES
    for i in range(0, whole, LANES):
        store(target, at + i, load(target, at + i) - scale * load(source, of + i))
    for i in range(whole, count):
        target.flat[at + i] = peek(target, at + i) - scale * peek(source, of + i)


@inline
def _larger(top: Vec, value: Vec) -> Vec:
    size = magnitude(value)
    return where(size > top, size, top)


@helper
def _raise_peaks(z: OutVector, width: int, peaks: OutVector) -> None:
    """Keep each line's largest magnitudes, a register a line, four lines at a time."""
    for j in range(0, peaks.size // LANES, 4):
        at = j * LANES
        a, b = load(peaks, at), load(peaks, at + LANES)
        c, d = load(peaks, at + 2 * LANES), load(peaks, at + 3 * LANES)
        for i in range(j * STRIDE, j * STRIDE + width, LANES):
            a, b = _larger(a, load(z, i)), _larger(b, load(z, i + STRIDE))
            c, d = _larger(c, load(z, i + 2 * STRIDE)), _larger(d, load(z, i + 3 * STRIDE))
        for top in (a, b, c, d):
            store(peaks, at, top)
            at += LANES


@inline
def _add_diagonal_block(z: OutVector, width: int, gram: OutMatrix, j: int) -> None:
    """Add the ten distinct products of the four lines from ``j``."""
    aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = splat(0.0)
    for i in range(j * STRIDE, j * STRIDE + width, LANES):
        a, b = load(z, i), load(z, i + STRIDE)
        c, d = load(z, i + 2 * STRIDE), load(z, i + 3 * STRIDE)
        aa, ab, ac, ad = aa + a * a, ab + a * b, ac + a * c, ad + a * d
        bb, bc, bd = bb + b * b, bc + b * c, bd + b * d
        cc, cd, dd = cc + c * c, cd + c * d, dd + d * d
    line = column = j
    for sums in (aa, ab, ac, ad, bb, bc, bd, cc, cd, dd):
        gram[line, column] += total(sums)
        column += 1
        if column == j + 4:
            line = column = line + 1


@helper
def _add_gram(z: OutVector, width: int, gram: OutMatrix, x: Strided, y: Vector, row: int) -> None:
    """Add the tile's cross products to the upper triangle, block by block.

    Between them it asks for the tile of ``x`` and ``y`` that starts at ``row``.
    """
    m, end = gram.shape[0], row + TILE
    share = TILE // LANES // max(m // SIDE * (m // 4 - 1) // 2, 1) + 1
    for j in range(0, m, 4):
        _add_diagonal_block(z, width, gram, j)
        for k in range(j + 4, m, SIDE):
            due = min(end, row + share * LANES)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
            c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = splat(0.0)
            for i in range(0, width, LANES):
                if row < due and i % (2 * LANES) == 0:
                    fetch_rows(x, y, row)
                    row += LANES
                left, right = j * STRIDE + i, k * STRIDE + i
                v0, v1 = load(z, right), load(z, right + STRIDE)
                v2 = v3 = splat(0.0)
                if SIDE == 4:
                    v2, v3 = load(z, right + 2 * STRIDE), load(z, right + 3 * STRIDE)
                u = load(z, left)
                a0, a1, a2, a3 = a0 + u * v0, a1 + u * v1, a2 + u * v2, a3 + u * v3
                u = load(z, left + STRIDE)
                b0, b1, b2, b3 = b0 + u * v0, b1 + u * v1, b2 + u * v2, b3 + u * v3
                u = load(z, left + 2 * STRIDE)
                c0, c1, c2, c3 = c0 + u * v0, c1 + u * v1, c2 + u * v2, c3 + u * v3
                u = load(z, left + 3 * STRIDE)
                d0, d1, d2, d3 = d0 + u * v0, d1 + u * v1, d2 + u * v2, d3 + u * v3
            line = j
            for sums in ((a0, a1, a2, a3), (b0, b1, b2, b3), (c0, c1, c2, c3), (d0, d1, d2, d3)):
                gram[line, k] += total(sums[0])
                gram[line, k + 1] += total(sums[1])
                if SIDE == 4:
                    gram[line, k + 2] += total(sums[2])
                    gram[line, k + 3] += total(sums[3])
                line += 1


@inline
def _reflect(r: OutMatrix, j: int, k: int, dot: float, old: float, norm: float) -> float:
    """Update R[j, k] and return the multiple of line j that line k loses."""
    if k >= r.shape[0]:
        return 0.0
    entry = r[j, k]
    r[j, k] = (old * entry + dot) / norm
    return (entry + dot / (old + norm)) / norm


@helper
def _fold_tile(z: OutVector, rows: int, r: OutMatrix) -> None:
    """Absorb the tile into R by Householder reflections, which use the tile up."""
    m = r.shape[0]
    for j in range(m):
        line, width = j * STRIDE, rows
        # Zeros take no part in a reflection, and half of another factor is zeros.
        while width and all_lanes(splat(0.0) >= magnitude(load(z, line + width - LANES))):
            width -= LANES
        squares = splat(0.0)
        for i in range(0, width, LANES):
            squares += load(z, line + i) * load(z, line + i)
        if total(squares) < _UNDERFLOW:
            continue
        old = r[j, j]
        norm = math.sqrt(old * old + total(squares))
        r[j, j] = norm
        for k in range(j + 1, m, 4):
            s0, s1, s2, s3 = dot_four(z, line, z, k * STRIDE, STRIDE, width)
            f0 = _reflect(r, j, k, s0, old, norm)
            f1 = _reflect(r, j, k + 1, s1, old, norm)
            f2 = _reflect(r, j, k + 2, s2, old, norm)
            f3 = _reflect(r, j, k + 3, s3, old, norm)
            for i in range(0, width, LANES):
                u, at = load(z, line + i), k * STRIDE + i
                for f in (f0, f1, f2, f3):
                    store(z, at, load(z, at) - f * u)
                    at += STRIDE


@inline
def absorb_tile(
    z: OutVector, width: int, gram: bool, out: OutMatrix, peaks: OutVector, x: Strided, y: Vector,
    next_row: int,
) -> None:  # fmt: skip
    """Take a data tile into ``out`` by either route, and into a register of peaks for each line."""
    _raise_peaks(z, width, peaks)
    if gram:
        _add_gram(z, width, out, x, y, next_row)
    else:
        _fold_tile(z, width, out)


@inline
def gather_peaks(peaks: OutVector, peak: OutVector) -> None:
    """Raise each line's peak to the largest in its register."""
    for i in range(peak.size * LANES):
        if peaks[i] > peak[i // LANES]:
            peak[i // LANES] = peaks[i]


@kernel
def reduce_rows(
    x: Strided, y: Vector, w: Vector, shift: Vector, gram: bool, out: OutMatrix, peak: OutVector
) -> None:
    """Absorb rows into ``out``: a Gram matrix padded to a multiple of four, or else a factor.

    ``peak`` receives the largest magnitude in each column of the data tile.
    """
    m = shift.size
    z, peaks = new_tile(m), scratch((m + 3) // 4 * 4 * LANES)
    for start in range(0, y.size, TILE):
        count = TILE if start + TILE < y.size else y.size - start
        load_tile(x, y, w, shift, start, count, z)
        absorb_tile(z, padded(count), gram, out, peaks, x, y, start + TILE)
    gather_peaks(peaks, peak)


@kernel
def fold_rows(rows: Matrix, r: OutMatrix) -> None:
    """Absorb ready-made rows, such as those of another factor, into R."""
    n, m = rows.shape
    z = new_tile(m)
    for start in range(0, n, TILE):
        count = TILE if start + TILE < n else n - start
        for j in range(m):
            for i in range(padded(count)):
                z[j * STRIDE + i] = rows[start + i, j] if i < count else 0.0
        _fold_tile(z, padded(count), r)


@kernel
def fold_groups(
    rows: Matrix, order: Indices, starts: Indices, places: Indices, out: OutMatrix
) -> None:
    """Write each group ``rows[order[starts[i]:starts[i + 1]]]`` to ``out``, from ``places[i]`` on.

    A group with more rows than columns becomes its factor. ``out`` starts as zeros.
    """
    m = rows.shape[1]
    z = new_tile(m)
    for group in range(starts.size - 1):
        first, stop, place = starts[group], starts[group + 1], places[group]
        if stop - first <= m:
            for i in range(stop - first):
                for j in range(m):
                    out[place + i, j] = rows[order[first + i], j]
            continue
        for start in range(first, stop, TILE):
            count = TILE if start + TILE < stop else stop - start
            for i in range(padded(count)):
                for j in range(m):
                    z[j * STRIDE + i] = rows[order[start + i], j] if i < count else 0.0
            _fold_tile(z, padded(count), out[place : place + m])


@kernel
def cholesky(gram: OutMatrix, r: OutMatrix) -> float:
    """Factor the Gram matrix, using it up, and return how much that can magnify its rounding.

    The figure is the trace of the inverse at unit diagonal. Columns of zeros are passed over.
    """
    m, wide = r.shape[0], gram.shape[1]
    inverse = scratch(m * m)
    for j in range(m):
        inverse[j * m + j] = math.sqrt(gram[j, j])
    trace = 0.0
    for j in range(m):
        if inverse[j * m + j] == 0.0:
            continue
        if not gram[j, j] > 0.0:
            return math.inf
        scale = 1.0 / math.sqrt(gram[j, j])
        for k in range(j, m):
            r[j, k] = gram[j, k] * scale
        for k in range(j + 1):
            inverse[j * m + k] *= scale
            trace += inverse[j * m + k] * inverse[j * m + k]
        for k in range(j + 1, m):
            subtract(gram, k * wide + k, r[j, k], r, j * m + k, m - k)
            subtract(inverse, k * m, r[j, k], inverse, j * m, j + 1)
    return trace


@kernel
def regress_columns(
    lower: OutMatrix, noise: Vector, slopes: OutMatrix, left: OutVector, limit: OutVector
) -> None:
    """Regress each column on the independent ones before it, given ``lower`` = R′.

    Row j of ``slopes`` gets the coefficients and ``left[j]`` the norm of the residual. The column
    is independent if that exceeds ``limit[j]``, which is what the columns' ``noise`` can explain.
    """
    m = lower.shape[0]
    work, kept = scratch(m), scratch(m)
    rank = 0
    for j in range(m):
        for i in range(rank):
            work[i] = lower[j, i]
        limit[j] = noise[j]
        for i in range(rank - 1, -1, -1):
            k = int(kept[i])
            slope = work[i] / lower[k, i]
            slopes[j, k] = slope
            limit[j] += abs(slope) * noise[k]
            subtract(work, 0, slope, lower, k * m, i)
        for i in range(rank + 1, j + 1):  # only after a dependent column
            if lower[j, i] != 0.0:
                norm = math.hypot(lower[j, rank], lower[j, i])
                cosine, sine = lower[j, rank] / norm, lower[j, i] / norm
                for k in range(j, m):
                    a, b = lower[k, rank], lower[k, i]
                    lower[k, rank], lower[k, i] = cosine * a + sine * b, cosine * b - sine * a
        left[j] = abs(lower[j, rank])
        if left[j] > limit[j]:
            kept[rank] = j
            rank += 1
