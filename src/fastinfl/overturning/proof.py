"""Shows that no smaller subset overturns a conclusion, or finds one that does.

Everything is in the units of a search, where RSS and Cⱼⱼ are 1. docs/search.md has the bounds.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ..deletion.coordinates import Coordinates, direction_of, slack_of, unit_of
from ..deletion.deleting import closed_forms, delete, flatten
from ..executor import Executor
from ..kernels import bounds
from ..kernels.jit import clock
from ..model.selection import Status, in_use
from ..search import Objective, OutOfTime, branch_and_bound
from .target import Target

_LARGEST_SEARCH = 200
_CHUNK = 4096


def _top_sums(values: np.ndarray, most: int) -> np.ndarray:
    """The sum of the k largest values, for k from 0 to ``most``."""
    return np.r_[0.0, np.cumsum(np.sort(np.partition(values, -most)[-most:])[::-1])]


class _Reach:
    """For each size, the move that a target needs and the most that a subset can make."""

    def __init__(
        self, coordinates: Coordinates, target: Target, pool: np.ndarray, most: int
    ) -> None:
        model, j = coordinates.model, target.coefficient
        self.effects = coordinates.q @ direction_of(model, j)
        a, e = self.effects[pool], coordinates.e[pool]
        h = np.einsum("ij,ij->i", coordinates.q, coordinates.q)[pool]
        self._first = -target.toward * a * e
        self._linear = _top_sums(self._first, most)
        terms = h, e * e, a * a, np.abs(e) * np.sqrt(h), np.abs(a) * np.sqrt(h)
        leverage, errors, effects, pull, turn = (_top_sums(term, most) for term in terms)
        slack, df = 64 * slack_of(coordinates), model.df_resid - np.arange(most + 1)
        room = 1 - leverage - slack
        grow = np.divide(1, room, out=np.full(most + 1, 1e100), where=room > 0)
        pull, turn = (
            np.minimum(s, np.sqrt(t * leverage)) for s, t in ((pull, errors), (turn, effects))
        )
        self._beyond = (pull * turn + slack * np.sqrt(errors * effects)) * grow + slack
        ahead = target.toward * model.coef[j] / unit_of(model, j)
        self.needed = np.full(most + 1, -ahead - slack * (1 + abs(ahead)))
        if target.kind != "flip":
            critical = -special.stdtrit(df, target.alpha / 2) / np.sqrt(df)
            if target.kind == "lose":
                self.needed -= critical * np.sqrt(1 + (effects + slack) * grow)
            else:
                self.needed += critical * np.sqrt(np.maximum(0, 1 - (errors + slack) * grow))
        self.open = (room <= 0) | (self._linear + self._beyond >= self.needed)
        self.open[0] = False
        self._pool, self._bounded = pool, room > 0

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
