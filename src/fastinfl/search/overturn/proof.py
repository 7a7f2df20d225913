"""Shows that no smaller subset overturns a conclusion, or finds one that does.

The cheap bound comes first. Then the exhaustive search and the bounds by angles take turns.
"""

import contextlib
from collections.abc import Sequence

import numpy as np

from ...deletion.budget import Budget, OutOfBudget, arithmetic_cost, pass_cost
from ...deletion.conclusions import Target
from ...deletion.left_out import SECONDS
from ...errors import InputError
from .bounds.angles import Climb, Goals, Ladder
from .bounds.pairs import Resources
from .bounds.partialled import partial_out
from .bounds.reach import Reach, Unbounded, most_rows
from .exhausting import Exhaustion
from .question import Question

_FIRST_SEARCH, _LONGEST_FIRST_SEARCH = 0.1, 0.15  # a share, and seconds: small sizes end sooner
_PATIENCE = 0.4  # the share of the budget by which the angles must have gained something
_OF_FACTORS = 0.8  # the share for the factors of a sign, whose bounds gain far more than refits
_CELLS_OF_COLUMNS = 1.2e7  # of z, which is copied several times
_DECOMPOSING = 50  # multiplications' time for each row and squared column of z


class _Proof:
    def __init__(self, question: Question, targets: Sequence[Target], most: int) -> None:
        self._question, self._targets, self._most = question, targets, most
        model, groups = question.model, question.groups
        # A bound would hold for one step and not the refit, and its sums count each row once.
        self.is_bounded = (
            model.estimator.exact and question.quantity.is_linear and not groups.overlap
        )
        self._reaches: list[Reach] = [Unbounded(groups, most) for _ in targets]
        if self.is_bounded:
            self._influence, clusters = question.influence.in_use(), question.deleter.clusters
            self._reaches = [Reach(self._influence, groups, one, most, clusters) for one in targets]
        self._exhaustion = Exhaustion(question, targets)
        self.gone: np.ndarray | None = None

    def _first_open(self, reach: Reach) -> int:
        return int(reach.open.argmax()) if reach.open.any() else self._most + 1

    @property
    def bound(self) -> int:
        """The least size that is not ruled out."""
        return min(map(self._first_open, self._reaches))

    @property
    def settled(self) -> bool:
        return self.gone is not None or self.bound > self._most

    def rule_out(self, bound: int) -> None:
        for reach in self._reaches:
            reach.open[:bound] = False

    def exhaust(self, budget: Budget, largest: float = np.inf) -> None:
        with contextlib.suppress(OutOfBudget):
            while not self.settled and (size := self.bound) <= largest:
                self.gone = self._exhaustion.find(self._reaches, size, budget)
                self.rule_out(size + (self.gone is None))

    def _rank_lost(self, among_used: np.ndarray) -> int:
        """How far the rank falls without some of the rows in use; 0 if too little is left."""
        model, rows = self._influence.model, self._influence.rows[among_used]
        try:
            return model.rank - model.without(rows, self._question.run).rank
        except InputError:
            return 0

    def climb(self, budget: Budget) -> None:
        """Raise the bound by angles. It gets all of the budget once it has risen."""
        influence, groups, run = self._influence, self._question.groups, self._question.run
        n, seconds = len(influence.rows), min(budget.seconds, budget.time_left)
        widest = min(_CELLS_OF_COLUMNS / n, (seconds / arithmetic_cost(_DECOMPOSING * n)) ** 0.5)
        if not (models := partial_out(influence, groups.codes, int(widest), run)):
            return
        resources, before, climbs = Resources(run, budget.part(_PATIENCE)), self.bound, {}
        ladders = [Ladder(model, groups.codes, resources, self._rank_lost) for model in models]
        for target, reach in zip(self._targets, self._reaches, strict=True):
            goals = Goals(influence.model, target, reach, most_rows(groups, self._most))
            climbs[reach] = Climb(goals, ladders, self._most).sizes(self._first_open(reach) - 1)
        with contextlib.suppress(OutOfBudget):
            while not self.settled:
                weakest = min(climbs, key=self._first_open)
                if (size := next(climbs[weakest], None)) is None:
                    return
                weakest.open[: size + 1] = False
                resources.budget = budget if self.bound > before else resources.budget


def prove(
    question: Question, targets: Sequence[Target], most: int, budget: Budget, overall: Budget
) -> tuple[int, np.ndarray | None]:
    """Rule out sizes up to ``most`` in turn; return the first that stands, and any groups found.

    The cheap bound and the trial of each group alone answer only to the ``overall`` limit.
    """
    if not most or not overall.has_time_for(pass_cost(question.model)):
        return 1, None
    proof = _Proof(question, targets, most)
    if factors := question.sign_factors(targets[0]):
        parts = [budget.part(_OF_FACTORS * (i + 1) / len(factors)) for i in range(len(factors))]
        pairs = zip(factors, parts, strict=True)
        proof.rule_out(
            min(prove(one, [goal], most, part, overall)[0] for (one, goal), part in pairs)
        )
    if proof.is_bounded:
        proof.exhaust(budget.part(_FIRST_SEARCH, _LONGEST_FIRST_SEARCH))
        if not (proof.settled or budget.is_spent):
            proof.climb(budget)
    proof.exhaust(budget)
    if not question.groups.are_rows:
        proof.exhaust(Budget(SECONDS, overall.time_left), largest=1)
    return proof.bound, proof.gone
