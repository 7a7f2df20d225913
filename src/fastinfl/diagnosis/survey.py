"""Gathers what a report rests on, and decides which rows are suspect."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..deletion.single.extremes import pinned_rows
from ..deletion.single.measuring import NAMED_ONLY
from ..deletion.single.passes import measure_some
from ..distributions.quantiles import t_upper
from ..errors import InputError
from ..executor import Executor
from ..model.model import Model, Need
from ..present.naming import LISTED
from ..present.panel_pull import PARTIAL, judge_panel_pull, partial_cutoff, scan_panel_subsets
from ..robust.detection import Detection, detect
from ..rows.catalogue import CATALOGUE, PURPOSES
from ..rows.screen import BONFERRONI, ScreenTable, screen_many
from .clusters import InfluentialCluster, leading_cluster
from .far import Gross, far_rows, gross_values
from .faults import Trouble, judge_model
from .influential import InfluentialSets, Scans, judge_pull, lone_rows, scan_subsets
from .noise import SIZES

QUESTIONS = {purpose: measure for purpose, measure in PURPOSES.items() if purpose != "overall"}
# With absorbed effects, the other measures mostly tell what a row does to its own level.
_PANEL_QUESTIONS = {
    "outlier": "studentized_external",
    "leverage": "leverage",
    "coefficients": PARTIAL,
    "one_coefficient": "dfbetas",
}
MOST_MOVERS = 5
_DEPTH = 200  # of the screens


def _no_rows() -> np.ndarray:
    return np.empty(0, np.int64)


def questions_of(model: Model) -> dict[str, str]:
    """The measure that answers each question about single rows."""
    return _PANEL_QUESTIONS if model.effects else QUESTIONS


class Changes(NamedTuple):
    """What a deletion does to the conclusions, with an entry for each coefficient."""

    flipped: np.ndarray  # and significant before or after
    lost: np.ndarray  # significance, like the next
    gained: np.ndarray
    inestimable: np.ndarray
    untestable: np.ndarray  # for lack of a standard error
    moves: np.ndarray  # in standard errors

    @classmethod
    def between(cls, model: Model, without: Model, alpha: float) -> "Changes":
        before, after = model.p_values < alpha, without.p_values < alpha
        inestimable = np.isnan(without.coef) & ~np.isnan(model.coef)
        return cls(
            flipped=(np.sign(model.coef) * np.sign(without.coef) < 0) & (before | after),
            lost=before & (without.p_values >= alpha),
            gained=after & (model.p_values >= alpha),
            inestimable=inestimable,
            untestable=before & np.isnan(without.stderr) & ~inestimable,
            moves=np.nan_to_num(np.abs(without.coef - model.coef) / model.stderr),
        )


class Mover(NamedTuple):
    """A row that alone moves a coefficient of the user's fit by over a standard error."""

    row: int
    coefficient: int
    dfbetas: float  # or with robust or clustered errors, the move in those


@dataclass
class Survey:
    """The evidence on a fit. ``screens`` and ``movers`` are of all its rows; ``pull`` is not."""

    model: Model
    alpha: float
    time_limit: float
    run: Executor
    screens: dict[str, ScreenTable]
    lone: np.ndarray  # the rows of leverage 1
    excluded: np.ndarray  # from the scans, by the caller
    detection: Detection | None = None  # None if the fit is exact, or has too few rows
    trouble: Trouble = field(default_factory=lambda: Trouble(np.empty(0, bool)))
    outliers: np.ndarray = field(default_factory=_no_rows)  # worst first, like the next
    doubtful: np.ndarray = field(default_factory=_no_rows)
    pull: InfluentialSets = field(default_factory=InfluentialSets)  # in the fit without those two
    partners: InfluentialSets = field(
        default_factory=InfluentialSets
    )  # in the fit of all rows, with those two
    movers: list[Mover] = field(default_factory=list)  # worst first
    bystanders: int = 0  # rows that are movers only because the suspects bend the fit
    gross: list[Gross] = field(default_factory=list)
    swing: InfluentialCluster | None = None
    compared: np.ndarray = field(default_factory=_no_rows)
    without: Model | None = None  # the fit without the rows compared

    @property
    def aside(self) -> np.ndarray:
        """The rows that stand off the fit, which are set aside before influence is judged."""
        return np.concatenate([self.outliers, self.doubtful])

    @property
    def influential(self) -> np.ndarray:
        return np.union1d(self.pull.rows, self.partners.rows)

    @cached_property
    def suspects(self) -> np.ndarray:
        return np.unique(np.concatenate([self.outliers, self.doubtful, self.influential]))

    @property
    def moving(self) -> np.ndarray:
        """The movers that the findings name."""
        return np.array([mover.row for mover in self.movers[:MOST_MOVERS]], np.int64)

    @property
    def far_out(self) -> np.ndarray:
        return np.concatenate([_no_rows(), *(found.rows for found in self.gross)])

    @property
    def named(self) -> np.ndarray:
        """Every row that a finding is about, with those that it spells out first."""
        rows = np.concatenate(
            [self.moving, self.influential, self.outliers, self.doubtful, self.lone, self.far_out]
        )
        return rows[np.sort(np.unique(rows, return_index=True)[1])]

    @property
    def passed_over(self) -> int:
        """How many rows the tests would name, if the model could be trusted."""
        return int((~self.trouble.kept).sum())

    @property
    def steady(self) -> bool:
        """Whether no single row moves the coefficients of the user's own fit far."""
        if self.model.effects:
            far = int((self.screens[PARTIAL][PARTIAL] > partial_cutoff(self.model)).sum())
        else:
            far = self.screens["cooks_d"].counts["cooks_d"]
        return not (self.movers or self.bystanders or len(self.lone) or far)

    @property
    def stopped_sizes(self) -> list[int]:
        """The sizes at which a scan reached its time limit."""
        return sorted({*self.pull.scans.stopped_sizes, *self.partners.scans.stopped_sizes})

    @property
    def complete(self) -> bool:
        """Whether all pairs and triples were searched."""
        scans, all_rows = self.pull.scans, not self.detection or self.detection.complete
        return all_rows and not (self.stopped_sizes or scans.candidates or scans.skipped)

    @property
    def changes(self) -> Changes | None:
        """What deleting the rows compared does; None if too few rows would be left."""
        return Changes.between(self.model, self.without, self.alpha) if self.without else None

    def mentioned(self, top: int) -> np.ndarray:
        """Every row whose label a report may show."""
        few = [table["row"][: top + len(self.lone)] for table in self.screens.values()]
        few += [leader.rows for leader in self.pull.leaders.values()]
        kinds = self.outliers, self.doubtful, self.lone, self.excluded, self.moving
        few += [rows[:LISTED] for rows in (*kinds, *(found.rows for found in self.gross))]
        if self.detection:  # these are named apart from the other doubtful rows
            tied = np.isin(self.doubtful, self.detection.tied)
            few += [self.doubtful[tied][:LISTED], self.doubtful[~tied][:LISTED]]
        return np.unique(np.concatenate([*few, self.influential]))

    def leading_subsets(self) -> Scans:
        """Scan the user's own fit by f and Cook's distance, less the rows that fail alone."""
        if not self.model.sigma:
            return Scans({})
        tests = self.screens["studentized_external"]
        if (failing := tests.counts[BONFERRONI]) > len(tests):
            by = ["studentized_external"]
            tests = screen_many(self.model, by, failing, by, "standard", self.alpha, self.run)[
                by[0]
            ]
        barred = np.concatenate([self.excluded, tests["row"][:failing]])
        if self.model.effects:
            return scan_panel_subsets(self.model, barred, self.time_limit, self.run)
        return scan_subsets(self.model, ["f", "cooks_d"], barred, self.time_limit, self.run)


def _per_stderr(model: Model) -> np.ndarray:
    """Each classical standard error over the fit's own kind; 1 where that is undefined."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = model.sigma * model.unit_errors / model.stderr
    return np.where(np.isfinite(ratios), ratios, 1.0)


def _largest(model: Model, dfbetas: np.ndarray) -> np.ndarray:
    """Each row's largest move in a refit, whose errors are taken to be as inflated as the fit's."""
    return np.fmax.reduce(np.abs(dfbetas) * _per_stderr(model), axis=1)


def _movers(model: Model, table: ScreenTable) -> list[Mover]:
    """Over a standard error. A classical one may have the fit's sigma, or that without the row."""
    moves, widening = table["dfbetas"], np.fmax(table["deleted_sigma"] / model.sigma, 1.0)
    if not model.variance.is_classical:
        with np.errstate(invalid="ignore"):
            moves = moves * (table["deleted_sigma"] / model.sigma)[:, None] * _per_stderr(model)
        widening = np.ones(len(moves))
    sizes = np.nan_to_num(np.abs(moves))
    most, order = sizes.argmax(axis=1), np.argsort(-sizes.max(axis=1), kind="stable")
    return [
        Mover(int(table["row"][i]), int(most[i]), float(moves[i, most[i]]))
        for i in order[(sizes.max(axis=1) > 1 / widening)[order]]
    ]


def _without(model: Model, rows: np.ndarray, run: Executor) -> Model | None:
    try:
        return model.without(rows, run) if len(rows) else model
    except InputError:  # too few rows would be left, which the report says
        return None


def _pull(survey: Survey, model: Model, time_limit: float) -> InfluentialSets:
    if model.effects:
        return judge_panel_pull(model, survey.excluded, time_limit, survey.run)
    screened = survey.screens["cooks_d"] if model is survey.model else None
    return judge_pull(model, survey.excluded, time_limit, survey.run, screened)


def _partners(survey: Survey, clean: Model) -> InfluentialSets:
    """Influential subsets that setting rows aside would break up.

    Beside a gross outlier any row makes an influential pair, so each further member must itself
    stand off the fit without the outliers, and move it by over a standard error.
    """
    own = _pull(survey, survey.model, survey.time_limit / 2)
    measure, least = "studentized_external", t_upper(0.025, clean.df_resid - 1)
    for size, rows in list(own.named.items()):
        others = np.setdiff1d(rows, survey.aside)
        if size > 1 and 0 < len(others) < size:
            alone = measure_some(clean, [measure, "dfbetas"], others, survey.run)[0]
            if (
                (np.abs(alone[measure]) > least) & (_largest(survey.model, alone["dfbetas"]) > 1)
            ).all():
                continue
        del own.named[size]
    return own


def _judge_rows(survey: Survey) -> Model | None:
    """Name the outliers, the doubtful and the influential; return the fit without the first two."""
    model, run = survey.model, survey.run
    found = survey.detection = detect(model, survey.alpha, run)
    survey.trouble = judge_model(found, run)
    kept = survey.trouble.kept
    rows = found.suspects[kept][np.argsort(-np.abs(found.t[kept]), kind="stable")]
    shown = np.isin(rows, found.rows)
    survey.outliers, survey.doubtful = rows[shown], rows[~shown]
    clean = found.clean if kept.all() else _without(model, rows, run)
    if clean:
        twice = 0 < len(rows) < max(SIZES) and clean.df_resid > 1
        survey.pull = _pull(survey, clean, survey.time_limit / (1 + twice))
        if twice:
            survey.partners = _partners(survey, clean)
    return clean


def _drop_bystanders(survey: Survey, clean: Model) -> None:
    """Keep the movers that are suspects, or that move the fit without the outliers too."""
    rows = np.array([mover.row for mover in survey.movers], np.int64)
    kept = np.isin(rows, survey.suspects)
    if kept.all() or clean.n == survey.model.n:
        return
    order = np.flatnonzero(~kept)[np.argsort(rows[~kept])]
    dfbetas = measure_some(clean, ["dfbetas"], rows[order], survey.run)[0]["dfbetas"]
    # Undefined values, as at leverage 1, clear no row.
    kept[order] = ~(_largest(survey.model, dfbetas) < 1)
    survey.movers = list(compress(survey.movers, kept))
    survey.bystanders = int((~kept).sum())


def _screens(model: Model, top: int, alpha: float, run: Executor) -> dict[str, ScreenTable]:
    """The rows that absorbed effects alone fit are neither listed nor counted."""
    by, pinned = [*questions_of(model).values(), "cooks_d"], pinned_rows(model, run)
    names = [*by, "deleted_sigma", BONFERRONI]
    screens = screen_many(model, by, top, names, "standard", alpha, run, exclude=pinned)
    for table in screens.values():
        table.counts = dict(table.counts)
        for name in table.cutoffs:
            measure = CATALOGUE[name]
            if name == "leverage" or (measure.deletion and name not in NAMED_ONLY):
                table.counts[name] -= len(pinned)
    return screens


def take_survey(
    model: Model, alpha: float, top: int, exclude: np.ndarray, time_limit: float, run: Executor
) -> Survey:
    """Judge the model and the rows, and refit without the suspects, or else the worst mover."""
    model.require("The report", Need.COEFFICIENTS)
    screens = _screens(model, max(top, _DEPTH), alpha, run)
    lone = lone_rows(model, run)
    survey = Survey(model, alpha, time_limit, run, screens, lone, np.unique(exclude))
    if not model.sigma or model.df_resid < 2:
        return survey
    survey.movers = _movers(model, screens["dfbetas"])
    survey.gross = gross_values(model, far_rows(model, run), run)
    survey.swing = leading_cluster(model, run)
    if clean := _judge_rows(survey):
        _drop_bystanders(survey, clean)
    survey.compared = survey.suspects if len(survey.suspects) else survey.moving[:1]
    if len(survey.compared) > len(survey.aside):
        survey.without = _without(model, survey.compared, run)
    elif len(survey.compared):
        survey.without = clean
    return survey
