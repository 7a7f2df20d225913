"""Rules out ever larger deletions, with bounds that use the angles between rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .goals import Goal, Goals
from .loss import Deletions, Loss
from .pairs import Budget
from .partialled import Partialled

_MOST_RUNGS, _MOST_CELLS = 9, 2e7
_EFFORTS = 2, 4, 8, 16, 32, 64, 128  # steps of tightening for one size


class Ladder:
    """A model, and then that model with 1, 2, 4, … of its rows of highest leverage set aside."""

    def __init__(self, model: Partialled, groups: np.ndarray | None, budget: Budget) -> None:
        self._groups, self._budget = groups, budget
        self._rungs = [Deletions(model, groups, budget)]
        by_size = min(_MOST_CELLS / (model.z.size + 1), math.log2(len(model.x)) - 1)
        self.height = max(1, min(_MOST_RUNGS, int(by_size))) if model.z.size else 1

    def __getitem__(self, rung: int) -> Deletions:
        while len(self._rungs) <= rung:
            self._budget.check()
            last, count = self._rungs[-1], 2 ** max(0, len(self._rungs) - 2)
            count = max(count, int((last.leverages > 0.5).sum()))
            model = last.model.setting_aside(np.argsort(-last.leverages, kind="stable")[:count])
            self._rungs.append(Deletions(model, self._groups, self._budget))
        return self._rungs[rung]


def _mixed(mix: np.ndarray, model: Partialled) -> np.ndarray:
    return mix[0] * model.x + mix[1] * model.y


class Attempt:
    """One way to bound S(first, second) = S(u, u) − S(v, v) from below, which tightens with use.

    S(u, u) is bounded in a richer model, and S(v, v) by a guess at the refit's coefficients.
    """

    def __init__(self, model: Partialled, richer: Deletions, scale: float) -> None:
        self._model, self._richer, self._scale = model, richer, scale
        self._loss = Loss(richer)
        self._guess = np.zeros(len(model.x))  # in the span of the other columns
        self._deleted = np.zeros(len(model.x))

    def room(self, goal: Goal, size: int, steps: int) -> float:
        """Positive only if no ``size`` items or fewer reach the goal."""
        first, second = goal.first * self._scale / 2, goal.second / self._scale / 2
        u, v = _mixed(first + second, self._richer.model), _mixed(first - second, self._model)
        shrinkage, best = self._richer.shrinkage(size, 1 + steps // 4), -math.inf
        for step in range(steps):
            guessed, pace = v + self._guess, 0.8 / (3 + step) / steps**0.25
            loss, deleted = self._loss.bound(u, guessed**2, size, shrinkage, pace)
            best = max(best, u @ u - guessed @ guessed - loss + goal.margin)
            if best > 0 or loss == math.inf:
                break
            self._deleted += (deleted - self._deleted) * (0.3 if self._deleted.any() else 1.0)
            self._guess = self._model.project(self._deleted * guessed)
        return best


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
        self._attempts: dict[_Setting, Attempt] = {}

    def _room(self, setting: _Setting, size: int, steps: int) -> float:
        richer = self._ladders[setting.ladder][setting.rung]

        def least_squares(mix: np.ndarray) -> float:
            u, shrinkage = _mixed(mix, richer.model), richer.shrinkage(size, 1)
            return u @ u - Loss(richer).bound(u, np.zeros(len(u)), size, shrinkage, 0.0)[0]

        goal = self._goals.at(size, least_squares)
        attempt = self._attempts.get(setting) or Attempt(self._model, richer, 2**setting.doublings)
        if setting == self._setting:
            self._attempts = {setting: attempt}
        return attempt.room(goal, size, steps)

    def _tune(self, size: int, steps: int, stride: float) -> None:
        """Move to the setting that comes nearest to ruling out a size. All start afresh."""
        rooms: dict[_Setting, float] = {}
        kept, best = self._attempts, self._setting

        def room(setting: _Setting) -> float:
            if setting not in rooms:
                self._attempts = {}
                rooms[setting] = self._room(setting, size, steps)
            return rooms[setting]

        for index, ladder in enumerate(self._ladders):
            fell = 0
            for rung in range(ladder.height):
                setting = _Setting(index, rung, best.doublings)
                better = room(setting) >= room(best)
                fell += not better and rung > best.rung
                best = setting if room(setting) > room(best) else best
                if fell > 1:
                    break
        for move in (stride, -stride):
            while abs(best.doublings) < 6:
                setting = _Setting(best.ladder, best.rung, best.doublings + move)
                if room(setting) <= room(best):
                    break
                best = setting
        self._setting, self._attempts = best, kept

    def _gallop(self, known: int, steps: int, gap: int) -> Iterator[int]:
        most, growing = self._most, True
        while gap and known < most:
            size = min(known + gap, most)
            if self._room(self._setting, size, steps) > 0:
                gap, known = gap * 2 if growing else gap // 2, size
                yield known
            else:
                gap, growing = (size - known) // 2, False

    def sizes(self, known: int) -> Iterator[int]:
        """Yield ever larger sizes up to which all are ruled out, until more work gains nothing."""
        most, idle = self._most, 0
        for turn, steps in enumerate(_EFFORTS):
            before = known
            if turn:
                self._tune(min(most, known + 1 + known // 16), 2 + turn // 2, 0.5 / turn)
            for known in self._gallop(before, steps, max(1, before >> (1 + 2 * turn))):
                yield known
            idle = idle + 1 if known == before else 0
            if known >= most or idle > 2:
                return
