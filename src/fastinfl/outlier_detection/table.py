"""The table of outliers of unknown number, with a kind for each row."""

import functools
from typing import Any

import numpy as np

from ..deletion.single.extremes import pinned_rows
from ..deletion.subfit import Subfit
from ..design.source import Block
from ..executor import Executor
from ..fitting.fit import Fit
from ..lazy import cached_property
from ..model.selection import Selection, Status, in_use, status_names
from ..table import Table
from ..text import p_value as p_text
from .detection import Detection
from .distances import Scatter

_KINDS = np.array(["regular", "outlier", "good leverage", "bad leverage", None], dtype=object)


def _measure(
    selection: Selection, inspect: bool, fit: Subfit, scatter: Scatter, block: Block
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    w, codes = selection.apply(block, inspect)
    errors, distances = fit.errors(block, w)[0], np.sqrt(scatter.squared_distances(block))
    if codes is None:
        return errors, distances, np.zeros(len(block), np.uint8)
    return np.where(codes, np.nan, errors), np.where(codes, np.nan, distances), codes


def _all_rows(found: Detection, run: Executor) -> dict[str, np.ndarray]:
    model, clean = found.model, found.clean
    inspect, fit = Status.MISSING in model.unused, Subfit.of_model(clean)
    task = functools.partial(_measure, model.selection, inspect, fit, found.scatter)
    parts = zip(*clean.source.map(task, run, "Measuring"), strict=True)
    errors, distances, codes = map(np.concatenate, parts)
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
        return (
            f"Outliers: {len(self.rows):,} of {self._found.model.n:,} rows at level "
            f"{self._found.alpha:g} (p {p_text(self.p_value)}), and {doubtful:,} doubtful"
        ) + (
            "" if self.complete else "; INCOMPLETE: too many levels, so only the most extreme rows"
        )


def outlier_table(found: Detection) -> OutlierTable:
    """The user's view of a detection."""
    return OutlierTable(found, Executor())


def detection_of(table: OutlierTable) -> Detection:
    """What a table of outliers rests on."""
    return table._found  # noqa: SLF001 (a function, so that it is no part of the public class)
