"""Drives the walk in waves of tasks, and refits where it hands a prefix back.

The waves depend on the data alone, and the threshold changes only between them, so a search does
the same work with any number of threads.
"""

import itertools
import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from ..deletion.coordinates import Space
from ..deletion.deleting import delete
from ..executor import Executor
from ..kernels.jit import clock
from ..kernels.leaves import Goal
from ..model.selection import Status
from .cluster import Cluster
from .subproblem import Aim, Frame, build_frame
from .tasks import Outcome, Task, run_task

_WIDEST_WAVE = 64
_FIRST_BUDGET, _BUDGET = 10**7, 2 * 10**9  # the larger is some tens of milliseconds
_REFIT_WORK = 10**8  # what a refit costs for up to 200,000 values of Q
_MOST_SEEDS = 20_000
_TRIAL_ROWS = 4096


class Board(Protocol):
    """Judges what the walk reports."""

    wanted: int | None  # how many subsets it keeps; None for all that pass
    singular: int

    def limits(self) -> tuple[float, float]:
        """The least score, and the least r·f/ν, that can still matter."""

    def offer(self, subsets: np.ndarray, scores: np.ndarray) -> None:
        """Take subsets with bounds on their scores, and count the singular ones."""

    def suggest(self, subsets: np.ndarray) -> int:
        """Take subsets that the walk may meet again; return how many are not singular."""


class OutOfTime(Exception):
    """The deadline has passed."""


@dataclass
class Search:
    """One search of the subsets of a size. ``spare`` rows of duplicates stay out of the pool."""

    space: Space
    aim: Aim
    board: Board
    prune: bool
    run: Executor
    deadline: float = math.inf
    spare: int = 0
    client: Any = None
    advance: Callable[[float], object] = lambda share: None
    evaluated: int = 0

    def complete(self, pool: np.ndarray, size: int) -> bool:
        """Search, and say whether every subset was scored or ruled out in time."""
        try:
            self._explore(np.empty(0, np.int64), pool, size, 1.0)
        except OutOfTime:
            return False
        return True

    def _check_time(self) -> None:
        if clock() > self.deadline:
            raise OutOfTime

    def _count_singular(self, pool: int, size: int) -> None:
        count = math.comb(pool + self.spare, size)
        self.board.singular += count
        self.evaluated += 0 if self.prune else count

    def _explore(self, fixed: np.ndarray, pool: np.ndarray, size: int, share: float) -> None:
        if len(pool) + self.spare < size or not len(pool):
            return
        frame = build_frame(self.space, self.aim, fixed, pool, size, self.spare, self.run)
        if frame is None:
            self._count_singular(len(pool), size)
            return
        self._seed(frame)
        cluster = self.client and Cluster(self.client, frame.arena)
        queue = [Task((), 0, 1, share)]
        widest = cluster.width if cluster else _WIDEST_WAVE
        width, budget = (1, _FIRST_BUDGET) if self.prune else (widest, _BUDGET)
        while queue:
            queue = self._split(frame, queue, width)
            wave, queue = queue[:width], queue[width:]
            rest = self._wave(frame, wave, budget, cluster)
            queue = [task for task in rest if not self._refitted(frame, task)] + queue
            width = min(2 * width, widest)
            budget = min(2 * budget, _BUDGET)

    def _seed(self, frame: Frame) -> None:
        """Set a first threshold from the best rows; where all subsets tie, offer the first."""
        size, wanted = frame.arena.size, self.board.wanted
        if frame.exact:
            subsets, accepted = itertools.combinations(np.sort(frame.positions).tolist(), size), 0
            while wanted is None or accepted < wanted:
                batch = list(itertools.islice(subsets, min(wanted or 1024, 1024)))
                if not batch:
                    return
                accepted += self.board.suggest(frame.subsets(np.array(batch)))
                self._check_time()
        elif wanted and size > 1 and (frame.arena.n > 2000 or not len(frame.fixed)):
            count, most = size, min(_MOST_SEEDS, 4 * wanted + 200)
            while count < len(frame.promising) and math.comb(count + 1, size) <= most:
                count += 1
            seeds = list(itertools.combinations(frame.promising[:count].tolist(), size))
            self.board.suggest(frame.subsets(np.array(seeds, np.int64).reshape(-1, size)))
        if wanted and frame.arena.n > 4 * _TRIAL_ROWS and not frame.exact:
            self._try_first_rows(frame)

    def _try_first_rows(self, frame: Frame) -> None:
        """Walk briefly among the first rows, where a low threshold cannot let millions through."""
        arena, queue = frame.arena._replace(n=_TRIAL_ROWS), [Task((), 0, 1, 0.0)]
        singular = self.board.singular
        try:
            for _ in range(4):
                if queue:
                    outcome = run_task(arena, self._goal(frame), _FIRST_BUDGET, 1024, queue.pop(0))
                    self._offer(frame, outcome)
                    queue = outcome.rest + queue
        finally:
            self.board.singular = singular  # the walk proper will count them

    def _goal(self, frame: Frame) -> Goal:
        threshold, floor = (math.inf, 0.0) if frame.exact else self.board.limits()
        return Goal(max(float(threshold), -1e300), float(floor), self.prune)

    def _offer(self, frame: Frame, outcome: Outcome) -> np.ndarray:
        """Hand the whole subsets to the board, and return the prefixes."""
        whole = outcome.subsets[:, -1] >= 0
        if whole.any():
            subsets = frame.subsets(frame.positions[outcome.subsets[whole]])
            self.board.offer(subsets, outcome.scores[whole])
        return outcome.subsets[~whole]

    def _split(self, frame: Frame, queue: list[Task], width: int) -> list[Task]:
        """Make enough tasks for a wave. One that may yet be refitted has to stay whole."""
        while len(queue) < width and frame.arena.size > 1:
            pieces = []
            for task in queue:
                long = task.low + 32 * task.stride < frame.arena.n and task.stride < 4096
                whole = not long or (self.prune and frame.dominated(task.prefix))
                pieces += [task] if whole else task.halves()
            if len(pieces) == len(queue):
                break
            queue = pieces
        return queue

    def _outcomes(
        self, frame: Frame, wave: list[Task], budget: int, cluster: Cluster | None
    ) -> Generator[Outcome, None, None]:
        goal = self._goal(frame)
        enough = 4096 if self.board.wanted else 65_536
        if cluster:
            return cluster.map(goal, budget, enough, wave)
        return self.run.map(partial(run_task, frame.arena, goal, budget, enough), wave)

    def _wave(
        self, frame: Frame, wave: list[Task], budget: int, cluster: Cluster | None
    ) -> list[Task]:
        rest: list[Task] = []
        prefixes = []
        with closing(self._outcomes(frame, wave, budget, cluster)) as outcomes:
            for task, outcome in zip(wave, outcomes, strict=True):
                prefixes.append(self._offer(frame, outcome))
                self.evaluated += outcome.scored
                rest += outcome.rest
                self.advance(max(0.0, task.share - sum(left.share for left in outcome.rest)))
                if rest or task is not wave[-1]:
                    self._check_time()
        self._take_over(frame, np.concatenate(prefixes))
        return rest

    def _take_over(self, frame: Frame, prefixes: np.ndarray) -> None:
        """Go on from prefixes that the walk could not delete accurately."""
        depths = (prefixes >= 0).sum(axis=1)
        for depth in np.unique(depths).tolist():
            chosen = prefixes[depths == depth, :depth]
            fixed, more = frame.subsets(frame.positions[chosen]), frame.arena.size - depth
            singular = delete(self.space, fixed, self.run).codes == Status.SINGULAR
            for rows, last, lost in zip(fixed, chosen[:, -1].tolist(), singular, strict=True):
                if lost:
                    self._count_singular(frame.arena.n - last - 1, more)
                else:
                    self._check_time()
                    self._explore(rows, np.sort(frame.positions[last + 1 :]), more, 0.0)

    def _refitted(self, frame: Frame, task: Task) -> bool:
        """Finish a task in a frame of its own, once it has cost as much as building one."""
        cost = _REFIT_WORK * (1 + self.space.q.size / 200_000)
        if not (self.prune and task.spent > cost and frame.dominated(task.prefix)):
            return False
        fixed = frame.subsets(frame.positions[list(task.prefix)][None])[0]
        more = frame.arena.size - len(task.prefix)
        self._explore(fixed, np.sort(frame.positions[task.low :]), more, task.share)
        return True
