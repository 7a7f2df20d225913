"""Names the outliers: by the model's law where the data bear it out, or else by their own tail."""

from dataclasses import dataclass

import numpy as np

from ..deletion.prediction import Predicted, predict_at
from ..deletion.rows import Rows
from ..deletion.single.extremes import lone_rows, pinned_rows
from ..estimators.least_squares import ResponseLaw
from ..model.model import Model
from ..model.selection import NO_ROWS, united
from .bulk import MOST_SHARE, Bulk, fit_bulk, view, without_highest, worst_first
from .detection import Detection
from .faults import LEVEL, Check, Kind, check_model
from .fits import Fits
from .mean_shift import doubt_level
from .tail import beyond_wide_gap, tail_p_values, trail_off

_FEWEST_FOR_TAIL = 100  # rows; among fewer the tail shows little, and the law has to serve
_LONG_TAIL = 30  # over n, the level at which a hint of a long tail sets the law aside
_SOME_GAP = 0.5  # a p-value
_LOOSER = 20  # times the level, at which a row is set aside on trial: the fit leans toward it
_ROUNDS = 6
_TESTED = 2000  # rows with the largest residuals, besides those set aside
_FEW_VALUES = 10
_MANY = 10  # rows that fail a law; if so many run on from the others, it is the law that fails


@dataclass(frozen=True)
class Outlying:
    """The verdict on the responses. Sets of rows are worst first."""

    bulk: Bulk
    law: ResponseLaw | None  # that the verdict rests on; None for the data's own tail
    refuted: bool  # whether the data contradict the model's law, and do not just leave it in doubt
    faults: list[Check]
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
        if self.law:
            scores, p = self.law.test(fit, seen, fits.run)
            return seen, scores, np.minimum(p * fits.model.n, 1.0)
        p = np.where(np.isnan(seen.residual), np.nan, 1.0)
        p[np.isin(rows, tail)] = self.p_values[np.isin(tail, rows)]
        return seen, self.bulk.scale.scores(seen), p


def _tested(fits: Fits, bulk: Bulk, law: ResponseLaw) -> tuple[np.ndarray, np.ndarray]:
    """The scores of the tail under a law, and their p-values by Bonferroni's rule."""
    tail = bulk.tail
    largest = np.argsort(np.where(tail.outside, -np.inf, -np.abs(tail.residual)), kind="stable")
    at = np.sort(largest[: _TESTED + len(bulk.aside)])
    scores, p = np.full((2, len(tail.rows)), np.nan)
    scores[at], p[at] = law.test(bulk.fit, tail.pick(at), fits.run)
    return scores, p * fits.model.n


def _without_improbable(fits: Fits, bulk: Bulk, law: ResponseLaw, alpha: float) -> Bulk:
    """Set rows aside on trial, and put back those that the fit without them explains."""
    tried = bulk.aside
    for _ in range(_ROUNDS):
        p, tail = _tested(fits, bulk, law)[1], bulk.tail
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
    long = (Kind.TAILS, Kind.DISPERSION)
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
    maker = Rows.in_block(model, model.source.take(rows, run), rows).residual_maker()
    close = 5 * maker**2 > np.outer(maker.diagonal(), maker.diagonal())
    close &= np.isin(rows, mates)[:, None] & np.isin(rows, named)
    return rows[close.any(axis=0) | close.any(axis=1)]


def _faults(model: Model, checks: list[Check], values: int | None) -> list[Check]:
    """The failed checks that a user can act on.

    A family sets the spread and shape, and robust errors need no dispersion. Two values of a
    response leave its errors no choice of either.
    """
    kinds = {Kind.CURVE, Kind.SPLIT}
    if model.estimator.has_working_rows:
        kinds |= {Kind.DISPERSION} if model.variance.is_classical else set()
    elif values != 2:
        kinds |= {Kind.SPREAD, Kind.SKEW, Kind.TAILS}
    faults = {check.kind: check for check in checks if check.is_fault and check.kind in kinds}
    if Kind.SKEW in faults:  # one long tail makes the kurtosis high too
        faults.pop(Kind.TAILS, None)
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
) -> Outlying:
    """``detection`` is the proved test of normal errors, if the model has it.

    The search starts without its suspects, or else without the rows ``far`` out in a predictor.
    """
    model, start = fits.model, far
    law: ResponseLaw | None = model.estimator.law(model, fits.run)
    if detection:
        fits.remember(detection.suspects, detection.clean)
        are_few = len(detection.suspects) <= MOST_SHARE * model.n
        start = detection.suspects if are_few or not len(detection.rows) else detection.rows
    is_split = len(start) > MOST_SHARE * model.n
    first = (None if is_split else view(fits, start)) or view(fits, NO_ROWS)
    assert first
    first = without_highest(fits, first) if model.estimator.hides_gross_rows else first
    is_sure = law is not None and not law.can_fail
    bulk = first if is_sure else fit_bulk(fits, first)
    checks, values = check_model(fits, bulk, law), _few_values(model, bulk)
    refuted = is_split or values == 2 or any(check.p_value < LEVEL for check in checks)
    doubtful, is_far = NO_ROWS, np.isin(bulk.tail.rows, far)
    tail_p = tail_p_values(bulk.sizes, bulk.floor, model.n, is_far, len(far))
    if law and (is_sure or not refuted):
        lawful = first if detection else _without_improbable(fits, bulk, law, alpha)
        refuted = not is_sure and _trails(lawful)
        doubtful = NO_ROWS if refuted else lawful.aside
        if refuted:
            checks.append(Check(Kind.TAILS, np.inf, 0.0))
    if law and (is_sure or (not refuted and _is_borne_out(checks, model.n))):
        scores, p = _tested(fits, lawful, law)
        # The proved level is that of the whole search.
        fails = (p < alpha) & (detection is None or detection.p_value < alpha)
        if not is_sure and model.n >= _FEWEST_FOR_TAIL and len(doubtful) < _MANY:
            # A few rows may be all that shows of a long tail, so they need some gap behind them.
            fails &= np.isin(lawful.tail.rows, bulk.tail.rows[tail_p < _SOME_GAP])
        bulk = lawful
    else:
        law, scores, p, fails = None, bulk.scale.scores(bulk.tail), tail_p, tail_p < alpha
        apart = (p < doubt_level(alpha)) | beyond_wide_gap(bulk.sizes, model.n)
        doubtful = united(doubtful, bulk.tail.rows[apart])
    if is_split and not values:
        checks.append(Check(Kind.SPLIT, len(start) / model.n, 0.0))
    faults, named = _faults(model, checks, values), _name(fits, bulk, scores, fails, doubtful)
    return Outlying(bulk, law, refuted, faults, values, p, scores, *named)
