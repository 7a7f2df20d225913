"""Shows that no smaller subset overturns a conclusion, or finds one that does.

Everything is in the units of a search, where RSS and Cⱼⱼ are 1. docs/search.md has the bounds.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..deletion.coordinates import Coordinates, direction_of, slack_of, unit_of
from ..deletion.deleting import closed_forms, delete, flatten
from ..executor import Executor
from ..kernels import bounds
from ..kernels.jit import clock
from ..model.model import Model
from ..model.selection import Status
from ..search import Objective, OutOfTime, branch_and_bound
from .pulls import Pulls
from .bounds.reach import Reach
from .refits import try_all
from .target import Target

_LARGEST_SEARCH = 200
_CHUNK = 4096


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
        reach: Reach,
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
        self._effects = coordinates.q @ direction_of(coordinates.model, target.coefficient)
        self._needed = float(reach.needed[size])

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


def _by_refits(
    model: Model, targets: Sequence[Target], pool: Callable[[int], np.ndarray],
    sizes: Sequence[int], deadline: float, run: Executor,
) -> tuple[int, np.ndarray | None]:  # fmt: skip
    """The first of the sizes that stands, or 0; and any subset found."""
    for size in sizes:
        complete, rows = try_all(model, targets, pool(size), size, deadline, run)
        if rows is not None or not complete:
            return size, rows
    return 0, None


def prove(
    model: Model,
    targets: Sequence[Target],
    most: int,
    time_limit: float,
    run: Executor,
    units: np.ndarray | None = None,
) -> tuple[int, np.ndarray | None]:
    """Rule out sizes up to ``most`` in turn; return the first that stands, and any rows found.

    With ``units``, each row's group from 0 up (−1 if it is not in use), sizes count whole groups.
    """
    if not most or units is not None:
        return 1, None
    deadline, pulls = clock() + time_limit, Pulls.of(model, targets[0].coefficient, run)
    if not targets[0].is_classical(model):
        bound, rows = _by_refits(
            model, targets, lambda size: pulls.rows, range(1, most + 1), deadline, run
        )
        return (bound or most + 1), rows
    reaches = [Reach(pulls, target, most) for target in targets]
    sizes = np.flatnonzero(np.any([reach.open for reach in reaches], axis=0)).tolist()
    if model.effects:

        def pool(size: int) -> np.ndarray:
            return np.unique(np.concatenate([reach.rows_for(size) for reach in reaches]))

        bound, rows = _by_refits(model, targets, pool, sizes, deadline, run)
        return (bound or most + 1), rows
    coordinates = Coordinates.of(model, run)
    for size in sizes:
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
