"""Scans a large fit by searching only the rows that can matter.

The leading rows are searched first. The threshold that they set tells what any other row needs.
Either no other row has that, or a second pass fetches those that do, and they are searched too.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from ...deletion.budget import free_bytes
from ...deletion.single.extremes import lone_rows
from ...design.source import Block
from ...executor import Executor
from ...model.model import Model
from .certificate import Bounds, Case, split_cases
from .query import LARGE_SIZE, Query, SearchResult, check_held, row_bytes, search_pool
from .sifting import (
    LEVERAGE,
    POSITION,
    SQUARE,
    Leading,
    Requirement,
    RowSifter,
    condense,
    merge_kept,
)

_DEPTHS = {"f": (512, 128, 1), "cooks_d": (128, 128, 8192)}  # rows to keep by e², h and e²h
_FEWEST_ROWS = 100_000  # a search of fewer is quick anyway
_WORTHWHILE = 0.25  # the largest share of the rows that is better searched apart
_MOST_TOP = 10**6  # a longer list needs so many rows that sifting saves nothing
_MOST_BY_MOVE = 3  # the bound on larger subsets by Cook's distance seldom leaves out many rows
_DOMINANT, _MOST_DOMINANT = 0.05, 3  # of h + e²; and rows, since each doubles the cases


@dataclass(frozen=True)
class _Shortlist:
    """The rows to search first, and what is known of the others in each case."""

    kept: Block
    bounds: list[Bounds]
    sifter: RowSifter  # of the rows that are not dominant

    @classmethod
    def of(
        cls, kept: Block, cases: list[Case], leading: Leading, sifter: RowSifter
    ) -> "_Shortlist":
        parts = zip(cases, leading.keys, leading.caps, strict=True)
        return cls(kept, [Bounds(*part) for part in parts], sifter)

    def dominant(self) -> np.ndarray:
        """Before any split: the ascending positions of the rows that most loosen the bounds."""
        keys = self.bounds[0].keys
        sizes = keys[SQUARE] + keys[LEVERAGE]
        at = np.flatnonzero(sizes > _DOMINANT)
        return self.kept.further[POSITION][np.sort(at[np.argsort(-sizes[at])[:_MOST_DOMINANT]])]


class Filter:
    """Searches a model's rows, less the excluded. Several searches share their first pass.

    With ``most_rows`` it gives up where more would have to be held. Otherwise it holds what memory
    allows, and beyond that raises an error. Unless ``passes_count``, reading the data does not
    use up the time that a query allows.
    """

    def __init__(
        self,
        model: Model,
        excluded: np.ndarray,
        run: Executor,
        most_rows: int | None = None,
        passes_count: bool = True,
    ) -> None:
        self._model, self._excluded, self._run = model, np.unique(excluded).astype(np.int64), run
        self._most_rows, self._passes_count = most_rows, passes_count
        self._sifted: dict[tuple[int, ...], Leading] = {}
        self._evaluated = 0

    def reading(self, query: Query) -> AbstractContextManager[None]:
        """Stop the query's clock, unless passes count."""
        return nullcontext() if self._passes_count else query.budget.paused()

    def _all_rows_fit(self, size: int) -> bool:
        return self._model.n_rows * row_bytes(self._model, size) <= free_bytes()

    def _suits(self, query: Query, depths: tuple[int, ...]) -> bool:
        model = self._model
        enough = max(_FEWEST_ROWS, sum(depths) / _WORTHWHILE) + len(self._excluded)
        if not (query.prune and model.sigma and model.n >= enough):
            return False
        return query.by == "f" or query.size <= _MOST_BY_MOVE or not self._all_rows_fit(query.size)

    def _search(self, kept: Block, query: Query) -> SearchResult:
        coordinates = condense(self._model, kept, self._run)
        found = search_pool(coordinates, np.arange(len(kept)), query, kept.further[POSITION])
        self._evaluated += found.evaluated
        return found

    def _farthest(self, shortlist: _Shortlist, found: SearchResult, query: Query) -> float:
        """A bound on the move by any subset of one row fewer, built up size by size."""
        assert found.measured
        farthest, pool = 0.0, np.arange(len(shortlist.kept))
        for size in range(1, query.size):
            best = search_pool(found.measured[0], pool, replace(query, size=size, top=1))
            if not (best.complete and best.threshold > 0):
                return math.inf
            cases = [
                one for one in shortlist.bounds if one.case.held < size
            ]  # with room for others
            others = max(one.farthest_with_other_row(size, farthest) for one in cases)
            farthest = max(math.sqrt(best.threshold), others)
        return farthest

    def _needs(self, shortlist: _Shortlist, found: SearchResult, query: Query) -> list[Requirement]:
        size, bounds = query.size, shortlist.bounds
        if query.by == "f":
            return [one.need_for_f(size, found.threshold) for one in bounds]
        move, farthest = math.sqrt(max(found.threshold, 0)), self._farthest(shortlist, found, query)
        return [one.need_for_move(size, move, farthest) for one in bounds]

    def _split(self, plain: _Shortlist, size: int, depths: tuple[int, ...]) -> _Shortlist | None:
        """Sift again, in the fits without the dominant rows."""
        dominant = plain.dominant()
        cases = split_cases(self._model, dominant, size, self._run) if len(dominant) else None
        if cases is None:
            return None
        sifter = replace(plain.sifter, barred=np.union1d(plain.sifter.barred, dominant))
        leading = sifter.leading([case.solution for case in cases], depths)
        return _Shortlist.of(merge_kept(plain.kept, leading.kept), cases, leading, sifter)

    def _widen(self, shortlist: _Shortlist, needs: list[Requirement], size: int) -> Block | None:
        """Add all rows that meet a need; None if they are too many to search apart."""
        model, free = self._model, free_bytes()
        if min(need.floor for need in needs) <= 0:
            return None
        each = row_bytes(model, size) + 16 * len(model.solution.shift)  # and their data, twice
        may_give_up = self._most_rows is not None or self._all_rows_fit(size)
        most = min(free / each, self._most_rows or math.inf)
        most = min(most, _WORTHWHILE * model.n) if may_give_up else most
        solutions = [one.case.solution for one in shortlist.bounds]
        more, count = shortlist.sifter.meeting(solutions, needs, most)
        if more is None and not may_give_up:
            check_held(count, each)
        return None if more is None else merge_kept(shortlist.kept, more)

    def _certified(
        self, shortlist: _Shortlist, query: Query, depths: tuple[int, ...], may_split: bool
    ) -> SearchResult | None:
        found = self._search(shortlist.kept, query)
        if not found.complete:
            return found
        needs = self._needs(shortlist, found, query)
        if all(one.covers(need) for one, need in zip(shortlist.bounds, needs, strict=True)):
            return found
        # Beside a dominant row, leverage alone lets ordinary rows meet the need.
        by_leverage = needs[0].weight * shortlist.bounds[0].caps[LEVERAGE] > needs[0].floor / 4
        with self.reading(query):
            split = may_split and by_leverage and self._split(shortlist, query.size, depths)
        if split:
            return self._certified(split, query, depths, may_split=False)
        if query.budget.is_spent:
            return found._replace(complete=False, in_time=False)
        with self.reading(query):
            wider = self._widen(shortlist, needs, query.size)
        if wider is None:
            return None
        if len(wider) == len(shortlist.kept):
            return found
        again = self._search(wider, query)
        stopped_early = not again.complete and again.threshold < found.threshold
        return found._replace(complete=False, in_time=False) if stopped_early else again

    def search(self, query: Query) -> SearchResult | None:
        """What a search of all rows would find; None if bounds single out no small share."""
        top, self._evaluated = query.top or 0, 0
        if query.by not in _DEPTHS or not 0 < top <= _MOST_TOP or query.size > LARGE_SIZE:
            return None
        depths = tuple(max(depth, query.size) for depth in _DEPTHS[query.by])
        depths = (max(depths[SQUARE], 2 * (top + query.size)), *depths[1:])
        if not self._suits(query, depths):
            return None
        with self.reading(query):
            # Every subset that holds a row of leverage 1 is singular.
            lone = np.setdiff1d(lone_rows(self._model, self._run), self._excluded)
            plain = Case.plain(self._model)
            sifter = RowSifter(self._model, np.union1d(self._excluded, lone), self._run)
            if depths not in self._sifted:
                self._sifted[depths] = sifter.leading([plain.solution], depths)
        leading = self._sifted[depths]
        if len(leading.kept) < query.size:
            return None
        shortlist = _Shortlist.of(leading.kept, [plain], leading, sifter)
        found = self._certified(shortlist, query, depths, may_split=query.size > 1)
        if found is None:
            return None
        total = math.comb(leading.allowed + len(lone), query.size)
        singular = found.singular + total - math.comb(leading.allowed, query.size)
        return found._replace(total=total, evaluated=self._evaluated, singular=singular)
