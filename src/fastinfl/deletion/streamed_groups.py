"""Deletes groups of streamed rows, holding a factor of each group in place of its rows."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..data.builder import level_names
from ..data.columns import Categories, objects
from ..data.grouping import missing_label, sort_by_code
from ..data.source import Block, Grouping
from ..executor import Executor
from ..kernels.factor import fold_groups
from ..model.deletion import leave_out
from ..model.model import Model
from ..model.reduction import upper_factor
from ..model.selection import BadCell, Selection, Status
from ..model.solution import Solution
from ..rows.measuring import Audit
from ..rows.passes import changed, verify
from .deleting import Deletions, closed_forms, in_closed_form, with_refits

_SPARE_ROWS = 2**17  # that may wait to be folded in, beyond as many as are folded already


class GroupFactors(NamedTuple):
    """For each group, at most one row for each column, with the cross products of all its rows."""

    codes: np.ndarray  # the group of each of these rows, ascending
    z: np.ndarray


class _BlockGroups(NamedTuple):
    levels: np.ndarray
    sizes: np.ndarray
    factors: GroupFactors
    unlabelled: np.ndarray  # positions


def _fold(codes: np.ndarray, z: np.ndarray, rows: np.ndarray) -> GroupFactors:
    order, starts = sort_by_code(codes[rows], rows)
    heights = np.minimum(np.diff(starts), z.shape[1])
    out = np.zeros((heights.sum(), z.shape[1]))
    fold_groups(z, order, starts, np.cumsum(heights) - heights, out)
    return GroupFactors(np.repeat(codes[order[starts[:-1]]], heights), out)


def _fold_together(parts: list[GroupFactors]) -> GroupFactors:
    codes, z = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    parts.clear()
    return _fold(codes, z, np.arange(len(codes)))


def _fold_block(
    solution: Solution, selection: Selection, inspect: bool, groups_of: Any, block: Block
) -> _BlockGroups:
    groups, status = groups_of(block), selection.apply(block, inspect)[1]
    used = np.ones(len(block), bool) if status is None else status == Status.OK
    rows = np.flatnonzero(used & ~groups.missing())
    sizes = np.bincount(groups.codes[rows], minlength=len(groups.levels))
    with np.errstate(invalid="ignore"):  # in rows that are not in use
        factors = _fold(groups.codes, solution.columns(block), rows)
    unlabelled = block.start + np.flatnonzero(used & groups.missing())
    return _BlockGroups(groups.levels, sizes, factors, unlabelled)


def _factor_groups(
    model: Model, grouping: Grouping, run: Executor
) -> tuple[Categories, np.ndarray, GroupFactors]:
    """One pass. Groups are numbered as they are met; return their labels, sizes and factors."""
    inspect = Status.MISSING in model.unused
    fold = partial(_fold_block, model.solution, model.selection, inspect, grouping.of_block)
    numbers: dict[Any, int] = {}
    sizes, parts, folded = np.zeros(0, np.int64), [], 0
    for block in grouping.source.map(fold, run, "Reading groups"):
        if len(block.unlabelled):
            raise missing_label(model.source, int(block.unlabelled[0]))
        met = [numbers.setdefault(level, len(numbers)) for level in level_names(block.levels)]
        own = np.array(met, np.int64)
        sizes = np.pad(sizes, (0, len(numbers) - len(sizes)))
        sizes[own] += block.sizes
        parts.append(GroupFactors(own[block.factors.codes], block.factors.z))
        if sum(len(part.codes) for part in parts) > 2 * folded + _SPARE_ROWS:
            parts = [_fold_together(parts)]
            folded = len(parts[0].codes)
    return grouping.spell(objects(list(numbers))), sizes, _fold_together(parts)


def delete_streamed_groups(
    model: Model, grouping: Grouping, run: Executor
) -> tuple[np.ndarray, Deletions]:
    """The labels of the groups that have rows in the fit, and what deleting each does."""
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
    found, fragile = in_closed_form(model, sizes, *closed_forms(q, e, rows, starts, run))

    todo = np.flatnonzero(fragile)
    subsets = [rows[starts[i] : starts[i + 1]] for i in todo]
    others = z[rows[~np.repeat(fragile, np.diff(starts))]] if len(todo) else z[:0]
    solved = leave_out(solution, upper_factor(others), z, subsets)
    return labels.levels[present], with_refits(model, found, todo, solved)
