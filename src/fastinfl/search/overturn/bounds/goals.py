"""Puts every target as one product of residuals that has to fall below a line."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....model.model import Model
from ..target import Target
from .reach import Reach

X, Y = np.array([1.0, 0.0]), np.array([0.0, 1.0])


class Goal(NamedTuple):
    """A deletion that reaches the target has S(first, second) < −margin.

    S is the product of two residuals after the deletion, and each is given as a mix of x and y.
    """

    first: np.ndarray
    second: np.ndarray
    margin: float = 0.0


def _critical_correlation(target: Target, df: int) -> float:
    t = target.critical(df) if df > 0 else math.inf
    return 1 / math.sqrt(1 + df / t**2)


class Goals:
    """The goal of one target, for each size."""

    def __init__(self, model: Model, target: Target, reach: Reach, most_rows: np.ndarray) -> None:
        self._target, self._df, self._most_rows = target, model.df_resid, most_rows
        self._classical = target.is_classical(model)
        # The slope of y on x that a deletion has to get below. One above 1 is so already.
        slopes = (reach.start - np.minimum.accumulate(reach.needed)) / math.hypot(reach.start, 1)
        self._slopes = np.minimum(slopes, 2.0)

    def at(self, size: int, least_squares: Callable[[np.ndarray], float]) -> Goal:
        """``least_squares`` bounds from below what a deletion leaves of S(x, x) or S(y, y)."""
        target = self._target
        y = -target.toward * Y  # so that the product has to fall
        if target.kind == "flip" or not self._classical:
            return Goal(X, y - self._slopes[size] * X)
        if target.kind == "lose":
            r = _critical_correlation(target, self._df - self._most_rows[size])
            kappa = r / (1 + math.sqrt(1 - r * r))
            return Goal(X - kappa * y, y - kappa * X)
        root_x, root_y = (math.sqrt(max(0.0, least_squares(mix))) for mix in (X, Y))
        gamma = _critical_correlation(target, self._df) * root_x / (1 + root_y)
        return Goal(X + gamma * y, y, gamma * root_y)
