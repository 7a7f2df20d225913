"""The most that a few items can score, when a level adds a bonus that depends on its count."""

from typing import NamedTuple

import numpy as np

_MOST_PRICES = 40


class Choice(NamedTuple):
    """An upper bound, and a mix of choices that comes near it."""

    bound: float
    items: np.ndarray  # the share of each that is taken
    places: np.ndarray  # the share with which each place is the last that its level takes


class Layout:
    """Places for the items, level after level. A level's c-th place stands for taking c of it."""

    def __init__(self, levels: np.ndarray) -> None:
        _, self._levels, sizes = np.unique(levels, return_inverse=True, return_counts=True)
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        self._starts = (np.cumsum(sizes) - sizes)[self.owners]
        self.taken = np.arange(len(levels)) - self._starts + 1
        self.left = sizes[self.owners] - self.taken

    def _order(self, values: np.ndarray) -> np.ndarray:
        order = np.argsort(-values)
        # Small integers are sorted by radix, which is the quickest.
        levels = self._levels[order].astype(np.min_scalar_type(self.owners[-1]))
        return order[np.argsort(levels, kind="stable")]

    def _running(self, values: np.ndarray) -> np.ndarray:
        sums = np.r_[0.0, np.cumsum(values)]
        return sums[1:] - sums[self._starts]

    def top_taken(self, values: np.ndarray) -> np.ndarray:
        """For each place, the largest sum over as many of the level's items as are taken."""
        return self._running(values[self._order(values)])

    def top_left(self, values: np.ndarray) -> np.ndarray:
        """The same over as many as are left."""
        return np.where(self.left > 0, self.top_taken(values)[self._starts + self.left - 1], 0.0)

    def choose(self, scores: np.ndarray, bonus: np.ndarray, most: int) -> Choice:
        """Bound the scores of up to ``most`` items, plus the ``bonus`` of each level's last place.

        At any price for an item, the levels choose apart, and the bound holds. The price is moved
        to where a choice of too many items and one of too few are worth the same.
        """
        order, places = self._order(scores), np.flatnonzero(self.taken <= most)
        worth = (self._running(scores[order]) + bonus)[places]
        taken, owners = self.taken[places], self.owners[places]
        starts = np.flatnonzero(taken == 1)

        def best_at(price: float) -> np.ndarray:
            gain = worth - price * taken
            best = np.flatnonzero((gain == np.maximum.reduceat(gain, starts)[owners]) & (gain > 0))
            return best[np.diff(owners[best], prepend=-1) > 0]

        many, few, share = best_at(0.0), np.empty(0, np.int64), 1.0
        bound = worth[many].sum()
        for _ in range(_MOST_PRICES if taken[many].sum() > most else 0):
            excess = taken[many].sum() - taken[few].sum()
            price = max(0.0, (worth[many].sum() - worth[few].sum()) / excess)
            share, best = (most - taken[few].sum()) / excess, best_at(price)
            bound = min(bound, worth[best].sum() + price * (most - taken[best].sum()))
            if bound <= (1 + 1e-9) * (share * worth[many].sum() + (1 - share) * worth[few].sum()):
                break
            many, few = (best, few) if taken[best].sum() > most else (many, best)

        last, items = np.zeros(len(scores)), np.zeros(len(scores))
        for picked, part in ((many, share), (few, 1 - share)):
            last[places[picked]] += part
            counts = np.zeros(len(starts), np.int64)
            counts[owners[picked]] = taken[picked]
            items[order[self.taken <= counts[self.owners]]] += part
        return Choice(float(bound), items, last)
