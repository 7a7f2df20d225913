"""Drives the walk in waves of tasks, and refits where it hands a prefix back.

The waves depend on the data alone, and the threshold changes only between them, so a search does
the same work, and is cut short by a budget of work at the same point, with any number of threads.
"""

import itertools
import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...deletion.budget import Budget, OutOfBudget, arithmetic_cost
from ...deletion.deleting import delete
from ...deletion.rows import Rows
from ...executor import Executor
from ...kernels.leaves import Threshold
from ...model.selection import Status
from .alignment import aligned_seeds, suitable_rows
from .incumbents import Incumbents
from .subproblem import Objective, Subproblem, build_subproblem, layout_cost
from .tasks import Cluster, Outcome, Task, run_task

_WIDEST_WAVE = 64  # tasks; fixed, so that the number of threads changes nothing
_FIRST_STEPS, _STEPS = 10**7, 2 * 10**9  # the larger is some tens of milliseconds
_REFIT_WORK = 10**8  # what a refit costs for up to 200,000 values of Q
_SOLVE_WORK = 10**7  # the Python in any subproblem or refit
_MOST_SEEDS = 20_000  # subsets for a first threshold, which take tens of milliseconds
_FIRST_ROWS = 4096  # so few that a low threshold lets no flood of subsets through
_BEAM_SIZES, _BEAM_ROWS = range(3, 11), 200  # where a beam search repays its cost


class Effort(NamedTuple):
    """How far a search got."""

    complete: bool  # whether every subset was scored or ruled out within the budget
    evaluated: int  # how many were scored


def branch_and_bound(
    coordinates: Rows,
    objective: Objective,
    incumbents: Incumbents,
    pool: np.ndarray,
    size: int,
    run: Executor,
    budget: Budget,
    *,
    prune: bool = True,
    client: Any = None,
    advance: Callable[[float], object] = lambda share: None,
) -> Effort:
    """Offer the incumbents every subset of ``size`` rows that may reach their limits.

    ``pool`` holds ascending positions that are in use. Without ``prune`` every subset is scored.
    ``advance`` is told each share of the work that is done.
    """
    duplicates = incumbents.duplicates if prune else None
    kept = pool[duplicates.rank[pool] < size] if duplicates else pool
    spare = len(pool) - len(kept)
    search = _Search(coordinates, objective, incumbents, prune, run, budget, spare, client, advance)
    search.refits = len(coordinates.is_singular)
    try:
        search.explore(np.empty(0, np.int64), kept, size, 1.0)
    except OutOfBudget:
        return Effort(False, search.evaluated)
    return Effort(True, search.evaluated)


@dataclass
class _Search:
    """One search of the subsets of a size. ``spare`` rows of duplicates stay out of the pool."""

    coordinates: Rows
    objective: Objective
    incumbents: Incumbents
    prune: bool
    run: Executor
    budget: Budget
    spare: int
    client: Any
    advance: Callable[[float], object]
    evaluated: int = 0
    refits: int = 0  # of singular sets, that are paid for

    def _count_singular(self, pool: int, size: int) -> None:
        count = math.comb(pool + self.spare, size)
        self.incumbents.singular += count
        self.evaluated += 0 if self.prune else count

    def explore(self, fixed: np.ndarray, pool: np.ndarray, size: int, share: float) -> None:
        """Search the subsets that hold ``fixed`` and ``size`` rows of the pool."""
        if len(pool) + self.spare < size or not len(pool):
            return
        subproblem = build_subproblem(
            self.coordinates, self.objective, fixed, pool, size, self.spare, self.run,
            by_p=self.prune and self.incumbents.by_p,
        )  # fmt: skip
        rows, rank = self.coordinates.q.shape
        self.budget.spend(layout_cost(len(pool), rank, rows if len(fixed) else 0))
        self.budget.spend(arithmetic_cost(_SOLVE_WORK))
        if subproblem is None:
            self._count_singular(len(pool), size)
            return
        self._seed(subproblem)
        if self.client is None:
            self._walk(subproblem, share, None)
        else:
            with closing(Cluster(self.client, subproblem.candidates)) as cluster:
                self._walk(subproblem, share, cluster)

    def _walk(self, subproblem: Subproblem, share: float, cluster: Cluster | None) -> None:
        queue = [Task((), self._refit_first_rows(subproblem), 1, share)]
        widest = cluster.width if cluster else _WIDEST_WAVE
        width, steps = (1, _FIRST_STEPS) if self.prune else (widest, _STEPS)
        while queue:
            queue = self._split(subproblem, queue, width)
            wave, queue = queue[:width], queue[width:]
            rest = self._wave(subproblem, wave, steps, cluster)
            queue = [task for task in rest if not self._refitted(subproblem, task)] + queue
            width = min(2 * width, widest)
            steps = min(2 * steps, _STEPS)

    def _seed(self, subproblem: Subproblem) -> None:
        """Set a first threshold from the best rows; where all subsets tie, offer the first."""
        size, wanted = subproblem.candidates.size, self.incumbents.wanted
        if subproblem.exact:
            subsets = itertools.combinations(np.sort(subproblem.positions).tolist(), size)
            accepted = 0
            while wanted is None or accepted < wanted:
                batch = list(itertools.islice(subsets, min(wanted or 1024, 1024)))
                if not batch:
                    return
                accepted += self.incumbents.suggest(subproblem.subsets(np.array(batch)))
                self.budget.check()
        elif wanted and size > 1 and (subproblem.candidates.n > 2000 or not len(subproblem.fixed)):
            count, most = size, min(_MOST_SEEDS, 4 * wanted + 200)
            while count < len(subproblem.promising) and math.comb(count + 1, size) <= most:
                count += 1
            seeds = list(itertools.combinations(subproblem.promising[:count].tolist(), size))
            self.incumbents.suggest(subproblem.subsets(np.array(seeds, np.int64).reshape(-1, size)))
            by_p, rows = subproblem.candidates.by_p, subproblem.candidates.n
            if by_p and size in _BEAM_SIZES and rows > _BEAM_ROWS and not len(subproblem.fixed):
                self.incumbents.suggest(aligned_seeds(self.coordinates, subproblem, most, self.run))
        if wanted and subproblem.candidates.n > 4 * _FIRST_ROWS and not subproblem.exact:
            self._try_first_rows(subproblem)

    def _try_first_rows(self, subproblem: Subproblem) -> None:
        """Walk briefly among the first rows, where a low threshold cannot let millions through."""
        candidates, queue = subproblem.candidates._replace(n=_FIRST_ROWS), [Task((), 0, 1, 0.0)]
        singular = self.incumbents.singular
        try:
            for _ in range(4):
                if queue:
                    outcome = run_task(
                        candidates, self._threshold(subproblem), _FIRST_STEPS, 1024, queue.pop(0)
                    )
                    self._offer(subproblem, outcome)
                    queue = outcome.rest + queue
        finally:
            self.incumbents.singular = singular  # the walk proper will count them

    def _threshold(self, subproblem: Subproblem) -> Threshold:
        score, floor = (math.inf, 0.0) if subproblem.exact else self.incumbents.limits()
        return Threshold(max(float(score), -1e300), float(floor), self.prune)

    def _offer(self, subproblem: Subproblem, outcome: Outcome) -> np.ndarray:
        """Hand the whole subsets to the incumbents, and return the prefixes."""
        whole = outcome.subsets[:, -1] >= 0
        if whole.any():
            subsets = subproblem.subsets(subproblem.positions[outcome.subsets[whole]])
            self.incumbents.offer(subsets, outcome.scores[whole])
        paid, self.refits = self.refits, len(self.coordinates.is_singular)
        solving = (self.refits - paid) * (_SOLVE_WORK + self.coordinates.model.rank**3)
        self.budget.spend(arithmetic_cost(outcome.work + solving))
        return outcome.subsets[~whole]

    def _split(self, subproblem: Subproblem, queue: list[Task], width: int) -> list[Task]:
        """Make enough tasks for a wave. One that may yet be refitted has to stay whole."""
        while len(queue) < width and subproblem.candidates.size > 1:
            pieces = []
            for task in queue:
                long = task.low + 32 * task.stride < subproblem.candidates.n and task.stride < 4096
                whole = not long or (self.prune and subproblem.dominated(task.prefix))
                pieces += [task] if whole else task.halves()
            if len(pieces) == len(queue):
                break
            queue = pieces
        return queue

    def _outcomes(
        self, subproblem: Subproblem, wave: list[Task], steps: int, cluster: Cluster | None
    ) -> Generator[Outcome, None, None]:
        threshold = self._threshold(subproblem)
        enough = 4096 if self.incumbents.wanted else 65_536
        if cluster:
            return cluster.map(threshold, steps, enough, wave)
        return self.run.map(
            partial(run_task, subproblem.candidates, threshold, steps, enough), wave
        )

    def _wave(
        self, subproblem: Subproblem, wave: list[Task], steps: int, cluster: Cluster | None
    ) -> list[Task]:
        rest: list[Task] = []
        prefixes = []
        with closing(self._outcomes(subproblem, wave, steps, cluster)) as outcomes:
            for task, outcome in zip(wave, outcomes, strict=True):
                prefixes.append(self._offer(subproblem, outcome))
                self.evaluated += outcome.scored
                rest += outcome.rest
                self.advance(max(0.0, task.share - sum(left.share for left in outcome.rest)))
                if rest or task is not wave[-1]:
                    self.budget.check()
        self._take_over(subproblem, np.concatenate(prefixes))
        return rest

    def _take_over(self, subproblem: Subproblem, prefixes: np.ndarray) -> None:
        """Go on from prefixes that the walk could not delete accurately."""
        depths = (prefixes >= 0).sum(axis=1)
        for depth in np.unique(depths).tolist():
            chosen = prefixes[depths == depth, :depth]
            fixed = subproblem.subsets(subproblem.positions[chosen])
            more = subproblem.candidates.size - depth
            singular = delete(self.coordinates, fixed, self.run).codes == Status.SINGULAR
            for rows, last, lost in zip(fixed, chosen[:, -1].tolist(), singular, strict=True):
                if lost:
                    self._count_singular(subproblem.candidates.n - last - 1, more)
                else:
                    self.budget.check()
                    self.explore(rows, np.sort(subproblem.positions[last + 1 :]), more, 0.0)

    def _refitted(self, subproblem: Subproblem, task: Task) -> bool:
        """Finish a task in a subproblem of its own, once it has cost as much as building one."""
        cost = _REFIT_WORK * (1 + self.coordinates.q.size / 200_000)
        if not (self.prune and task.spent > cost and subproblem.dominated(task.prefix)):
            return False
        self._refit(subproblem, task)
        return True

    def _refit(self, subproblem: Subproblem, task: Task) -> None:
        more = subproblem.candidates.size - len(task.prefix)
        fixed = subproblem.subsets(subproblem.positions[list(task.prefix)][None])[0]
        pool = subproblem.positions[task.low :]
        if subproblem.candidates.by_p:
            least = self._threshold(subproblem).score
            pool = suitable_rows(
                self.coordinates, subproblem, task.prefix, task.low, least, self.run
            )
        self.explore(fixed, np.sort(pool), more, task.share)

    def _refit_first_rows(self, subproblem: Subproblem) -> int:
        """By p-value, few rows suit a dominant one, so refit at once. Return the next row."""
        candidates, row = subproblem.candidates, 0
        if candidates.by_p and candidates.size > 2:
            while candidates.n - row > 4 * _FIRST_ROWS and subproblem.dominated((row,)):
                self.budget.check()
                self._refit(subproblem, Task((row,), row + 1, 1, 0.0))
                row += 1
        return row
