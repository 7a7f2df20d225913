"""Refits from the data without given rows, for where the closed forms cancel."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..executor import Executor
from .model import Model
from .reduction import reduce_source, with_rows
from .solution import Solution

# Below this, 1 − h or the share of the RSS that remains has lost four digits to cancellation.
FRAGILE = 1e-4


def solve_without(
    model: Model, subsets: Sequence[np.ndarray], run: Executor
) -> Iterator[tuple[Solution | None, np.ndarray]]:
    """For each subset of rows in use, yield the solution without it and its own rows as z.

    The solution is None if the rank drops. One pass leaves all the subsets out; halving the list
    then puts the other rows back, so that no row is ever subtracted.
    """
    if not len(subsets):
        return
    solution = model.solution
    rows = np.unique(np.concatenate(list(subsets)))
    z = solution.columns(model.source.take(rows, run))
    local = [np.searchsorted(rows, subset) for subset in subsets]
    rest = reduce_source(model.source, model.selection.less(rows), solution.shift, run).r

    def descend(
        r: np.ndarray, absent: np.ndarray, part: list[np.ndarray]
    ) -> Iterator[tuple[Solution | None, np.ndarray]]:
        if len(part) == 1:
            yield solution.like(r), z[part[0]]
            return
        for half in (part[: len(part) // 2], part[len(part) // 2 :]):
            still = np.unique(np.concatenate(half))
            back = np.setdiff1d(absent, still, assume_unique=True)
            yield from descend(with_rows(r, z[back]), still, half)

    yield from descend(rest, np.arange(len(rows)), local)
