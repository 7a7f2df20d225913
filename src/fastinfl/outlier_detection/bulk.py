"""The fit to the bulk of the rows, and each row's distance from it in the local spread.

It is an M-estimate with hard rejection. Since it only sets rows aside and refits, it serves every
estimator.

In a negative binomial fit they lower θ, and that shrinks their own residuals far more than those of
the others, so no robust scale brings them out. They show only in a fit that lacks them all.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..deletion.downdate import Downdate
from ..deletion.prediction import Predicted, Prediction
from ..deletion.rows import Rows
from ..deletion.single.passes import among_used, gather, with_weights
from ..design.source import Block
from ..model.model import Model
from ..model.selection import NO_ROWS, united
from ..model.solution import FRAGILE_IN_SEARCH
from .fits import Fits
from .mean_shift import Coarseness

CUT = 4.685  # scales, where Tukey's bisquare gives a row no weight
UNEQUAL = 1.5  # the least ratio of two spreads that matters
MOST_SHARE = 0.35  # of the rows; more are a second population, and no errors
_ROUNDS = 5  # each is a refit and a pass
_MARGINAL = 1.5  # rows within this factor of the cut are not worth another round
_BINS, _BIN_ROWS = 10, 100  # so many rows give a scale to about a tenth
_SHARE = 0.75  # the quantile of |residual| that gives a scale
_NARROWEST = 0.25  # of the overall scale, lest a bin of nearly equal responses have none
_HELD = 20_000  # rows of the tail, besides those set aside
_ONE_BY_ONE = 300  # rows, whose residuals are updated as each worse one is set aside
_LOW_LEVERAGE = 0.1  # any further row goes only if so many others can take its place
_SHARES = 0.2, 0.03  # the second serves if the first leaves no finite estimate


def _least_scale(sample: Predicted) -> float:
    """A response of few values can fit exactly by chance, so its steps set a least spread."""
    sizes, misses = np.abs(sample.residual), np.abs(sample.observed - sample.expected)
    values, step, heap = Coarseness.of(sample.observed, sizes)
    if 2 * values > len(sizes) or not (misses > 0).any():  # there are few ties
        return heap
    return max(step * np.median(sizes[misses > 0] / misses[misses > 0]), heap)


class LocalScale(NamedTuple):
    """A robust standard deviation of the residuals, as a function of the expected value."""

    knots: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, sample: Predicted, rounding: float) -> "LocalScale":
        inside = np.flatnonzero(~sample.outside)
        if not len(inside):
            return cls(np.zeros(1), np.full(1, np.inf))
        sizes = np.abs(sample.residual) / special.ndtri((1 + _SHARE) / 2)
        least = max(_NARROWEST * np.quantile(sizes[inside], _SHARE), _least_scale(sample), rounding)
        # Equal expected values, as of one category, share a bin.
        count = int(np.clip(len(inside) // _BIN_ROWS, 1, _BINS))
        edges = np.quantile(sample.expected[inside], np.arange(1, count) / count, method="lower")
        bins = np.searchsorted(edges + 1e-9 * np.abs(edges), sample.expected[inside])
        parts = [inside[bins == code] for code in np.unique(bins)]
        parts = [at for at in parts if 4 * len(at) >= _BIN_ROWS] or [inside]
        knots = np.array([np.median(sample.expected[at]) for at in parts])
        scales = np.array([max(least, np.quantile(sizes[at], _SHARE)) for at in parts])
        if scales.max() < UNEQUAL * scales.min():  # one scale is then the steadier
            scales[:] = max(least, np.quantile(sizes[inside], _SHARE))
        return cls(knots, scales)

    def scores(self, rows: Predicted) -> np.ndarray:
        return rows.residual / np.interp(rows.expected, self.knots, self.scales)


@dataclass(frozen=True)
class Bulk:
    """The fit without the rows ``aside``, and how it sees the rows of the whole model."""

    aside: np.ndarray
    fit: Model
    scale: LocalScale
    sample: Predicted  # of the rows that it can check
    tail: Predicted  # those set aside and the worst others, in ascending order
    floor: float  # no other row has a larger score
    unchecked: np.ndarray  # the rows of leverage 1 in this fit

    @property
    def sizes(self) -> np.ndarray:
        """Of the tail's scores."""
        return np.nan_to_num(np.abs(self.scale.scores(self.tail)))


def _tail_in(
    predict: Prediction, scale: LocalScale, floors: tuple[float, float], block: Block, w: np.ndarray
) -> Predicted:
    seen = predict(block, block.positions())
    sizes = np.abs(seen.residual)
    # Most rows are dismissed before their local scale is looked up.
    near = ~(sizes < min(floors[0] * scale.scales.min(), floors[1])) | seen.outside
    seen = seen.pick(among_used(near, w))
    ordinary = (np.abs(scale.scores(seen)) < floors[0]) & (np.abs(seen.residual) < floors[1])
    return seen.pick(np.flatnonzero(~ordinary | seen.outside))


def view(fits: Fits, aside: np.ndarray) -> Bulk | None:
    """Refit without some rows, and make one pass. None if no fit is left."""
    model, run = fits.model, fits.run
    if (fit := fits.without(aside)) is None:
        return None
    predict = Prediction.of(model, fit)
    seen = predict(fit.source.take(fits.sample, run), fits.sample)
    sample = seen.pick(np.flatnonzero(np.isfinite(seen.residual)))
    scale = LocalScale.of(sample, max(fit.solution.root_noise, 1e-300))
    floors = 0.0, 0.0
    if len(fits.sample) < model.n:
        held = min(0.5, (_HELD + 2 * len(aside)) / model.n)
        both = np.abs([scale.scores(sample), sample.residual])
        floors = tuple(np.quantile(both, 1 - held, axis=1)) if both.size else floors
        task = with_weights(model, _tail_in, predict, scale, floors)
        seen = Predicted(*gather(fit.source, task, run, "Judging rows"))
    unchecked = np.isnan(seen.residual) & ~seen.outside
    tail = seen.pick(np.flatnonzero(~unchecked))
    return Bulk(aside, fit, scale, sample, tail, floors[0], seen.rows[unchecked])


def worst_first(bulk: Bulk, excess: np.ndarray, fits: Fits) -> np.ndarray:
    """Which rows of the fit to set aside: those whose ``excess`` is still over 1 in their turn.

    A gross row gives its neighbours large residuals too, as it does the others of a small level.
    """
    tail, at = bulk.tail, np.flatnonzero((excess > 1) & ~bulk.tail.outside)
    first, rest = np.split(at[np.argsort(-excess[at], kind="stable")], [_ONE_BY_ONE])
    if not len(first := np.sort(first)):
        return NO_ROWS
    rows = tail.rows[first]
    maker = Rows.in_block(bulk.fit, bulk.fit.source.take(rows, fits.run)).residual_maker()
    per_unit = np.minimum(excess[first], 1e100) / np.abs(tail.residual[first])
    fit = Downdate(maker, 0 * per_unit, tail.residual[first] * np.sqrt(maker.diagonal().clip(0)))
    while True:
        gaps = np.where(fit.gaps > FRAGILE_IN_SEARCH, fit.gaps, np.inf)
        left = per_unit * np.abs(fit.e) / np.sqrt(gaps)
        if not left[i := int(left.argmax())] > 1:
            break
        fit.delete(i)
    return tail.rows[np.r_[first[fit.out], rest[tail.leverage[rest] < _LOW_LEVERAGE]]]


def fit_bulk(fits: Fits, bulk: Bulk) -> Bulk:
    """Set aside the rows beyond the cut, and refit, until that changes nothing much."""
    for _ in range(_ROUNDS):
        excess, outside = bulk.sizes / CUT, bulk.tail.outside
        if not np.where(outside, excess < 1 / _MARGINAL, excess > _MARGINAL).any():
            break
        aside = united(bulk.tail.rows[outside & (excess > 1)], worst_first(bulk, excess, fits))
        if len(aside) > MOST_SHARE * fits.model.n or not (after := view(fits, aside)):
            break
        bulk = after
    return bulk


def without_highest(fits: Fits, bulk: Bulk) -> Bulk:
    """Set aside the responses that most exceed their means. The search puts back those that fit."""
    tail, sample = bulk.tail, bulk.sample
    above = np.flatnonzero(tail.residual > 0)
    highest = tail.rows[above[np.argsort(-tail.residual[above], kind="stable")]]
    # Where most counts are zero, a share of all rows would take every other count.
    positive = fits.model.n * np.count_nonzero(sample.observed) / max(len(sample.rows), 1)
    for share in _SHARES:
        if found := view(fits, united(bulk.aside, highest[: math.ceil(share * positive)])):
            return found
    return bulk
