"""Rules out ever larger deletions, with bounds that use the angles between rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ....deletion.conclusions import Target, critical
from ....model.model import Model
from .loss import Loss, OtherColumns
from .pairs import Resources
from .partialled import Partialled
from .reach import Reach

X, Y = np.array([1.0, 0.0]), np.array([0.0, 1.0])
_MOST_RUNGS, _LADDER_CELLS = 9, 2e7  # up to 128 rows set aside; 160 MB for all their models
_TURNS = 8  # attempts at one size; they have by then stopped gaining


class Goal(NamedTuple):
    """A deletion that reaches the target has S(first, second) < −margin.

    S is the product of two residuals after the deletion, and each is given as a mix of x and y.
    """

    first: np.ndarray
    second: np.ndarray
    margin: float = 0.0


def _critical_correlation(target: Target, df: int) -> float:
    t = critical(target.alpha, df) if df > 0 else math.inf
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


class Ladder:
    """A model, and then that model with 1, 2, 4, … of its rows of highest leverage set aside.

    ``rank_lost`` tells by a refit how far the rank falls without some of its rows.
    """

    def __init__(
        self,
        model: Partialled,
        groups: np.ndarray | None,
        resources: Resources,
        rank_lost: Callable[[np.ndarray], int],
    ) -> None:
        self._groups, self._resources, self._rank_lost = groups, resources, rank_lost
        self._rungs = [OtherColumns(model, groups, resources)]
        by_size = min(_LADDER_CELLS / (model.z.size + 1), math.log2(len(model.x)) - 1)
        self.height = max(1, min(_MOST_RUNGS, int(by_size))) if model.z.size else 1

    def _extend(self) -> None:
        """Add a rung, or end the ladder where the next would have lost a real column."""
        last, count = self._rungs[-1], 2 ** max(0, len(self._rungs) - 2)
        count = max(count, int((last.leverages > 0.5).sum()))
        model = last.model.setting_aside(np.argsort(-last.leverages, kind="stable")[:count])
        aside = np.flatnonzero(model.alone)
        # Beside gross values, the rest of a column looks like rounding. The data can tell.
        lost = self._rungs[0].model.rank + len(aside) - model.rank
        if model.z.shape[1] < last.model.z.shape[1] and lost > self._rank_lost(aside):
            self.height = len(self._rungs)
        else:
            self._rungs.append(OtherColumns(model, self._groups, self._resources))

    def __getitem__(self, rung: int) -> OtherColumns:
        """That rung, or the top one."""
        while len(self._rungs) < min(rung + 1, self.height):
            self._resources.budget.check()
            self._extend()
        return self._rungs[min(rung, self.height - 1)]


def _mixed(mix: np.ndarray, model: Partialled) -> np.ndarray:
    return mix[0] * model.x + mix[1] * model.y


class Attempt:
    """One way to bound S(first, second) = S(u, u) − S(v, v) from below, which tightens with use.

    S(u, u) is bounded in a richer model, and S(v, v) by a guess at the refit's coefficients.
    """

    def __init__(self, model: Partialled, richer: OtherColumns, scale: float) -> None:
        self._model, self._richer, self._scale = model, richer, scale
        self._loss = Loss(richer)
        self._guess = np.zeros(len(model.x))  # in the span of the other columns
        self._deleted = np.zeros(len(model.x))

    def room(self, goals: Goals, size: int, steps: int, proved: bool) -> float:
        """If ``proved`` it is positive only if no ``size`` items or fewer reach the goal.

        Otherwise it is an estimate of that, and much quicker.
        """
        shrinkage = self._richer.shrinkage(size, 1 + steps // 4, proved)
        goal = goals.at(size, partial(self._least_squares, size, shrinkage, proved))
        first, second = goal.first * self._scale / 2, goal.second / self._scale / 2
        u, v = _mixed(first + second, self._richer.model), _mixed(first - second, self._model)
        best = -math.inf
        for step in range(steps):
            guessed = v + self._guess
            before = u @ u - guessed @ guessed + goal.margin
            loss, deleted = self._loss.bound(u, guessed**2, size, shrinkage, False)
            if proved and loss < before:
                loss, deleted = self._loss.bound(u, guessed**2, size, shrinkage, True)
            best = max(best, before - loss)
            if (proved and best > 0) or loss == math.inf:
                break
            self._loss.tighten(0.8 / (3 + step) / steps**0.25)
            self._deleted += (deleted - self._deleted) * (0.3 if self._deleted.any() else 1.0)
            self._guess = self._model.project(self._deleted * guessed)
        return best

    def _least_squares(self, size: int, shrinkage: float, proved: bool, mix: np.ndarray) -> float:
        u = _mixed(mix, self._richer.model)
        return u @ u - Loss(self._richer).bound(u, np.zeros(len(u)), size, shrinkage, proved)[0]


@dataclass(frozen=True)
class _Setting:
    ladder: int
    rung: int
    doublings: float  # of the scale between the two residuals


class Climb:
    """The search for the largest size that can be ruled out for one target."""

    def __init__(self, goals: Goals, ladders: Sequence[Ladder], most: int) -> None:
        """The first ladder starts at the model itself."""
        self._goals, self._ladders, self._most = goals, ladders, most
        self._model = ladders[0][0].model
        self._setting = _Setting(len(ladders) - 1, 0, 0.0)
        self._attempt = self._start(self._setting)

    def _start(self, setting: _Setting) -> Attempt:
        richer = self._ladders[setting.ladder][setting.rung]
        return Attempt(self._model, richer, 2**setting.doublings)

    def _tune(self, size: int, steps: int, stride: float, first: bool) -> None:
        """Move to the setting that comes nearest to ruling out a size. All start afresh."""
        best = self._setting

        @cache
        def room(setting: _Setting) -> float:
            return self._start(setting).room(self._goals, size, steps, False)

        starts = [_Setting(i, 0, best.doublings) for i in reversed(range(len(self._ladders)))]
        index = max(starts, key=room).ladder if first else best.ladder
        rungs = range(self._ladders[index].height)
        for rung in rungs if first else rungs[max(0, best.rung - 1) : best.rung + 3]:
            best = max(best, _Setting(index, rung, best.doublings), key=room)
        for move in (stride, -stride):
            while abs(best.doublings) < 6:
                setting = _Setting(best.ladder, best.rung, best.doublings + move)
                if room(setting) <= room(best):
                    break
                best = setting
        if best != self._setting:
            self._setting, self._attempt = best, self._start(best)

    def _gallop(self, known: int, turn: int) -> Iterator[int]:
        """Double the stride until a size stands, and then halve it. Later turns are finer."""
        gap, growing = max(1, known >> (1 + turn)), True
        while gap > known >> (4 + turn) and known < self._most:
            size = min(known + gap, self._most)
            if self._attempt.room(self._goals, size, 4 << turn, True) > 0:
                gap, known = gap * 2 if growing else gap // 2, size
                yield known
            else:
                gap, growing = (size - known) // 2, False

    def sizes(self, known: int) -> Iterator[int]:
        """Yield ever larger sizes up to which all are ruled out, until more work gains nothing."""
        turn, idle, tuned = 0, 0, False
        while turn < _TURNS and idle < 3:
            before = known
            for known in self._gallop(before, turn):
                yield known
            if known >= self._most:
                return
            idle = idle + 1 if known == before else 0
            # Cheap steps go on for as long as they gain much.
            turn += tuned and known <= 1.1 * before
            aim = min(self._most, known + 1 + (known >> (2 + turn)))
            self._tune(aim, 3 + turn, 0.5 / (1 + turn), not tuned)
            tuned = True
