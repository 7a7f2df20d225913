"""Gathers what a report rests on, and decides which rows are suspect."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..deletion.coordinates import Coordinates
from ..errors import InputError
from ..executor import Executor
from ..kernels.jit import clock
from ..model.model import Model
from ..model.selection import Status, in_use
from ..rows.catalogue import PURPOSES
from ..rows.passes import corrections_of
from ..rows.screen import BONFERRONI, ScreenTable, screen_many
from ..subsets.scan import ScanTable, scan_pool

QUESTIONS = {purpose: measure for purpose, measure in PURPOSES.items() if purpose != "overall"}
# The level is shared between three searches, so that together they hold it.
LEVEL_SHARES = {1: 0.8, 2: 0.1, 3: 0.1}
_ADDS = 1.5  # a larger subset is news only if its Cook's distance is this many times greater
_MASKING_SHARE = 0.5  # of the RSS; outliers that hold more may hide others
_FIRST_TOP = 200
_SUBSETS = 20
_MOST_CELLS = 3 * 10**7  # of Q; beyond it subsets are sought among the candidates only
_CANDIDATES = 20_000


class Changes(NamedTuple):
    """What a deletion does to the conclusions, with an entry for each coefficient."""

    flipped: np.ndarray  # and significant before or after
    lost: np.ndarray  # significance, like the next
    gained: np.ndarray
    inestimable: np.ndarray
    moves: np.ndarray  # in standard errors

    @classmethod
    def between(cls, model: Model, without: Model, alpha: float) -> "Changes":
        before, after = model.p_values < alpha, without.p_values < alpha
        inestimable = np.isnan(without.coef) & ~np.isnan(model.coef)
        return cls(
            flipped=(model.coef * without.coef < 0) & (before | after),
            lost=before & ~after & ~inestimable,
            gained=after & ~before,
            inestimable=inestimable,
            moves=np.nan_to_num(np.abs(without.coef - model.coef) / model.stderr),
        )


@dataclass
class Survey:
    """The screens and scans of a fit. Subsets are named by their scan: (size, by)."""

    model: Model
    alpha: float
    time_limit: float
    screens: dict[str, ScreenTable]
    outliers: np.ndarray  # worst first, like the next
    influential: np.ndarray
    lone: np.ndarray  # the rows of leverage 1
    excluded: np.ndarray  # from the scans, by the caller
    scans: dict[tuple[int, str], ScanTable] = field(default_factory=dict)
    candidates: int | None = None  # how many rows the scans were confined to
    flagged: list[tuple[int, str]] = field(default_factory=list)
    compared: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    without: Model | None = None  # the fit without the rows compared

    @property
    def cook_cutoff(self) -> float:
        return self.screens["cooks_d"].cutoffs["cooks_d"]

    @property
    def suspects(self) -> np.ndarray:
        subsets = [self.scans[key]["rows"][0] for key in self.flagged]
        return np.unique(np.concatenate([self.outliers, self.influential, *subsets]))

    @property
    def failing(self) -> np.ndarray:
        """The rows that fail the outlier test, alone or in a pair or triple."""
        subsets = [self.scans[size, by]["rows"][0] for size, by in self.flagged if by == "f"]
        return np.unique(np.concatenate([self.outliers, *subsets]))

    @property
    def can_test(self) -> bool:
        """Whether a deletion leaves a degree of freedom for the outlier test."""
        return self.model.df_resid >= 2

    @property
    def doubts_model(self) -> bool:
        """Whether the outliers are so many that the model is the likelier fault."""
        return len(self.outliers) > max(20, self.model.n / 2000)

    @property
    def outlier_share(self) -> float:
        """The outliers' share of the RSS."""
        residuals = self.screens["studentized_external"]["normalized_residual"]
        return float(np.sum(residuals[: len(self.outliers)] ** 2))

    @property
    def may_mask(self) -> bool:
        """Whether the outliers inflate the error enough to hide others."""
        return self.outlier_share > _MASKING_SHARE

    @property
    def stopped_sizes(self) -> list[int]:
        """The sizes at which a scan reached its time limit."""
        return sorted({size for (size, _), found in self.scans.items() if not found.complete})

    @property
    def complete(self) -> bool:
        """Whether all pairs and triples were searched."""
        return not self.stopped_sizes and not self.candidates

    @property
    def changes(self) -> Changes | None:
        """What deleting the rows compared does; None if too few rows would be left."""
        return Changes.between(self.model, self.without, self.alpha) if self.without else None


def _screen(model: Model, alpha: float, top: int, run: Executor) -> dict[str, ScreenTable]:
    """Screen for each question, deep enough to name every outlier and influential row."""
    by = [*QUESTIONS.values(), "cooks_d"]
    names, level = [*by, "normalized_residual", BONFERRONI], alpha * LEVEL_SHARES[1]
    screens = screen_many(model, by, max(top, _FIRST_TOP), names, "standard", alpha, run, level)
    counts = screens["cooks_d"].counts
    most = max(counts[BONFERRONI], counts["cooks_d"])
    if most > _FIRST_TOP:
        deep = ["studentized_external", "cooks_d"]
        screens |= screen_many(model, deep, max(top, most), names, "standard", alpha, run, level)
    return screens


def _scan(survey: Survey, run: Executor) -> None:
    model, positions = survey.model, None
    if model.n * model.rank > _MOST_CELLS:
        keys = ["studentized_external", "leverage", "cooks_d"]
        best = screen_many(model, keys, _CANDIDATES, keys, "standard", survey.alpha, run)
        positions = np.unique(np.concatenate([table["row"] for table in best.values()]))
        survey.candidates = len(positions)
    coordinates = Coordinates.of(model, run, positions)
    pool = np.flatnonzero(in_use(coordinates.codes)) if positions is None else positions
    pool = pool[~np.isin(pool, np.concatenate([survey.excluded, survey.outliers, survey.lone]))]
    sizes = [size for size in (2, 3) if size < model.df_resid and size <= len(pool)]
    plan = [(size, by) for size in sizes for by in ("f", "cooks_d")]
    end = clock() + survey.time_limit
    for done, (size, by) in enumerate(plan):
        deadline = clock() + (end - clock()) / (len(plan) - done) if end < math.inf else end
        survey.scans[size, by] = scan_pool(coordinates, pool, size, by, _SUBSETS, run, deadline)


def _flag_subsets(survey: Survey) -> None:
    cooks = survey.screens["cooks_d"]
    named = np.isin(cooks["row"], np.setdiff1d(survey.influential, survey.outliers))
    told, failed = cooks["cooks_d"][named].max(initial=0.0), 1.0
    for (size, by), found in survey.scans.items():
        if not len(found):
            continue
        if by == "f" and found["p_bonferroni"][0] < min(failed, survey.alpha * LEVEL_SHARES[size]):
            failed = found["p_bonferroni"][0]
            survey.flagged.append((size, by))
        if by == "cooks_d" and found[by][0] > max(survey.cook_cutoff, _ADDS * told):
            told = found[by][0]
            survey.flagged.append((size, by))


def take_survey(
    model: Model, alpha: float, top: int, exclude: np.ndarray, time_limit: float, run: Executor
) -> Survey:
    """Screen, scan, and refit without the suspects, or else without the most influential row."""
    screens = _screen(model, alpha, top, run)
    tests, cooks = screens["studentized_external"], screens["cooks_d"]
    corrections = corrections_of(model, run)
    survey = Survey(
        model,
        alpha,
        time_limit,
        screens,
        outliers=tests["row"][tests[BONFERRONI] < alpha * LEVEL_SHARES[1]],
        influential=cooks["row"][cooks["cooks_d"] > cooks.cutoffs["cooks_d"]],
        lone=corrections.rows[corrections.codes == Status.LEVERAGE_ONE],
        excluded=np.unique(exclude),
    )
    if not model.sigma:
        return survey
    _scan(survey, run)
    _flag_subsets(survey)
    survey.compared = survey.suspects
    if not len(survey.compared):
        survey.compared = cooks["row"][np.isfinite(cooks["cooks_d"])][:1]
    try:
        survey.without = model.without(survey.compared, run)
    except InputError:  # too few rows would be left, which the report says
        survey.without = None
    return survey
