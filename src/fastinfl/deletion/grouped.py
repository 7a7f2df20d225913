"""Deletes each labelled group from a whole fit.

Where the rows stream by, a triangular factor of each group is held in place of its rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..design.columns import Categories
from ..design.grouping import GroupsMet, missing_label, sort_by_code, stream_labels
from ..design.memory import MemorySource
from ..design.source import Block, Grouping
from ..executor import Executor
from ..kernels.factor import fold_groups
from ..model.model import Model
from ..model.reduction import upper_factor
from ..model.selection import BadCell, Selection, Status
from ..model.solution import Solution
from .budget import CACHED_CELLS, HELD_CELLS, check_memory
from .deleter import Deleter, deleter_of
from .deleting import closed_forms, in_closed_form, with_refits
from .deletions import Deletions
from .groups import Groups, are_columns
from .panel import SMALL_GROUP
from .refits import leave_out
from .rows import Rows
from .single.measuring import Audit
from .single.passes import changed, measure_all, verify

_SPARE_ROWS = 2**17  # that may wait to be folded in, beyond as many as are folded already


class GroupFactors(NamedTuple):
    """For each group, at most one row for each column, with the cross products of all its rows."""

    codes: np.ndarray  # the group of each of these rows, ascending
    z: np.ndarray


def fold(codes: np.ndarray, z: np.ndarray, rows: np.ndarray) -> GroupFactors:
    """The factors of some rows of z, by the code of each row."""
    order, starts = sort_by_code(codes[rows], rows)
    heights = np.minimum(np.diff(starts), z.shape[1])
    out = np.zeros((heights.sum(), z.shape[1]))
    fold_groups(z, order, starts, np.cumsum(heights) - heights, out)
    return GroupFactors(np.repeat(codes[order[starts[:-1]]], heights), out)


class Folder:
    """Takes the factors of one block after another, and folds them together now and then."""

    def __init__(self) -> None:
        self._parts: list[GroupFactors] = []
        self._folded = 0

    def add(self, part: GroupFactors) -> None:
        self._parts.append(part)
        if sum(len(part.codes) for part in self._parts) > 2 * self._folded + _SPARE_ROWS:
            self._folded = len(self.whole().codes)

    def whole(self) -> GroupFactors:
        codes, z = (np.concatenate(arrays) for arrays in zip(*self._parts, strict=True))
        self._parts.clear()
        self._parts.append(fold(codes, z, np.arange(len(codes))))
        return self._parts[0]


class Grouped(NamedTuple):
    """One entry for each group that has rows in the fit, in closed form."""

    names: np.ndarray
    found: Deletions
    leverage: Callable[[], np.ndarray]
    partial_leverage: Callable[[], np.ndarray]
    groups: Groups | None = None  # unless the rows were streamed


def _partial_leverages(model: Model, q: np.ndarray, groups: Groups) -> np.ndarray:
    """Σ(Cxᵢ)ⱼ²/Cⱼⱼ over each group of the rows of q."""
    directions = model.coef_map[:, model.first_named :] / model.unit_errors[:, None]
    rows, owners, count = groups.rows, groups.owners, len(groups)
    if not groups.overlap:  # reading q in order is the quicker; a spare group takes unused rows
        rows, owners = np.arange(len(q)), np.full(len(q), count)
        owners[groups.rows] = groups.owners
    shares = np.zeros((len(directions), count + 1))
    step = max(count, CACHED_CELLS // model.solution.rank)
    for part in (slice(i, i + step) for i in range(0, len(rows), step)):
        with np.errstate(invalid="ignore", over="ignore"):
            squares = np.square(directions @ q[rows[part] if groups.overlap else part].T)
        for share, line in zip(shares, squares, strict=True):
            share += np.bincount(owners[part], line, count + 1)
    return np.where(np.isnan(model.coef), np.nan, shares[:, :-1].T)


class _BlockGroups(NamedTuple):
    levels: np.ndarray
    sizes: np.ndarray
    factors: GroupFactors
    unlabelled: np.ndarray  # positions


def _fold_block(
    solution: Solution, selection: Selection, inspect: bool, groups_of: Any, block: Block
) -> _BlockGroups:
    groups, status = groups_of(block), selection.apply(block, inspect)[1]
    used = np.ones(len(block), bool) if status is None else status == Status.OK
    rows = np.flatnonzero(used & ~groups.missing())
    sizes = np.bincount(groups.codes[rows], minlength=len(groups.levels))
    with np.errstate(invalid="ignore"):  # in rows that are not in use
        factors = fold(groups.codes, solution.columns(block), rows)
    unlabelled = block.start + np.flatnonzero(used & groups.missing())
    return _BlockGroups(groups.levels, sizes, factors, unlabelled)


def _factor_groups(
    model: Model, grouping: Grouping, run: Executor
) -> tuple[Categories, np.ndarray, GroupFactors]:
    """One pass. Groups are numbered as they are met; return their labels, sizes and factors."""
    inspect = Status.MISSING in model.unused
    work = partial(_fold_block, model.solution, model.selection, inspect, grouping.of_block)
    met, sizes, folder = GroupsMet(grouping), np.zeros(0, np.int64), Folder()
    for block in grouping.source.map(work, run, "Reading groups"):
        if len(block.unlabelled):
            raise missing_label(model.source, int(block.unlabelled[0]))
        own = met.number(block.levels)
        sizes = np.pad(sizes, (0, len(met) - len(sizes)))
        sizes[own] += block.sizes
        folder.add(GroupFactors(own[block.factors.codes], block.factors.z))
    return met.spelled(), sizes, folder.whole()


def _delete_streamed(model: Model, grouping: Grouping, run: Executor) -> Grouped:
    try:
        labels, counts, (codes, z) = _factor_groups(model, grouping, run)
    except BadCell:
        raise changed() from None
    solution = model.solution
    q, e = np.einsum("ij,kj->ik", z, solution.whiten), solution.residuals(z)
    verify(model, Audit(np.empty(0), np.einsum("ij,ij->", q, q), e @ e, np.empty(0)))
    e *= 1 / solution.root_rss if solution.root_rss else 0.0

    rows, starts = sort_by_code(labels.codes[codes], np.arange(len(codes)))
    present = labels.codes[codes[rows[starts[:-1]]]]
    sizes = np.bincount(labels.codes, counts)[present].astype(np.int64)
    factors = Groups(rows, starts)
    found, fragile = in_closed_form(model, sizes, *closed_forms(q, e, factors, run))

    todo = np.flatnonzero(fragile)
    subsets = list(factors.each(todo))
    others = z[rows[~np.repeat(fragile, np.diff(starts))]] if len(todo) else z[:0]
    solved = leave_out(solution, upper_factor(others), z, subsets)
    found = with_refits(model, found, todo, solved)
    shares = partial(_partial_leverages, model, q, factors)
    return Grouped(labels.levels[present], found, lambda: found.leverages.sum(axis=1), shares)


def delete_groups(deleter: Deleter, labels: Any, small: int = SMALL_GROUP) -> Grouped:
    """With absorbed effects, groups of up to ``small`` rows get canonical leverages."""
    model, run = deleter.model, deleter.run
    is_held = isinstance(model.source, MemorySource) and not isinstance(labels, Grouping)
    fits_well = model.n_rows * model.solution.rank <= 4 * HELD_CELLS
    can_stream = model.estimator.exact and not (model.effects or are_columns(model, labels))
    if can_stream and not (is_held and fits_well):
        return _delete_streamed(model, stream_labels(model.source, labels, model.n_rows), run)
    needed = 16 * model.n_rows * model.solution.rank
    check_memory("Deleting these groups", needed, "For one coefficient, use leave_out.")
    groups = places = Groups.labelled(model, labels, run)
    assert groups.names is not None
    if model.random_terms:
        rows = deleter.independent(groups, run)
        places = Groups(np.arange(len(groups.rows)), groups.starts)
    else:
        rows = Rows.of(model, run)
    found = deleter.approximate(groups, rows, small)

    def leverage() -> np.ndarray:
        if not model.effects:
            return found.leverages.sum(axis=1)
        return groups.sums(measure_all(model, ["leverage"], run)[0]["leverage"])

    shares = partial(_partial_leverages, model, rows.q, places)
    return Grouped(groups.names, found, leverage, shares, groups)


def delete_exactly(model: Model, labels: Any, run: Executor) -> tuple[np.ndarray, Deletions]:
    """The labels of the groups in use, and the exact deletion of each."""
    deleter = deleter_of(model, run)
    if model.estimator.exact:
        return delete_groups(deleter, labels, 0)[:2]
    groups = Groups.labelled(model, labels, run)
    assert groups.names is not None
    return groups.names, deleter.by_refits(groups)[0]
