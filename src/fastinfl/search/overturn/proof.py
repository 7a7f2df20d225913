"""Shows that no smaller subset overturns a conclusion, or finds one that does.

The cheap bound comes first. Then the exhaustive search and the bounds by angles take turns.
"""

import contextlib
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...deletion.budget import OutOfBudget, clock
from ...errors import InputError
from ...executor import Executor
from ...model.model import Model
from .bounds.angles import Climb, Goals, Ladder
from .bounds.items import Items
from .bounds.pairs import Budget
from .bounds.partialled import partial_out
from .bounds.reach import Reach, reach_of
from .exhausting import Exhaustion
from .row_effects import RowEffects
from .target import Target
from .trials import Trials

_FIRST_SEARCH, _LONGEST_FIRST_SEARCH = 0.1, 0.15  # a share of the time, and seconds
_PATIENCE = 0.4  # the share of the time by which the angles must have gained something
_MOST_CELLS = 1.2e7  # of z, which is copied several times
_CELLS_A_SECOND = 2e8  # rows × columns², in the decomposition of z
_SECONDS_A_CELL = 2e-8  # of Q, to measure all rows and sort them


def has_time_to_pass(model: Model, cutoff: float) -> bool:
    """Whether work on all rows, which cannot be broken off, would end by then."""
    return clock() + _SECONDS_A_CELL * model.n * model.solution.rank < cutoff


def _rank_lost(row_effects: RowEffects, run: Executor, among_used: np.ndarray) -> int:
    """How far the rank falls without some of the rows in use; 0 if too little is left to tell."""
    try:
        return (
            row_effects.model.rank
            - row_effects.model.without(row_effects.rows[among_used], run).rank
        )
    except InputError:
        return 0


class _Proof:
    def __init__(
        self,
        trials: Trials,
        row_effects: RowEffects,
        items: Items,
        targets: Sequence[Target],
        most: int,
    ) -> None:
        self._row_effects, self._items, self._targets, self._most = (
            row_effects,
            items,
            targets,
            most,
        )
        self._reaches = [
            reach_of(row_effects, items, target, most, trials.run) for target in targets
        ]
        self._exhaustion = Exhaustion(trials, items, targets, self._reaches)
        self.rows: np.ndarray | None = None

    def _first_open(self, reach: Reach) -> int:
        return int(reach.open.argmax()) if reach.open.any() else self._most + 1

    @property
    def bound(self) -> int:
        """The least size that is not ruled out."""
        return min(map(self._first_open, self._reaches))

    @property
    def settled(self) -> bool:
        return self.rows is not None or self.bound > self._most

    def rule_out(self, bound: int) -> None:
        """Take a bound that was proved in another way."""
        for reach in self._reaches:
            reach.open[:bound] = False

    def exhaust(self, deadline: float) -> None:
        with contextlib.suppress(OutOfBudget):
            while not self.settled:
                size = self.bound
                self.rows = self._exhaustion.find(size, deadline)
                for reach in self._reaches if self.rows is None else ():
                    reach.open[size] = False

    def climb(self, budget: Budget, deadline: float) -> None:
        """Raise the bound by angles. The budget is extended to ``deadline`` once it has risen."""
        row_effects, groups, n = self._row_effects, self._items.groups, len(self._row_effects.rows)
        widest = min(_MOST_CELLS / n, (_CELLS_A_SECOND * max(0, deadline - clock()) / n) ** 0.5)
        models = partial_out(row_effects, groups, int(widest), budget.run)
        if not models:
            return
        rank_lost, before = partial(_rank_lost, row_effects, budget.run), self.bound
        ladders = [Ladder(model, groups, budget, rank_lost) for model in models]
        most_rows, climbs = self._items.most_rows(self._most), {}
        for target, reach in zip(self._targets, self._reaches, strict=True):
            climb = Climb(Goals(row_effects.model, target, reach, most_rows), ladders, self._most)
            climbs[reach] = climb.sizes(self._first_open(reach) - 1)
        with contextlib.suppress(OutOfBudget):
            while not self.settled:
                weakest = min(climbs, key=self._first_open)
                if (size := next(climbs[weakest], None)) is None:
                    return
                weakest.open[: size + 1] = False
                budget.deadline = deadline if self.bound > before else budget.deadline


def prove(
    trials: Trials,
    targets: Sequence[Target],
    most: int,
    time_limit: float,
    units: np.ndarray | None = None,
    cutoff: float = math.inf,
) -> tuple[int, np.ndarray | None]:
    """Rule out sizes up to ``most`` in turn; return the first that stands, and any rows found.

    With ``units``, each row's group from 0 up (−1 if it is not in use), sizes count whole groups.
    The cheap bound may outlast ``time_limit``, but it is not begun if it would outlast ``cutoff``.
    """
    if not most or not has_time_to_pass(trials.model, cutoff):
        return 1, None
    model, run, deadline = trials.model, trials.run, min(clock() + time_limit, cutoff)
    row_effects = trials.row_effects(targets[0].coefficient)
    proof = _Proof(trials, row_effects, Items.of(row_effects.rows, units), targets, most)
    if not model.estimator.exact:  # a bound would hold for one step, and not for the refit
        if has_time_to_pass(model, cutoff) and (factors := trials.sign_factors(targets[0])):
            share = 0.8 * time_limit / len(factors)
            found = [prove(one, [goal], most, share, units, cutoff) for one, goal in factors]
            proof.rule_out(min(bound for bound, _ in found))
        proof.exhaust(deadline)
        return proof.bound, proof.rows
    proof.exhaust(min(deadline, clock() + min(_FIRST_SEARCH * time_limit, _LONGEST_FIRST_SEARCH)))
    if not proof.settled and clock() < deadline:
        proof.climb(Budget(run, min(deadline, clock() + _PATIENCE * time_limit)), deadline)
    proof.exhaust(deadline)
    return proof.bound, proof.rows
