"""Pass two: from rows to leverages, residuals and every closed-form measure, tile by tile."""

import math
from enum import IntEnum, auto
from typing import NamedTuple

from . import jit, simd, tiles
from .elementary import log_and_gap_near_zero, whole_power
from .jit import Indices, Matrix, OutIndices, OutMatrix, OutVector, Strided, Vector, helper, inline
from .simd import LANES, Vec, bits, load, magnitude, peek, splat, sqrt, store, where
from .tiles import PANEL, STRIDE, TILE, fetch_rows, get, padded, put


class Line(IntEnum):
    """The lines of the result tile.

    After these come DFBETAS, then DFBETA, one line a coefficient, and last the row of Q.
    """

    FITTED = 0
    RESIDUAL = auto()
    NORMALIZED_RESIDUAL = auto()
    STANDARDIZED_RESIDUAL = auto()
    STUDENTIZED_INTERNAL = auto()
    STUDENTIZED_EXTERNAL = auto()
    PRESS_RESIDUAL = auto()
    DELETED_SIGMA = auto()
    LEVERAGE = auto()
    MAHALANOBIS = auto()
    WSSD = auto()
    COOKS_D = auto()
    PARTIAL_COOKS_D = auto()
    LD_BETA = auto()
    COVRATIO = auto()
    COOK_WEISBERG = auto()
    LD_SIGMA = auto()
    DFFITS = auto()
    ANDREWS_PREGIBON = auto()
    LD_JOINT = auto()
    WELSCH = auto()
    MODIFIED_COOK = auto()
    HADI = auto()
    PEARSON_RESIDUAL = auto()
    DEVIANCE_RESIDUAL = auto()
    WEIGHTED_RESIDUAL = auto()  # e
    LEVERAGE_GAP = auto()  # 1 − h
    JOINT_DISTANCE = auto()
    RSS_LEFT = auto()  # 1 − b: the share of RSS that is left without the row
    CENTRED_LEVERAGE = auto()
    NAMED_LEVERAGE = auto()  # the part of h that absorbed effects leave
    PREDICTION = auto()  # of the weighted, shifted y
    DFBETAS_SCALE = auto()  # takes the scaled Cx to DFBETAS
    DFBETA_SCALE = auto()  # takes Cx to DFBETA


LINES = tuple(line.name.lower() for line in Line)
_COUNT = len(LINES)
_USED = _COUNT  # 1, or NaN for a row of no weight
_ABSORBED = _COUNT + 1  # the leverage of absorbed effects
_CX = _COUNT + 2
_SPARE = 4  # lines between Cx and Q, because ``multiply`` writes four lines at a time
_ROOT_WEIGHT = 0  # the line of the data tile that holds √w
# Groups of lines, as bits: those in the units of y, and those that a family redefines.
_IN_UNITS = (
    1 << Line.FITTED | 1 << Line.RESIDUAL | 1 << Line.PRESS_RESIDUAL | 1 << Line.DELETED_SIGMA
)
_BY_FAMILY = 1 << Line.PEARSON_RESIDUAL | 1 << Line.DEVIANCE_RESIDUAL
_LEAST_GAP = 1e-8  # that absorbed effects may leave of 1 − h, before half its digits are gone
_H, _GAP, _E, _RSS_LEFT, _FIRST_CX = range(5)  # the columns of ``Patches.values``
_FIRST, _STOP, _LOWER, _UPPER = range(4)  # the columns of ``Request.tallies``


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
    rank: float
    named_rank: float  # without absorbed effects
    mean_weight: float
    root_rss: float  # zero for an exact fit
    cook_weisberg: float  # the measure's constant term
    fragile: float  # rows with (1 − h)(1 − b) below this are reported
    known_sigma: float  # stands for s and s₍ᵢ₎ where the family fixes it; otherwise zero
    sense: float  # −1 under a falling link, where e and y − μ have opposite signs; otherwise 1
    directs_data: bool  # whether ``directions`` takes a row of the data tile, and not of Q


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
def _wants(wanted: int, line: int) -> bool:
    return wanted >> line & 1 != 0


@inline
def _log1p(x: Vec, whole: Vec) -> Vec:
    return log_and_gap_near_zero(x, whole)[0]


@helper
def _basics(fit: Geometry, z: OutVector, q: OutVector, t: OutVector, width: int) -> None:
    """Fill in h, 1 − h, e and 1 − b. The line of ``q`` after the last holds the prediction."""
    p, last = fit.whiten.shape[0] - 1, fit.shift.size - 1
    unit = 1.0 / fit.root_rss if fit.root_rss > 0.0 else 0.0
    for panel in range(0, width, PANEL):
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range(1, p):
            v0, v1 = get(q, j, panel), get(q, j, panel + LANES)
            v2, v3 = get(q, j, panel + 2 * LANES), get(q, j, panel + 3 * LANES)
            s0, s1, s2, s3 = s0 + v0 * v0, s1 + v1 * v1, s2 + v2 * v2, s3 + v3 * v3
        i = panel
        for centred in (s0, s1, s2, s3):
            h, prediction = centred + get(q, 0, i) * get(q, 0, i), get(q, p, i)
            e = get(z, last, i) - prediction if unit else splat(0.0)
            put(t, Line.CENTRED_LEVERAGE, i, centred)
            put(t, Line.LEVERAGE, i, h)
            put(t, Line.NAMED_LEVERAGE, i, h)
            put(t, Line.LEVERAGE_GAP, i, 1.0 - h)
            put(t, Line.PREDICTION, i, prediction)
            put(t, Line.WEIGHTED_RESIDUAL, i, e)
            put(t, Line.RSS_LEFT, i, 1.0 - (e * unit) * (e * unit) / (1.0 - h))
            i += LANES


@helper
def _add_effects(
    fit: Geometry, absorbed: Vector, start: int, count: int, z: OutVector, t: OutVector
) -> None:
    """Put the leverage of absorbed effects in the place of the constant's.

    Where it is 1, the residual is 0, and all that needs 1 − h becomes NaN.
    """
    unit = 1.0 / fit.root_rss if fit.root_rss > 0.0 else 0.0
    for i in range(padded(count)):
        t[_ABSORBED * STRIDE + i] = absorbed[start + i] if i < count and z[i] > 0.0 else 0.0
    for i in range(0, padded(count), LANES):
        own, named = get(t, _ABSORBED, i), get(t, Line.CENTRED_LEVERAGE, i)
        constant = get(t, Line.LEVERAGE, i) - named
        h = where(own < 1.0, own + named, 1.0)
        gap = where(own < 1.0, (1.0 - own) - named, math.nan)
        e = where(own < 1.0, get(t, Line.WEIGHTED_RESIDUAL, i), 0.0)
        put(t, Line.NAMED_LEVERAGE, i, named)
        put(t, Line.CENTRED_LEVERAGE, i, magnitude(h - constant))
        put(t, Line.LEVERAGE, i, h)
        put(t, Line.LEVERAGE_GAP, i, gap)
        put(t, Line.WEIGHTED_RESIDUAL, i, e)
        put(t, Line.RSS_LEFT, i, 1.0 - (e * unit) * (e * unit) / gap)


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
    n, p = fit.n, fit.rank
    unit = 1.0 / fit.root_rss if fit.root_rss > 0.0 else math.nan
    root_df, known = math.sqrt(n - p), fit.known_sigma > 0.0
    if known:
        unit = 1.0 / (fit.known_sigma * root_df)
    root_spare = math.sqrt(n - p - 1.0) if n - p > 1.0 else math.nan
    for i in range(0, width, LANES):
        fetch_rows(x, y, ahead + i)
        h, gap = get(t, Line.LEVERAGE, i), get(t, Line.LEVERAGE_GAP, i)
        e, centred = get(t, Line.WEIGHTED_RESIDUAL, i), get(t, Line.CENTRED_LEVERAGE, i)
        left = get(t, Line.RSS_LEFT, i) if n - p > 1.0 else splat(0.0)
        unweight = 1.0 / get(z, _ROOT_WEIGHT, i) if weighted else splat(1.0)
        grow, root_left = 1.0 / gap, sqrt(left)
        root_grow, d = sqrt(grow), e * unit
        per_sigma = splat(root_df) if known else root_spare / root_left
        signed = d * fit.sense
        internal, external = signed * root_df * root_grow, signed * root_grow * per_sigma
        dffits = external * sqrt(h * grow)
        if wanted & _IN_UNITS:
            put(t, Line.FITTED, i, get(t, Line.PREDICTION, i) * unweight + fit.level)
            put(t, Line.RESIDUAL, i, e * unweight)
            put(t, Line.PRESS_RESIDUAL, i, e * unweight * grow)
            put(t, Line.DELETED_SIGMA, i, root_left * (fit.root_rss / root_spare))
        put(t, Line.NORMALIZED_RESIDUAL, i, d)
        put(t, Line.STANDARDIZED_RESIDUAL, i, d * root_df)
        put(t, Line.STUDENTIZED_INTERNAL, i, internal)
        put(t, Line.STUDENTIZED_EXTERNAL, i, external)
        put(t, Line.COOKS_D, i, internal * internal * h * grow * (1.0 / p))
        put(t, Line.DFFITS, i, dffits)
        put(t, Line.ANDREWS_PREGIBON, i, gap * left + 0.0 * d)
        put(t, Line.WELSCH, i, magnitude(dffits) * root_grow * math.sqrt(n - 1.0))
        put(t, Line.MODIFIED_COOK, i, magnitude(dffits) * (root_df / math.sqrt(p)))
        put(t, Line.DFBETA_SCALE, i, e * grow * get(t, _USED, i))
        put(t, Line.DFBETAS_SCALE, i, d * grow * per_sigma * get(t, _USED, i))
        relative = unweight * unweight * fit.mean_weight
        if wanted & _BY_FAMILY:
            put(t, Line.PEARSON_RESIDUAL, i, e * fit.sense)
            put(t, Line.DEVIANCE_RESIDUAL, i, e)
        if _wants(wanted, Line.PARTIAL_COOKS_D):
            share = get(t, Line.NAMED_LEVERAGE, i) * grow * (1.0 / fit.named_rank)
            put(t, Line.PARTIAL_COOKS_D, i, internal * internal * share)
        if _wants(wanted, Line.MAHALANOBIS):
            put(t, Line.MAHALANOBIS, i, sqrt((n - 1.0) * centred * relative))
        if _wants(wanted, Line.JOINT_DISTANCE):
            share = d * d if fit.root_rss > 0.0 else splat(0.0)
            put(t, Line.JOINT_DISTANCE, i, (centred + share) * relative)
        if _wants(wanted, Line.HADI):
            put(t, Line.HADI, i, grow * (h + p * d * d / (h + gap * left)))
        if _wants(wanted, Line.COVRATIO):
            ratio = left * ((n - p) / (n - p - 1.0) + 0.0 * root_spare * unit)
            put(t, Line.COVRATIO, i, whole_power(ratio, int(p)) * grow)
        if _wants(wanted, Line.WSSD):
            distance = splat(0.0)
            for j in range(1, fit.shift.size - 1):
                step = (get(z, j, i) * unweight - peek(fit.means, j)) * peek(fit.spreads, j)
                distance += step * step
            put(t, Line.WSSD, i, distance)


@inline
def _copy(values: Vector, start: int, count: int, t: OutVector, line: int) -> None:
    whole = count - count % LANES
    for i in range(0, whole, LANES):
        put(t, line, i, load(values, start + i))
    for i in range(whole, padded(count)):
        t[line * STRIDE + i] = values[start + i] if i < count else 0.0


@helper
def _generalize(fit: Geometry, t: OutVector, width: int) -> None:
    """Finish a GLM's residuals, given its mean, y as ``RESIDUAL`` and the deviance residual."""
    spare = fit.n - fit.rank - 1.0
    variance = fit.root_rss * fit.root_rss / spare if spare > 0.0 else math.nan
    for i in range(0, width, LANES):
        put(t, Line.RESIDUAL, i, get(t, Line.RESIDUAL, i) - get(t, Line.FITTED, i))
        e, deviance = get(t, Line.WEIGHTED_RESIDUAL, i), get(t, Line.DEVIANCE_RESIDUAL, i)
        odds = get(t, Line.LEVERAGE, i) / get(t, Line.LEVERAGE_GAP, i)
        dispersion = splat(fit.known_sigma * fit.known_sigma)
        if not fit.known_sigma > 0.0:
            dispersion = get(t, Line.RSS_LEFT, i) * (variance if variance > 0.0 else math.nan)
        williams = sqrt((deviance * deviance + odds * e * e) / dispersion)
        # The sign is that of e, which is recomputed where y − μ is all rounding.
        put(t, Line.STUDENTIZED_EXTERNAL, i, where(e * fit.sense < 0.0, 0.0 - williams, williams))


@helper
def _logarithmic(fit: Geometry, t: OutVector, width: int, wanted: int) -> None:
    """Fill in the likelihood distances and the Cook–Weisberg statistic, where wanted."""
    n, p = fit.n, fit.rank
    per_spare = 1.0 / (n - p - 1.0) if n - p > 1.0 else math.nan
    if _wants(wanted, Line.LD_BETA):
        for i in range(0, width, LANES):
            moved = get(t, Line.COOKS_D, i) * (p / (n - p))
            put(t, Line.LD_BETA, i, n * _log1p(moved, 1.0 + moved))
    if _wants(wanted, Line.LD_SIGMA) or _wants(wanted, Line.LD_JOINT):
        for i in range(0, width, LANES):
            r = get(t, Line.STUDENTIZED_INTERNAL, i)
            grow = 1.0 / (n * get(t, Line.RSS_LEFT, i)) + 0.0 * per_spare
            u = (r * r * (n / (n - p)) - 1.0) * grow
            distance = n * log_and_gap_near_zero(u, (n - 1.0) * grow)[1]
            moved = get(t, Line.COOKS_D, i) * (p / (n - p) * n * (n - 1.0))
            put(t, Line.LD_SIGMA, i, distance)
            put(t, Line.LD_JOINT, i, distance + where(moved > 0.0, moved * grow, moved))
    if _wants(wanted, Line.COOK_WEISBERG):
        for i in range(0, width, LANES):
            r = get(t, Line.STUDENTIZED_INTERNAL, i)
            ratio = get(t, Line.RSS_LEFT, i) * ((n - p) * per_spare)
            variance = _log1p((1.0 - r * r) * per_spare, ratio)
            volume = _log1p(0.0 - get(t, Line.LEVERAGE, i), get(t, Line.LEVERAGE_GAP, i))
            put(t, Line.COOK_WEISBERG, i, 0.5 * (volume - p * variance) + fit.cook_weisberg)


@inline
def _locate(fit: Geometry, line: int) -> tuple[int, int, float]:
    """Where a line lies in the result tile, the line to multiply it by, and a further factor."""
    k = fit.scales.size
    j = line - _COUNT
    if j < 0:
        return line * STRIDE, _USED * STRIDE, 1.0
    if j < k:
        return (_CX + j) * STRIDE, Line.DFBETAS_SCALE * STRIDE, 1.0 + 0.0 * fit.scales[j]
    if j < 2 * k:
        return (_CX + j - k) * STRIDE, Line.DFBETA_SCALE * STRIDE, fit.scales[j - k]
    return (_CX + j - k + _SPARE) * STRIDE, _USED * STRIDE, 1.0


@helper
def _emit(
    fit: Geometry, t: OutVector, width: int, lines: Indices, out: OutMatrix, start: int
) -> None:
    for row in range(out.shape[0]):
        at, by, factor = _locate(fit, lines[row])
        to = row * out.shape[1] + start
        for i in range(0, width, LANES):
            tiles.emit(out, to + i, load(t, at + i) * load(t, by + i) * factor)


@inline
def _count_outside(t: OutVector, at: int, width: int, lower: float, upper: float) -> Vec:
    """Count a line's values outside limits, with one comparison where that is enough."""
    one = other = splat(0.0)
    if lower == -upper:
        for i in range(at, at + width, 2 * LANES):
            one = where(magnitude(load(t, i)) > upper, one + 1.0, one)
            other = where(magnitude(load(t, i + LANES)) > upper, other + 1.0, other)
        return one + other
    for i in range(at, at + width, 2 * LANES):
        one = where(load(t, i) > upper, one + 1.0, one)
        other = where(load(t, i + LANES) > upper, other + 1.0, other)
    if lower > -math.inf:
        for i in range(at, at + width, 2 * LANES):
            one = where(load(t, i) < lower, one + 1.0, one)
            other = where(load(t, i + LANES) < lower, other + 1.0, other)
    return one + other


@inline
def _count_any_above(t: OutVector, at: int, lines: int, by: int, width: int, limit: float) -> Vec:
    """Count the rows where any of some lines, times the line ``by``, exceeds a limit in size."""
    tally = splat(0.0)
    for i in range(0, width, 2 * LANES):
        one = other = splat(0.0)
        for j in range(lines):
            u = magnitude(load(t, at + j * STRIDE + i))
            v = magnitude(load(t, at + j * STRIDE + i + LANES))
            one, other = where(u > one, u, one), where(v > other, v, other)
        tally += where(one * magnitude(load(t, by + i)) > limit, 1.0, 0.0)
        tally += where(other * magnitude(load(t, by + i + LANES)) > limit, 1.0, 0.0)
    return tally


@helper
def _tally(
    fit: Geometry, t: OutVector, width: int, all_used: bool, tallies: Matrix, counts: OutVector
) -> None:
    """Add to ``counts``, which has a register for each tally."""
    for row in range(tallies.shape[0]):
        lower, upper = tallies[row, _LOWER], tallies[row, _UPPER]
        first, last = int(tallies[row, _FIRST]), int(tallies[row, _STOP])
        at, by, _ = _locate(fit, first)
        if first < _COUNT:
            if not all_used:
                for i in range(0, width, LANES):
                    store(t, at + i, load(t, at + i) * load(t, by + i))
            tally = _count_outside(t, at, width, lower, upper)
        else:  # a matrix, whose cut-off is the same on both sides of zero
            tally = _count_any_above(t, at, last - first, by, width, upper)
        store(counts, row * LANES, load(counts, row * LANES) + tally)


@jit.kernel
def measure_rows(
    x: Strided,
    y: Vector,
    w: Vector,
    absorbed: Vector,
    observed: Vector,
    mean: Vector,
    deviance_residual: Vector,
    fit: Geometry,
    patches: Patches,
    request: Request,
    out: OutMatrix,
    offset: int,
    counts: OutVector,
    fragile: OutIndices,
) -> tuple[int, float, float]:
    """Write the requested lines to ``out[:, offset:]``, which comes from ``aligned``.

    ``absorbed`` holds the leverage of absorbed effects, or is empty. The next three are empty
    unless these are the working rows of a GLM. Rows of no weight get NaN.
    Returns how many rows were put in ``fragile``, Σh and Σe².
    """
    p, k = fit.whiten.shape[0] - 1, fit.scales.size
    wanted, directed = 0, False
    for line in request.lines:
        wanted |= 1 << line if line < _COUNT else 0
        directed |= _COUNT <= line < _COUNT + 2 * k
    z, t = tiles.new_tile(fit.shift.size), tiles.new_tile(_CX + k + _SPARE + p)
    cx, q = t[_CX * STRIDE :], t[(_CX + k + _SPARE) * STRIDE :]
    whiten, directions = tiles.pack(fit.whiten), tiles.pack(fit.directions)
    tallied = tiles.scratch(counts.size * LANES)
    found = patched = 0
    leverages = squares = splat(0.0)
    for start in range(0, y.size, TILE):
        count = TILE if start + TILE < y.size else y.size - start
        width = padded(count)
        tiles.load_tile(x, y, w, fit.shift, start, count, z)
        tiles.multiply(whiten, z, q, width)
        _basics(fit, z, q, t, width)
        if absorbed.size:
            _add_effects(fit, absorbed, start, count, z, t)
        if directed:
            tiles.multiply(directions, z if fit.directs_data else q, cx, width)
        for i in range(0, width, LANES):
            gap, e = get(t, Line.LEVERAGE_GAP, i), get(t, Line.WEIGHTED_RESIDUAL, i)
            leverages, squares = leverages + get(t, Line.LEVERAGE, i), squares + e * e
            limit = fit.fragile * (1.0 - get(t, _ABSORBED, i))
            doubtful = gap < where(limit > _LEAST_GAP, limit, _LEAST_GAP)
            if fit.n - fit.rank > 1.0:
                doubtful = doubtful | (gap * get(t, Line.RSS_LEFT, i) < limit)
            lanes = bits(doubtful)
            for lane in range(LANES if lanes else 0):
                if lanes >> lane & 1 and found < fragile.size:
                    fragile[found] = start + i + lane
                    found += 1
            put(t, _USED, i, where(get(z, _ROOT_WEIGHT, i) > 0.0, 1.0, math.nan))
        while patched < patches.rows.size and patches.rows[patched] < start + count:
            i = patches.rows[patched] - start
            e = patches.values[patched, _E]
            t[Line.LEVERAGE * STRIDE + i] = patches.values[patched, _H]
            t[Line.LEVERAGE_GAP * STRIDE + i] = patches.values[patched, _GAP]
            t[Line.WEIGHTED_RESIDUAL * STRIDE + i] = e
            t[Line.RSS_LEFT * STRIDE + i] = patches.values[patched, _RSS_LEFT]
            t[Line.PREDICTION * STRIDE + i] = z[(fit.shift.size - 1) * STRIDE + i] - e
            for j in range(k):
                cx[j * STRIDE + i] = patches.values[patched, _FIRST_CX + j]
            patched += 1
        _algebraic(fit, z, t, width, wanted, w.size > 0, x, y, start + TILE)
        if mean.size:
            _copy(mean, start, count, t, Line.FITTED)
            _copy(observed, start, count, t, Line.RESIDUAL)
            _copy(deviance_residual, start, count, t, Line.DEVIANCE_RESIDUAL)
            _generalize(fit, t, width)
        _logarithmic(fit, t, width, wanted)
        _emit(fit, t, width, request.lines, out, offset + start)
        _tally(fit, t, width, w.size == 0 and count == width, request.tallies, tallied)
    for i in range(tallied.size):
        counts[i // LANES] += tallied[i]
    simd.fence()
    return found, simd.total(leverages), simd.total(squares)
