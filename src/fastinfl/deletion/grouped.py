"""Sorts the rows in use into groups, and deletes the groups of rows that are held in memory."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..design.columns import Categories
from ..design.grouping import GroupsMet, group_rows, own_grouping, read_labels, stream_labels
from ..design.memory import MemorySource
from ..design.source import Block, Grouping
from ..executor import Executor
from ..model.model import Model
from ..model.selection import Selection
from .deleting import delete_ragged
from .deletions import Deletions, Sets
from .panel import SMALL_GROUP, HeldRows, delete_sets
from .rows import Rows
from .single.passes import measure_all

_VALUES = 2**19  # of Q, in one step


class Grouped(NamedTuple):
    """One entry for each group that has rows in the fit."""

    names: np.ndarray
    found: Deletions
    leverage: Callable[[], np.ndarray]
    partial_leverage: Callable[[], np.ndarray]


def partial_leverages(
    model: Model, q: np.ndarray, rows: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Σ(Cxᵢ)ⱼ²/Cⱼⱼ over each group. ``q`` may lack a first column that moves no coefficient."""
    directions = (model.coef_map / model.unit_errors[:, None])[
        :, model.solution.rank - q.shape[1] :
    ]
    count = len(starts) - 1
    owners = np.full(len(q), count)  # rows that are not in use go to a spare group
    owners[rows] = np.repeat(np.arange(count), np.diff(starts))
    shares, step = np.zeros((len(directions), count + 1)), max(count, _VALUES // (q.shape[1] + 1))
    for i in range(0, len(q), step):
        with np.errstate(invalid="ignore", over="ignore"):
            squares = np.square(directions @ q[i : i + step].T)
        for share, line in zip(shares, squares, strict=True):
            share += np.bincount(owners[i : i + step], line, count + 1)
    return np.where(np.isnan(model.coef), np.nan, shares[:, :-1].T)


def labels_of_rows(model: Model, labels: Any, run: Executor) -> Categories:
    """The group of each input row, wherever the rows and the labels lie."""
    labels = own_grouping(model.source, labels) or labels
    if isinstance(model.source, MemorySource) and not isinstance(labels, Grouping):
        return read_labels(model.source, labels, model.n_rows)
    grouping = stream_labels(model.source, labels, model.n_rows)
    met, parts = GroupsMet(grouping), []
    for block in grouping.source.map(grouping.of_block, run, "Reading groups"):
        parts.append(
            np.r_[met.number(block.levels), -1][np.where(block.missing(), -1, block.codes)]
        )
    spelled = met.spelled()
    return Categories(np.r_[spelled.codes, -1][np.concatenate(parts)], spelled.levels)


def _in_use(selection: Selection, block: Block) -> np.ndarray:
    return block.positions()[selection.used(block, inspect=True)]


def rows_in_use(model: Model, run: Executor) -> np.ndarray:
    """Their ascending positions."""
    if not model.unused:
        return np.arange(model.n_rows)
    parts = model.spec.source.map(partial(_in_use, model.selection), run, "Reading")
    return np.concatenate(list(parts))


def group_sets(model: Model, labels: Any, run: Executor) -> tuple[np.ndarray, Sets]:
    """The names of the groups that have rows in use, and those rows."""
    groups = labels_of_rows(model, labels, run)
    rows, starts = group_rows(model.source, groups, rows_in_use(model, run))
    return groups.levels[groups.codes[rows[starts[:-1]]]], Sets(rows, starts)


def delete_held_groups(model: Model, labels: Any, run: Executor) -> Grouped:
    """For a fit from memory without absorbed effects."""
    (names, sets), coordinates = group_sets(model, labels, run), Rows.of(model, run)
    found = delete_ragged(coordinates, sets, run)
    shares = partial(partial_leverages, model, coordinates.q, *sets)
    return Grouped(names, found, lambda: found.leverages.sum(axis=1), shares)


def delete_absorbed_groups(model: Model, labels: Any, small: bool, run: Executor) -> Grouped:
    """For a fit with absorbed effects, from any source. ``small`` asks for canonical leverages."""
    (names, sets), held = group_sets(model, labels, run), HeldRows.of(model, run)

    def leverage() -> np.ndarray:
        return sets.totals(measure_all(model, ["leverage"], run)[0]["leverage"][sets.rows])

    found = delete_sets(held, sets, SMALL_GROUP * small, run)
    return Grouped(names, found, leverage, partial(partial_leverages, model, held.u[:, :-1], *sets))
