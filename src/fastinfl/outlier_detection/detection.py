"""Finds outliers of unknown number, and measures each against the fit without them all."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..deletion.prediction import Prediction
from ..deletion.single.extremes import pinned_rows
from ..deletion.single.passes import gather, measure_some
from ..design.source import Block, pick
from ..estimators.dummy_models import plain_model
from ..executor import Executor
from ..model.model import Model
from ..model.selection import NO_ROWS, united
from .distances import Scatter, panel_sample, robust_scatter
from .many_levels import propose_by_refits
from .mean_shift import least_variances, name_in_rounds
from .passes import FactorSearch
from .trimming import SAMPLE_ROWS, draw_sample, search_bar

# A round names a whole set, so few are needed. Among many rows each takes passes, or refits.
_ROUNDS, _STREAMED_ROUNDS, _REFITTED_ROUNDS = 20, 5, 6


@dataclass(frozen=True)
class Detection:
    """The rows shown to be outliers, and the suspects: those, and the doubtful."""

    model: Model
    alpha: float
    p_value: float  # for the hypothesis that no row is an outlier, allowing for the search
    rows: np.ndarray
    suspects: np.ndarray
    clean: Model  # without the suspects
    scatter: Scatter
    t: np.ndarray  # of each suspect, against the fit without them all
    distances: np.ndarray  # of each suspect
    tied: np.ndarray  # suspects that only check each other, as two rows alone in a level do
    complete: bool = True  # false if absorbed levels were too many for the whole search

    @property
    def distance_cutoff(self) -> float:
        return self.scatter.cutoff


def _measure_in(
    predict: Prediction, scatter: Scatter, rows: np.ndarray, block: Block
) -> tuple[np.ndarray, ...]:
    seen = predict(own := pick(rows, block), rows[block.within(rows)])
    return seen.residual, scatter.squared_distances(own), np.isnan(seen.variance)


@np.errstate(divide="ignore", invalid="ignore")
def _measure(
    model: Model, clean: Model, suspects: np.ndarray, scatter: Scatter, run: Executor
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The t of each suspect against the fit without them all, its distance, and the tied ones."""
    if not len(suspects):
        return np.empty(0), np.empty(0), NO_ROWS
    task = partial(_measure_in, Prediction.of(model, clean), scatter, suspects)
    errors, squares, lost = gather(clean.source, task, run, "Judging suspects")
    if len(tied := suspects[lost]):  # nothing else predicts them, so the fit of all rows serves
        own = measure_some(model, ["studentized_internal"], tied, run)[0]
        errors[lost] = own["studentized_internal"] * model.sigma
        squares[lost] = scatter.squared_distances(model.source.take(tied, run))
    return errors / clean.sigma, np.sqrt(squares), tied


def _detect_in_panel(model: Model, plain: Model | None, alpha: float, run: Executor) -> Detection:
    """Search the regression with dummies if it is small. The suspects are judged by real refits."""
    p_value, shown, suspects, clean = math.nan, NO_ROWS, NO_ROWS, model
    if model.sigma and plain:
        found = detect(plain, alpha, run)
        p_value, shown, suspects = found.p_value, found.rows, found.suspects
        clean = model.without(suspects, run) if len(suspects) else model
    elif model.sigma:
        raw = model.spec.source.take(draw_sample(model, SAMPLE_ROWS, run)[0], run)
        propose, floors = partial(propose_by_refits, run), least_variances(raw.y, raw.w)
        p_value, shown, suspects, clean = name_in_rounds(
            model, propose, floors, _REFITTED_ROUNDS, alpha, run
        )
    if len(mates := np.setdiff1d(pinned_rows(clean, run), pinned_rows(model, run))):
        suspects = united(suspects, mates)
        clean = model.without(suspects, run)
    sample, raw = panel_sample(clean, run)
    scatter = robust_scatter(clean, sample, run, raw)
    t, distances, tied = _measure(model, clean, suspects, scatter, run)
    shown, complete = np.setdiff1d(shown, tied), plain is not None
    return Detection(
        model, alpha, p_value, shown, suspects, clean, scatter, t, distances, tied, complete
    )


def _detect_in_plain(model: Model, sampled: int, alpha: float, run: Executor) -> Detection:
    positions, sample = draw_sample(model, sampled, run)
    scatter = robust_scatter(model, sample, run)
    p_value, shown, suspects, clean = 1.0 if model.sigma else math.nan, NO_ROWS, NO_ROWS, model
    if model.sigma and model.df_resid > 1:
        floors, is_whole = least_variances(sample.y, sample.w), model.n <= SAMPLE_ROWS
        search = FactorSearch(
            model, positions if is_whole else None, sample, scatter, floors[1], run
        )
        rounds = _ROUNDS if is_whole else _STREAMED_ROUNDS
        p_value, shown, suspects, clean = name_in_rounds(model, search, floors, rounds, alpha, run)
    measured = _measure(model, clean, suspects, scatter, run)
    # A row that was named early may have stood off a fit that later ones were bending.
    fits_now = np.abs(measured[0]) < -special.stdtrit(clean.df_resid, 0.025)
    if fits_now.any() and not fits_now[np.isin(suspects, shown if len(shown) else suspects)].all():
        suspects = suspects[~fits_now]
        clean, shown = model.without(suspects, run), shown[np.isin(shown, suspects)]
        measured = _measure(model, clean, suspects, scatter, run)
    return Detection(model, alpha, p_value, shown, suspects, clean, scatter, *measured)


def detect(model: Model, alpha: float, run: Executor) -> Detection:
    """Search a model for outliers. On clean normal data it finds any with a chance under alpha."""
    if (plain := plain_model(model, run)) is not model:
        return _detect_in_panel(model, plain, alpha, run)
    sampled = max(SAMPLE_ROWS, 10 * model.rank)
    with search_bar(model, sampled, run):
        return _detect_in_plain(model, sampled, alpha, run)
