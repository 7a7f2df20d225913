"""Deletes groups of streamed rows, holding a factor of each group in place of its rows."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..design.columns import Categories
from ..design.grouping import GroupsMet, missing_label, sort_by_code
from ..design.source import Block, Grouping
from ..executor import Executor
from ..model.model import Model
from ..model.reduction import upper_factor
from ..model.selection import BadCell, Selection, Status
from ..model.solution import Solution
from .deleting import closed_forms, in_closed_form, with_refits
from .group_factors import Folder, GroupFactors, fold
from .grouped import Grouped, partial_leverages
from .single.measuring import Audit
from .single.passes import changed, verify
from .without import leave_out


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


def delete_streamed_groups(model: Model, grouping: Grouping, run: Executor) -> Grouped:
    """Delete each group that has rows in the fit."""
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
    found = with_refits(model, found, todo, solved)
    shares = partial(partial_leverages, model, q, rows, starts)
    return Grouped(labels.levels[present], found, lambda: found.leverages.sum(axis=1), shares)
