"""Searches a least-squares problem for its leading subsets. A plain model stands in for effects."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...deletion.deleting import delete
from ...deletion.downdate import Inverses
from ...deletion.rows import Rows, direction_of
from ...deletion.single.extremes import RowTerms, extreme_rows, pinned_rows
from ...deletion.single.passes import measure_some
from ...estimators.dummy_models import local_model, plain_model
from ...executor import Executor
from ...kernels import bounds
from ...lazy import cached_property
from ...measures.screen import screen_many
from ...model.model import Model
from ...model.selection import in_use, united
from ...model.solution import NO_GAP
from ..branching import layout_cost
from .filtering import Filter
from .query import Query, SearchResult, check_room, check_scale, search_pool, too_large

CANDIDATES = 300  # rows that are searched where the levels are too many for dummies
_BOUNDED_CELLS, _EXTREMES = 3 * 10**7, 20_000  # of Q, and rows by each measure, in bounded memory
_MOST_CORES = 4096  # of one size; each takes a product with all of Q
_HURRIED = 2000  # rows by each measure, where there is no time for all


def _keys(directions: np.ndarray, row: RowTerms) -> list[np.ndarray]:
    """What makes a row likely to count: for some coefficients, or without any for the whole fit."""
    error = row.e / row.gap
    if not len(directions):
        return [error * row.e, error * row.e, error**2 * (1 - row.gap), row.potential()]
    moves = (directions @ row.q.T) * error
    return [*moves, *-moves, error * row.e, row.potential()]


def _moves(coordinates: Rows, subsets: np.ndarray, query: Query) -> np.ndarray:
    change = delete(coordinates, subsets, query.run).change
    return query.objective.sign * change[:, query.objective.coefficient]


def count_allowed(model: Model, barred: np.ndarray, run: Executor) -> int:
    """How many rows in use are not among some ascending positions."""
    codes = measure_some(model, [], barred, run)[1] if len(barred) else barred
    return model.n - int(in_use(codes).sum())


class SubsetSearch:
    """Searches the rows that are neither excluded nor fitted by the effects alone.

    In ``bounded`` memory it may keep to the most extreme rows, and reading takes none of its time.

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
        fewest: int = 0, bounded: bool = False,
    ) -> None:  # fmt: skip
        self._model, self._run, self._bounded = model, run, bounded
        self._extremes: dict[int, Rows] = {}
        self._barred = united(np.ravel(excluded), pinned_rows(model, run)).astype(int)
        self.candidates, self._positions = None, None
        plain = plain_model(model, run)
        if plain is None and self.allowed:
            directions = np.array([direction_of(model, j)[1:] for j in coefficients])
            count = max(CANDIDATES, min(2 * fewest, 1000))
            wanted = extreme_rows(model, partial(_keys, directions), count, self._barred, run)
            plain, self._positions = local_model(model, wanted, run)
            self.candidates = len(self._positions)
        self._plain = plain or model
        most_rows = _BOUNDED_CELLS // (4 * self._plain.rank) if bounded else None
        self._filter = Filter(self._plain, self._barred, run, most_rows, passes_count=not bounded)

    @cached_property
    def allowed(self) -> int:
        return count_allowed(self._model, self._barred, self._run)

    @property
    def searched(self) -> int:
        """How many rows a subset is chosen from."""
        return self.allowed if self.candidates is None else self.candidates

    @cached_property
    def _coordinates(self) -> Rows:
        return Rows.of(self._plain, self._run)

    @cached_property
    def _pool(self) -> np.ndarray:
        if self.candidates is not None:
            return np.arange(self.candidates)
        allowed = in_use(self._coordinates.codes)
        allowed[self._barred] = False
        return np.flatnonzero(allowed)

    def _search_extremes(self, query: Query, count: int) -> SearchResult:
        """Among the ``count`` leading rows by residual, by leverage and by Cook's distance."""
        keys, model, run = ["studentized_external", "leverage", "cooks_d"], self._plain, self._run
        if count not in self._extremes:
            with self._filter.reading(query):
                best = screen_many(model, keys, count, keys, "r", 0.05, run, None, self._barred)
                rows = united(*(table["row"] for table in best.values()))
                self._extremes[count] = Rows.of(model, run, rows)
        extremes = self._extremes[count]
        assert extremes.positions is not None
        found = search_pool(extremes, extremes.positions, query)
        return found._replace(complete=False, candidates=len(extremes.positions))

    def _lacks_time(self, query: Query) -> bool:
        """Whether the time would be over before a search of all rows could begin."""
        setup = layout_cost(self._plain.n, self._plain.rank, self._plain.n)
        has_choice = self.allowed > 10 * _HURRIED and 2 * query.size < _HURRIED
        return has_choice and not query.budget.has_time_for(setup)

    def _search(self, query: Query) -> SearchResult:
        if self.candidates is None:
            if filtered := self._filter.search(query):
                return filtered
            if self._bounded and self._plain.n * self._plain.rank > _BOUNDED_CELLS:
                return self._search_extremes(query, _EXTREMES)
            if not self._bounded and self._lacks_time(query):
                found = self._search_extremes(query, _HURRIED)
                total = math.comb(self.allowed, query.size)
                return found._replace(total=total, in_time=False, candidates=None)
            check_room(self._plain, query.size)
        elif self.candidates < query.size <= self.allowed:
            raise too_large(query.size, self.allowed)
        check_scale(len(self._pool), query)
        found = search_pool(self._coordinates, self._pool, query, self._positions)
        if self.candidates is None:
            return found
        return found._replace(total=math.comb(self.allowed, query.size))

    def search(self, query: Query) -> SearchResult:
        """The leading subsets among those whose deletion lowers no rank."""
        found = self._search(query)
        if self._plain is self._model:
            return found
        complete = found.complete and self.candidates is None
        some = self.candidates if self.searched < self.allowed else None
        return found._replace(complete=complete, candidates=some, measured=None)

    def _left_alone(self, core: np.ndarray, gaps: np.ndarray) -> list[int]:
        """The rows that have leverage 1 once a core is deleted. ``gaps`` is 1 − h of the pool."""
        q = self._coordinates.q
        across = (q @ q[core].T)[self._pool]
        taken = across @ Inverses.of((q[core] @ q[core].T)[None]).matrices[0] * across
        return np.setdiff1d(self._pool[taken.sum(axis=1) > (1 - NO_GAP) * gaps], core).tolist()

    def leading(self, query: Query) -> SearchResult:
        """The same, with the subsets that empty an absorbed level and move a coefficient as far.

        Each is a smaller subset, its core, with rows that the effects alone fit once the core is
        gone. So it moves the slopes just as its core does.
        """
        found = self.search(query)
        if query.objective.kind != bounds.COEF or found.measured or not found.complete:
            return found
        full = len(found.subsets) == query.top
        least = _moves(self._coordinates, found.subsets[-1:], query)[0] if full else -math.inf
        gaps = 1 - np.square(self._coordinates.q).sum(axis=1)[self._pool]
        more: set[tuple[int, ...]] = set()
        for size in range(1, query.size):
            top = query.top and 16
            while True:
                cores = self.search(replace(query, size=size, top=top))
                moves = _moves(self._coordinates, cores.subsets, query)
                leading = cores.subsets[moves >= least - 1e-12]
                if not top or len(leading) < top or top >= _MOST_CORES or not cores.in_time:
                    break
                top *= 16
            complete = found.complete and cores.complete and len(leading) != top
            found = found._replace(complete=complete, in_time=found.in_time and cores.in_time)
            for core in leading:
                for rest in itertools.combinations(self._left_alone(core, gaps), query.size - size):
                    more.add(tuple(sorted([*core.tolist(), *rest])))
        if not more:
            return found
        subsets = np.vstack([found.subsets, sorted(more)])
        moves = _moves(Rows.of(self._model, self._run, np.unique(subsets)), subsets, query)
        order = np.lexsort((*subsets.T[::-1], -moves.round(12)))
        return found._replace(subsets=subsets[order[~np.isnan(moves[order])][: query.top]])


def propose(model: Model, query: Query, excluded: np.ndarray) -> SearchResult:
    """The leading subsets of a least-squares model."""
    moved = [query.objective.coefficient] if query.by == "coef" else []
    return SubsetSearch(model, excluded, moved, query.run, query.size).leading(query)
