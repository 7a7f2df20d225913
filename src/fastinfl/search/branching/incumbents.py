"""Keeps the results of a scan: the best few subsets, or all that pass."""

import math
from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from ...errors import InputError
from ...kernels.jit import clock
from .duplicates import Duplicates
from .ranking import Ranking

MOST_RESULTS = 10**7
_SAMPLED = 64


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


class OutOfTime(Exception):
    """The deadline has passed."""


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


class Leaders:
    """The best ``top`` subsets so far."""

    def __init__(
        self, ranking: Ranking, top: int, duplicates: Duplicates | None, deadline: float
    ) -> None:
        self._deadline = deadline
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
            if len(live) and clock() > self._deadline:
                raise OutOfTime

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


class Collector:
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
    ranking: Ranking, pool: np.ndarray, top: int | None, deadline: float
) -> Leaders | Collector:
    """Keep the best ``top`` subsets of a pool, or without ``top`` all that qualify."""
    if top is None or top > MOST_RESULTS:
        return Collector(ranking, math.comb(len(pool), ranking.size))
    return Leaders(ranking, top, Duplicates.find(ranking.coordinates, pool, ranking.run), deadline)
