"""Duplicated rows. Subsets that differ only in their copies tie, so one stands for all."""

import heapq
from dataclasses import dataclass

import numpy as np

from ...deletion.rows import Coordinates
from ...design.source import Block
from ...executor import Executor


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
    def find(cls, coordinates: Coordinates, pool: np.ndarray, run: Executor) -> "Duplicates | None":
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
