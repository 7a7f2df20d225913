"""Refits without given rows: of a whole model, or of its least-squares solution alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..design.memory import held_if_small
from ..design.source import Block
from ..executor import Executor
from ..model.absorbing import absorb_without
from ..model.model import Model, NoColumns, NotConverged, Separated, TooFewRows
from ..model.reduction import reduce_source, with_rows
from ..model.selection import Selection, Status, united
from ..model.solution import Solution


class Refit(NamedTuple):
    """A model without some ascending rows, or None if none could be fitted.

    If the rest are partly separated, the model also lacks the rows that are predicted perfectly.
    Its finite coefficients are then the limits that the likelihood leads to.
    """

    rows: np.ndarray
    status: Status
    model: Model | None
    estimable: np.ndarray  # for each coefficient

    @property
    def whole(self) -> Model | None:
        """The model, if it has every coefficient."""
        return None if self.status in (Status.SINGULAR, Status.SEPARATED) else self.model

    def only_estimable(self, name: str) -> np.ndarray:
        """``coef``, ``stderr`` or ``p_values``, with NaN for the coefficients that are lost."""
        return np.where(self.estimable, getattr(self.model, name, np.nan), np.nan)


def _status_of(model: Model, rest: Model) -> Status:
    if rest.solution.rank < model.solution.rank:
        return Status.SINGULAR
    if rest.rank < model.rank:
        return Status.LEVEL_EMPTIED
    return Status.EXACT_WITHOUT if model.root_dispersion > rest.root_dispersion == 0 else Status.OK


def refit(model: Model, rows: np.ndarray, run: Executor) -> Refit:
    """Estimate a model again without some rows, starting warm."""
    rows, separated = np.sort(rows), rows[:0]
    while True:
        try:
            rest = model.without(united(rows, separated), run) if len(rows) else model
        except Separated as error:
            if error.rows is not None:
                separated = united(separated, error.rows)
                continue
            status = Status.SEPARATED
        except NotConverged:
            status = Status.NOT_CONVERGED
        except (TooFewRows, NoColumns):
            lower = model.n - len(rows) < model.solution.rank
            status = Status.SINGULAR if lower else Status.NO_SPARE_DF
            status = Status.SEPARATED if len(separated) else status
        else:
            status = Status.SEPARATED if len(separated) else _status_of(model, rest)
            return Refit(rows, status, rest, model.estimable_by(rest.solution))
        return Refit(rows, status, None, np.zeros(len(model.names), bool))


def held(model: Model, run: Executor) -> Model:
    """The same estimate, on a copy of its rows if they are few and slow to read."""
    given = held_if_small(model.spec.source, run)
    if given is model.spec.source:
        return model
    solved = given if model.source is model.spec.source else held_if_small(model.source, run)
    return model.on_rows(replace(model.spec, source=given), solved)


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
