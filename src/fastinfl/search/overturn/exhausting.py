"""Goes through all subsets of one size that the cheap bound leaves open.

Everything is in the units of a search, where RSS and Cⱼⱼ are 1. docs/search.md has the bounds.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...deletion.budget import Budget, OutOfBudget, clock
from ...deletion.deleting import closed_forms, delete
from ...deletion.deletions import Sets
from ...deletion.rows import Rows, direction_of, slack_of, unit_of
from ...executor import Executor
from ...kernels import bounds
from ...lazy import cached_property
from ...model.model import Need
from ...model.selection import Status
from ..branching import Objective, branch_and_bound
from .bounds.items import Items
from .bounds.reach import Reach
from .target import Target
from .trials import Trials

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
        coordinates: Rows,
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
        added = closed_forms(coordinates.q, self._effects, *Sets.of(subsets), self._run)[0][:, 0]
        with np.errstate(invalid="ignore"):
            spread = np.sqrt(found.left * (1 + added))
        margins = target.margin(start - found.change[:, j], spread, df)
        room = (1 - found.leverages[:, 0]) * found.left
        doubt = 64 * slack_of(coordinates) * (1 + abs(start)) * math.sqrt(df)
        # A subset that lowers the rank does no more than a part of it, which is ruled out by now.
        close = np.flatnonzero(~(margins * room**2 > doubt) & (found.codes != Status.SINGULAR))
        close = close[np.argsort(margins[close], kind="stable")]
        for some in np.split(close, range(16, len(close), 256)):
            exact = target.refitted(model, list(subsets[some]), self._run)
            if (exact < 0).any():
                raise _Found(subsets[some[exact.argmin()]])
            if clock() > self._deadline:
                raise OutOfBudget

    def offer(self, subsets: np.ndarray, scores: np.ndarray) -> None:
        order = np.argsort(-scores, kind="stable")
        for i in range(0, len(order), _CHUNK):
            self._judge(subsets[order[i : i + _CHUNK]])

    def suggest(self, subsets: np.ndarray) -> int:
        self.offer(subsets, np.zeros(len(subsets)))
        return len(subsets)


class Exhaustion:
    """Settles single sizes: by branch and bound where closed forms serve, or else by refits."""

    def __init__(
        self, trials: Trials, items: Items, targets: Sequence[Target], reaches: Sequence[Reach]
    ) -> None:
        self._trials, self._model, self._items, self._run = trials, trials.model, items, trials.run
        self._targets, self._reaches = targets, reaches

    @cached_property
    def _coordinates(self) -> Rows:
        return Rows.of(self._model, self._run)

    def _by_search(self, target: Target, reach: Reach, size: int, deadline: float) -> None:
        if size > _LARGEST_SEARCH:
            raise OutOfBudget
        coordinates, run = self._coordinates, self._run
        objective = Objective(bounds.COEF, target.coefficient, -target.toward)
        judge = _Judge(coordinates, target, reach, size, deadline, run)
        rows = self._items.rows_of(reach.items_for(size))
        budget = Budget(time_limit=deadline - clock())
        if not branch_and_bound(coordinates, objective, judge, rows, size, run, budget).complete:
            raise OutOfBudget

    def _by_refits(self, pool: np.ndarray, size: int, deadline: float) -> None:
        """It gives up as soon as its pace shows that the time will not do."""
        start, total = clock(), math.comb(len(pool), min(size, _LARGEST_SEARCH))
        undecided = self._trials.undecided
        for done, subset in enumerate(itertools.combinations(pool.tolist(), size)):
            now = clock()
            if now > deadline or (
                done >= 8 and total > 2 * done * (deadline - start) / (now - start)
            ):
                raise OutOfBudget
            rows = self._items.rows_of(np.array(subset))
            if self._trials.without(rows, *self._targets)[1] < 0:
                raise _Found(rows)
        if self._trials.undecided > undecided:  # no time would settle those
            raise OutOfBudget

    def find(self, size: int, deadline: float) -> np.ndarray | None:
        """The rows of a subset that does it, or None if none does. It may raise `OutOfBudget`."""
        model, pairs = self._model, zip(self._targets, self._reaches, strict=True)
        left = [(target, reach) for target, reach in pairs if reach.open[size]]
        if clock() > deadline:
            raise OutOfBudget
        try:
            if (
                self._items.groups is None
                and model.has(Need.ALL_COLUMNS)
                and left[0][0].has_closed_form(model)
            ):
                for target, reach in left:
                    self._by_search(target, reach, size, deadline)
            else:
                pool = np.unique(np.concatenate([reach.items_for(size) for _, reach in left]))
                self._by_refits(pool, size, deadline)
        except _Found as found:
            return found.rows
        return None
