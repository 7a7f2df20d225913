"""Decides which responses are outliers: by their distribution, or else by the data's own tail.

A tail thins out steadily. Rows stand apart from it behind a gap, or behind a valley.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..deletion.prediction import Predicted, predict_at
from ..deletion.rows import Rows
from ..deletion.single.extremes import lone_rows, pinned_rows
from ..estimators.least_squares import ResponseDistribution
from ..model.model import Model
from ..model.selection import NO_ROWS, united
from .bulk import CUT, MOST_SHARE, Bulk, fit_bulk, view, without_highest, worst_first
from .detection import Detection
from .faults import LEVEL, Check, Fault, check_model
from .fits import Fits
from .mean_shift import doubt_level

_FEWEST_SPACINGS = 20  # give their mean to about a fifth
_STEP = 1.25  # the least ratio that is a gap, and the width of a valley; discrete data have less
_HILL = 10  # times as many rows beyond a valley as in it
_PLAIN, _WIDE = 1.5, 3.0  # gaps that the eye sees, and that raise a doubt whatever the tail
_FEWEST_FOR_TAIL = 100  # rows; among fewer the tail shows little
_LONG_TAIL = 30  # over n, the level at which a hint of a long tail sets the distribution aside
_SOME_GAP = 0.5  # a p-value
_LOOSER = 20  # times the level, at which a row is set aside on trial: the fit leans toward it
_ROUNDS = 6  # each is a refit and a pass
_TESTED = 2000  # rows with the largest residuals, besides those set aside
_FEW_VALUES = 10  # of a response, as on a rating scale
_MANY = 10  # improbable rows; if so many run on from the others, it is the model that fails


def _gaps(sizes: np.ndarray, n: int) -> np.ndarray:
    """The p-value of the gap behind each row, allowing for all places.

    For a Pareto tail the spacings j·log(Tⱼ/Tⱼ₊₁) are exponential with one mean (Rényi), and for
    lighter tails the first are smaller. As in the trimmed Hill test of Bhattacharya, Kallitsis and
    Stoev (2019), the k spacings that follow estimate that mean. The gap is measured to the next
    row but one, lest a lesser outlier hide it, which costs a factor of j + 1.
    """
    p, j = np.ones(len(sizes)), np.arange(1, len(sizes))
    steps = np.log(sizes[:-1] / sizes[1:])
    sums = np.r_[0.0, np.cumsum(j * steps)]
    k = np.minimum(max(_FEWEST_SPACINGS, 2 * math.isqrt(n)), len(steps) - j - 1)
    at = np.flatnonzero((sizes[:-1] > CUT) & (steps > math.log(_STEP)) & (k > 0))
    j, k, gap = j[at], k[at], steps[at] + steps[at + 1]
    # Ties give spacings of zero, so their mean is taken to be at least half a normal tail's.
    lightest = 1 / (1 + special.ndtri(np.minimum(j + k / 2, n / 2) / (2 * n)) ** 2) / 2
    following = np.maximum(sums[j + 1 + k] - sums[j + 1], k * lightest)
    p[at] = j * (j + 1.0) ** 2 * (1 + j * gap / following) ** -k
    return p


def _valleys(sizes: np.ndarray, first: float, rise: float) -> np.ndarray:
    """The same for a stretch with few rows, beyond which they are ``rise`` times as dense."""
    p, first = np.ones(len(sizes)), max(first, sizes[-1])
    counts = np.bincount((np.log(sizes[sizes >= first] / first) / math.log(_STEP)).astype(int))
    for hill in range(1, len(counts)):
        valley = int(counts[:hill].argmin())
        if counts[hill]:
            chance = special.betainc(counts[hill], counts[valley] + 1, rise / (rise + 1))
            last = np.count_nonzero(sizes > first * _STEP ** (valley + 0.5)) - 1
            p[last] = min(p[last], chance * len(counts) ** 2 / 2)
    return p


def _far_rows_lead(sizes: np.ndarray, is_far: np.ndarray, count: int, n: int) -> np.ndarray:
    """The chance that all rows up to each are among ``count`` that were chosen by X alone."""
    places = np.arange(len(sizes))
    chances = np.cumprod(np.maximum(count - places, 0) / (n - places))
    return np.where(np.logical_and.accumulate(is_far & (sizes > CUT)), chances, 1.0)


def tail_p_values(
    sizes: np.ndarray, floor: float, n: int, is_far: np.ndarray, far: int
) -> np.ndarray:
    """For each row, the least p-value of a gap or valley that lies behind it.

    ``sizes`` are distances in robust standard deviations, of all of n rows that pass ``floor``.
    If ``far`` of the n have a gross value in a predictor, their lead gets half of the level.
    """
    order = np.argsort(-sizes, kind="stable")[: n // 2 + 1]
    order, p = order[sizes[order] >= floor], np.ones(len(sizes))
    if len(order) > 2:
        ladder = sizes[order].clip(0.1, 1e100)  # an exact fit has no smaller residuals to compare
        behind = np.minimum(_gaps(ladder, n), _valleys(ladder, CUT / _STEP, _HILL))
        if far:
            behind = 2 * np.minimum(behind, _far_rows_lead(ladder, is_far[order], far, n))
        p[order] = np.minimum.accumulate(behind[::-1])[::-1].clip(max=1.0)
    return p


def beyond_wide_gap(sizes: np.ndarray, n: int) -> np.ndarray:
    """Which rows are several times as far off as all others. Among few rows, no test shows that."""
    ladder = np.sort(sizes)[::-1][: n // 10 + 1].clip(CUT / _WIDE)
    return sizes >= ladder[:-1][ladder[:-1] > _WIDE * ladder[1:]].min(initial=np.inf)


def trail_off(sizes: np.ndarray, count: int) -> bool:
    """Whether the ``count`` largest run on from the others, with no sign of a gap or a valley."""
    ladder = np.sort(sizes)[::-1].clip(0.1, 1e100)
    edge = ladder[count * 3 // 4 - 1 : count + 1]
    has_gap = (edge[:-1] > _PLAIN * edge[1:]).any()
    return not has_gap and _valleys(ladder, CUT / _STEP**2, 1.0).min() > 0.05


@dataclass(frozen=True)
class OutlierVerdict:
    """The verdict on the responses. Sets of rows are worst first."""

    bulk: Bulk
    distribution: (
        ResponseDistribution | None
    )  # that the verdict rests on; None for the data's own tail
    refuted: bool  # whether the data contradict the distribution, and do not just leave it in doubt
    faults: list[Check]
    untried: int  # columns that the checks of the model left out
    values: int | None  # how many the response has, if few
    p_values: np.ndarray  # of the rows of ``bulk.tail``, allowing for all rows
    scores: np.ndarray
    outliers: np.ndarray
    doubtful: np.ndarray
    tied: np.ndarray  # doubtful rows that have only each other to be checked against

    def worst(self, count: int) -> np.ndarray:
        order = np.argsort(-np.nan_to_num(np.abs(self.scores)), kind="stable")
        return self.bulk.tail.rows[order[:count]]

    def see(self, fits: Fits, rows: np.ndarray) -> tuple[Predicted, np.ndarray, np.ndarray]:
        """Any rows at ascending positions, with their scores and p-values."""
        fit, tail = self.bulk.fit, self.bulk.tail.rows
        seen = predict_at(fits.model, fit, rows, fits.run)
        if self.distribution:
            scores, p = self.distribution.test(fit, seen, fits.run)
            return seen, scores, np.minimum(p * fits.model.n, 1.0)
        p = np.where(np.isnan(seen.residual), np.nan, 1.0)
        p[np.isin(rows, tail)] = self.p_values[np.isin(tail, rows)]
        return seen, self.bulk.scale.scores(seen), p


def _tested(
    fits: Fits, bulk: Bulk, distribution: ResponseDistribution
) -> tuple[np.ndarray, np.ndarray]:
    """The scores of the tail under a distribution, and their p-values by Bonferroni's rule."""
    tail = bulk.tail
    largest = np.argsort(np.where(tail.outside, -np.inf, -np.abs(tail.residual)), kind="stable")
    at = np.sort(largest[: _TESTED + len(bulk.aside)])
    scores, p = np.full((2, len(tail.rows)), np.nan)
    scores[at], p[at] = distribution.test(bulk.fit, tail.pick(at), fits.run)
    return scores, p * fits.model.n


def _without_improbable(
    fits: Fits, bulk: Bulk, distribution: ResponseDistribution, alpha: float
) -> Bulk:
    """Set rows aside on trial, and put back those that the fit without them explains."""
    tried = bulk.aside
    for _ in range(_ROUNDS):
        p, tail = _tested(fits, bulk, distribution)[1], bulk.tail
        hopeful = (p < _LOOSER * alpha) & ~np.isin(tail.rows, tried)
        sizes = np.where(hopeful, np.abs(tail.residual), 0.0)
        new = worst_first(bulk, sizes / (0.9 * sizes[hopeful].min(initial=np.inf)), fits)
        aside = united(tail.rows[tail.outside & (p < alpha)], new)
        if np.array_equal(aside, bulk.aside) or len(aside) > MOST_SHARE * fits.model.n:
            break
        bulk, tried = view(fits, aside) or bulk, united(tried, new)
    return bulk


def _few_values(model: Model, bulk: Bulk) -> int | None:
    """How many values the response has, if it is discrete and no family allows for that."""
    count = len(np.unique(bulk.sample.observed))
    is_few = 1 < count <= min(_FEW_VALUES, len(bulk.sample.rows) / 5)
    return count if is_few and not model.estimator.has_working_rows else None


def _is_borne_out(checks: list[Check], n: int) -> bool:
    """The fewer the rows, the less of a long tail they can show, so the less is asked for."""
    level = max(LEVEL, min(0.2, _LONG_TAIL / n)) if n >= _FEWEST_FOR_TAIL else LEVEL
    long = (Fault.TAILS, Fault.DISPERSION)
    return all(check.p_value > (level if check.kind in long else LEVEL) for check in checks)


def _trails(bulk: Bulk) -> bool:
    """A cluster far out in X is predicted poorly, so its errors are taken as they are."""
    tail = bulk.tail
    errors = np.nan_to_num(np.abs(tail.residual) * np.sqrt(1 + tail.outside * tail.leverage))
    spread = max(bulk.fit.sigma, bulk.scale.scales.min())
    return len(bulk.aside) >= _MANY and trail_off(errors / spread, len(bulk.aside))


def _tied(fits: Fits, bulk: Bulk, named: np.ndarray) -> np.ndarray:
    """The named rows whose only check is another row, and those others."""
    model, run = fits.model, fits.run
    if not (len(named) and len(bulk.unchecked)):
        return NO_ROWS
    mates = np.setdiff1d(bulk.unchecked, united(lone_rows(model, run), pinned_rows(model, run)))
    rows = united(named[:_TESTED], mates[:_TESTED])
    maker = Rows.in_block(model, model.source.take(rows, run)).residual_maker()
    close = 5 * maker**2 > np.outer(maker.diagonal(), maker.diagonal())
    close &= np.isin(rows, mates)[:, None] & np.isin(rows, named)
    return rows[close.any(axis=0) | close.any(axis=1)]


def _faults(model: Model, checks: list[Check], values: int | None) -> list[Check]:
    """The failed checks that a user can act on.

    A family sets the spread and shape, and robust errors need no dispersion. Two values of a
    response leave its errors no choice of either.
    """
    kinds = {Fault.CURVE, Fault.SPLIT}
    if model.estimator.has_working_rows:
        kinds |= {Fault.DISPERSION} if model.variance.is_classical else set()
    elif values != 2:
        kinds |= {Fault.SPREAD, Fault.SKEW, Fault.TAILS}
    faults = {check.kind: check for check in checks if check.is_fault and check.kind in kinds}
    if Fault.SKEW in faults:  # one long tail makes the kurtosis high too
        faults.pop(Fault.TAILS, None)
    return list(faults.values())


def _name(
    fits: Fits, bulk: Bulk, scores: np.ndarray, fails: np.ndarray, doubtful: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The outliers, the doubtful and the tied. No row is an outlier after one that is not."""
    order = np.argsort(-np.nan_to_num(np.abs(scores)), kind="stable")
    ranked, shown = bulk.tail.rows[order], np.logical_and.accumulate(fails[order])
    named = np.r_[ranked[shown | np.isin(ranked, doubtful)], doubtful[~np.isin(doubtful, ranked)]]
    unpredicted = doubtful[np.isin(doubtful, bulk.tail.rows[np.isnan(bulk.tail.residual)])]
    tied = united(_tied(fits, bulk, named), unpredicted)
    outliers = ranked[shown & ~np.isin(ranked, tied)]
    return outliers, np.r_[named[~np.isin(named, united(outliers, tied))], tied], tied


def judge_responses(
    fits: Fits, detection: Detection | None, far: np.ndarray, alpha: float
) -> OutlierVerdict:
    """``detection`` is the proved test of normal errors, if the model has it.

    The search starts without its suspects, or else without the rows ``far`` out in a predictor.
    """
    model, start = fits.model, far
    distribution: ResponseDistribution | None = model.estimator.distribution(model, fits.run)
    if detection:
        fits.remember(detection.suspects, detection.clean)
        are_few = len(detection.suspects) <= MOST_SHARE * model.n
        start = detection.suspects if are_few or not len(detection.rows) else detection.rows
    is_split = len(start) > MOST_SHARE * model.n
    first = (None if is_split else view(fits, start)) or view(fits, NO_ROWS)
    assert first
    first = without_highest(fits, first) if model.estimator.hides_gross_rows else first
    is_sure = distribution is not None and not distribution.can_fail
    bulk = first if is_sure else fit_bulk(fits, first)
    checks, values = check_model(fits, bulk, distribution), _few_values(model, bulk)
    refuted = is_split or values == 2 or any(check.p_value < LEVEL for check in checks)
    doubtful, is_far = NO_ROWS, np.isin(bulk.tail.rows, far)
    tail_p = tail_p_values(bulk.sizes, bulk.floor, model.n, is_far, len(far))
    if distribution and (is_sure or not refuted):
        trial = first if detection else _without_improbable(fits, bulk, distribution, alpha)
        refuted = not is_sure and _trails(trial)
        doubtful = NO_ROWS if refuted else trial.aside
        if refuted:
            checks.append(Check(Fault.TAILS, np.inf, 0.0))
    if distribution and (is_sure or (not refuted and _is_borne_out(checks, model.n))):
        scores, p = _tested(fits, trial, distribution)
        # The proved level is that of the whole search.
        fails = (p < alpha) & (detection is None or detection.p_value < alpha)
        if not is_sure and model.n >= _FEWEST_FOR_TAIL and len(doubtful) < _MANY:
            # A few rows may be all that shows of a long tail, so they need some gap behind them.
            fails &= np.isin(trial.tail.rows, bulk.tail.rows[tail_p < _SOME_GAP])
        bulk = trial
    else:
        distribution, scores, p, fails = None, bulk.scale.scores(bulk.tail), tail_p, tail_p < alpha
        apart = (p < doubt_level(alpha)) | beyond_wide_gap(bulk.sizes, model.n)
        doubtful = united(doubtful, bulk.tail.rows[apart])
    if is_split and not values:
        checks.append(Check(Fault.SPLIT, len(start) / model.n, 0.0))
    faults, named = _faults(model, checks, values), _name(fits, bulk, scores, fails, doubtful)
    untried = max((check.untried for check in checks), default=0)
    return OutlierVerdict(bulk, distribution, refuted, faults, untried, values, p, scores, *named)
