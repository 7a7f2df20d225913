"""Outliers of unknown number, by a test of normal errors."""

import functools
from typing import Any

import numpy as np

from ..deletion.prediction import Prediction
from ..deletion.single.extremes import pinned_rows
from ..deletion.single.passes import gather, warn_if_exact
from ..design.source import Block
from ..errors import check_level, warn
from ..executor import Executor
from ..fitting.fit import Fit, model_of
from ..lazy import cached_property
from ..model.model import Model, Need
from ..model.selection import NO_ROWS, Selection, Status, in_use, status_names
from ..table import Table
from ..text import p_value as p_text
from .detection import Detection, detect
from .distances import Scatter
from .faults import Fault
from .fits import Fits
from .outlying import judge_responses

_KINDS = np.array(["regular", "outlier", "good leverage", "bad leverage", None], dtype=object)
_FAULTS = {
    Fault.CURVE: "a missing curve",
    Fault.SPLIT: "two kinds of rows",
    Fault.SPREAD: "unequal variance",
    Fault.SKEW: "skewed errors",
    Fault.TAILS: "heavy tails",
}


def _measure(
    selection: Selection, inspect: bool, fit: Prediction, scatter: Scatter, block: Block
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    w, codes = selection.apply(block, inspect)
    errors, distances = fit.errors(block, w)[0], np.sqrt(scatter.squared_distances(block))
    if codes is None:
        return errors, distances, np.zeros(len(block), np.uint8)
    return np.where(codes, np.nan, errors), np.where(codes, np.nan, distances), codes


def _all_rows(found: Detection, run: Executor) -> dict[str, np.ndarray]:
    model, clean = found.model, found.clean
    inspect, fit = Status.MISSING in model.unused, Prediction.of(clean, clean)
    task = functools.partial(_measure, model.selection, inspect, fit, found.scatter)
    errors, distances, codes = gather(clean.source, task, run, "Measuring")
    tied = np.searchsorted(found.suspects, found.tied)
    distances[found.tied] = found.distances[tied]
    codes[pinned_rows(model, run)] = Status.LEVERAGE_ONE
    kinds = (distances > found.distance_cutoff) * np.uint8(2)
    kinds[found.rows] += 1
    kinds[found.suspects] += kinds[found.suspects] == 2  # a doubtful row is no good leverage point
    kinds[~in_use(codes)] = len(_KINDS) - 1
    if clean.sigma:
        errors /= clean.sigma
        errors[found.tied] = found.t[tied]
    else:  # what is left of the other rows is rounding
        errors *= 0.0 if model.sigma else np.nan
        errors[found.suspects] = found.t
        codes[(codes == Status.OK) & (not model.sigma)] = Status.EXACT_FIT
    return {"robust_residual": errors, "robust_distance": distances, "kind": kinds, "status": codes}


class OutlierTable(Table):
    """The result of `outliers`. Its columns are worked out on first use, in one pass.

    Attributes
    ----------
    rows : numpy.ndarray
        The ascending positions of the rows that are shown to be outliers.
    suspects : numpy.ndarray
        Those, and the rows that miss the level narrowly.
    p_value : float
        For the hypothesis that no row is an outlier, allowing for the search.
    fit : Fit
        The same model without ``rows``.
    complete : bool
        False if absorbed levels were too many for the whole search. The level still holds.
    """

    def __init__(self, found: Detection, run: Executor) -> None:
        measured = functools.cache(functools.partial(_all_rows, found, run))
        columns: dict[str, Any] = {
            "robust_residual": lambda: measured()["robust_residual"],
            "robust_distance": lambda: measured()["robust_distance"],
            "kind": lambda: _KINDS[measured()["kind"]],
            "status": lambda: status_names(measured()["status"]),
        }
        model = found.model
        super().__init__(columns, model.n_rows, title="Outliers", labels=model.source.labels)
        self._found, self._run = found, run
        self.rows, self.suspects = found.rows.copy(), found.suspects.copy()
        self.p_value, self.complete = found.p_value, found.complete

    @cached_property
    def fit(self) -> Fit:
        found = self._found
        if len(found.rows) == len(found.suspects):
            return Fit(found.clean)
        return Fit(found.model.without(found.rows, self._run))

    def _previewed(self) -> np.ndarray:
        found = self._found
        return found.suspects[np.lexsort((-np.abs(found.t), ~np.isin(found.suspects, found.rows)))]

    def _summary(self) -> str:
        doubtful = len(self.suspects) - len(self.rows)
        cut = (
            "" if self.complete else "; INCOMPLETE: too many levels, so only the most extreme rows"
        )
        return (
            f"Outliers: {len(self.rows):,} of {self._found.model.n:,} rows at level "
            f"{self._found.alpha:g} (p {p_text(self.p_value)}), and {doubtful:,} doubtful{cut}"
        )


def outlier_table(found: Detection) -> OutlierTable:
    """The user's view of a detection."""
    return OutlierTable(found, Executor())


def detection_of(table: OutlierTable) -> Detection:
    """What a table of outliers rests on."""
    return table._found  # noqa: SLF001 (a function, so that it is no part of the public class)


def checked_detection(model: Model, alpha: float, run: Executor) -> Detection:
    """Search for outliers, and warn if those that fail do so through a fault of the model."""
    model.require("The search for outliers", Need.LEAST_SQUARES)
    warn_if_exact(model)
    found = detect(model, check_level("alpha", alpha), run)
    if len(found.rows):
        judged = judge_responses(Fits(model, run), found, NO_ROWS, alpha)
        if judged.refuted and len(judged.outliers) + len(judged.doubtful) < len(found.rows):
            signs = " and ".join(_FAULTS[fault.kind] for fault in judged.faults) or "a long tail"
            warn(
                f"This test assumes normal errors, and the model shows {signs}, so sound rows may "
                f"fail it. By the data's own tail, which report uses, {len(judged.outliers):,} "
                f"rows are outliers, where this test names {len(found.rows):,}."
            )
    return found


def outliers(
    fit: Fit, alpha: float = 0.05, *, workers: int | None = None, progress: bool | None = None
) -> OutlierTable:
    """Find the rows that do not follow the model, however many of them hide each other.

    The level is proved: with independent normal errors and no outliers, the chance that ``rows``
    is not empty is at most ``alpha``. The search for sets to test is seeded, and it can miss.
    A missing curve, unequal variance and skewed errors fail these tests too. It then warns,
    and `report` judges the rows by the data's own tail.

    Parameters
    ----------
    fit : Fit
    alpha : float
    workers, progress
        As in `fit`.

    Returns
    -------
    Table
        One entry for each input row. ``robust_residual`` is in standard deviations of the fit
        without the suspects, and ``robust_distance`` is that of the numeric predictors from
        their bulk. ``kind`` is ``"regular"`` or ``"outlier"``, or far out in the predictors
        ``"good leverage"`` or ``"bad leverage"``. The attributes are ``rows``, ``suspects``,
        ``p_value``, ``fit`` and ``complete``.

    Examples
    --------
    >>> import fastinfl as fi
    >>> x = [*range(12), 40, 41, 42]
    >>> y = [0.2, 0.9, 2.1, 3.2, 3.8, 5.1, 5.9, 7.2, 8.0, 8.8, 10.1, 11.2, 5, 4, 6]
    >>> found = fi.outliers(fi.fit(x, y))
    >>> found.rows, found["kind"][-1], found.fit.coef[1:].round(2)
    (array([12, 13, 14]), 'bad leverage', array([1.]))
    """
    run = Executor(workers, progress)
    return OutlierTable(checked_detection(model_of(fit), alpha, run), run)
