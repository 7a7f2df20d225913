"""Bounds a sum over the items and the pairs of any small set, by the best partners of each item."""

from dataclasses import dataclass

import numpy as np

from ....executor import Executor
from ....kernels.jit import clock
from ....kernels.partners import top_partners
from ....kernels.tiles import aligned
from ...branching import OutOfTime
from .knapsack import Choice, Layout

_KNOTS = 10
_FIRST_BATCH = 3  # times the size
_WORK_IN_A_CALL = 2**25  # multiplications, between two looks at the clock
_NONE = np.empty(0)


@dataclass
class Budget:
    """The threads and the time that a proof may use."""

    run: Executor
    deadline: float

    def check(self) -> None:
        if clock() > self.deadline:
            raise OutOfTime


def top_sum(values: np.ndarray, count: int) -> float:
    """The largest sum of up to ``count`` values."""
    values = values[values > 0]
    if count >= len(values):
        return float(values.sum())
    return float(np.partition(values, -count)[-count:].sum()) if count else 0.0


class _Partners:
    """The top of each line of Gᵢⱼ + λⱼ, where Gᵢⱼ is the product of two vectors or its square."""

    def __init__(self, vectors: np.ndarray, squared: bool, bonus: np.ndarray, count: int) -> None:
        self._squared, self._count, self._n = squared, count, len(vectors)
        table = aligned(vectors.shape[1] + 1, self._n)
        table[:-1, : self._n], table[-1, : self._n], table[:, self._n :] = vectors.T, bonus, 0.0
        self._columns, self._bonus = table[:-1], table[-1]
        self.diagonal = np.einsum("ij,ij->i", vectors, vectors) ** (1 + squared)
        # A smaller set is filled up with blanks, which pay nothing but are paid.
        self.blank = top_sum(bonus, count)

    def if_parallel(self) -> np.ndarray:
        """A quick bound for all items. It is convex in an item's length, and so below chords."""
        lengths, bonus = np.sqrt(self.diagonal), self._bonus[: self._n]
        longest = lengths.max()
        if not longest:
            return np.full(self._n, self.blank)
        knots = np.r_[0.0, np.geomspace(lengths.mean() / 4, longest, _KNOTS)]
        return np.interp(lengths, knots, [top_sum(k * lengths + bonus, self._count) for k in knots])

    def exact(
        self, items: np.ndarray, budget: Budget, weights: np.ndarray = _NONE
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sums of some items; and with their ``weights``, how much each item is a partner."""
        sums, votes = np.zeros(len(items)), np.zeros(self._n)
        affordable = _WORK_IN_A_CALL // (self._columns.size + 8 * self._n)
        step = max(16, min(affordable, len(items) // 2 + 1))

        def work(start: int) -> np.ndarray:
            budget.check()
            part, own = slice(start, start + step), np.zeros(self._n if weights.size else 0)
            arguments = self._squared, items[part], self._count, sums[part], weights[part], own
            top_partners(self._columns, self._bonus, *arguments)
            return own

        starts = range(0, len(items) if self._count else 0, step)
        threaded = len(items) * 8 > affordable  # or the threads cost more than they save
        for own in budget.run.map(work, starts) if threaded else map(work, starts):
            votes[: len(own)] += own
        return sums, votes


class PairSum:
    """Bounds Σᵢ linearᵢ + Σᵢⱼ Gᵢⱼ + the levels' bonuses, over all sets of at most some size.

    Each item pays λᵢ to each of its partners, which changes no set's sum. The bound holds for any
    payments, and `tighten` moves them to lower it.
    """

    def __init__(self, layout: Layout, squared: bool, budget: Budget) -> None:
        self._layout, self._squared, self._budget = layout, squared, budget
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
            found = partners.exact(items, self._budget)[0] - partners.blank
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
        self._budget.check()
        others, payments = size - 1, (linear / 2 + self._paid) / size
        partners = _Partners(vectors, self._squared, payments, others)
        own = linear + partners.diagonal - others * payments
        choice = self._choose(own, partners, bonus, size, proved)
        choice = choice._replace(bound=choice.bound + size * partners.blank)

        chosen, blanks = np.flatnonzero(choice.items), size - choice.items.sum()
        votes = partners.exact(chosen, self._budget, choice.items[chosen])[1]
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
