"""What any row needs to be in a subset that reaches a threshold. docs/search.md derives it.

Subsets are told apart by which dominant rows they hold. Each such case is bounded in the fit
without those rows, where the others are ordinary again.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...deletion.deleting import put_back
from ...deletion.refits import solve_without
from ...deletion.rows import slack_of_solution
from ...deletion.single.extremes import top_sum
from ...deletion.single.measuring import fragile_limit
from ...executor import Executor
from ...model.model import Model
from ...model.solution import Solution
from .sifting import LEVERAGE, PULL, SQUARE, Requirement

_MARGIN = 4  # times the rounding that the walk allows for


@dataclass(frozen=True)
class Case:
    """The subsets that hold certain dominant rows and no others, in the fit without those."""

    solution: Solution
    slack: float
    held: int = 0  # how many dominant rows
    left: float = 1.0  # the share of the RSS that remains without them
    moved: float = 0.0  # how far their deletion moves the original fit
    stretch: float = 1.0  # the most that a unit move of this fit can move the original one

    @classmethod
    def plain(cls, model: Model) -> "Case":
        """That of no dominant row."""
        return cls(model.solution, _MARGIN * slack_of_solution(model.solution))


def split_cases(model: Model, dominant: np.ndarray, size: int, run: Executor) -> list[Case] | None:
    """The cases that leave room for a further row; None if one is singular or fits exactly."""
    subsets = [
        np.array(rows)
        for count in range(1, size)
        for rows in itertools.combinations(dominant.tolist(), count)
    ]
    cases, root_rss = [Case.plain(model)], model.solution.root_rss
    for rest, z in solve_without(model, subsets, run):
        if rest.rank < model.rank or not rest.root_rss:
            return None
        q, _, (_, moved, _) = put_back(rest, z)
        left = (rest.root_rss / root_rss) ** 2
        stretch = math.sqrt(left) * math.hypot(1.0, np.linalg.norm(q, 2))
        slack = max(cases[0].slack, _MARGIN * slack_of_solution(rest))
        if left > fragile_limit(model):  # the closed forms are used, and 1 − S cancels
            slack /= left
        cases.append(Case(rest, slack, len(z), left, moved / root_rss, stretch))
    return cases


def _most(values: np.ndarray, cap: float, count: int) -> float:
    """A bound on the sum of any ``count`` values: these, or others of at most ``cap``."""
    return top_sum(np.append(values, np.full(count, cap)), count)


@dataclass(frozen=True)
class Bounds:
    """A case, with the keys of its leading rows and the caps on all others."""

    case: Case
    keys: np.ndarray
    caps: np.ndarray

    def covers(self, need: Requirement) -> bool:
        """Whether only leading rows can meet a need."""
        return not need.met(self.caps)

    def need_for_f(self, size: int, ratio: float) -> Requirement:
        """To reach S/(1 − S) = ``ratio``. Removing τ of a fit's RSS needs Σ(e² + τh) ≥ τ."""
        case = self.case
        if not ratio > 0:
            return Requirement(SQUARE, 0.0, -math.inf)
        if case.held:
            share = 1 - (1 + case.slack) / ((1 + ratio) * case.left)
        else:
            share = (1 - case.slack) / (1 + 1 / ratio)
        if not share > 0:
            return Requirement(SQUARE, 0.0, -math.inf)
        need = Requirement(SQUARE, share, 0.0)
        others = _most(need.terms(self.keys), float(need.terms(self.caps)), size - case.held - 1)
        return need._replace(floor=share - others * (1 + case.slack))

    def _before_last(self, size: int, farthest: float) -> tuple[float, float, float]:
        """After all rows of a subset but one: 1 − Σh, the move of this fit, and of the original.

        No subset of that size moves the original by more than ``farthest``.
        """
        case, count = self.case, size - self.case.held - 1
        gap = 1 - case.slack - _most(self.keys[LEVERAGE], self.caps[LEVERAGE], count)
        pull = _most(np.sqrt(self.keys[PULL]), math.sqrt(self.caps[PULL]), count)
        own = pull / gap if gap > 0 else math.inf
        return gap, own, min(farthest, case.moved + case.stretch * own) * (1 + case.slack)

    def farthest_with_other_row(self, size: int, farthest: float) -> float:
        """A bound on the move by a subset that has a row besides the leading ones."""
        gap, own, before = self._before_last(size, farthest)
        h, pull = self.caps[LEVERAGE], math.sqrt(self.caps[PULL])
        return before + self.case.stretch * (pull + h * own) / (gap - h) if gap > h else math.inf

    def need_for_move(self, size: int, move: float, farthest: float) -> Requirement:
        """To move the fit so far. The last row adds at most (|e|√h + h·own)/(gap − h)."""
        gap, own, before = self._before_last(size, farthest)
        step = (move * (1 - self.case.slack) - before) / self.case.stretch
        if not (gap > 0 and step > 0):
            return Requirement(PULL, 0.0, -math.inf)
        return Requirement(PULL, own + step, step * gap)
