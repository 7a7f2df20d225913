"""Sums for many refits of a GLM, in one pass over the rows that they share.

The last row of ``maps`` takes [1, x] − shift to the whole fit's linear predictor, less the offset.
The others take it to coordinates u, and refit k has the predictor η + u·``moves[k]``. It leaves out
the ascending rows ``gone[starts[k]:starts[k + 1]]``. ``moves`` and ``directions`` are padded to a
multiple of four lines. ``used`` is 1 for rows in use and 0 for others; if it is empty all are in
use, and have a prior weight of 1.
"""

import numpy as np

from . import families, tiles
from .elementary import log_and_gap
from .factor import absorb_tile
from .families import DEVIANCE, ETA, MEAN, OBSERVED, SCORE, WEIGHT
from .jit import Indices, Matrix, OutMatrix, OutVector, Strided, Vector, helper, kernel
from .simd import LANES, load, magnitude, peek, splat, sqrt, store, total, where
from .tiles import STRIDE, TILE, dot_four, load_tile, new_tile, pack, padded, scratch

# The columns of ``sums``. The third is the largest change in a row's predictor, and the fourth the
# misfit from which a negative binomial's θ is found.
DEVIANCE_SUM, PEARSON_SUM, FARTHEST, MISFIT, SUMS = range(5)
# More lines of the family's tile: the whole fit's η and prior weights, and a refit's prior weights.
_WHOLE, _PRIOR, _KEPT = ((families.FAMILY_LINES + line) * STRIDE for line in range(3))
_LINES = families.FAMILY_LINES + 3


@helper
def _start_tile(
    z: OutVector, packed: Matrix, rank: int, y: Vector, w: Vector, offset: Vector, start: int,
    count: int, u: OutVector, t: OutVector,
) -> None:  # fmt: skip
    """From a data tile, work out all that the refits share."""
    tiles.multiply(packed, z, u, padded(count))
    for i in range(padded(count)):
        t[_WHOLE + i] = t[OBSERVED + i] = 1.0
        t[_PRIOR + i] = 0.0
        if z[i] > 0.0:
            t[_WHOLE + i] = u[rank * STRIDE + i] + (offset[start + i] if offset.size else 0.0)
            t[OBSERVED + i], t[_PRIOR + i] = y[start + i], w[start + i] if w.size else 1.0


@helper
def _project(lines: Matrix, first: int, u: OutVector, width: int, out: OutVector) -> None:
    """The products of each row's u with the four ``lines`` from ``first``."""
    rank = lines.shape[1]
    for i in range(0, width, tiles.SIDE * LANES):
        tiles.multiply_block(lines, first * rank, rank, 1, u, i, STRIDE, rank, out, i)


@helper
def _move(
    t: OutVector, changes: OutVector, k: int, width: int, start: int, gone: Indices,
    starts: Indices, passed: OutVector,
) -> None:  # fmt: skip
    """Set the predictor and the prior weights of refit k. ``passed`` counts its rows so far."""
    for i in range(0, width, LANES):
        store(t, ETA + i, load(t, _WHOLE + i) + load(changes, k % 4 * STRIDE + i))
        store(t, _KEPT + i, load(t, _PRIOR + i))
    at = starts[k] + int(passed[k])
    while at < starts[k + 1] and gone[at] < start + TILE:
        t[_KEPT + gone[at] - start] = 0.0
        at += 1
    passed[k] = at - starts[k]


@helper
def _add_sums(t: OutVector, changes: OutVector, k: int, width: int, sums: OutMatrix) -> None:
    """It leaves the scores weighted, and zero in the rows that do not count."""
    deviance = pearson = farthest = splat(0.0)
    for i in range(0, width, LANES):
        prior, score = load(t, _KEPT + i), load(t, SCORE + i)
        kept, change = prior > 0.0, magnitude(load(changes, k % 4 * STRIDE + i))
        deviance += where(kept, prior * load(t, DEVIANCE + i), 0.0)
        pearson += where(kept, prior * score * (score / load(t, WEIGHT + i)), 0.0)
        farthest = where(kept & (change > farthest), change, farthest)
        store(t, SCORE + i, where(kept, prior * score, 0.0))
    sums[k, DEVIANCE_SUM] += total(deviance)
    sums[k, PEARSON_SUM] += total(pearson)
    store(t, ETA, farthest)
    for lane in range(LANES):
        if t[ETA + lane] > sums[k, FARTHEST]:
            sums[k, FARTHEST] = t[ETA + lane]


@helper
def _misfit(t: OutVector, width: int, theta: float) -> float:
    """Σw·(r − 1 − log r), with r = (y + θ)/(μ + θ)."""
    sums = splat(0.0)
    for i in range(0, width, LANES):
        prior, y, mean = load(t, _KEPT + i), load(t, OBSERVED + i), load(t, MEAN + i)
        gap = log_and_gap((y - mean) / (mean + theta), (y + theta) / (mean + theta))[1]
        sums += where(prior > 0.0, prior * gap, 0.0)
    return total(sums)


@helper
def _add_scores(t: OutVector, u: OutVector, k: int, width: int, scores: OutMatrix) -> None:
    for j in range(0, scores.shape[1], 4):
        column = j
        for dot in dot_four(t, SCORE, u, j * STRIDE, STRIDE, width):
            scores[k, column] += dot
            column += 1


@helper
def _weigh(t: OutVector, u: OutVector, rank: int, width: int, out: OutVector) -> None:
    for i in range(0, width, LANES):
        prior = load(t, _KEPT + i)
        root = where(prior > 0.0, sqrt(prior * load(t, WEIGHT + i)), 0.0)
        for j in range(rank):
            store(out, j * STRIDE + i, root * load(u, j * STRIDE + i))


@kernel
def sum_refits(
    x: Strided, y: Vector, w: Vector, used: Vector, offset: Vector, shift: Vector, maps: Matrix,
    variance: int, link: int, thetas: Vector, moves: Matrix, gone: Indices, starts: Indices,
    sums: OutMatrix, scores: OutMatrix, information: OutMatrix,
) -> None:  # fmt: skip
    """Add up each refit's ``sums`` and ``scores``; the latter are padded to a multiple of four.

    Unless ``information`` is empty, it gets the upper triangles of Σw·uu′, one below another, and
    padded alike.
    """
    rank, side, packed = moves.shape[1], scores.shape[1], pack(maps)
    z, u, weighted = new_tile(shift.size), new_tile(rank + 1), new_tile(rank)
    t, changes, passed, no_peaks = new_tile(_LINES), new_tile(4), scratch(thetas.size), scratch(0)
    for start in range(0, y.size, TILE):
        count = TILE if start + TILE < y.size else y.size - start
        width = padded(count)
        load_tile(x, y, used, shift, start, count, z)
        _start_tile(z, packed, rank, y, w, offset, start, count, u, t)
        for k in range(thetas.size):
            if k % 4 == 0:
                _project(moves, k, u, width, changes)
            _move(t, changes, k, width, start, gone, starts, passed)
            families.linearize(t, width, variance, link, thetas[k])
            _add_sums(t, changes, k, width, sums)
            _add_scores(t, u, k, width, scores)
            if variance == families.NEGATIVE_BINOMIAL_OBSERVED:
                sums[k, MISFIT] += _misfit(t, width, thetas[k])
            if information.size:
                _weigh(t, u, rank, width, weighted)
                own = information[k * side : (k + 1) * side]
                absorb_tile(weighted, width, True, own, no_peaks, x, y, start)


@kernel
def sum_refits_by_cluster(
    x: Strided, y: Vector, w: Vector, used: Vector, offset: Vector, shift: Vector, maps: Matrix,
    variance: int, link: int, thetas: Vector, moves: Matrix, gone: Indices, starts: Indices,
    directions: Matrix, clusters: Indices, out: OutMatrix,
) -> None:  # fmt: skip
    """Add each row's score along ``directions[k]`` to ``out[k]``, at the place of its cluster.

    If ``clusters`` is empty each row is its own, and ``out[k, 0]`` gets the sum of their squares.
    """
    rank, packed = moves.shape[1], pack(maps)
    z, u, t = new_tile(shift.size), new_tile(rank + 1), new_tile(_LINES)
    changes, along, passed = new_tile(4), new_tile(4), scratch(thetas.size)
    for start in range(0, y.size, TILE):
        count = TILE if start + TILE < y.size else y.size - start
        width = padded(count)
        load_tile(x, y, used, shift, start, count, z)
        _start_tile(z, packed, rank, y, w, offset, start, count, u, t)
        for k in range(thetas.size):
            if k % 4 == 0:
                _project(moves, k, u, width, changes)
                _project(directions, k, u, width, along)
            _move(t, changes, k, width, start, gone, starts, passed)
            families.find_scores(t, width, variance, link, thetas[k])
            squares = splat(0.0)
            for i in range(0, width, LANES):
                prior, pull = load(t, _KEPT + i), load(along, k % 4 * STRIDE + i)
                score = where(prior > 0.0, prior * load(t, SCORE + i) * pull, 0.0)
                squares += score * score
                store(t, SCORE + i, score)
            if not clusters.size:
                out[k, 0] += total(squares)
            for i in range(count if clusters.size else 0):
                cluster = clusters[np.uint64(start + i)]  # unsigned, so not tested for a sign
                if cluster >= 0:
                    out[np.uint64(k), np.uint64(cluster)] += peek(t, SCORE + i)
