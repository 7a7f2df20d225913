"""Keeps the results of a scan: the best few subsets, or all that pass."""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...deletion.budget import Budget, arithmetic_cost
from ...deletion.rows import Rows
from ...design.source import Block
from ...errors import InputError
from ...executor import Executor
from .ranking import Ranking

MOST_RESULTS = 10**7  # whose table takes gigabytes
_SAMPLED = 64  # one subset in so many is judged at once, to foresee too long a list
_KEY_WORK = 3000  # multiplications for each row of a subset, beside those of its DFBETA


def _fingerprints(block: Block) -> np.ndarray:
    """A 64-bit hash of each row's values. Q would not do: one wild value blurs all the others."""
    mixed = np.zeros(len(block), np.uint64)
    for column in (*block.x.T, block.y, *([block.w] if block.w.size else [])):
        mixed ^= (column + 0.0).view(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed ^= mixed >> np.uint64(31)
            mixed *= np.uint64(factor)
    return mixed


@dataclass(frozen=True)
class Duplicates:
    """For each position: the copy before it and after it (or −1), how many precede it, and all."""

    before: np.ndarray
    after: np.ndarray
    rank: np.ndarray
    copies: np.ndarray

    @classmethod
    def find(cls, coordinates: Rows, pool: np.ndarray, run: Executor) -> "Duplicates | None":
        """Link the equal rows of a pool; None if there are none, or not all rows are measured."""
        if coordinates.positions is not None or np.diff(np.sort(coordinates.e[pool])).all():
            return None
        prints = np.concatenate(
            list(coordinates.model.source.map(_fingerprints, run, "Comparing rows"))
        )
        low = np.uint64(2 ** len(prints).bit_length() - 1)  # a sort is faster than a stable argsort
        rows = (np.sort(prints[pool] & ~low | pool.astype(np.uint64)) & low).astype(np.int64)
        same = (np.diff(prints[rows]) == 0) & (np.diff(coordinates.e[rows]) == 0)
        before, after, rank, copies = np.full((4, len(prints)), -1)
        before[rows[1:][same]], after[rows[:-1][same]] = rows[:-1][same], rows[1:][same]
        at = np.arange(len(rows))
        rank[rows] = at - np.maximum.accumulate(np.where(np.r_[False, same], 0, at))
        counts = np.diff(np.flatnonzero(np.r_[True, ~same, True]))
        copies[rows] = np.repeat(counts, counts)
        return cls(before, after, rank, copies)

    def multiplicity(self, subsets: np.ndarray, most: int) -> np.ndarray:
        """How many subsets each of these earliest ones stands for, up to ``most``."""
        rank = self.rank[subsets]
        # Over the first k of c copies, these factors multiply to C(c, k).
        logs = np.log((self.copies[subsets] - rank) / (rank + 1)).sum(axis=1)
        return np.rint(np.exp(np.minimum(logs, np.log(most))))

    def earliest(self, subsets: np.ndarray) -> np.ndarray:
        """Whether each subset holds the first copies of its rows."""
        keep = np.ones(len(subsets), bool)
        for before in self.before[subsets.T]:
            later = np.flatnonzero(before >= 0)
            keep[later] &= (subsets[later] == before[later, None]).any(axis=1)
        return keep

    def expand(self, subsets: np.ndarray, keys: np.ndarray, top: int) -> np.ndarray:
        """The best ``top`` of these subsets and those they stand for, ties in order of rows."""
        heap = list(zip((-keys).tolist(), map(tuple, subsets.tolist()), strict=True))
        heapq.heapify(heap)
        seen = set()
        ranked: list[tuple[int, ...]] = []
        while heap and len(ranked) < top:
            key, rows = heapq.heappop(heap)
            ranked.append(rows)
            for row, copy in zip(rows, self.after[list(rows)].tolist(), strict=True):
                if copy >= 0 and copy not in rows:
                    later = tuple(sorted({*rows, copy} - {row}))
                    if later not in seen:
                        seen.add(later)
                        heapq.heappush(heap, (key, later))
        return np.array(ranked, np.int64).reshape(-1, subsets.shape[1])


class Incumbents(Protocol):
    """The subsets that lead so far. They judge what the walk reports, and set its threshold."""

    wanted: int | None  # how many subsets it keeps; None for all that pass
    singular: int
    by_p: bool  # whether they rank by `p_full` or `p_kept`, for which the walk has a further bound
    duplicates: Duplicates | None  # if given, the first copies of a row stand for the others

    def limits(self) -> tuple[float, float]:
        """The least score, and the least r·f/ν, that can still matter."""

    def offer(self, subsets: np.ndarray, scores: np.ndarray) -> None:
        """Take subsets with bounds on their scores, and count the singular ones."""

    def suggest(self, subsets: np.ndarray) -> int:
        """Take subsets that the walk may meet again; return how many are not singular."""


def too_many(count: str) -> InputError:
    """The error for a result that would not fit in memory."""
    return InputError(
        f"The result would hold {count} subsets, and the limit is {MOST_RESULTS:,}. "
        "Pass a smaller top or max_p."
    )


def _ranked(subsets: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop repeats and subsets without a key, and sort by key and then by rows."""
    order = np.flatnonzero(~np.isnan(keys))
    order = order[np.lexsort(subsets[order].T[::-1])]
    if len(order):
        order = order[np.r_[True, np.diff(subsets[order], axis=0).any(axis=1)]]
    order = order[np.argsort(-keys[order], kind="stable")]
    return subsets[order], keys[order]


class TopSubsets:
    """The best ``top`` subsets so far."""

    def __init__(
        self, ranking: Ranking, top: int, duplicates: Duplicates | None, budget: Budget
    ) -> None:
        self._budget = budget
        self.wanted: int | None = top
        self.singular, self.by_p = 0, ranking.statistic.by_p
        self._ranking, self._top, self.duplicates = ranking, top, duplicates
        self._subsets, self._keys = np.empty((0, ranking.size), np.int64), np.empty(0)
        self._pending: list[tuple[np.ndarray, np.ndarray]] = []
        self._limits = ranking.limits(-math.inf)

    def limits(self) -> tuple[float, float]:
        self._merge()
        return self._limits

    def _merge(self) -> None:
        if not self._pending:
            return
        parts = zip((self._subsets, self._keys), *self._pending, strict=True)
        subsets, keys = _ranked(*map(np.concatenate, parts))
        self._subsets, self._keys, self._pending = subsets[: self._top], keys[: self._top], []
        last = self._top - 1
        if self.duplicates:  # a subset fills a place on the list for each that it stands for
            places = np.cumsum(self.duplicates.multiplicity(self._subsets, self._top))
            last = int(np.searchsorted(places, self._top - 0.5))
        if last < len(self._keys):
            self._limits = self._ranking.limits(float(self._keys[last]))

    def _add(self, subsets: np.ndarray) -> int:
        rank = self._ranking.coordinates.model.rank
        self._budget.spend(arithmetic_cost(subsets.size * (_KEY_WORK + rank**2)))
        keys, singular = self._ranking.keys(subsets)
        keep = keys >= (self._keys[-1] if len(self._keys) == self._top else -math.inf)
        if self.duplicates:
            keep &= self.duplicates.earliest(subsets)
        if keep.any():
            self._pending.append((subsets[keep], keys[keep]))
        if self.duplicates or 8 * sum(len(keys) for _, keys in self._pending) >= self._top:
            self._merge()
        return singular

    def suggest(self, subsets: np.ndarray) -> int:
        return len(subsets) - self._add(subsets)

    def _best_first(self, scores: np.ndarray, live: np.ndarray) -> Iterator[np.ndarray]:
        """Yield ever larger batches, so that the threshold rises and spares most of the others."""
        live, count = live[np.argsort(-scores[live])], self._top + 16
        while len(live := live[: np.searchsorted(-scores[live], -self._limits[0], "right")]):
            yield live[:count]
            live, count = live[count:], min(4 * count, max(self._top, 2**16))
            if len(live):
                self._budget.check()

    def offer(self, subsets: np.ndarray, scores: np.ndarray) -> None:
        live = np.flatnonzero(scores >= self._limits[0])
        if self.duplicates:
            live = live[np.isinf(scores[live]) | self.duplicates.earliest(subsets[live])]
        for batch in self._best_first(scores, live):
            batches: Iterable[np.ndarray] = [batch]
            if self._ranking.statistic.by_p:
                scores[batch] = self._ranking.sharpen(subsets[batch], scores[batch])
                batches = self._best_first(scores, batch)
            for some in batches:
                self.singular += self._add(subsets[some])

    def result(self) -> np.ndarray:
        """The subsets, best first."""
        self._merge()
        if self.duplicates:
            return self.duplicates.expand(self._subsets, self._keys, self._top)
        return self._subsets


class AllSubsets:
    """Every subset that qualifies. Judging is put off, so that too large a result shows soon."""

    def __init__(self, ranking: Ranking, total: int) -> None:
        self.wanted: int | None = None
        self.duplicates: Duplicates | None = None
        self.singular, self.by_p = 0, ranking.statistic.by_p
        self._ranking, self._total, self._limits = ranking, total, ranking.limits(-math.inf)
        self._judged = [(np.empty((0, ranking.size), np.int64), np.empty(0))]
        self._waiting: list[np.ndarray] = []
        self._held = 0
        self._estimate = 0.0

    def limits(self) -> tuple[float, float]:
        return self._limits

    def _judge(self, subsets: np.ndarray) -> int:
        keys, singular = self._ranking.keys(subsets)
        passed = ~np.isnan(keys)
        self._judged.append((subsets[passed], keys[passed]))
        self._held += int(passed.sum())
        if self._held > MOST_RESULTS:
            raise self._refusal()
        return singular

    def _refusal(self) -> InputError:
        return too_many(f"over {MOST_RESULTS:,} of the {self._total:,}")

    def _catch_up(self) -> None:
        while self._waiting:
            self.singular += self._judge(self._waiting.pop())
        self._estimate = 0.0

    def suggest(self, subsets: np.ndarray) -> int:
        return len(subsets) - self._judge(subsets)

    def offer(self, subsets: np.ndarray, scores: np.ndarray) -> None:
        self._waiting.append(subsets)
        if self._total <= MOST_RESULTS:
            return
        sample = self._ranking.keys(subsets[::_SAMPLED])[0]
        self._estimate += len(subsets) * float(np.mean(~np.isnan(sample)))
        if self._held + self._estimate > 1.05 * MOST_RESULTS:
            raise self._refusal()
        if sum(map(len, self._waiting)) > 2 * MOST_RESULTS:
            self._catch_up()

    def result(self) -> np.ndarray:
        """The subsets, best first."""
        self._catch_up()
        return _ranked(*map(np.concatenate, zip(*self._judged, strict=True)))[0]


def incumbents_for(
    ranking: Ranking, pool: np.ndarray, top: int | None, budget: Budget
) -> TopSubsets | AllSubsets:
    """Keep the best ``top`` subsets of a pool, or without ``top`` all that qualify."""
    if top is None or top > MOST_RESULTS:
        return AllSubsets(ranking, math.comb(len(pool), ranking.size))
    return TopSubsets(ranking, top, Duplicates.find(ranking.coordinates, pool, ranking.run), budget)
