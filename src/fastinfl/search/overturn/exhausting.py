"""Goes through all subsets of one size that the cheap bound leaves open.

Everything is in the units of a search, where RSS and Cⱼⱼ are 1. docs/search.md has the bounds.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...deletion.budget import HELD_CELLS, Budget, OutOfBudget, arithmetic_cost, pass_cost
from ...deletion.conclusions import Target, Tests, without_noise
from ...deletion.deleter import Deleter, deleter_of
from ...deletion.deleting import closed_forms, delete
from ...deletion.groups import Groups
from ...deletion.left_out import leave_each
from ...deletion.refits import solve_without
from ...deletion.rows import Rows, direction_of, slack_of, unit_of
from ...executor import Executor
from ...kernels import bounds
from ...lazy import cached_property
from ...model.model import Model, Need, row_norms
from ...model.selection import Status
from ...model.solution import Solution
from ...variance.covariance import Classical
from ..branching import Objective, branch_and_bound
from .bounds.reach import Reach
from .question import Question

_LARGEST_SEARCH = 200  # rows in a subset; no walk among larger ones has been seen to end
_FIRST_CHUNK, _CHUNK = 64, 4096  # subsets: few while one may soon do, then many for NumPy's sake
_CLOSE = 1e-5  # a margin, in standard errors, that rounding cannot explain
_QUICKER = 3  # times than is reckoned, that a machine may be where the clock decides
_PER_MEMBER = 1e-6  # seconds, to list a group of a subset and to gather its rows
_PER_SOLVE = 2e6  # multiplications that take as long as the Python of one small refit


class _Reached(Exception):
    def __init__(self, gone: np.ndarray) -> None:
        self.gone = gone


def _classical_test(model: Model, j: int, rest: Solution, n: int) -> Tests:
    """Of a coefficient in the solution on ``n`` rows; NaN if they do not identify it."""
    to_coef, df = model.to_coef[j], n - rest.rank
    coef = to_coef @ rest.slopes + model.offset[j] if model.estimable_by(rest)[j] else math.nan
    scale = row_norms(to_coef[None] @ rest.whiten.T)[0]
    stderr = rest.root_rss * scale / math.sqrt(df)
    return Tests.from_errors(without_noise(coef, model.sign_noise(rest) * scale), stderr, df)


class _FirstSuccess:
    """Stands for the incumbents in a search that ends at the first subset which does it."""

    wanted: int | None = None
    singular = 0
    by_p = False
    duplicates: Any = None

    def __init__(
        self, rows: Rows, j: int, target: Target, needed: float, budget: Budget, run: Executor
    ) -> None:
        self._rows, self._j, self._target, self._needed = rows, j, target, needed
        self._effects, self._budget, self._run = rows.q @ direction_of(rows.model, j), budget, run

    def limits(self) -> tuple[float, float]:
        return self._needed, 0.0

    def _refit(self, subsets: np.ndarray) -> None:
        model, n = self._rows.model, self._rows.model.n - subsets.shape[1]
        self._budget.spend(pass_cost(model) / 4 + arithmetic_cost(len(subsets) * _PER_SOLVE))
        solved = solve_without(model, list(subsets), self._run)
        tests = (_classical_test(model, self._j, rest, n) for rest, _ in solved)
        margins = np.nan_to_num([self._target.margin(one) for one in tests], nan=np.inf)
        if margins.min() < 0:
            raise _Reached(subsets[margins.argmin()])
        self._budget.check()

    def _judge(self, subsets: np.ndarray) -> None:
        rows, model, j = self._rows, self._rows.model, self._j
        self._budget.spend(arithmetic_cost(subsets.size * (2000 + model.rank**2)))
        df, found = model.df_resid - subsets.shape[1], delete(rows, subsets, self._run)
        start, places = model.coef[j] / unit_of(model, j), Groups.of(rows.index(subsets))
        # The variance grows by the S that the effects would have, were they the residuals.
        added = closed_forms(rows.q, self._effects, places, self._run)[0][:, 0]
        with np.errstate(invalid="ignore"):
            stderr = np.sqrt(found.left * (1 + added) / df)
        margins = self._target.margin(Tests.from_errors(start - found.change[:, j], stderr, df))
        room = (1 - found.leverages[:, 0]) * found.left
        doubt = 64 * slack_of(rows) * (1 + abs(start)) * math.sqrt(df)
        # A subset that lowers the rank does no more than a part of it, which is ruled out by now.
        close = np.flatnonzero(~(margins * room**2 > doubt) & (found.codes != Status.SINGULAR))
        close = close[np.argsort(margins[close], kind="stable")]
        for some in np.split(close, range(16, len(close), 256)) if len(close) else ():
            self._refit(subsets[some])

    def offer(self, subsets: np.ndarray, scores: np.ndarray) -> None:
        order = np.argsort(-scores, kind="stable")
        for i in range(0, len(order), _CHUNK):
            self._judge(subsets[order[i : i + _CHUNK]])

    def suggest(self, subsets: np.ndarray) -> int:
        self.offer(subsets, np.zeros(len(subsets)))
        return len(subsets)


class Exhaustion:
    """Settles single sizes: by branch and bound where that serves, or else subset by subset."""

    def __init__(self, question: Question, targets: Sequence[Target]) -> None:
        self._question, self._targets, self._run = question, targets, question.run

    @cached_property
    def _all_rows(self) -> Rows:
        return Rows.of(self._question.influence.model, self._run)

    def _by_search(self, target: Target, reach: Reach, size: int, budget: Budget) -> None:
        influence, every = self._question.influence, self._question.groups.rows
        model, j, pool = influence.model, influence.coefficient, every[reach.items_for(size)]
        if size > _LARGEST_SEARCH or len(pool) * model.rank > HELD_CELLS:
            raise OutOfBudget
        are_most = len(every) * model.rank <= HELD_CELLS and 4 * len(pool) > len(every)
        rows = self._all_rows if are_most else Rows.of(model, self._run, pool)
        objective = Objective(bounds.COEF, j, -target.toward)
        first = _FirstSuccess(rows, j, target, float(reach.needed[size]), budget, self._run)
        try:
            effort = branch_and_bound(rows, objective, first, pool, size, self._run, budget)
        except _Reached as found:
            raise _Reached(np.searchsorted(every, found.gone)) from None
        if not effort.complete:
            raise OutOfBudget

    @cached_property
    def _deleter(self) -> Deleter:
        """A sign needs no errors, so it gets the cheapest."""
        deleter = self._question.deleter
        if self._targets[0].kind != "flip" or deleter.model.variance.is_classical:
            return deleter
        spec = replace(deleter.held.spec, variance=Classical())
        return deleter_of(deleter.held.on_rows(spec, deleter.held.source), self._run)

    def _try(self, members: np.ndarray, subsets: Groups, budget: Budget) -> None:
        """A real refit decides wherever the conclusion may have changed, or a value is missing."""
        question, targets = self._question, self._targets
        given = subsets, targets[0].alpha, budget, question.influence
        [found] = leave_each(self._deleter, [question.quantity], *given)
        margins = np.min([target.margin(found.after) for target in targets], axis=0)
        margins /= found.before.stderr if targets[0].kind == "flip" else 1.0
        close = np.flatnonzero(found.is_exact & ~((margins > _CLOSE) & (found.codes == Status.OK)))
        for gone in members[close[np.argsort(margins[close])]]:
            if budget.is_late:
                raise OutOfBudget
            if question.reaches(gone, *targets):
                raise _Reached(gone)
        if not found.is_exact.all():
            raise OutOfBudget

    def _one_by_one(self, pool: np.ndarray, size: int, budget: Budget) -> None:
        """It does not begin if the budget would not do."""
        question, total = self._question, math.comb(len(pool), min(size, _LARGEST_SEARCH))
        every, count = itertools.combinations(pool.tolist(), size), _FIRST_CHUNK
        undecided, most = question.undecided, min(budget.seconds, _QUICKER * budget.time_left)
        while len(members := np.array(list(itertools.islice(every, count if size > 1 else None)))):
            subsets = question.groups.unions(members)
            methods = self._deleter.methods(subsets, question.before.rank, budget)
            cost = min(one.cost for one in methods if not one.is_rough)
            if total > most / (cost + size * _PER_MEMBER):
                raise OutOfBudget
            budget.check()
            budget.spend(pass_cost(question.model) + arithmetic_cost(10 * _PER_SOLVE))
            budget.spend(members.size * _PER_MEMBER)
            self._try(members, subsets, budget)
            count = min(4 * count, _CHUNK, HELD_CELLS // len(subsets.rows) * len(subsets) // 32 + 1)
        if question.undecided > undecided:  # no time would settle those
            raise OutOfBudget

    def find(self, reaches: Sequence[Reach], size: int, budget: Budget) -> np.ndarray | None:
        """The groups of a subset that does it, or None if none does. It may raise `OutOfBudget`."""
        question, pairs = self._question, zip(self._targets, reaches, strict=True)
        left = [(target, reach) for target, reach in pairs if reach.open[size]]
        can_walk = question.groups.are_rows and question.model.has(Need.ALL_COLUMNS)
        budget.check()
        try:
            if can_walk and question.has_closed_form(left[0][0]):
                for target, reach in left:
                    self._by_search(target, reach, size, budget)
            else:
                pool = np.unique(np.concatenate([reach.items_for(size) for _, reach in left]))
                self._one_by_one(pool, size, budget)
        except _Reached as found:
            return found.gone
        return None
