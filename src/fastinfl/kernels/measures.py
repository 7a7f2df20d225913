"""Pass two: from rows to leverages, residuals and every closed-form measure, tile by tile."""

import math
from typing import NamedTuple

from .elementary import log_and_gap_near_zero, whole_power
from .jit import (
    Indices,
    Matrix,
    OutIndices,
    OutMatrix,
    OutVector,
    Strided,
    Vector,
    helper,
    inline,
    kernel,
)
from .simd import (
    LANES,
    Vec,
    bits,
    fence,
    load,
    magnitude,
    peek,
    splat,
    sqrt,
    store,
    stream,
    total,
    where,
)
from .tiles import PANEL, STRIDE, TILE, fetch_rows, load_tile, multiply, new_tile, pack, padded

# The lines of the result tile. After these come DFBETAS, then DFBETA, one line a coefficient,
# and last the coordinates of the row in Q.
LINES = (
    "fitted", "residual", "normalized_residual", "standardized_residual", "studentized_internal",
    "studentized_external", "press_residual", "deleted_sigma", "leverage", "mahalanobis", "wssd",
    "cooks_d", "ld_beta", "covratio", "cook_weisberg", "ld_sigma", "dffits", "andrews_pregibon",
    "ld_joint", "welsch", "modified_cook", "hadi", "weighted_residual", "leverage_gap",
    "joint_distance", "rss_left", "centred_leverage", "prediction", "dfbetas_scale", "dfbeta_scale",
)  # fmt: skip
(
    _FITTED, _RESIDUAL, _NORMALIZED, _STANDARDIZED, _INTERNAL,
    _EXTERNAL, _PRESS, _SIGMA, _LEVERAGE, _MAHALANOBIS, _WSSD,
    _COOK, _LD_BETA, _COVRATIO, _COOK_WEISBERG, _LD_SIGMA, _DFFITS, _ANDREWS,
    _LD_JOINT, _WELSCH, _MODIFIED_COOK, _HADI, _ERROR, _GAP,
    _DISTANCE, _LEFT, _CENTRED, _PREDICTION, _DFBETAS_SCALE, _DFBETA_SCALE,
) = range(len(LINES))  # fmt: skip
_COUNT = len(LINES)
_USED = _COUNT  # 1, or NaN for a row of no weight
_CX = _COUNT + 1
_IN_UNITS = 1 << _FITTED | 1 << _RESIDUAL | 1 << _PRESS | 1 << _SIGMA
_CACHED = 2**19  # an output of up to this many values is better left in the cache for its reader


class Geometry(NamedTuple):
    """What pass two needs to know of a fit."""

    shift: Vector
    whiten: Matrix  # takes a row of the data tile to its row of Q, and last to its prediction
    directions: Matrix  # takes a row of Q to Cx, scaled to unit standard errors
    scales: Vector  # the square roots of the diagonal of C; NaN where aliased
    means: Vector  # of the columns of the data tile
    spreads: Vector  # each column's coefficient over the standard deviation of y
    level: float  # the shift of y
    n: float
    mean_weight: float
    root_rss: float  # zero for an exact fit
    cook_weisberg: float  # the measure's constant term
    fragile: float  # rows with (1 − h)(1 − b) below this are reported


class Patches(NamedTuple):
    """Values worked out elsewhere, for rows where 1 − h or 1 − b cancels."""

    rows: Indices  # ascending, counted from the start of the block
    values: Matrix  # h, 1 − h, e, 1 − b, then the scaled Cx


class Request(NamedTuple):
    """What to compute and where it goes."""

    lines: Indices  # the lines to compute; the first ``out.shape[0]`` of them are written out
    # Runs of lines whose rows are counted when any value lies outside (lower, upper):
    tallies: Matrix  # first line, last line + 1, lower, upper


@inline
def _get(tile: OutVector, line: int, i: int) -> Vec:
    return load(tile, line * STRIDE + i)


@inline
def _put(tile: OutVector, line: int, i: int, value: Vec) -> None:
    store(tile, line * STRIDE + i, value)


@inline
def _wants(wanted: int, line: int) -> bool:
    return wanted >> line & 1 != 0


@inline
def _log1p(x: Vec, whole: Vec) -> Vec:
    return log_and_gap_near_zero(x, whole)[0]


@helper
def _basics(fit: Geometry, z: OutVector, q: OutVector, t: OutVector, width: int) -> None:
    """Fill in h, 1 − h, e and 1 − b. The line of ``q`` after the last holds the prediction."""
    p, last = fit.directions.shape[1], fit.shift.size - 1
    unit = 1.0 / fit.root_rss if fit.root_rss > 0.0 else 0.0
    for panel in range(0, width, PANEL):
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range(1, p):
            v0, v1 = _get(q, j, panel), _get(q, j, panel + LANES)
            v2, v3 = _get(q, j, panel + 2 * LANES), _get(q, j, panel + 3 * LANES)
            s0, s1, s2, s3 = s0 + v0 * v0, s1 + v1 * v1, s2 + v2 * v2, s3 + v3 * v3
        i = panel
        for centred in (s0, s1, s2, s3):
            h, prediction = centred + _get(q, 0, i) * _get(q, 0, i), _get(q, p, i)
            e = _get(z, last, i) - prediction if unit else splat(0.0)
            _put(t, _CENTRED, i, centred)
            _put(t, _LEVERAGE, i, h)
            _put(t, _GAP, i, 1.0 - h)
            _put(t, _PREDICTION, i, prediction)
            _put(t, _ERROR, i, e)
            _put(t, _LEFT, i, 1.0 - (e * unit) * (e * unit) / (1.0 - h))
            i += LANES


@helper
def _algebraic(
    fit: Geometry,
    z: OutVector,
    t: OutVector,
    width: int,
    wanted: int,
    weighted: bool,
    x: Strided,
    y: Vector,
    ahead: int,
) -> None:
    """Fill in the measures that need no logarithm, and meanwhile ask for the rows ``ahead``."""
    n, p = fit.n, float(fit.directions.shape[1])
    unit = 1.0 / fit.root_rss if fit.root_rss > 0.0 else math.nan
    root_df = math.sqrt(n - p)
    root_spare = math.sqrt(n - p - 1.0) if n - p > 1.0 else math.nan
    for i in range(0, width, LANES):
        fetch_rows(x, y, ahead + i)
        h, gap, e = _get(t, _LEVERAGE, i), _get(t, _GAP, i), _get(t, _ERROR, i)
        left = _get(t, _LEFT, i) if n - p > 1.0 else splat(0.0)
        unweight = 1.0 / _get(z, 0, i) if weighted else splat(1.0)
        grow, root_left = 1.0 / gap, sqrt(left)
        root_grow, d, per_sigma = sqrt(grow), e * unit, root_spare / root_left
        internal, external = d * root_df * root_grow, d * root_grow * per_sigma
        dffits = external * sqrt(h * grow)
        if wanted & _IN_UNITS:
            _put(t, _FITTED, i, _get(t, _PREDICTION, i) * unweight + fit.level)
            _put(t, _RESIDUAL, i, e * unweight)
            _put(t, _PRESS, i, e * unweight * grow)
            _put(t, _SIGMA, i, root_left * (fit.root_rss / root_spare))
        _put(t, _NORMALIZED, i, d)
        _put(t, _STANDARDIZED, i, d * root_df)
        _put(t, _INTERNAL, i, internal)
        _put(t, _EXTERNAL, i, external)
        _put(t, _COOK, i, internal * internal * h * grow * (1.0 / p))
        _put(t, _DFFITS, i, dffits)
        _put(t, _ANDREWS, i, gap * left + 0.0 * d)
        _put(t, _WELSCH, i, magnitude(dffits) * root_grow * math.sqrt(n - 1.0))
        _put(t, _MODIFIED_COOK, i, magnitude(dffits) * (root_df / math.sqrt(p)))
        _put(t, _DFBETA_SCALE, i, e * grow * _get(t, _USED, i))
        _put(t, _DFBETAS_SCALE, i, d * grow * per_sigma * _get(t, _USED, i))
        relative = unweight * unweight * fit.mean_weight
        if _wants(wanted, _MAHALANOBIS):
            _put(t, _MAHALANOBIS, i, sqrt((n - 1.0) * _get(t, _CENTRED, i) * relative))
        if _wants(wanted, _DISTANCE):
            share = d * d if fit.root_rss > 0.0 else splat(0.0)
            _put(t, _DISTANCE, i, (_get(t, _CENTRED, i) + share) * relative)
        if _wants(wanted, _HADI):
            _put(t, _HADI, i, grow * (h + p * d * d / (h + gap * left)))
        if _wants(wanted, _COVRATIO):
            ratio = left * ((n - p) / (n - p - 1.0) + 0.0 * root_spare * unit)
            _put(t, _COVRATIO, i, whole_power(ratio, int(p)) * grow)
        if _wants(wanted, _WSSD):
            distance = splat(0.0)
            for j in range(1, fit.shift.size - 1):
                step = (_get(z, j, i) * unweight - peek(fit.means, j)) * peek(fit.spreads, j)
                distance += step * step
            _put(t, _WSSD, i, distance)


@helper
def _logarithmic(fit: Geometry, t: OutVector, width: int, wanted: int) -> None:
    """Fill in the likelihood distances and the Cook–Weisberg statistic, where wanted."""
    n, p = fit.n, float(fit.directions.shape[1])
    per_spare = 1.0 / (n - p - 1.0) if n - p > 1.0 else math.nan
    if _wants(wanted, _LD_BETA):
        for i in range(0, width, LANES):
            moved = _get(t, _COOK, i) * (p / (n - p))
            _put(t, _LD_BETA, i, n * _log1p(moved, 1.0 + moved))
    if _wants(wanted, _LD_SIGMA) or _wants(wanted, _LD_JOINT):
        for i in range(0, width, LANES):
            r = _get(t, _INTERNAL, i)
            grow = 1.0 / (n * _get(t, _LEFT, i)) + 0.0 * per_spare
            u = (r * r * (n / (n - p)) - 1.0) * grow
            distance = n * log_and_gap_near_zero(u, (n - 1.0) * grow)[1]
            moved = _get(t, _COOK, i) * (p / (n - p) * n * (n - 1.0))
            _put(t, _LD_SIGMA, i, distance)
            _put(t, _LD_JOINT, i, distance + where(moved > 0.0, moved * grow, moved))
    if _wants(wanted, _COOK_WEISBERG):
        for i in range(0, width, LANES):
            r = _get(t, _INTERNAL, i)
            variance = _log1p((1.0 - r * r) * per_spare, _get(t, _LEFT, i) * ((n - p) * per_spare))
            volume = _log1p(0.0 - _get(t, _LEVERAGE, i), _get(t, _GAP, i))
            _put(t, _COOK_WEISBERG, i, 0.5 * (volume - p * variance) + fit.cook_weisberg)


@inline
def _locate(fit: Geometry, line: int) -> tuple[int, int, float]:
    """Where a line lies in the result tile, the line to multiply it by, and a further factor."""
    k = fit.scales.size
    j = line - _COUNT
    if j < 0:
        return line * STRIDE, _USED * STRIDE, 1.0
    if j < k:
        return (_CX + j) * STRIDE, _DFBETAS_SCALE * STRIDE, 1.0 + 0.0 * fit.scales[j]
    if j < 2 * k:
        return (_CX + j - k) * STRIDE, _DFBETA_SCALE * STRIDE, fit.scales[j - k]
    return (_CX + j - k + 4) * STRIDE, _USED * STRIDE, 1.0


@helper
def _emit(
    fit: Geometry, t: OutVector, width: int, lines: Indices, out: OutMatrix, start: int
) -> None:
    for row in range(out.shape[0]):
        at, by, factor = _locate(fit, lines[row])
        to = row * out.shape[1] + start
        for i in range(0, width, LANES):
            value = load(t, at + i) * load(t, by + i) * factor
            if out.size > _CACHED:
                stream(out, to + i, value)
            else:
                store(out, to + i, value)


@helper
def _tally(fit: Geometry, t: OutVector, width: int, tallies: Matrix, counts: OutVector) -> None:
    for row in range(tallies.shape[0]):
        lower, upper = tallies[row, 2], tallies[row, 3]
        first, last = int(tallies[row, 0]), int(tallies[row, 1])
        at, by, _ = _locate(fit, first)
        tally = splat(0.0)
        if last - first == 1:
            for i in range(0, width, LANES):
                value = load(t, at + i) * load(t, by + i)
                tally += where((value < lower) | (value > upper), 1.0, 0.0)
        else:  # a matrix, whose cut-off is the same on both sides of zero
            for i in range(0, width, 2 * LANES):
                one = other = splat(0.0)
                for j in range(last - first):
                    u = magnitude(load(t, at + j * STRIDE + i))
                    v = magnitude(load(t, at + j * STRIDE + i + LANES))
                    one, other = where(u > one, u, one), where(v > other, v, other)
                tally += where(one * magnitude(load(t, by + i)) > upper, 1.0, 0.0)
                tally += where(other * magnitude(load(t, by + i + LANES)) > upper, 1.0, 0.0)
        counts[row] += total(tally)


@kernel
def measure_rows(
    x: Strided,
    y: Vector,
    w: Vector,
    fit: Geometry,
    patches: Patches,
    request: Request,
    out: OutMatrix,
    offset: int,
    counts: OutVector,
    fragile: OutIndices,
) -> tuple[int, float, float]:
    """Write the requested lines to ``out[:, offset:]``, which comes from ``aligned``.

    Rows of no weight get NaN. Returns how many rows were put in ``fragile``, Σh and Σe².
    """
    p, k = fit.directions.shape[1], fit.scales.size
    wanted, directed = 0, False
    for line in request.lines:
        wanted |= 1 << line if line < _COUNT else 0
        directed |= _COUNT <= line < _COUNT + 2 * k
    z, t = new_tile(fit.shift.size), new_tile(_CX + k + 4 + p)
    cx, q = t[_CX * STRIDE :], t[(_CX + k + 4) * STRIDE :]
    whiten, directions = pack(fit.whiten), pack(fit.directions)
    found = patched = 0
    leverages = squares = splat(0.0)
    for start in range(0, y.size, TILE):
        count = TILE if start + TILE < y.size else y.size - start
        width = padded(count)
        load_tile(x, y, w, fit.shift, start, count, z)
        multiply(whiten, z, q, width)
        _basics(fit, z, q, t, width)
        if directed:
            multiply(directions, q, cx, width)
        for i in range(0, width, LANES):
            gap, e = _get(t, _GAP, i), _get(t, _ERROR, i)
            leverages, squares = leverages + _get(t, _LEVERAGE, i), squares + e * e
            doubtful = gap < fit.fragile
            if fit.n - p > 1.0:
                doubtful = doubtful | (gap * _get(t, _LEFT, i) < fit.fragile)
            lanes = bits(doubtful)
            if lanes:
                for lane in range(LANES):
                    if lanes >> lane & 1 and found < fragile.size:
                        fragile[found] = start + i + lane
                        found += 1
            _put(t, _USED, i, where(_get(z, 0, i) > 0.0, 1.0, math.nan))
        while patched < patches.rows.size and patches.rows[patched] < start + count:
            i = patches.rows[patched] - start
            e = patches.values[patched, 2]
            t[_LEVERAGE * STRIDE + i] = patches.values[patched, 0]
            t[_GAP * STRIDE + i] = patches.values[patched, 1]
            t[_ERROR * STRIDE + i] = e
            t[_LEFT * STRIDE + i] = patches.values[patched, 3]
            t[_PREDICTION * STRIDE + i] = z[(fit.shift.size - 1) * STRIDE + i] - e
            for j in range(k):
                cx[j * STRIDE + i] = patches.values[patched, 4 + j]
            patched += 1
        _algebraic(fit, z, t, width, wanted, w.size > 0, x, y, start + TILE)
        _logarithmic(fit, t, width, wanted)
        _emit(fit, t, width, request.lines, out, offset + start)
        _tally(fit, t, width, request.tallies, counts)
    fence()
    return found, total(leverages), total(squares)
