"""One step of iteratively reweighted least squares, fused with the reduction of its rows.

The linear predictor is ``slopes``·([1, x] − shift) + ``extra`` + ``offset``. The last two may be
empty, like the prior weights ``w``. The working response leaves the offset out. Only the
negative binomial reads ``theta``.
"""

import math

from .factor import absorb_tile, gather_peaks
from .families import DEVIANCE, ETA, FAMILY_LINES, MEAN, OBSERVED, SCORE, WEIGHT, linearize
from .jit import OutMatrix, OutVector, Strided, Vector, helper, kernel
from .simd import LANES, load, peek, splat, sqrt, store, total, where
from .tiles import STRIDE, TILE, load_tile, new_tile, padded, scratch

WORKING_Y, WORKING_W, FITTED_MEAN, DEVIANCE_RESIDUAL, WORKING_LINES = range(5)
_RESPONSE = FAMILY_LINES * STRIDE  # one more line of the family's tile


@helper
def _work_out(
    z: OutVector, start: int, count: int, slopes: Vector, extra: Vector, offset: Vector,
    variance: int, link: int, theta: float, t: OutVector,
) -> None:  # fmt: skip
    """From a data tile, fill the family's tile and the working response."""
    width, last = padded(count), slopes.size * STRIDE
    for i in range(0, width, LANES):
        root, own = load(z, i), splat(0.0)
        for j in range(slopes.size):
            own += peek(slopes, j) * load(z, j * STRIDE + i)
        if_used = root > 0.0
        store(t, _RESPONSE + i, where(if_used, own / root, 1.0))
        store(t, OBSERVED + i, where(if_used, load(z, last + i) / root, 1.0))
    for i in range(count if extra.size else 0):
        t[_RESPONSE + i] += extra[start + i]
    for i in range(0, width, LANES):
        store(t, ETA + i, load(t, _RESPONSE + i))
    for i in range(count if offset.size else 0):
        t[ETA + i] += offset[start + i]
    linearize(t, width, variance, link, theta)
    for i in range(0, width, LANES):
        store(t, _RESPONSE + i, load(t, _RESPONSE + i) + load(t, SCORE + i) / load(t, WEIGHT + i))


@kernel
def reduce_working_rows(
    x: Strided, y: Vector, w: Vector, shift: Vector, slopes: Vector, extra: Vector, offset: Vector,
    variance: int, link: int, theta: float, gram: bool, out: OutMatrix, peak: OutVector,
) -> tuple[float, float]:  # fmt: skip
    """As ``reduce_rows``, for the working problem. Returns the deviance and the least weight."""
    m = shift.size
    z, t = new_tile(m), new_tile(FAMILY_LINES)
    peaks, least = scratch((m + 3) // 4 * 4 * LANES), splat(math.inf)
    deviance = 0.0
    for start in range(0, y.size, TILE):
        count = TILE if start + TILE < y.size else y.size - start
        load_tile(x, y, w, shift, start, count, z)
        _work_out(z, start, count, slopes, extra, offset, variance, link, theta, t)
        sums = splat(0.0)
        for i in range(0, padded(count), LANES):
            prior_root = load(z, i)
            used, prior = prior_root > 0.0, prior_root * prior_root
            weight = prior * load(t, WEIGHT + i)
            sums += where(used, prior * load(t, DEVIANCE + i), 0.0)
            least = where(used & (weight < least), weight, least)
            root = where(used, sqrt(load(t, WEIGHT + i)), 0.0)
            for j in range(m - 1):
                store(z, j * STRIDE + i, load(z, j * STRIDE + i) * root)
            response = prior_root * root * load(t, _RESPONSE + i)
            store(z, (m - 1) * STRIDE + i, where(used, response, 0.0))
        deviance += total(sums)
        absorb_tile(z, padded(count), gram, out, peaks, x, y, start + TILE)
    gather_peaks(peaks, peak)
    store(t, 0, least)
    for lane in range(LANES):
        t[0] = t[lane] if t[lane] < t[0] else t[0]
    return deviance, t[0]


@kernel
def working_rows(
    x: Strided, y: Vector, w: Vector, shift: Vector, slopes: Vector, extra: Vector, offset: Vector,
    variance: int, link: int, theta: float, out: OutMatrix,
) -> None:  # fmt: skip
    """Write each row's working values. The lines of ``out`` must be padded to whole panels."""
    z, t, wide = new_tile(shift.size), new_tile(FAMILY_LINES), out.shape[1]
    for start in range(0, y.size, TILE):
        count = TILE if start + TILE < y.size else y.size - start
        load_tile(x, y, w, shift, start, count, z)
        _work_out(z, start, count, slopes, extra, offset, variance, link, theta, t)
        for i in range(0, padded(count), LANES):
            root, mean, at = load(z, i), load(t, MEAN + i), start + i
            size = root * sqrt(load(t, DEVIANCE + i))
            store(out, WORKING_Y * wide + at, load(t, _RESPONSE + i))
            store(out, WORKING_W * wide + at, root * root * load(t, WEIGHT + i))
            store(out, FITTED_MEAN * wide + at, mean)
            signed = where(load(t, OBSERVED + i) < mean, 0.0 - size, size)
            store(out, DEVIANCE_RESIDUAL * wide + at, signed)
