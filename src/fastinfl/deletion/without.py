"""Refits from the data without given rows, for where the closed forms cancel."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..design.source import Block
from ..executor import Executor
from ..model.absorbing import absorb_without
from ..model.model import Model
from ..model.reduction import reduce_source, with_rows
from ..model.selection import Selection
from ..model.solution import Solution


def factors_without(
    r: np.ndarray, z: np.ndarray, subsets: Sequence[np.ndarray]
) -> Iterator[np.ndarray]:
    """For each subset of the rows ``z``, yield the factor of all other rows.

    ``r`` is the factor of all the rows that are in no subset. Halving the list puts the others
    back, so that no row is ever subtracted.
    """
    if len(subsets) <= 1:
        yield from (r for _ in subsets)
        return
    absent = np.unique(np.concatenate(subsets))
    for half in (subsets[: len(subsets) // 2], subsets[len(subsets) // 2 :]):
        back = np.setdiff1d(absent, np.concatenate(half))
        yield from factors_without(with_rows(r, z[back]), z, half)


def leave_out(
    solution: Solution, r: np.ndarray, z: np.ndarray, subsets: Sequence[np.ndarray]
) -> Iterator[tuple[Solution, np.ndarray]]:
    """Solve each of `factors_without`, and yield its own rows too. The rank may drop."""
    for rest, subset in zip(factors_without(r, z, subsets), subsets, strict=True):
        yield solution.like(rest), z[subset]


def solve_without(
    model: Model, subsets: Sequence[np.ndarray], run: Executor
) -> Iterator[tuple[Solution, np.ndarray]]:
    """`leave_out` for subsets of the positions in use. One pass serves them all.

    The model must have no absorbed effects, for those change with the rows.
    """
    assert not model.effects
    if not len(subsets):
        return
    solution = model.solution
    rows = np.unique(np.concatenate(list(subsets)))
    z = solution.columns(model.source.take(rows, run))
    rest = reduce_source(model.source, model.selection.less(rows), solution.shift, run).r
    yield from leave_out(solution, rest, z, [np.searchsorted(rows, subset) for subset in subsets])


class Outside(NamedTuple):
    """One row, seen from the solution without it."""

    rest: Solution
    z: np.ndarray
    q: np.ndarray
    odds: float  # h/(1 − h)


def _outside_effects(model: Model, row: np.ndarray, run: Executor) -> Outside | None:
    rest = absorb_without(model, row, run)
    if rest.rank < model.rank:
        return None
    solution, block = rest.design.solution, rest.source.take(row, run)
    z = solution.columns(block)
    q = solution.whiten @ z[0]
    return Outside(solution, z, q, rest.effects.hat(block)[0, 0] + q[1:] @ q[1:])


def _level_counts(selection: Selection, block: Block) -> np.ndarray:
    assert block.coded
    codes = block.coded.codes[:, selection.used(block, inspect=True)]
    return np.bincount(codes.ravel(), minlength=len(block.coded.layout.columns))


def _alone_in_a_dummy(model: Model, rows: np.ndarray, run: Executor) -> np.ndarray:
    """Such a row has leverage 1, which a count shows sooner than a refit."""
    source = model.linear_spec.source
    if not (len(rows) and (coded := source.take(rows, run).coded)):
        return np.zeros(len(rows), bool)
    counts = sum(source.map(partial(_level_counts, model.selection), run, "Counting"))
    return ((counts == 1) & (coded.layout.columns >= 0))[coded.codes].any(axis=0)


def each_outside(model: Model, rows: np.ndarray, run: Executor) -> Iterator[Outside | None]:
    """Refit without each of some rows in turn; None where that lowers the rank."""
    if model.effects:
        yield from (_outside_effects(model, row, run) for row in rows[:, None])
        return
    is_alone = _alone_in_a_dummy(model, rows, run)
    solved = solve_without(model, list(rows[~is_alone, None]), run)
    for alone in is_alone:
        if alone:
            yield None
            continue
        rest, z = next(solved)
        q = rest.whiten @ z[0]
        yield Outside(rest, z, q, q @ q) if rest.rank == model.rank else None
