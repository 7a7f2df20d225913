"""The cheap bound: how far k items can move a coefficient, were they all to pull one way.

Everything is in the units of a search, where RSS and Cⱼⱼ are 1. docs/audits.md has the bounds.
"""

import numpy as np

from ....deletion.rows import slack_of_solution, unit_of
from ....executor import Executor
from ..row_effects import RowEffects
from ..target import Target
from .items import Items, top_sums
from .sums import Sums
from .widths import widths_of


class Reach:
    """For each size, the move that a target needs and the most that a subset can make.

    Attributes
    ----------
    start : float
        The coefficient, signed so that it has to fall.
    needed, open : numpy.ndarray
        For each size, the least fall that can reach the target, and whether it may be possible.
    """

    def __init__(
        self, row_effects: RowEffects, items: Items, target: Target, most: int, run: Executor
    ) -> None:
        model, j = row_effects.model, target.coefficient
        slack = 64 * slack_of_solution(model.solution)
        # A row of leverage 1 moves no other row's fit, but robust errors count it.
        # A gross value also has a leverage that rounds to 1, but its gap is known.
        pinned = np.isnan(row_effects.gap)
        h = np.where(pinned, 0.0, row_effects.h)
        self._counts = (items.totals(~pinned) > 0) | (not target.is_classical(model))
        sums = Sums.of(row_effects.a, row_effects.e, h, items, most, slack)

        self._first = items.totals(-target.toward * row_effects.a * row_effects.e)
        self._linear, self._bounded = top_sums(self._first, most), sums.bounded  # W
        rounding = slack * np.sqrt(sums.errors * sums.effects)
        self._beyond = (sums.pull * sums.second_order + rounding) * sums.grow + slack

        self.start = float(-target.toward * model.coef[j] / unit_of(model, j))
        self.needed = np.full(most + 1, self.start - slack * (1 + abs(self.start)))
        if target.kind != "flip":
            widths = widths_of(row_effects, h, items, sums, target.alpha, run)
            self.needed += -widths.most if target.kind == "lose" else widths.least
        self.open = ~sums.bounded | (self._linear + self._beyond >= self.needed)
        self.open[0] = False

    def items_for(self, size: int) -> np.ndarray:
        """The items that can be part of a subset that moves far enough."""
        least = self.needed[size] - self._beyond[size] - self._linear[size - 1]
        return np.flatnonzero(self._counts & ((self._first >= least) | ~self._bounded[size]))


class _Unbounded(Reach):
    """For a model whose deletions no closed form bounds: every subset is left open."""

    def __init__(self, items: Items, most: int) -> None:
        self.open = np.arange(most + 1) > 0
        self._items = np.arange(len(items.totals(items.rows)))

    def items_for(self, size: int) -> np.ndarray:
        return self._items


def reach_of(
    row_effects: RowEffects, items: Items, target: Target, most: int, run: Executor
) -> Reach:
    """The cheap bound, if the model has one."""
    if not row_effects.model.estimator.exact:
        return _Unbounded(items, most)
    return Reach(row_effects, items, target, most, run)
