"""Deletes single rows from both stages of two-stage least squares, tile by tile.

In coordinates where X̂′X̂ = I, let a row have the regressors ξ, of which v = ξ − x̂ is what the
instruments leave; the residual e, of which they leave w; and the first-stage leverage P. Its
deletion is a rank-two update, and moves the coefficients by d = αξ + γv, with

    (1 − ξ′ξ)·α − ξ′v·γ = e        ξ′v·α + (1 − P + v′v)·γ = −w

α is then its error of prediction. Absorbed effects add their leverage to ξ′ξ and to P.
"""

import math
from typing import NamedTuple

from . import tiles
from .jit import Indices, Matrix, OutIndices, OutMatrix, OutVector, Strided, Vector, inline, kernel
from .simd import LANES, bits, fence, magnitude, splat, sqrt, where
from .tiles import STRIDE, TILE, fetch_rows, get, load_tile, multiply, new_tile, pack, padded, put

# After these lines come DFBETAS and then DFBETA, one line for each coefficient.
LINES = (
    "studentized_external", "press_residual", "deleted_sigma", "cooks_d", "partial_cooks_d",
    "dffits",
)  # fmt: skip
_EXTERNAL, _PRESS, _SIGMA, _COOK, _PARTIAL, _DFFITS, _PER_SIGMA, _ONE = range(8)
_COUNT = len(LINES)
_ALPHA, _GAIN, _GAP, _LENGTH, _ABSORBED, _DOUBT = range(8, 14)


class TwoStages(NamedTuple):
    """What the pass needs to know of a fit. Residuals are scaled so that their squares sum to 1."""

    shift: Vector
    maps: Matrix  # take a row of the data tile to ξ, v, the rest of the first stage's Q, w and e
    moves: Matrix  # take d to each coefficient in its unit errors, a root of d′V′Vd, and d′V′e
    scales: Vector  # the unit errors; NaN where aliased
    root_rss: float
    df_resid: float
    rank: float
    fragile: float  # the share of a sum below which it has cancelled


@inline
def _move(fit: TwoStages, u: OutVector, d: OutVector, t: OutVector, i: int) -> None:
    """Solve for α and γ, and fill in d."""
    p, last, absorbed = fit.moves.shape[1], fit.maps.shape[0] - 1, get(t, _ABSORBED, i)
    xx, xv, vv, beyond = absorbed, splat(0.0), splat(0.0), splat(0.0)
    for j in range(p):
        x, v = get(u, j, i), get(u, p + j, i)
        xx, xv, vv = xx + x * x, xv + x * v, vv + v * v
    for j in range(2 * p, last - 1):
        beyond += get(u, j, i) * get(u, j, i)
    gap, w, e = 1.0 - (xx - 2.0 * xv + vv), get(u, last - 1, i), get(u, last, i)
    second = gap - beyond + vv
    det = (1.0 - xx) * second + xv * xv
    per_det, length = 1.0 / det, splat(0.0)
    alpha, gamma = (second * e - xv * w) * per_det, ((xx - 1.0) * w - xv * e) * per_det
    for j in range(p):
        step = alpha * get(u, j, i) + gamma * get(u, p + j, i)
        put(d, j, i, step)
        length += step * step
    put(t, _ALPHA, i, alpha)
    put(t, _GAIN, i, (alpha * xx + gamma * xv) / sqrt(xx))
    put(t, _GAP, i, gap)
    put(t, _LENGTH, i, length)
    put(t, _DOUBT, i, where(magnitude(det) < fit.fragile * (1.0 + xx * vv), 1.0, 0.0))


@inline
def _measure(
    fit: TwoStages, z: OutVector, u: OutVector, moved: OutVector, t: OutVector, i: int
) -> int:
    """Fill in the measures. Returns the bits of the rows whose closed form cancels."""
    last, alpha, length = fit.moves.shape[0] - 1, get(t, _ALPHA, i), get(t, _LENGTH, i)
    whole = length + alpha * alpha * get(t, _ABSORBED, i)
    growth = 1.0 + whole  # of ‖e + Xd‖², but for its cross term
    for j in range(fit.scales.size, last):
        growth += get(moved, j, i) * get(moved, j, i)
    left = growth + 2.0 * get(moved, last, i) - alpha * alpha
    spare = fit.df_resid - 1.0 if fit.df_resid > 1.0 else math.nan
    defined = 1.0 if fit.root_rss > 0.0 else math.nan
    per_sigma = sqrt(spare / left) * defined
    e = get(u, fit.maps.shape[0] - 1, i)
    put(t, _EXTERNAL, i, e * per_sigma / sqrt(get(t, _GAP, i)))
    put(t, _PRESS, i, alpha * fit.root_rss / get(z, 0, i))
    put(t, _SIGMA, i, sqrt(left / spare) * fit.root_rss)
    put(t, _COOK, i, whole * (defined * fit.df_resid / fit.rank))
    put(t, _PARTIAL, i, length * (defined * fit.df_resid / fit.moves.shape[1]))
    put(t, _DFFITS, i, get(t, _GAIN, i) * per_sigma)
    put(t, _PER_SIGMA, i, per_sigma)
    put(t, _ONE, i, splat(1.0))
    return bits((get(t, _DOUBT, i) > 0.0) | (left * (spare / spare) < fit.fragile * growth))


@kernel
def measure_two_stages(
    x: Strided, y: Vector, w: Vector, absorbed: Vector, fit: TwoStages, lines: Indices,
    out: OutMatrix, offset: int, fragile: OutIndices,
) -> int:  # fmt: skip
    """Write some lines to ``out[:, offset:]``. Returns how many rows were put in ``fragile``."""
    k, found = fit.scales.size, 0
    z, u, d = new_tile(fit.shift.size), new_tile(fit.maps.shape[0]), new_tile(fit.moves.shape[1])
    moved, t = new_tile(fit.moves.shape[0]), new_tile(_DOUBT + 1)
    maps, moves = pack(fit.maps), pack(fit.moves)
    for start in range(0, y.size, TILE):
        count = TILE if start + TILE < y.size else y.size - start
        width = padded(count)
        load_tile(x, y, w, fit.shift, start, count, z)
        multiply(maps, z, u, width)
        for i in range(width if absorbed.size else 0):
            t[_ABSORBED * STRIDE + i] = absorbed[start + i] if i < count else 0.0
        for i in range(0, width, LANES):
            fetch_rows(x, y, start + TILE + i)
            _move(fit, u, d, t, i)
        multiply(moves, d, moved, width)
        for i in range(0, width, LANES):
            lanes = _measure(fit, z, u, moved, t, i)
            for lane in range(LANES if lanes else 0):
                if lanes >> lane & 1 and i + lane < count:
                    fragile[found] = start + i + lane
                    found += 1
        for row in range(lines.size):
            j, to = lines[row] - _COUNT, row * out.shape[1] + offset + start
            source, line, by, factor = t, lines[row], _ONE, 1.0
            if 0 <= j < k:
                source, line, by, factor = moved, j, _PER_SIGMA, 1.0 + 0.0 * fit.scales[j]
            elif j >= k:
                source, line, factor = moved, j - k, fit.scales[j - k] * fit.root_rss
            for i in range(0, width, LANES):
                tiles.emit(out, to + i, get(source, line, i) * get(t, by, i) * factor)
    fence()
    return found
