"""Rows with a gross value in one predictor. They flatten a fit until it seems to suit them."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.source import Block
from ..deletion.refits import refit
from ..executor import Executor
from ..model.model import Model
from ..model.selection import Selection
from ..robust.sample import draw_sample
from .faults import LEVEL

_SAMPLE = 2000
_FENCE = 5  # times the range of the middle 60% of a column, beyond that range
_MOST_COLUMNS = 3
_GAP = 5  # times as far from the middle 60% as the next row
_WIDER = 2  # times the standard error


class Far(NamedTuple):
    """The rows beyond the fences of one column."""

    rows: np.ndarray
    column: str
    furthest: float  # value
    values: np.ndarray
    gapped: np.ndarray  # which of them lie beyond a gap, and do not just end a long tail
    usual: tuple[float, float]  # the middle 60%


class Gross(NamedTuple):
    """Values beyond a gap that a coefficient rests on, and the fit without their rows."""

    rows: np.ndarray
    values: np.ndarray
    far: Far
    rest: Model


def _gapped(values: np.ndarray, sample: np.ndarray, low: float, high: float) -> np.ndarray:
    """Which values beyond the fences lie past the innermost gap."""
    own, seen = (np.maximum(low - v, v - high) / (high - low) for v in (values, sample))
    ladder = np.r_[seen[seen <= _FENCE].max(initial=1.0), np.sort(own)]
    gaps = np.flatnonzero(ladder[1:] > _GAP * ladder[:-1])
    return own > (ladder[gaps[0]] if len(gaps) else np.inf)


def _beyond(
    selection: Selection, low: np.ndarray, high: np.ndarray, block: Block
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    at, columns = np.divmod(np.flatnonzero((block.x < low) | (block.x > high)), len(low))
    if len(at) and (codes := selection.apply(block, inspect=True)[1]) is not None:
        at, columns = at[codes[at] == 0], columns[codes[at] == 0]
    return block.start + at, columns, block.x[at, columns]


def far_rows(model: Model, run: Executor) -> list[Far]:
    """For the few columns that reach furthest. No response decides which rows these are."""
    source = model.spec.source
    x = source.take(draw_sample(model, _SAMPLE, run)[0], run).x
    if not x.size:
        return []
    low, high = np.quantile(x, [0.2, 0.8], axis=0)
    # A column of mostly one value, such as a rare dummy, has no fences.
    usual = np.where(high > low, high - low, np.inf)
    task = partial(_beyond, model.selection, low - _FENCE * usual, high + _FENCE * usual)
    found = source.map(task, run, "Checking")
    rows, columns, values = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(-np.abs(values - low[columns]) / usual[columns], kind="stable")
    firsts = order[np.sort(np.unique(columns[order], return_index=True)[1])][:_MOST_COLUMNS]
    fars = []
    for j, furthest in zip(columns[firsts], values[firsts], strict=True):
        own, origin = columns == j, source.origin[j]
        gapped = _gapped(values[own], x[:, j], low[j], high[j])
        shown = furthest + origin, values[own] + origin
        middle = low[j] + origin, high[j] + origin
        fars.append(Far(rows[own], source.names[j], *shown, gapped, middle))
    return fars


def gross_values(model: Model, fars: list[Far], run: Executor) -> list[Gross]:
    """The values beyond a gap, where they set their column's coefficient or its precision.

    Such rows can fit well and be within noise, as codes of 999 do once they have flattened a slope.
    """
    found: list[Gross] = []
    for far in fars:
        rows = far.rows[far.gapped]
        told = any(np.isin(rows, other.rows).all() for other in found)
        if told or not len(rows) or not (rest := refit(model, rows, run).whole):
            continue
        j = model.names.index(far.column)
        moved = abs(rest.coef[j] - model.coef[j]) > model.stderr[j]
        if moved or rest.unit_errors[j] > _WIDER * model.unit_errors[j]:
            found.append(Gross(rows, far.values[far.gapped], far, rest))
    return found


def disagrees(model: Model, rest: Model, column: str, scale: float) -> bool:
    """Hausman's test: whether a column's coefficient moves more than the lost precision allows."""
    j = model.names.index(column)
    before, after = model.unit_errors[j], rest.unit_errors[j]
    # The information differs between the fits, so the difference alone might be next to nothing.
    error = scale * after * np.sqrt(max(1 - (before / after) ** 2, 0.5))
    return bool(abs(rest.coef[j] - model.coef[j]) > -special.ndtri(LEVEL / 2) * error)
