"""Runs the search and then the proof, and traces the way from the whole fit to their result."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...deletion.budget import Budget, pass_cost
from ...deletion.conclusions import Target, Tests
from ...deletion.groups import Groups
from ...errors import check_choice, check_level, check_number
from ...executor import Executor
from ...lazy import cached_property
from ...model.model import Model
from ...model.quantities import Coefficient, read_quantity
from .chance import Chance, against_chance
from .exchange import least
from .greedy import search
from .proof import prove
from .question import NONE, Question

TARGETS = ("sign", "significance", "reversal")
MAX_FRACTION = 0.5  # beyond it, the rows deleted would be the data and the others the exception
PROOF_SECONDS = 1.5  # of reckoned work, without a time limit; most bounds gain little after that
_GRACE = 0.5  # seconds beyond the timeout, for the cheap bound and the comparison with chance
_PATH_REFITS = 30  # enough points for a smooth curve


@dataclass(frozen=True)
class Finding:
    """All that is known about overturning one conclusion. Sizes count groups, or single rows."""

    question: Question
    target: Target  # the nearer one, if significance can be gained with either sign
    gone: np.ndarray | None  # ascending groups
    bound: int
    most: int
    timed_out: bool
    is_cut_off: bool  # whether the proof's own budget ended it before it had settled the question
    overall: Budget  # for all that remains to be done

    @property
    def model(self) -> Model:
        return self.question.model

    @property
    def groups(self) -> Groups:
        return self.question.groups

    @cached_property
    def chance(self) -> Chance | None:
        """None if there is no time for it, or nothing to delete."""
        if self.timed_out or not (self.most and self.overall.has_time_for(pass_cost(self.model))):
            return None
        return against_chance(self.question, self.target, self.overall)

    def group_of_rows(self) -> np.ndarray:
        """For the ascending rows that were found, the name of the first group that has each."""
        gone = NONE if self.gone is None else self.gone
        deleted = self.groups.pick(gone)
        firsts = np.unique(deleted.rows, return_index=True)[1]
        return self.groups.labels(self.model, gone[deleted.owners[firsts]])

    def path(self) -> tuple[np.ndarray, np.ndarray, Tests]:
        """Real refits without ever more groups: their order, the counts, and the tests.

        They are those found, or else as many as were allowed, by what each does alone.
        """
        question = self.question
        margins = question.margins(question.influence_in(self.model), question.before, self.target)
        order = least(margins, self.most)
        if self.gone is not None:
            order = self.gone[np.argsort(margins[self.gone], kind="stable")]
        counts = np.unique(np.linspace(0, len(order), _PATH_REFITS + 1).round().astype(int))
        trials = filter(None, (question.without(order[:count], self.target) for count in counts))
        points = [(len(one.gone), *Tests.of(question.quantity, one.rest)) for one in trials]
        counts, *tests = map(np.array, zip(*points, strict=True))
        return order, counts, Tests(*tests)


def find(
    question: Question, targets: list[Target], share: float, budget: Budget, limit: float,
    run: Executor,
) -> Finding:  # fmt: skip
    """The ``budget``'s work and the time ``limit`` are the proof's. Its own time is for all."""
    model, count = question.model, len(question.groups)
    most = smaller = min(int(share * count + 1e-9), count - 1, model.df_resid - 1)
    gone, overall = None, Budget(time_limit=budget.time_left + _GRACE)
    with run.bar("Overturning", len(targets) + 1) as advance:
        for target in targets:
            if smaller and (found := search(question, target, smaller, budget)) is not None:
                gone, smaller = found, len(found) - 1
            advance(1)
        proving = budget.part(time_limit=limit)
        bound, fewer = prove(question, targets, smaller, proving, overall)
    gone = gone if fewer is None else fewer
    is_open = bound <= most if gone is None else bound < len(gone)
    late = is_open and (budget.is_late or not overall.has_time_for(pass_cost(model)))
    is_cut_off = is_open and proving.is_spent and not late
    return Finding(question, targets[0], gone, bound, most, late, is_cut_off, overall)


def investigate(
    model: Model,
    coef: Coefficient,
    target: str = "sign",
    alpha: float = 0.05,
    max_fraction: float = MAX_FRACTION,
    time_limit: float | None = None,
    groups: Any = None,
    timeout: float | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Finding:
    """Check the arguments of `overturn`, and do its work."""
    limit, allowed = (
        math.inf if value is None else check_number(name, value, math.inf, closed=True)
        for name, value in (("time_limit", time_limit), ("timeout", timeout))
    )
    budget = Budget(PROOF_SECONDS if time_limit is None else math.inf, allowed)
    quantity, run = read_quantity(model, coef), Executor(workers, progress)
    check_choice("target", target, TARGETS)
    share = check_number("max_fraction", max_fraction, 1.0, closed=True)
    labelled = Groups.labelled(model, groups, run)
    question = Question(model, quantity, labelled, Executor(run.workers, False))
    return find(
        question, question.targets(target, check_level("alpha", alpha)), share, budget, limit, run
    )
