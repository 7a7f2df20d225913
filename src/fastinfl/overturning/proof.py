"""Shows that no smaller subset overturns a conclusion, or finds one that does.

Everything is in the units of a search, where RSS and Cⱼⱼ are 1. docs/search.md has the bounds.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..deletion.coordinates import Coordinates, direction_of, slack_of, unit_of
from ..deletion.deleting import closed_forms, delete, flatten
from ..executor import Executor
from ..kernels import bounds
from ..kernels.jit import clock
from ..model.model import Model
from ..model.selection import Status, in_use
from ..search import Objective, OutOfTime, branch_and_bound
from .target import Target

_LARGEST_SEARCH = 200
_CHUNK = 4096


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


class _Reach:
    """For each size, the move that a target needs and the most that a subset can make."""

    def __init__(
        self, coordinates: Coordinates, target: Target, pool: np.ndarray, most: int
    ) -> None:
        model, slack = coordinates.model, 64 * slack_of(coordinates)
        self.effects = coordinates.q @ direction_of(model, target.coefficient)
        a, e = self.effects[pool], coordinates.e[pool]
        h = np.einsum("ij,ij->i", coordinates.q, coordinates.q)[pool]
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


class _Found(Exception):
    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows


class _Judge:
    """Stands for the incumbents in a search that ends at the first subset which does it."""

    wanted: int | None = None
    singular = 0
    by_p = False
    duplicates: Any = None

    def __init__(
        self,
        coordinates: Coordinates,
        target: Target,
        reach: _Reach,
        size: int,
        deadline: float,
        run: Executor,
    ) -> None:
        self._coordinates, self._target, self._run, self._deadline = (
            coordinates,
            target,
            run,
            deadline,
        )
        self._effects, self._needed = reach.effects, float(reach.needed[size])

    def limits(self) -> tuple[float, float]:
        return self._needed, 0.0

    def _judge(self, subsets: np.ndarray) -> None:
        coordinates, target, model = self._coordinates, self._target, self._coordinates.model
        j, df = target.coefficient, model.df_resid - subsets.shape[1]
        found = delete(coordinates, subsets, self._run)
        start = model.coef[j] / unit_of(model, j)
        # The variance grows by the S that the effects would have, were they the residuals.
        added = closed_forms(coordinates.q, self._effects, *flatten(subsets), self._run)[0][:, 0]
        with np.errstate(invalid="ignore"):
            spread = np.sqrt(found.left * (1 + added))
        margins = target.margin(start - found.change[:, j], spread, df)
        room = (1 - found.leverages[:, 0]) * found.left
        doubt = 64 * slack_of(coordinates) * (1 + abs(start)) * math.sqrt(df)
        close = np.flatnonzero(~(margins * room**2 > doubt) & (found.codes != Status.SINGULAR))
        close = close[np.argsort(margins[close], kind="stable")]
        for some in np.split(close, range(16, len(close), 256)):
            exact = target.refitted(model, list(subsets[some]), self._run)
            if (exact < 0).any():
                raise _Found(subsets[some[exact.argmin()]])
            if clock() > self._deadline:
                raise OutOfTime

    def offer(self, subsets: np.ndarray, scores: np.ndarray) -> None:
        order = np.argsort(-scores, kind="stable")
        for i in range(0, len(order), _CHUNK):
            self._judge(subsets[order[i : i + _CHUNK]])

    def suggest(self, subsets: np.ndarray) -> int:
        self.offer(subsets, np.zeros(len(subsets)))
        return len(subsets)


def prove(
    coordinates: Coordinates, targets: Sequence[Target], most: int, time_limit: float, run: Executor
) -> tuple[int, np.ndarray | None]:
    """Rule out sizes up to ``most`` in turn; return the first that stands, and any subset found."""
    if not most:
        return 1, None
    pool, deadline = np.flatnonzero(in_use(coordinates.codes)), clock() + time_limit
    reaches = [_Reach(coordinates, target, pool, most) for target in targets]
    for size in np.flatnonzero(np.any([reach.open for reach in reaches], axis=0)).tolist():
        for target, reach in zip(targets, reaches, strict=True):
            if not reach.open[size]:
                continue
            if size > _LARGEST_SEARCH or clock() > deadline:
                return size, None
            objective = Objective(bounds.COEF, target.coefficient, -target.toward)
            judge = _Judge(coordinates, target, reach, size, deadline, run)
            rows = reach.rows_for(size)
            try:
                effort = branch_and_bound(coordinates, objective, judge, rows, size, run, deadline)
            except _Found as found:
                return size, found.rows
            if not effort.complete:
                return size, None
    return most + 1, None
