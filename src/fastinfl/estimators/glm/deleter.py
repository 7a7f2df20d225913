"""What a GLM adds to deletions from its working problem: the deviance, and its own predictor."""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

import numpy as np

from ...deletion.basis import Cells, cluster_codes
from ...deletion.budget import clock
from ...deletion.deleter import Deleter
from ...deletion.deletions import Deletions, Sets
from ...deletion.grouped import rows_in_use
from ...deletion.refits import affordable, until
from ...deletion.single.passes import measure_some
from ...design.memory import fits_in_memory
from ...executor import Executor
from ...lazy import cached_property
from ...model.model import Model, NoColumns, NotConverged, Separated, TooFewRows
from ...model.selection import Status
from ...model.solution import FRAGILE
from .batched_refits import Solved, Together, TogetherWithTheta
from .scoring import Problem
from .separation import keeps_sides
from .steps import Rows

_MOST_SUMS = 2**21  # by refit and cluster, in one pass
_NO_CLUSTERS = np.empty(0, np.int64)
T = TypeVar("T")

_FEWEST_SHARED = 4  # refits, below which there is nothing to gain
_WORST_CONDITION = 1e6  # beyond it the whole fit's coordinates are too coarse
# Of a batch: the cells in a pass of about 30 ms, the numbers in its matrices, and its refits.
_BATCH_CELLS, _BATCH_MATRICES, _LARGEST_BATCH = 10**8, 2**20, 256
_SMALLEST_BATCH = 8  # where no deadline calls for less
_STREAMED = 16  # times as many cells, where reading them is most of the work


class Refits:
    """A batch, which all coefficients share. Nothing is refitted until an error is asked for."""

    def __init__(self, together: Together, sets: Sets) -> None:
        self.together, self.sets = together, sets

    @cached_property
    def solved(self) -> Solved:
        return self.together.solve(self.sets, for_errors=True)


class GlmRemainders:
    """As `Remainders`, for one coefficient. ``clusters`` gives the codes of all rows, by ways."""

    def __init__(
        self, refits: Refits, coefficient: int, clusters: Callable[[tuple[str, ...]], np.ndarray]
    ) -> None:
        model, sizes = refits.together.model, refits.sets.sizes
        self._refits, self.model, self._clusters = refits, model, clusters
        self._coef, self._unit = model.coef[coefficient], model.unit_errors[coefficient]
        self._direction = model.coef_map[coefficient] / self._unit
        self.n = model.n - sizes
        self.df_resid = np.where(sizes < model.df_resid, model.df_resid - sizes, np.nan)

    @property
    def coef(self) -> np.ndarray:
        solved = self._refits.solved
        moves = np.where(solved.settled[:, None], solved.batch.moves, np.nan)
        return self._coef + self._unit * (moves @ self._direction)

    @property
    def classical(self) -> np.ndarray:
        variance = self._refits.solved.inverses @ self._direction @ self._direction
        if not self.model.fixes_dispersion:
            variance *= self._refits.solved.pearson / self.df_resid
        return self._unit * np.sqrt(variance)

    def sandwich(self, power: int = 0, ways: Sequence[str] = ()) -> np.ndarray:
        """The standard error before any factor. Leverages, for a ``power``, take a real refit."""
        meat, together = np.full(len(self.n), np.nan), self._refits.together
        if power:
            return meat
        directions = self._refits.solved.inverses @ self._direction
        known = np.flatnonzero(np.isfinite(directions).all(axis=1))
        clusters = self._clusters(tuple(ways)) if ways else _NO_CLUSTERS
        count = int(clusters.max(initial=0)) + 1
        step = max(1, _MOST_SUMS // count)
        for at in (known[i : i + step] for i in range(0, len(known), step)):
            given = together.family, self._refits.solved.batch.pick(at), directions[at]
            sums = together.reduce(
                partial(together.passes.by_cluster, *given, clusters, count), operator.add
            )
            meat[at] = np.square(sums).sum(axis=1) if ways else sums[:, 0]
        return self._unit * np.sqrt(meat)

    def clusters_left(self, *ways: str) -> np.ndarray:
        sets, codes = self._refits.sets, self._clusters(ways)
        sizes, cells = np.bincount(codes + 1)[1:], Cells.of(sets.owners, codes[sets.rows])
        emptied = np.bincount(cells.of_row) == sizes[cells.level]
        return np.count_nonzero(sizes) - np.bincount(cells.owner, emptied)

    def nested_parameters(self, ways: Sequence[str]) -> np.ndarray:
        return np.zeros(len(self.n))


class GlmDeleter(Deleter):
    """One Newton step is exact in the working problem, and a guess at the refit.

    Without absorbed effects, many refits share their passes over the rows.
    """

    together: type[Together] = Together

    def one_step(self, found: Deletions, sets: Sets) -> Deletions:
        model, name, singular = self.model, "deviance_residual", found.codes == Status.SINGULAR
        rows, back = np.unique(sets.rows, return_inverse=True)
        own = sets.totals(measure_some(model, [name], rows, self.run)[0][name][back] ** 2)
        if not model.sigma:  # nothing moves a fit without residuals
            zero = np.where(singular, np.nan, 0.0)
            found = replace(found, left=zero, full=zero, named=zero)
        if model.fixes_dispersion:
            found.codes[np.isin(found.codes, (Status.EXACT_FIT, Status.EXACT_WITHOUT))] = Status.OK
        # As in Williams's residual: the set's own deviance goes, and the others' fit improves.
        # Where a level is emptied that gain is not known.
        gain = np.where(singular, np.nan, np.nan_to_num(found.kept))
        return replace(found, removed=own / (model.solution.root_rss**2 or np.inf) + gain)

    def _is_proved_finite(self, rows: np.ndarray) -> bool:
        """Whether one step shows the other rows to have a maximum. It takes one pass."""
        model, solution = self.model, self.model.solution
        if model.effects:  # the step would have to move them too
            return False
        q, e = model.named_coordinates(model.source.take(rows, self.run))
        gap = np.eye(len(rows)) - q @ q.T
        if not np.linalg.eigvalsh(gap)[0] > FRAGILE:
            return False
        before = np.append(-solution.slopes[:-1], 1.0)
        errors = np.array([before, before + np.linalg.solve(gap, e) @ q @ solution.whiten])
        rest = Rows(model.state.family, model.selection.less(rows), Status.MISSING in model.unused)
        check = partial(keeps_sides, rest, solution.shift, errors)
        return model.source.reduce(check, operator.and_, self.run, "Checking")

    def separates(self, rows: np.ndarray) -> bool:
        if self._is_proved_finite(rows := np.sort(rows)):
            return False
        try:
            self._held.without(rows, Executor(self.run.workers, False))
        except (NotConverged, TooFewRows, NoColumns) as error:
            return isinstance(error, Separated)
        return False

    def squared_move(self, rest: Model) -> float:
        """Σw(Δη)² over the rows of the whole fit."""
        model = self.model
        rows = Rows(model.state.family, model.selection, Status.MISSING in model.unused)
        weigh = partial(rows.weigh, model.state.predictor, rest.state.predictor)
        parts = model.linear_spec.source.map(weigh, Executor(1, False), "Comparing")
        return sum(squares for squares, _ in parts)

    @property
    def _can_share(self) -> bool:
        model = self.model
        sound = model.sigma > 0 and model.solution.condition < _WORST_CONDITION
        return sound and not model.effects

    @property
    def speedup(self) -> float:
        # With many columns the time goes to each refit's own information.
        return float(np.clip(150 / self.model.rank, 1, 10)) if self._can_share else 1.0

    def _in_batches(
        self, work: Callable[[Together, Sets], T], sets: Iterable[np.ndarray], count: int,
        deadline: float = math.inf,
    ) -> Iterator[tuple[Sets, T]]:  # fmt: skip
        """Batches depend on the data alone, and are short enough for Ctrl-C and the deadline."""
        model, rank, rest = self._held, self.model.rank, iter(sets)
        patient = deadline == math.inf and not fits_in_memory(model.spec.source)
        cells = _BATCH_CELLS * (_STREAMED if patient else 1) / (1 + rank / 50)
        size = max(1, int(min(cells / (model.n * rank), _BATCH_MATRICES / rank**2, _LARGEST_BATCH)))
        if size >= rank:
            outer, inner = self.executors(-(-count // size))
        else:  # A pass is long, so the threads share its blocks, and Ctrl-C lands between those.
            outer, inner = self.executors(1)
            size = max(size, _SMALLEST_BATCH) if deadline == math.inf else size
        # Preparing for many refits takes a pass for each column, which no deadline could cut.
        together = self.together(model, count if size >= rank or deadline == math.inf else 1, inner)
        lists = iter(lambda: list(map(np.sort, itertools.islice(rest, size))), [])
        batches = map(Sets.joined, lists)
        return until(deadline, outer.map(lambda batch: (batch, work(together, batch)), batches))

    def _shared(self, together: Together, sets: Sets) -> Deletions:
        """The refits that were given up have the status `NOT_CONVERGED`."""
        model, root, solved = self.model, self.model.solution.root_rss, together.solve(sets)
        found, at = Deletions.unknown(model, sets.sizes), np.flatnonzero(solved.settled)
        found.put_moves(model, at, -solved.batch.moves[at] / root)
        found.removed[at] = np.maximum(model.state.deviance - solved.deviance[at], 0.0) / root**2
        found.left[at], found.full[at] = solved.pearson[at] / root**2, found.named[at]
        found.codes[~solved.settled] = Status.NOT_CONVERGED
        return found

    def by_refits(
        self, sets: Iterable[np.ndarray], count: int, deadline: float = math.inf
    ) -> Deletions:
        if count < _FEWEST_SHARED or not self._can_share:
            return super().by_refits(sets, count, deadline)
        return self.completed(
            self._in_batches(self._shared, sets, count, deadline), count, deadline
        )

    def confirm_leading(
        self, rough: Deletions, sets: Sets, order: np.ndarray, seconds: float, fewest: int
    ) -> tuple[Deletions, np.ndarray]:
        if not self._can_share:
            return super().confirm_leading(rough, sets, order, seconds, fewest)
        order, parts = order[: max(fewest, affordable(self.model, seconds * self.speedup))], []
        with self.bar(len(order)) as advance:
            for _, found in self._in_batches(self._shared, sets.each(order), len(order)):
                parts.append(found)
                advance(len(found.codes))
        found = Deletions.joined(self.model, parts)
        easy = np.flatnonzero(found.codes == Status.OK)
        hard = np.delete(order, easy)[: max(fewest, affordable(self.model, seconds))]
        found = rough.replaced(order[easy], found.pick(easy))
        real = super().by_refits(sets.each(hard), len(hard))
        return found.replaced(hard, real), np.r_[order[easy], hard]

    def _clusters(self, ways: tuple[str, ...]) -> np.ndarray:
        """The cluster of each row, and −1 if it is not in use."""
        model, run = self.model, Executor(self.run.workers, False)
        codes, used = np.full(model.n_rows, -1), rows_in_use(model, run)
        codes[used] = cluster_codes(model, ways, run)[used]
        return codes

    def tests_without(
        self, coefficients: Sequence[int], sets: Sets, which: np.ndarray, deadline: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        model, clusters, done = self.model, cache(self._clusters), 0
        if not self._can_share or clock() > deadline:
            return

        def tests(together: Together, batch: Sets) -> np.ndarray:
            refits = Refits(together, batch)
            found = np.full((len(coefficients), 3, len(batch.sizes)), np.nan)
            for test, j in zip(found, coefficients, strict=True):
                left = GlmRemainders(refits, j, clusters)
                errors = model.variance.without_each(left)
                if errors and np.isfinite(errors[0]).any():
                    test[:] = left.coef, *errors
            return found

        with self.bar(len(which)) as advance:
            for batch, found in self._in_batches(tests, sets.each(which), len(which), deadline):
                yield which[done : done + len(batch.sizes)], found
                done += len(batch.sizes)
                advance(len(batch.sizes))


class NegativeBinomialDeleter(GlmDeleter):
    """A refit has a θ of its own, and deviances under different θ cannot be compared."""

    together = TogetherWithTheta

    @property
    def _can_share(self) -> bool:
        return super()._can_share and self.model.state.family.theta < math.inf

    @property
    def speedup(self) -> float:
        return max(1.0, super().speedup / 2)  # the trials of θ take more of the passes

    def deviance_left(self, rest: Model) -> float:
        """The least that the remaining rows can have under the θ of the whole fit."""
        family = self.model.state.family
        try:
            problem = Problem(rest.spec, family, Executor(1, False))
            return problem.maximize(family, rest.state).deviance
        except NotConverged:
            return math.nan
