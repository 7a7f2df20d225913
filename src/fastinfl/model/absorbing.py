"""Absorbs effects: least squares on columns that are freed of them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..design.source import Block, Source
from ..executor import Executor
from ..kernels.levels import add_level_sums, in_registers, stays_within
from .effects import Demeaning, Effects, LevelCounts, Numbering
from .fixed_effects import FixedEffects
from .model import Model, Specification, no_usable_row
from .reduction import Reduction, explain_cell, reduce_source, rough_centre, without_offset
from .remote_effects import CellEffects, total_remotely
from .selection import BadCell, Selection
from .solution import EPS, Design, Regressions, Solution, regress, storage_noise

# Where less than this share of a column's norm is left, the effects get a second round.
_SMALL = 1e-5
DEMEANING_NOISE = 256 * EPS  # of a column's norm: the rounding of its sums and their solution


class LevelTotals(NamedTuple):
    """The columns of x and y, less their centre."""

    census: LevelCounts
    sums: np.ndarray  # weighted, over each level; padded for the kernels
    squares: np.ndarray  # weighted, over all rows


def _weighed(
    selection: Selection, numbering: Numbering, block: Block
) -> tuple[Block, np.ndarray, np.ndarray]:
    return block, selection.apply(block, inspect=True)[0], numbering.codes(block)


def total(source: Source, selection: Selection, centre: np.ndarray, run: Executor) -> LevelTotals:
    """Make one pass. With one factor, nothing in it grows with the rows."""
    if source.remote:
        return LevelTotals(*total_remotely(source, selection, centre, run))
    numbering, m = Numbering.of(source), len(centre)
    centre = in_registers(np.r_[centre, -1.0], spare=1)  # 0 − (−1) sums the weights themselves
    sums, squares = np.zeros((numbering.starts[-1], len(centre))), np.zeros(len(centre))
    nested = {way: [True] * len(numbering.roles) for way in source.ways}
    owners = {way: np.full(len(sums), -1) for way in nested}
    held_codes, held_weights = [np.empty((len(numbering.roles), 0), np.int64)], []
    for block, w, codes in source.map(partial(_weighed, selection, numbering), run, "Absorbing"):
        add_level_sums(block.x, block.y, w, centre, codes, sums, squares)
        for way, within in nested.items():
            clusters = np.ascontiguousarray(block.further[way], np.int64)
            within[:] = [
                so_far and stays_within(line, clusters, w, owners[way])
                for so_far, line in zip(within, codes, strict=True)
            ]
        if len(codes) > 1:
            held_codes.append(np.where(w > 0, codes, -1) if w.size else codes)
            held_weights.append(block.w)
    counts, codes = sums[:, -1].astype(np.int64), np.hstack(held_codes)
    w = np.concatenate([np.empty(0), *held_weights])
    census = LevelCounts(numbering, sums[:, m].copy(), counts, nested, codes, w)
    return LevelTotals(census, in_registers(sums[:, :m]), squares[:m])


class Absorbed(NamedTuple):
    """A solution with absorbed effects. Unlike a `Model`, it may have no residual freedom."""

    source: Source
    reduction: Reduction
    design: Design
    effects: Effects
    root_tss: float
    demeaning: Demeaning
    noise: np.ndarray  # the norm of the rounding in each column of the factor

    @property
    def rank(self) -> int:
        return self.design.solution.rank - 1 + self.effects.rank


def absorbed_design(found: Regressions) -> Design:
    """The constant stays in the solution, as q₀, but it belongs to the effects and has no name."""
    zeros = np.zeros(len(found.left))
    solution = Solution.of(found, zeros)
    return Design(solution, np.diag(solution.basis * 1.0)[1:-1], zeros[2:], False)


def absorb(spec: Specification, run: Executor) -> Absorbed:
    """Find the effects in one pass, and the slopes in another."""
    source, selection = without_offset(spec.source), spec.selection
    centre = rough_centre(source)[1:]
    # A working response is gross wherever its weight is tiny, so its median can be too.
    if spec.estimator.has_working_rows:
        centre[-1] = 0.0
    try:
        census, sums, squares = total(source, selection, centre, run)
    except BadCell as cell:
        raise explain_cell(source, cell) from None
    if not census.counts.any():
        raise no_usable_row()
    effects = (CellEffects if source.remote else FixedEffects)(census, run)
    demeaning = Demeaning(census.numbering, in_registers(centre), effects.fitted_to(sums))

    # What is left of a column is judged against its size before, which is what was rounded.
    no_shift, sizes = np.zeros(len(centre) + 1), np.r_[0.0, np.sqrt(squares)]
    stored, noise = np.r_[0.0, centre], DEMEANING_NOISE * sizes
    reduction = reduce_source(source.prepared(demeaning), selection, no_shift, run)
    found = regress(reduction.r, stored, noise=noise)
    if ((found.left < _SMALL * sizes) & found.independent).any():
        left_over = total(source.prepared(demeaning), selection, no_shift[1:], run).sums
        demeaning = replace(demeaning, values=demeaning.values + effects.fitted_to(left_over))
        reduction = reduce_source(source.prepared(demeaning), selection, no_shift, run)
        found = regress(reduction.r, stored, noise=noise)

    mean_part = sums[census.numbering.span(0), len(centre) - 1].sum() / reduction.r[0, 0]
    root_tss = math.sqrt(max(0.0, squares[-1] - mean_part**2))
    design, noise = absorbed_design(found), noise + storage_noise(reduction.r, stored)
    source = source.prepared(demeaning)
    return Absorbed(source, reduction, design, effects, root_tss, demeaning, noise)


def absorb_without(model: Model, rows: np.ndarray, run: Executor) -> Absorbed:
    """Solve a model's linearization again, without further rows."""
    assert model.effects
    spec = replace(model.linear_spec, selection=model.selection.less(rows))
    return (model.effects.absorb or absorb)(spec, run)


def _level_sums(
    selection: Selection, design: Callable[[Block], Any], columns_of: Callable[[Block], np.ndarray],
    block: Block,
) -> np.ndarray:  # fmt: skip
    block = block.pick(np.arange(len(block))[selection.used(block, inspect=True)])
    columns = columns_of(block)
    return design(block).T @ (columns * block.w[:, None] if block.w.size else columns)


def explained_by_effects(
    model: Model, columns_of: Callable[[Block], np.ndarray], block: Block, run: Executor
) -> np.ndarray | float:
    """What any absorbed effects, fitted to all rows, explain of further columns at some rows."""
    if not (effects := model.effects):
        return 0.0
    task = partial(_level_sums, model.selection, effects.design, columns_of)
    values = effects.fitted_to(model.linear_spec.source.reduce(task, np.add, run, "Checking"))
    return effects.design(block) @ values
