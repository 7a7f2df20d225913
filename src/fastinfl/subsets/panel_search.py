"""Searches the subsets of a fit with absorbed effects, in a plain model that stands in for it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..deletion.coordinates import Coordinates, direction_of
from ..deletion.deleting import delete
from ..deletion.single.extremes import Terms, extreme_rows, pinned_rows
from ..estimators.standins import dummy_model, local_model
from ..executor import Executor
from ..kernels import bounds
from ..model.model import Model
from ..model.selection import in_use
from .filtering import Filter
from .query import Found, Query, search_pool

CANDIDATES = 300  # rows that are searched where the levels are too many for dummies
_MOST_CORES = 4096
_NO_GAP = 1e-8


class Searched(NamedTuple):
    """Subsets as positions in the real model, and an account of the search."""

    subsets: np.ndarray
    in_time: bool
    proved: bool  # that no other subset does better
    evaluated: int = 0
    singular: int = 0


def _keys(directions: np.ndarray, row: Terms) -> list[np.ndarray]:
    """What makes a row likely to count: for some coefficients, or without any for the whole fit."""
    error = row.e / row.gap
    if not len(directions):
        return [error * row.e, error * row.e, error**2 * (1 - row.gap), row.potential()]
    moves = (directions @ row.q.T) * error
    return [*moves, *-moves, error * row.e, row.potential()]


class PanelSearch:
    """Searches the rows that are neither excluded nor fitted by the effects alone.

    Attributes
    ----------
    allowed : int
        How many such rows there are.
    candidates : int or None
        How many of them are searched, if the levels are too many to search all. They are then the
        most extreme for the ``coefficients``, or if there are none for the fit as a whole.
    """

    def __init__(
        self, model: Model, excluded: np.ndarray, coefficients: Sequence[int], run: Executor,
        fewest: int = 0,
    ) -> None:  # fmt: skip
        self._run, self._barred = run, np.union1d(excluded, pinned_rows(model, run)).astype(int)
        self.allowed = model.n - self._count_in_use(model, self._barred)
        self.candidates, self._positions = None, None
        plain = dummy_model(model, run)
        if plain is None and self.allowed:
            directions = np.array([direction_of(model, j)[1:] for j in coefficients])
            count = max(CANDIDATES, min(2 * fewest, 1000))
            wanted = extreme_rows(model, partial(_keys, directions), count, self._barred, run)
            plain, self._positions = local_model(model, wanted, run)
            self.candidates = len(self._positions)
        self._plain = plain or model

    def _count_in_use(self, model: Model, rows: np.ndarray) -> int:
        return int(in_use(Coordinates.of(model, self._run, rows).codes).sum()) if len(rows) else 0

    @property
    def searched(self) -> int:
        """How many rows a subset is chosen from."""
        return self.allowed if self.candidates is None else self.candidates

    @cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates.of(self._plain, self._run)

    @cached_property
    def _pool(self) -> np.ndarray:
        if self.candidates is not None:
            return np.arange(self.candidates)
        return np.setdiff1d(np.flatnonzero(in_use(self._coordinates.codes)), self._barred)

    def _search(self, query: Query) -> Found:
        whole = self.candidates is None
        if whole and (filtered := Filter(self._plain, self._barred, self._run).search(query)):
            return filtered[0]
        found = search_pool(self._coordinates, self._pool, query)
        return replace(found, positions=self._positions)

    def search(self, query: Query) -> Searched:
        """The leading subsets among those whose deletion loses no effect."""
        found = self._search(query)
        subsets = found.subsets if found.positions is None else found.positions[found.subsets]
        proved = found.complete and self.candidates is None
        return Searched(subsets, found.complete, proved, found.evaluated, found.singular)

    def _moves(self, subsets: np.ndarray, query: Query) -> np.ndarray:
        change = delete(self._coordinates, subsets, self._run).change
        return query.objective.sign * change[:, query.objective.coefficient]

    def _left_alone(self, core: np.ndarray, gaps: np.ndarray) -> list[int]:
        """The rows that have leverage 1 once a core is deleted. ``gaps`` is 1 − h of the pool."""
        q = self._coordinates.q
        across = (q @ q[core].T)[self._pool]
        taken = np.linalg.solve(np.eye(len(core)) - q[core] @ q[core].T, across.T).T * across
        return np.setdiff1d(self._pool[taken.sum(axis=1) > (1 - _NO_GAP) * gaps], core).tolist()

    def with_emptying(self, found: Searched, query: Query) -> Searched:
        """Add the subsets that empty a level and may move a coefficient as far as those found.

        Each is a smaller subset, its core, with rows that the effects alone fit once the core is
        gone. So it moves the slopes just as its core does.
        """
        if query.objective.kind != bounds.COEF or not found.proved:
            return found
        full = len(found.subsets) == query.top
        least = self._moves(found.subsets[-1:], query)[0] if full else -math.inf
        gaps = 1 - np.square(self._coordinates.q).sum(axis=1)[self._pool]
        more: set[tuple[int, ...]] = set()
        for size in range(1, query.size):
            top = query.top and 16
            while True:
                cores = self.search(replace(query, size=size, top=top))
                leading = cores.subsets[self._moves(cores.subsets, query) >= least - 1e-12]
                if not top or len(leading) < top or top >= _MOST_CORES or not cores.in_time:
                    break
                top *= 16
            proved = found.proved and cores.proved and len(leading) != top
            found = found._replace(proved=proved, in_time=found.in_time and cores.in_time)
            for core in leading:
                for rest in itertools.combinations(self._left_alone(core, gaps), query.size - size):
                    more.add(tuple(sorted([*core.tolist(), *rest])))
        added = np.array(sorted(more), np.int64).reshape(-1, query.size)
        return found._replace(subsets=np.vstack([found.subsets, added]))
