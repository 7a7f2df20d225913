"""Bounds a sum over the items and the pairs of any small set, by the best partners of each item."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....deletion.budget import Budget, arithmetic_cost
from ....deletion.single.extremes import top_sum
from ....executor import Executor
from ....kernels.partners import top_partners
from ....kernels.tiles import aligned

_MOST_PRICES = 40  # that are tried; any price gives a true bound
_KNOTS = 10  # chords; more hardly lower the quick bound
_FIRST_BATCH = 3  # times the size
_WORK_IN_A_CALL = 2**25  # multiplications, between two looks at the clock
# What NumPy takes around one bound, in multiplications: in all, by item, and by item and column.
_PER_BOUND, _PER_ITEM, _PER_COLUMN = 1e7, 2000, 100
_NONE = np.empty(0)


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


@dataclass
class Resources:
    """The threads and the budget of a proof. The budget is raised once the proof has gained."""

    run: Executor
    budget: Budget


def most_of(values: np.ndarray, count: int) -> float:
    """The largest sum of up to ``count`` values."""
    return top_sum(values[values > 0], count)


class _Partners:
    """The top of each line of Gᵢⱼ + λⱼ, where Gᵢⱼ is the product of two vectors or its square."""

    def __init__(self, vectors: np.ndarray, squared: bool, bonus: np.ndarray, count: int) -> None:
        self._squared, self._count, self._n = squared, count, len(vectors)
        table = aligned(vectors.shape[1] + 1, self._n)
        table[:-1, : self._n], table[-1, : self._n], table[:, self._n :] = vectors.T, bonus, 0.0
        self._columns, self._bonus = table[:-1], table[-1]
        self.diagonal = np.einsum("ij,ij->i", vectors, vectors) ** (1 + squared)
        # A smaller set is filled up with blanks, which pay nothing but are paid.
        self.blank = most_of(bonus, count)

    def if_parallel(self) -> np.ndarray:
        """A quick bound for all items. It is convex in an item's length, and so below chords."""
        lengths, bonus = np.sqrt(self.diagonal), self._bonus[: self._n]
        longest = lengths.max()
        if not longest:
            return np.full(self._n, self.blank)
        knots = np.r_[0.0, np.geomspace(lengths.mean() / 4, longest, _KNOTS)]
        return np.interp(lengths, knots, [most_of(k * lengths + bonus, self._count) for k in knots])

    def exact(
        self, items: np.ndarray, resources: Resources, weights: np.ndarray = _NONE
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sums of some items; and with their ``weights``, how much each item is a partner."""
        sums, votes = np.zeros(len(items)), np.zeros(self._n)
        affordable = _WORK_IN_A_CALL // (self._columns.size + 8 * self._n)
        step = max(16, min(affordable, len(items) // 2 + 1))

        resources.budget.spend(arithmetic_cost(len(items) * (self._columns.size + 8 * self._n)) / 2)

        def work(start: int) -> np.ndarray:
            resources.budget.check()
            part, own = slice(start, start + step), np.zeros(self._n if weights.size else 0)
            arguments = self._squared, items[part], self._count, sums[part], weights[part], own
            top_partners(self._columns, self._bonus, *arguments)
            return own

        starts = range(0, len(items) if self._count else 0, step)
        threaded = len(items) * 8 > affordable  # or the threads cost more than they save
        for own in resources.run.map(work, starts) if threaded else map(work, starts):
            votes[: len(own)] += own
        return sums, votes


class PairSum:
    """Bounds Σᵢ linearᵢ + Σᵢⱼ Gᵢⱼ + the levels' bonuses, over all sets of at most some size.

    Each item pays λᵢ to each of its partners, which changes no set's sum. The bound holds for any
    payments, and `tighten` moves them to lower it.
    """

    def __init__(self, layout: Layout, squared: bool, resources: Resources) -> None:
        self._layout, self._squared, self._resources = layout, squared, resources
        self._paid = np.zeros(len(layout.taken))  # in all, beyond half of the linear term
        self._step = self._paid
        # How much of the quick bound was real, when an item's partners were last found.
        self._real = np.full(len(self._paid), np.nan)

    def _choose(
        self, own: np.ndarray, partners: _Partners, bonus: np.ndarray, size: int, proved: bool
    ) -> Choice:
        """Find the partners of the most promising items, until all chosen items have theirs."""
        quick, seen = partners.if_parallel() - partners.blank, ~np.isnan(self._real)
        typical = self._real[seen].mean() if seen.any() else 0.25
        promise = own + quick * np.where(seen, self._real, typical)
        items = np.argsort(-promise)[: _FIRST_BATCH * size + 32]
        scores = own + quick if proved else np.minimum(promise, 0.0)
        known = np.zeros(len(own), bool)
        while True:
            found = partners.exact(items, self._resources)[0] - partners.blank
            scores[items], known[items] = own[items] + found, True
            self._real[items] = np.clip(found / np.maximum(quick[items], 1e-100), 0.0, 1.0)
            choice = self._layout.choose(scores, bonus, size)
            wanted = (choice.items > 0) & ~known
            if not (proved and wanted.any()):
                return choice
            rest = np.flatnonzero(~known)
            wanted[rest[np.argsort(-scores[rest])[: known.sum()]]] = True
            items = np.flatnonzero(wanted)

    def bound(
        self, linear: np.ndarray, vectors: np.ndarray, bonus: np.ndarray, size: int, proved: bool
    ) -> Choice:
        """Unless it is to be ``proved``, this looks at promising items only, and may be too low."""
        self._resources.budget.check()
        each = _PER_ITEM + _PER_COLUMN * vectors.shape[1]
        self._resources.budget.spend(arithmetic_cost(_PER_BOUND + each * len(linear)))
        others, payments = size - 1, (linear / 2 + self._paid) / size
        partners = _Partners(vectors, self._squared, payments, others)
        own = linear + partners.diagonal - others * payments
        choice = self._choose(own, partners, bonus, size, proved)
        choice = choice._replace(bound=choice.bound + size * partners.blank)

        chosen, blanks = np.flatnonzero(choice.items), size - choice.items.sum()
        votes = partners.exact(chosen, self._resources, choice.items[chosen])[1]
        if blanks > 1e-9:
            paying = np.argsort(-payments)[:others]
            votes[paying] += blanks * (payments[paying] > 0)
        slope = votes - others * choice.items
        by_pairs = max(0.0, choice.bound - linear @ choice.items - bonus @ choice.places)
        self._step = size * by_pairs * slope / max(slope @ slope, 1.0)
        return choice

    def tighten(self, pace: float) -> None:
        """Aim to remove the share ``pace`` of what pairs added to the last bound."""
        self._paid = self._paid - pace * self._step
