"""The sums for one Newton step of a GLM with absorbed effects, in one pass over sorted rows.

The words *unit*, *link* and *place* are those of ``level_graph.py``. A line of ``rows`` holds a
row's predictors and then its working residual, and is padded to whole registers.
"""

from .families import DEVIANCE, ETA, FAMILY_LINES, OBSERVED, SCORE, WEIGHT, linearize
from .jit import Indices, OutMatrix, OutVector, Strided, Vector, helper, kernel
from .level_graph import Units
from .simd import LANES, load, peek, prefetch, splat, store, total
from .tiles import TILE, new_tile, padded, scratch

_AHEAD = 12  # rows between prefetching a line and writing it: about one wait for memory


@kernel
def place_rows(x: Strided, shift: Vector, targets: Indices, rows: OutMatrix) -> None:
    """Write each row of x, less the shift, to its target line, unless that is −1."""
    width, down, across = rows.shape[1], x.strides[0] // 8, x.strides[1] // 8
    for i in range(targets.size):
        ahead = targets[min(i + _AHEAD, targets.size - 1)] * width
        prefetch(rows, ahead)
        prefetch(rows, ahead + width - 1)
        for j in range(shift.size if targets[i] >= 0 else 0):
            rows.flat[targets[i] * width + j] = peek(x, i * down + j * across) - peek(shift, j)


@helper
def _predict(
    units: Units, levels: Indices, rows: OutMatrix, slopes: Vector, effects: Vector,
    first: int, count: int, t: OutVector,
) -> None:  # fmt: skip
    """Add the part of the slopes and of the other factors to a tile's linear predictor."""
    width = rows.shape[1]
    for i in range(count):
        products = splat(0.0)
        for j in range(0, width, LANES):
            products += load(rows, (first + i) * width + j) * load(slopes, j)
        eta = total(products)
        for factor in range(units.links.shape[0]):
            eta += effects[levels[units.links[factor, first + i]]]
        t[ETA + i] += eta


@kernel
def weigh_units(
    units: Units, levels: Indices, rows: OutMatrix, y: Vector, prior: Vector, offset: Vector,
    extra: Vector, slopes: Vector, effects: Vector, unit_effects: Vector, residual: int,
    variance: int, link: int, theta: float, start: int, end: int,
) -> float:  # fmt: skip
    """Write the working weights and residuals of the units from ``start`` to ``end``.

    ``extra`` is a part of the linear predictor that the step must take over, so it counts toward
    the residual. It may be empty, like ``prior`` and ``offset``. Returns the deviance.
    """
    t, deviance, unit, stop = new_tile(FAMILY_LINES), 0.0, start, units.row_starts[end]
    for first in range(units.row_starts[start], stop, TILE):
        count = min(TILE, stop - first)
        for i in range(count):
            while units.row_starts[unit + 1] <= first + i:
                unit += 1
            eta = unit_effects[unit] + (offset[first + i] if offset.size else 0.0)
            t[ETA + i] = eta + (extra[first + i] if extra.size else 0.0)
            t[OBSERVED + i], rows[first + i, residual] = y[first + i], 0.0
        _predict(units, levels, rows, slopes, effects, first, count, t)
        linearize(t, padded(count), variance, link, theta)
        for i in range(count):
            weight = prior[first + i] if prior.size else 1.0
            lag = extra[first + i] if extra.size else 0.0
            units.w[first + i] = weight * t[WEIGHT + i]
            rows[first + i, residual] = lag + t[SCORE + i] / t[WEIGHT + i]
            deviance += weight * t[DEVIANCE + i]
    return deviance


@kernel
def sum_within_units(
    units: Units, places: Indices, rows: OutMatrix, columns: int, start: int, end: int,
    means: OutMatrix, gram: OutMatrix, sums: OutMatrix,
) -> None:  # fmt: skip
    """Write the units' totals, shares and ``means``, and sum the rows' deviations from those.

    The weighted deviations go to ``sums`` by place, and their cross products to the lower triangle
    of ``gram``. Entries above its diagonal mean nothing.
    """
    width = rows.shape[1]
    own = scratch(width)
    for unit in range(start, end):
        first, stop, weight = units.row_starts[unit], units.row_starts[unit + 1], 0.0
        if first == stop:
            continue
        for i in range(first, stop):
            weight += peek(units.w, i)
        units.totals[unit], per = weight, 1.0 / weight
        for j in range(0, width, LANES):
            mean = splat(0.0)
            for i in range(first, stop):
                mean += peek(units.w, i) * load(rows, i * width + j)
            store(means, unit * width + j, mean * per)
        for one in range(units.link_starts[unit], units.link_starts[unit + 1]):
            units.shares[one] = 0.0
        for i in range(first, stop):
            w = peek(units.w, i)
            for j in range(0, width, LANES):
                store(own, j, load(rows, i * width + j) - load(means, unit * width + j))
            for factor in range(units.links.shape[0]):
                one = units.links[factor, i]
                units.shares[one] += w * per
                at = places[one] * width
                for j in range(0, width if at >= 0 else 0, LANES):
                    store(sums, at + j, load(sums, at + j) + w * load(own, j))
            for j in range(0, columns, LANES):
                weighted = w * load(own, j)
                for k in range(j, columns):
                    store(gram, k * width + j, load(gram, k * width + j) + peek(own, k) * weighted)
