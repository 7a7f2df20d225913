"""Gathers what a report rests on, and decides which rows are suspect."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..deletion.budget import Budget
from ..deletion.refits import Refit
from ..deletion.single.extremes import lone_rows, pinned_rows
from ..deletion.single.passes import measure_some
from ..distributions.tails import t_upper
from ..estimators.least_squares import ResponseDistribution
from ..executor import Executor
from ..lazy import cached_property
from ..model.model import Model, Need
from ..model.selection import NO_ROWS, united
from ..outlier_detection.detection import Detection, detect
from ..outlier_detection.far import CentralRange, GrossValues, far_rows, gross_values
from ..outlier_detection.faults import Check, Fault, curve_remains
from ..outlier_detection.fits import Fits
from ..outlier_detection.outlying import OutlierVerdict, judge_responses
from .coefficients import MOST_NAMED, LargeDfbetas, find_large_dfbetas, moves_far, yardsticks
from .influential import InfluenceSearch, InfluentialSets, RankedSet
from .levels import InfluentialLevel, find_influential_levels
from .pool import DEPTH, Pool, screen_all
from .separating import Separating, find_separating
from .stability import Stability, check_stability
from .strength import Strength, judge_instruments

_OFF_THE_CURVE = 3.0  # a score that the end of a curve seldom has


@dataclass
class Survey:
    """The evidence on a fit. What is not said to be of another fit is of that to all rows."""

    fits: Fits
    alpha: float
    budget: Budget  # for the search of pairs and triples
    excluded: np.ndarray  # from pairs and triples, by the caller
    pool: Pool
    lone: np.ndarray  # the rows of leverage 1
    usual: CentralRange
    detection: Detection | None = None  # the proved test of normal errors, if the model has it
    outlying: OutlierVerdict | None = None  # None if the fit is exact, or has too few rows
    gross: list[GrossValues] = field(default_factory=list)
    untried_far: int = 0  # further columns with far values
    influence: InfluentialSets = field(default_factory=InfluentialSets)  # without those ``aside``
    partners: InfluentialSets | None = None  # sets that hold a row which was set aside
    separating: Separating = field(default_factory=Separating)
    large_dfbetas: list[LargeDfbetas] = field(default_factory=list)
    swamped: np.ndarray = field(default_factory=NO_ROWS.copy)  # large DFBETAS only beside suspects
    stability: Stability = field(default_factory=Stability)
    strengths: list[Strength] = field(default_factory=list)
    influential_levels: list[InfluentialLevel] = field(default_factory=list)
    comparison: Refit | None = None

    @property
    def model(self) -> Model:
        return self.fits.model

    @property
    def distribution(self) -> ResponseDistribution | None:
        """That of the responses, if the data bear it out."""
        return self.outlying.distribution if self.outlying else None

    @property
    def faults(self) -> list[Check]:
        return self.outlying.faults if self.outlying else []

    @property
    def outliers(self) -> np.ndarray:
        return self.outlying.outliers if self.outlying else NO_ROWS

    @property
    def doubtful(self) -> np.ndarray:
        return self.outlying.doubtful if self.outlying else NO_ROWS

    @property
    def aside(self) -> np.ndarray:
        """The rows that are set aside before influence is judged."""
        far = (found.far.rows for found in self.gross if found.disagrees)
        return united(self.outliers, self.doubtful, *far)

    @property
    def searches(self) -> list[InfluentialSets]:
        return [self.influence, self.partners] if self.partners else [self.influence]

    @property
    def leaned_on(self) -> RankedSet | None:
        return None if self.partners else self.influence.within_noise

    @property
    def influential(self) -> np.ndarray:
        return united(*(found.rows for found in self.searches))

    @cached_property
    def suspects(self) -> np.ndarray:
        return united(self.aside, self.influential, self.separating.rows)

    @property
    def pinned(self) -> np.ndarray:
        """The rows that absorbed effects alone fit."""
        return pinned_rows(self.model, self.fits.run)

    @property
    def moving(self) -> np.ndarray:
        return np.array([one.row for one in self.large_dfbetas], np.int64)

    @cached_property
    def large_cooks_d(self) -> np.ndarray:
        """The first few rows that are no suspects, though past the cut-off in the fit of all."""
        rows, distances = self.pool.largest(self.model.distance)
        far = distances * self.per_spread**2 > self.influence.cutoff
        return rows[far & ~np.isin(rows, self.suspects)][:MOST_NAMED]

    @property
    def verdicts(self) -> dict[str, np.ndarray]:
        """The rows that the findings are about, by kind, gravest first."""
        leaned_on = self.leaned_on.rows if self.leaned_on else NO_ROWS
        leaned_on = united(leaned_on, *(one.rows for one in self.stability.decisive))
        return {
            "outlier": self.outliers,
            "doubtful": self.doubtful,
            "separating": self.separating.rows,
            "influential": self.suspects,
            "leverage 1": self.lone,
            "far out": united(*(found.far.rows for found in self.gross)),
            "leaned on": united(
                self.moving, self.large_cooks_d, leaned_on, self.separating.together
            ),
        }

    @property
    def named(self) -> np.ndarray:
        rows = np.concatenate(list(self.verdicts.values()))
        return rows[np.sort(np.unique(rows, return_index=True)[1])]

    @property
    def spread(self) -> float:
        """The root of the dispersion. One that the data do not bear out gives way to their own."""
        trusted = self.outlying is None or self.outlying.distribution
        return self.model.root_dispersion if trusted else self.model.sigma

    @property
    def per_spread(self) -> float:
        """What takes a measure from the model's dispersion to that one."""
        return self.model.root_dispersion / self.spread if self.spread else 1.0

    @property
    def complete(self) -> bool:
        """Whether all pairs and triples were searched, or ruled out."""
        cut = any(one.stopped or one.candidates or one.skipped for one in self.searches)
        all_rows = not self.detection or self.detection.complete
        return self.model.estimator.exact and all_rows and not cut


def _count_by_themselves(fits: Fits, rows: np.ndarray, known: np.ndarray) -> bool:
    """Beside a gross row any other makes an influential pair.

    So the other ``rows`` of a set must stand off the fit without the ``known`` ones, and move it.
    """
    others, measure = np.setdiff1d(rows, known), "studentized_external"
    if not (len(others) and (clean := fits.without(known))):
        return False
    t = measure_some(clean, [measure], others, fits.run)[0][measure]
    stand_off = np.abs(t) > t_upper(0.025, clean.df_resid - 1)
    return bool((stand_off & moves_far(clean, others, fits)).all())


def _partners(fits: Fits, found: InfluentialSets, known: np.ndarray) -> InfluentialSets | None:
    """An influential set of the fit to all rows, which holds rows already known and others."""
    for leader in filter(found.past_bars, found.leaders.values()):
        if np.isin(leader.rows, known).any() and _count_by_themselves(fits, leader.rows, known):
            return replace(found, named=[leader])
    return None


def _weigh_against_curve(survey: Survey, outlying: OutlierVerdict) -> None:
    """The ends of a curve pull a straight line. And a few bad rows can feign a curve."""
    fits, found = survey.fits, survey.influence
    if found.named and not curve_remains(fits, united(outlying.bulk.aside, found.rows)):
        outlying.faults[:] = [fault for fault in outlying.faults if fault.kind is not Fault.CURVE]
    elif not (np.abs(outlying.see(fits, found.rows)[1]) > _OFF_THE_CURVE).any():
        found.named, found.within_noise = [], None


def _judge_influence(survey: Survey, outlying: OutlierVerdict) -> None:
    fits, aside = survey.fits, survey.aside
    clean, share = fits.without(aside), 0.5 if 0 < len(aside) < 3 else 1.0
    if not (clean and clean.sigma and clean.named_rank) or clean.df_resid < 2:
        return

    def judge(pool: Pool) -> InfluentialSets:
        return InfluenceSearch(fits, pool, outlying.distribution, survey.excluded).search(
            survey.budget, share
        )

    found = survey.influence = judge(Pool.of(clean, fits.run) if len(aside) else survey.pool)
    if found.is_carried and not _count_by_themselves(
        fits, found.rows, united(aside, found.leaders[1].rows)
    ):
        found.named, found.within_noise = [], found.named[0]
    if any(fault.kind is Fault.CURVE for fault in survey.faults):
        _weigh_against_curve(survey, outlying)
    if 0 < len(known := united(aside, found.rows)) < 3:
        survey.partners = _partners(fits, judge(survey.pool) if len(aside) else found, known)


def _check_dfbetas(survey: Survey) -> None:
    fits, errors = survey.fits, yardsticks(survey.model, survey.spread)
    survey.large_dfbetas = find_large_dfbetas(fits, survey.pool, errors)
    others = np.setdiff1d(survey.moving, survey.suspects)
    if len(others) and len(survey.aside) and (clean := fits.without(survey.aside)):
        survey.swamped = others[~moves_far(clean, others, fits)]


def take_survey(
    model: Model, alpha: float, top: int, exclude: np.ndarray, budget: Budget, run: Executor,
    checks_conclusions: bool = True,
) -> Survey:  # fmt: skip
    """Judge the model and the rows, and refit without the suspects."""
    model.require("The report", Need.COEFFICIENTS)
    fits, pool = Fits(model, run), Pool(model, screen_all(model, max(top, DEPTH), alpha, run), run)
    lone, usual = lone_rows(model, run), CentralRange.of(fits)
    survey = Survey(fits, alpha, budget, np.unique(exclude), pool, lone, usual)
    if not model.sigma or model.df_resid < 2:
        return survey
    survey.detection = detect(model, alpha, run) if model.estimator.exact else None
    fars, survey.untried_far = far_rows(fits, usual)
    far = united(*(found.rows for found in fars))
    survey.outlying = judge_responses(fits, survey.detection, far, alpha)
    survey.gross = gross_values(fits, fars, survey.aside, survey.outlying.distribution is not None)
    _judge_influence(survey, survey.outlying)
    stopped = any(found.stopped for found in survey.searches)
    survey.separating = find_separating(fits, pool, survey.excluded, not stopped)
    survey.strengths = judge_instruments(model, run)
    survey.influential_levels = find_influential_levels(fits, alpha)
    if checks_conclusions:
        _check_dfbetas(survey)
        survey.stability = check_stability(fits.deleter, pool, alpha)
    leaned_on = survey.leaned_on.rows if survey.leaned_on else NO_ROWS
    estimable = np.setdiff1d(survey.suspects, survey.separating.rows)
    for rows in (estimable, survey.aside, leaned_on, survey.moving[:1]):
        if len(rows) and fits.without(rows):
            survey.comparison = fits.refit(rows)
            break
    return survey
