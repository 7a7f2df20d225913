"""The cheap bound: how far k rows can move a coefficient, were they all to pull one way.

Everything is in the units of a search, where RSS and Cⱼⱼ are 1. docs/search.md has the bounds.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...deletion.coordinates import slack_of_solution, unit_of
from ...model.model import Model
from ..pulls import Pulls
from ..target import Target


def _top_sums(values: np.ndarray, most: int) -> np.ndarray:
    """The sum of the k largest values, for k from 0 to ``most``."""
    return np.r_[0.0, np.cumsum(np.sort(np.partition(values, -most)[-most:])[::-1])]


class _Sums(NamedTuple):
    """For each k, bounds on sums over any k rows, under the letters of the docs."""

    errors: np.ndarray  # E
    leverages: np.ndarray  # H
    effects: np.ndarray  # Σa²
    pull: np.ndarray  # G
    second_order: np.ndarray  # N

    @classmethod
    def of(cls, a: np.ndarray, e: np.ndarray, h: np.ndarray, most: int) -> "_Sums":
        errors, leverages, effects = (_top_sums(term, most) for term in (e * e, h, a * a))

        def with_root_h(values: np.ndarray, squares: np.ndarray) -> np.ndarray:
            """Σ|value|√h, by its largest terms or by Cauchy and Schwarz."""
            largest = _top_sums(np.abs(values) * np.sqrt(h), most)
            return np.minimum(largest, np.sqrt(squares * leverages))

        return cls(errors, leverages, effects, with_root_h(e, errors), with_root_h(a, effects))


def _needed_move(
    model: Model, target: Target, sums: _Sums, grow: np.ndarray, slack: float
) -> np.ndarray:
    """For each size, the least move that can reach the target. ``grow`` is 1/(1 − H)."""
    j = target.coefficient
    ahead = target.toward * model.coef[j] / unit_of(model, j)
    to_zero = np.full(len(grow), -ahead - slack * (1 + abs(ahead)))
    if target.kind == "flip":
        return to_zero
    df = model.df_resid - np.arange(len(grow))
    critical = -special.stdtrit(df, target.alpha / 2) / np.sqrt(df)
    if target.kind == "lose":
        most_variance = 1 + (sums.effects + slack) * grow
        return to_zero - critical * np.sqrt(most_variance)
    least_rss = np.maximum(0, 1 - (sums.errors + slack) * grow)
    return to_zero + critical * np.sqrt(least_rss)


class Reach:
    """For each size, the move that a target needs and the most that a subset can make."""

    def __init__(self, pulls: Pulls, target: Target, most: int) -> None:
        model = pulls.model
        slack = 64 * slack_of_solution(model.solution)
        # A row that absorbed effects fit exactly moves nothing, alone or with others.
        free = (pulls.h < 1) | (model.effects is None)
        pool, a, e, h = pulls.rows[free], pulls.a[free], pulls.e[free], pulls.h[free]
        sums = _Sums.of(a, e, h, most)

        room = 1 - sums.leverages - slack
        grow = np.divide(1, room, out=np.full(most + 1, 1e100), where=room > 0)  # 1/(1 − H)
        self._pool, self._bounded = pool, room > 0

        self._first = -target.toward * a * e
        self._linear = _top_sums(self._first, most)  # W
        rounding = slack * np.sqrt(sums.errors * sums.effects)
        self._beyond = (sums.pull * sums.second_order + rounding) * grow + slack  # N·G/(1 − H)

        self.needed = _needed_move(model, target, sums, grow, slack)
        self.open = (room <= 0) | (self._linear + self._beyond >= self.needed)
        self.open[0] = False

    def rows_for(self, size: int) -> np.ndarray:
        """The rows that can be part of a subset that moves far enough."""
        least = self.needed[size] - self._beyond[size] - self._linear[size - 1]
        return self._pool[self._first >= least] if self._bounded[size] else self._pool
