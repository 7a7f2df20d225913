"""Deletes subsets of any size in closed form, from the rows of Q and the residuals.

It finds its small eigenvalues itself, since LAPACK would bring threads and a cost for each call.
"""

import math

from .jit import Indices, OutMatrix, OutVector, Strided, Vector, helper, inline, kernel
from .simd import LANES, load, prefetch, splat, store, total
from .tiles import scratch

# The columns of ``sums``: S, d′X′Xd, its part from the rows kept, and log det(I − H).
REMOVED, FULL, KEPT, LOG_DET, SUM_COLUMNS = range(5)
_AHEAD = 12  # rows between asking for one and using it


@inline
def _tridiagonalize(a: OutVector, k: int, wide: int, d: OutVector, off: OutVector) -> None:
    """Reflect the last row away, k − 1 times. ``off`` gets the squared off-diagonal."""
    for i in range(k - 1, 0, -1):
        row, spare = i * wide, k * wide
        d[i] = a[row + i]
        squares = 0.0
        for j in range(i):
            squares += a[row + j] * a[row + j]
        off[i - 1] = squares
        if i == 1 or squares < 1e-60:
            continue
        for j in range(i, wide):
            a[row + j] = 0.0
        norm = math.copysign(math.sqrt(squares), a[row + i - 1])
        scale = 1.0 / (squares + norm * a[row + i - 1])
        a[row + i - 1] += norm
        dot = splat(0.0)
        for at in range(0, i, LANES):
            image = splat(0.0)
            for j in range(i):
                image += a[row + j] * load(a, j * wide + at)
            store(a, spare + at, image * scale)
            dot += image * load(a, row + at)
        half = 0.5 * scale * scale * total(dot)
        for at in range(0, i, LANES):
            store(a, spare + at, load(a, spare + at) - half * load(a, row + at))
        for at in range(0, i, LANES):
            u, w = load(a, row + at), load(a, spare + at)
            for j in range(i):
                store(a, j * wide + at, load(a, j * wide + at) - a[row + j] * w - a[spare + j] * u)
    d[0] = a[0]


@helper
def eigenvalues(a: OutVector, k: int, wide: int, d: OutVector, off: OutVector) -> None:
    """Put the eigenvalues of a k × k matrix of trace about 1 in ``d``, descending.

    Its rows lie ``wide`` apart, in whole registers, with one row to spare. It is used up.
    The iteration is the QL method without square roots, of Pal, Walker and Kahan.
    """
    _tridiagonalize(a, k, wide, d, off)
    for first in range(k - 1):
        for _ in range(60):
            last = first
            while last < k - 1 and off[last] > 1e-32:
                last += 1
            if last == first:
                break
            half = 0.5 * (d[first + 1] - d[first])
            root = math.copysign(math.sqrt(half * half + off[first]), half)
            shift = d[first] - off[first] / (half + root)
            cosine, sine, gamma = 1.0, 0.0, d[last] - shift
            pivot = gamma * gamma
            for i in range(last - 1, first - 1, -1):
                square, before, was = pivot + off[i], gamma, cosine
                off[i + 1] = sine * square
                cosine, sine = pivot / square, off[i] / square
                gamma = cosine * (d[i] - shift) - sine * before
                d[i + 1] = before + (d[i] - gamma)
                pivot = gamma * gamma * (square / pivot) if pivot > 1e-280 else was * off[i]
            off[first], d[first] = sine * pivot, shift + gamma
    for i in range(1, k):
        value, j = d[i], i
        while j > 0 and d[j - 1] < value:
            d[j] = d[j - 1]
            j -= 1
        d[j] = value


@inline
def _dot(a: OutVector, at: int, b: OutVector, of: int, count: int) -> float:
    """Both runs must be padded with zeros to whole registers."""
    value = splat(0.0)
    for i in range(0, count, LANES):
        value += load(a, at + i) * load(b, of + i)
    return total(value)


@inline
def _add(a: OutVector, at: int, scale: float, b: OutVector, of: int, count: int) -> None:
    for i in range(0, count, LANES):
        store(a, at + i, load(a, at + i) + scale * load(b, of + i))


@helper
def _solve(m: OutVector, k: int, wide: int, work: OutVector, x: OutVector) -> tuple[float, float]:
    """Replace x by (I − M)⁻¹x; return x′(I − M)⁻¹x and log det(I − M), NaN if it is singular."""
    for i in range(0, k * wide, LANES):
        store(work, i, load(m, i))
    form = lost = log_det = 0.0
    for j in range(k):
        pivot = 1.0 - work[j * wide + j]
        if not pivot > 0.0:
            return math.nan, math.nan
        lost += work[j * wide + j] * (1.0 - lost)  # one less the product of the pivots
        if lost > 0.9:
            log_det, lost = log_det + math.log1p(-lost), 0.0
        work[j * wide + j] = per = 1.0 / pivot
        form += x[j] * x[j] * per
        start = (j + 1) // LANES * LANES
        for i in range(j + 1, k):
            share = work[j * wide + i] * per
            x[i] += share * x[j]
            _add(work, i * wide + start, share, work, j * wide + start, k - start)
    for j in range(k - 1, -1, -1):
        value = x[j]
        for i in range(j + 1, k):
            value += work[j * wide + i] * x[i]
        x[j] = value * work[j * wide + j]
    return form, log_det + math.log1p(-lost)


@kernel
def delete_subsets(
    q: Strided,
    e: Vector,
    rows: Indices,
    starts: Indices,
    sums: OutMatrix,
    leverages: OutMatrix,
    moves: OutMatrix,
) -> None:
    """Delete each subset ``rows[starts[i]:starts[i + 1]]``, in r × r or p × p form.

    Each fills a row of ``sums``. The canonical leverages go to ``leverages``, which starts as
    zeros, and Rd to ``moves``.
    """
    p, most = q.shape[1], leverages.shape[1]
    long, wide = -(-p // LANES) * LANES, -(-most // LANES) * LANES
    m, work = scratch((most + 1) * wide), scratch(most * wide)
    taken, move, x = scratch((most + 1) * long), scratch(long), scratch(long)
    values, off = scratch(most + 1), scratch(most + 1)
    down, across = q.strides[0] // 8, q.strides[1] // 8
    for subset in range(starts.size - 1):
        first, r = starts[subset], starts[subset + 1] - starts[subset]
        k, squares = min(r, p), 0.0
        for i in range(0, k * wide, LANES):
            store(m, i, splat(0.0))
        for i in range(0, long, LANES):
            store(move, i, splat(0.0))
            store(x, i, splat(0.0))
        for a in range(r):
            row, at = rows[first + a], a * long if r < p else 0
            ahead = rows[min(first + a + _AHEAD, rows.size - 1)]
            prefetch(e, ahead)
            for j in range(p):
                prefetch(q, ahead * down + j * across)
                taken[at + j] = q[row, j]
            squares += e[row] * e[row]
            if r < p:
                x[a] = e[row]
                for b in range(a + 1):
                    m[a * wide + b] = m[b * wide + a] = _dot(taken, at, taken, b * long, p)
            else:
                _add(x, 0, e[row], taken, 0, p)
                for j in range(p):
                    _add(m, j * wide, taken[j], taken, 0, p)
        form, log_det = _solve(m, k, wide, work, x)
        kept = form
        if r < p:
            kept = 0.0
            for a in range(r):
                _add(move, 0, x[a], taken, a * long, p)
                kept += e[rows[first + a]] * _dot(m, a * wide, x, 0, r)
        else:
            _add(move, 0, 1.0, x, 0, p)
        sums[subset, REMOVED], sums[subset, FULL] = squares + kept, _dot(move, 0, move, 0, p)
        sums[subset, KEPT], sums[subset, LOG_DET] = max(kept, 0.0), log_det
        for j in range(p):
            moves[subset, j] = move[j]
        trace = 0.0
        for j in range(k):
            trace += m[j * wide + j]
        if trace > 1e-300:
            for i in range(0, k * wide, LANES):
                store(m, i, load(m, i) * (1.0 / trace))
            eigenvalues(m, k, wide, values, off)
            for j in range(k):
                leverages[subset, j] = values[j] * trace
