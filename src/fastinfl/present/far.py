"""Rows with a gross value in one predictor. They flatten a GLM until it seems to fit them."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.source import Block
from ..executor import Executor
from ..model.model import Model
from ..model.selection import Selection
from ..robust.sample import draw_sample
from .trouble import LEVEL

_SAMPLE = 2000
_FENCE = 5  # times the range of the middle 60% of a column, beyond that range
_MOST_COLUMNS = 3


class Far(NamedTuple):
    """The rows beyond the fences of one column."""

    rows: np.ndarray
    column: str
    furthest: float  # value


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
    return [
        Far(rows[columns == j], source.names[j], value + source.origin[j])
        for j, value in zip(columns[firsts], values[firsts], strict=True)
    ]


def disagrees(model: Model, rest: Model, column: str, scale: float) -> bool:
    """Hausman's test: whether a column's coefficient moves more than the lost precision allows."""
    j = model.names.index(column)
    before, after = model.unit_errors[j], rest.unit_errors[j]
    # The information differs between the fits, so the difference alone might be next to nothing.
    error = scale * after * np.sqrt(max(1 - (before / after) ** 2, 0.5))
    return bool(abs(rest.coef[j] - model.coef[j]) > -special.ndtri(LEVEL / 2) * error)
