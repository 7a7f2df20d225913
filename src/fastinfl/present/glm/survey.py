"""Gathers what the report on a GLM rests on, and decides which rows are suspect."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...diagnosis.clusters import InfluentialCluster, leading_cluster
from ...diagnosis.far import Far, Gross, disagrees, far_rows, gross_values
from ...diagnosis.influential import lone_rows
from ...diagnosis.separating import Separating, find_separating
from ...diagnosis.survey import MOST_MOVERS, Mover
from ...estimators.glm.laws import Kind, Law
from ...executor import Executor
from ...model.interfaces import DEVIANCE_RESIDUAL
from ...model.model import Model, Need
from ..naming import LISTED
from .outlying import Stage, advance, find_outliers, set_apart
from .pool import DEPTH, Pool, named_rank
from .pull import InfluentialSets, judge_pull
from .refits import Refit, Refitter, squared_coef_shift
from .surprise import Predictions, predict
from .trouble import Trouble, missing_curve, overdispersion, sample_of

_MANY = 10  # rows that the law rules out, and that trail off from the rest
_GAP = 1.25  # between the deviance residuals of outliers and of the other rows


def _no_rows() -> np.ndarray:
    return np.empty(0, np.int64)


@dataclass
class GlmSurvey:
    """The evidence on a GLM. ``pool``, ``separating`` and ``movers`` are of all its rows."""

    model: Model
    alpha: float
    time_limit: float
    run: Executor
    excluded: np.ndarray  # from pairs and triples, by the caller
    law: Law | None
    pool: Pool
    lone: np.ndarray  # the rows of leverage 1
    scale: float = 1.0  # the root of the dispersion that Cook's distances are in
    trouble: Trouble = field(default_factory=Trouble)
    outliers: np.ndarray = field(default_factory=_no_rows)  # worst first
    doubtful: np.ndarray = field(default_factory=_no_rows)  # apart, where no law can judge them
    predictions: Predictions | None = None  # of those two kinds
    far: list[Far] = field(default_factory=list)  # whatever their responses
    flattening: list[Far] = field(default_factory=list)  # those of them that disagree with the rest
    pull: InfluentialSets = field(
        default_factory=InfluentialSets
    )  # in the fit without all the above
    separating: Separating = field(default_factory=lambda: Separating(_no_rows(), _no_rows()))
    movers: list[Mover] = field(default_factory=list)  # worst first, by refits
    gross: list[Gross] = field(default_factory=list)  # that are not all set aside
    swing: InfluentialCluster | None = None
    comparison: Refit | None = None
    complete = False  # one step ranks the sets, so no search of them proves anything

    @property
    def aside(self) -> np.ndarray:
        """The rows that are set aside before influence is judged."""
        far = (found.rows for found in self.flattening)
        return np.unique(np.concatenate([self.outliers, self.doubtful, *far]))

    @cached_property
    def suspects(self) -> np.ndarray:
        return np.unique(np.concatenate([self.aside, self.pull.rows, self.separating.rows]))

    @property
    def moving(self) -> np.ndarray:
        return np.array([mover.row for mover in self.movers], np.int64)

    @property
    def leaned_on(self) -> np.ndarray:
        return self.pull.within_noise.rows if self.pull.within_noise else _no_rows()

    @property
    def verdicts(self) -> dict[str, np.ndarray]:
        """The rows that the findings are about, by kind, gravest first."""
        return {
            "outlier": self.outliers,
            "doubtful": self.doubtful,
            "separating": self.separating.rows,
            "influential": np.concatenate([self.pull.rows, *(far.rows for far in self.flattening)]),
            "leverage 1": self.lone,
            "far out": np.concatenate([_no_rows(), *(found.rows for found in self.gross)]),
            "no suspect": np.concatenate([self.leaned_on, self.moving, self.separating.together]),
        }

    @property
    def named(self) -> np.ndarray:
        rows = np.concatenate(list(self.verdicts.values()))
        return rows[np.sort(np.unique(rows, return_index=True)[1])]

    @property
    def cook_name(self) -> str:
        return "partial_cooks_d" if self.model.effects else "cooks_d"

    def chances(self, rows: np.ndarray) -> np.ndarray:
        """The p-values of some rows, allowing for all; NaN for those that are no outliers."""
        if (found := self.predictions) is None:
            return np.full(len(rows), np.nan)
        p = found.p[np.searchsorted(found.rows, rows).clip(max=len(found.rows) - 1)]
        return np.where(np.isin(rows, self.outliers), np.minimum(p * self.model.n, 1.0), np.nan)

    def worst_rows(self, top: int) -> dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]:
        """For each question and its measure, the leading rows and their values by one step."""
        pool, model = self.pool, self.model
        measures = {
            ("outlier", "deviance_residual"): pool.deviance_residuals / self.scale,
            ("leverage", "leverage"): pool.hat.diagonal(),
            ("coefficients", self.cook_name): pool.singles().pull
            / (named_rank(model) * self.scale**2),
        }
        best = {key: np.argsort(-np.abs(v), kind="stable")[:top] for key, v in measures.items()}
        return {key: (pool.rows[at], measures[key][at]) for key, at in best.items()}

    def mentioned(self, top: int) -> np.ndarray:
        """Every row whose label a report may show."""
        few = [rows for rows, _ in self.worst_rows(top).values()] if self.model.sigma else []
        few += [leader.rows for leader in self.pull.leaders.values()]
        kinds = *self.verdicts.values(), self.excluded, self.aside, *(f.rows for f in self.far)
        few += [found.rows[:LISTED] for found in self.gross]
        return np.unique(np.concatenate([*few, *(rows[:LISTED] for rows in kinds)]))


def _is_gapped(stage: Stage, run: Executor) -> bool:
    """Whether the rows set aside lie beyond a gap, and are not just the end of a long tail."""
    sizes = np.abs(stage.model.source.take(stage.aside, run).further[DEVIANCE_RESIDUAL])
    return bool(np.median(sizes) > _GAP * np.abs(stage.pool.deviance_residuals).max(initial=0.0))


def _judge_responses(survey: GlmSurvey, refitter: Refitter, first: Stage) -> Stage:
    """Name the outliers; or, where there is no law to trust, the rows that stand apart."""
    law, run, stage = survey.law, survey.run, first
    if law:
        stage = find_outliers(refitter, first, law, survey.alpha / survey.model.n, survey.far)
        dispersion = overdispersion(stage.model, law, sample_of(stage.model, run))
        trails = len(stage.aside) >= _MANY and not _is_gapped(stage, run)
        survey.trouble = Trouble(dispersion, trailing=len(stage.aside) * trails)
        if not survey.trouble.spoils_law:
            if len(stage.aside):
                survey.predictions = predict(stage.model, law, stage.aside, run)
                survey.outliers = stage.aside[np.argsort(survey.predictions.p, kind="stable")]
            return stage
    binary = law is not None and law.kind is Kind.BINARY
    stage = first if binary else set_apart(refitter, first)
    dispersion = overdispersion(stage.model, law, sample_of(stage.model, run))
    survey.trouble = survey.trouble._replace(dispersion=dispersion or survey.trouble.dispersion)
    if len(stage.aside):
        survey.doubtful, survey.predictions = (
            stage.aside,
            predict(stage.model, None, stage.aside, run),
        )
    return stage


def _scale(survey: GlmSurvey, model: Model) -> float:
    """Too small a dispersion would make every row look influential."""
    trusted = survey.law and not survey.trouble.dispersion
    return model.root_dispersion if trusted else model.sigma


def _judge_far_rows(survey: GlmSurvey, refitter: Refitter, stage: Stage) -> Stage:
    """Set aside the rows far out in a column, if they hold its coefficient away from the rest's."""
    for far in survey.far:
        rows = np.setdiff1d(far.rows, stage.aside)
        if not len(rows) or not (rest := refitter.without(stage.aside, rows).model):
            continue
        scale = _scale(survey, rest)
        moved = squared_coef_shift(stage.model, rest) > named_rank(rest) * scale**2
        if moved and disagrees(stage.model, rest, far.column, scale):
            survey.flattening.append(far._replace(rows=rows))
            stage = advance(refitter, stage, np.concatenate([stage.aside, rows]))
    return stage


def _movers(survey: GlmSurvey, refitter: Refitter) -> list[Mover]:
    """Rows that alone move a coefficient by over a standard error, of the fit's own kind."""
    model, pool, movers = survey.model, survey.pool, []
    errors = np.where(model.stderr > 0, model.stderr, np.nan)
    if model.variance.is_classical:
        errors = np.fmax(errors, model.unit_errors * survey.scale)
    guesses = np.nan_to_num(np.abs(pool.coefficient_moves(model)) / errors).max(axis=1)
    order = np.argsort(-guesses, kind="stable")[:MOST_MOVERS]
    for row in pool.rows[order[guesses[order] > 0.5], None]:
        if rest := refitter.without(row).model:
            moves = np.nan_to_num((model.coef - rest.coef) / errors)
            if abs(moves[j := np.abs(moves).argmax()]) > 1:
                movers.append(Mover(int(row[0]), int(j), float(moves[j])))
    return sorted(movers, key=lambda mover: -abs(mover.dfbetas))


def take_glm_survey(
    model: Model, alpha: float, top: int, exclude: np.ndarray, time_limit: float, run: Executor
) -> GlmSurvey:
    """Judge the model and the rows, and refit without the suspects."""
    model.require("The report", Need.COEFFICIENTS)
    pool, refitter = Pool.of(model, max(top, DEPTH), run), Refitter(model, run)
    law, lone = model.estimator.responses(model, run).law, lone_rows(model, run)
    survey = GlmSurvey(model, alpha, time_limit, run, np.unique(exclude), law, pool, lone)
    if not model.sigma or model.df_resid < 2:
        return survey
    survey.far = far_rows(model, run)
    stage = _judge_responses(survey, refitter, Stage(_no_rows(), model, pool))
    stage = _judge_far_rows(survey, refitter, stage)
    untold = [far for far in survey.far if not np.isin(far.rows[far.gapped], stage.aside).all()]
    survey.gross, survey.swing = gross_values(model, untold, run), leading_cluster(model, run)
    sample, survey.scale = sample_of(stage.model, run), _scale(survey, stage.model)
    survey.trouble = survey.trouble._replace(curve=missing_curve(stage.model, sample))
    trusted = None if survey.trouble.dispersion else law
    pull = judge_pull(refitter, stage, trusted, sample, survey.scale, survey.excluded, time_limit)
    tried = [] if len(stage.aside) else pull.tried
    survey.pull = pull
    survey.separating = find_separating(refitter, pool, survey.excluded, tried, not pull.stopped)
    # Beside an outlier sound rows move the fit too, so these are told only where there is none.
    survey.movers = [] if len(stage.aside) else _movers(survey, refitter)
    estimable = np.setdiff1d(survey.suspects, survey.separating.rows)
    for rows in (estimable, stage.aside, survey.leaned_on, survey.moving[:1]):
        if len(rows) and (refit := refitter.without(rows)).model:
            survey.comparison = refit
            break
    return survey
