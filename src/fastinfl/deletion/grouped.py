"""Deletes groups whose rows are held in memory."""

from typing import Any, NamedTuple

import numpy as np

from ..data.builder import level_names
from ..data.columns import Categories, objects
from ..data.grouping import group_rows, read_labels, stream_labels
from ..data.memory import MemorySource
from ..executor import Executor
from ..model.model import Model
from ..model.selection import in_use
from .absorbed import SMALL_GROUP, delete_absorbed
from .coordinates import Coordinates
from .deleting import delete_ragged
from .deletions import Deletions
from .panel.held import HeldRows
from .single.passes import measure_all

_VALUES = 2**19  # of Q, in one step


class Grouped(NamedTuple):
    """One entry for each group that has rows in the fit."""

    names: np.ndarray
    found: Deletions
    leverage: np.ndarray
    partial_leverage: np.ndarray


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


def delete_held_groups(model: Model, labels: Any, run: Executor) -> Grouped:
    """For a fit from memory without absorbed effects."""
    labels = read_labels(model.source, labels, model.n_rows)
    coordinates = Coordinates.of(model, run)
    rows, starts = group_rows(model.source, labels, np.flatnonzero(in_use(coordinates.codes)))
    found = delete_ragged(coordinates, rows, starts, run)
    shares = partial_leverages(model, coordinates.q, rows, starts)
    names = labels.levels[labels.codes[rows[starts[:-1]]]]
    return Grouped(names, found, found.leverages.sum(axis=1), shares)


def labels_of_rows(model: Model, labels: Any, run: Executor) -> Categories:
    """The group of each input row, wherever the rows and the labels lie."""
    if isinstance(model.source, MemorySource):
        return read_labels(model.source, labels, model.n_rows)
    grouping = stream_labels(model.source, labels, model.n_rows)
    numbers: dict[Any, int] = {}
    parts = []
    for block in grouping.source.map(grouping.of_block, run, "Reading groups"):
        met = [numbers.setdefault(level, len(numbers)) for level in level_names(block.levels)]
        parts.append(np.array([*met, -1])[np.where(block.missing(), -1, block.codes)])
    spelled = grouping.spell(objects(list(numbers)))
    return Categories(np.r_[spelled.codes, -1][np.concatenate(parts)], spelled.levels)


def delete_absorbed_groups(model: Model, labels: Any, run: Executor) -> Grouped:
    """For a fit with absorbed effects, from any source."""
    labels = labels_of_rows(model, labels, run)
    measures, codes = measure_all(model, ["leverage"], run)  # which also checks the data
    rows, starts = group_rows(model.source, labels, np.flatnonzero(in_use(codes)))
    held = HeldRows.of(model, run)
    return Grouped(
        labels.levels[labels.codes[rows[starts[:-1]]]],
        delete_absorbed(held, rows, starts, SMALL_GROUP, run),
        np.add.reduceat(measures["leverage"][rows], starts[:-1]),
        partial_leverages(model, held.u[:, :-1], rows, starts),
    )
