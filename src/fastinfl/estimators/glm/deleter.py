"""What a GLM adds to deletions from its working problem: the deviance, and batched refits."""

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...deletion.budget import Budget, refit_cost
from ...deletion.deleter import Deleter
from ...deletion.deletions import Deletions
from ...deletion.downdate import solve_sets
from ...deletion.groups import Clusters, Groups
from ...deletion.leave_out_fits import LeaveOutFits
from ...deletion.panel import SMALL_SUBSET
from ...deletion.refine import Method
from ...deletion.refits import Refit
from ...deletion.rows import Rows
from ...deletion.single.passes import measure_some
from ...design.memory import fits_in_memory
from ...executor import Executor
from ...model.model import Model, NoColumns, NotConverged, Separated, TooFewRows
from ...model.selection import Status
from .batched_refits import BatchedRefits, BatchedRefitsWithTheta
from .scoring import Problem
from .separation import keeps_sides
from .steps import GlmRows

_MOST_SUMS = 2**21  # by refit and cluster, in one pass: 16 MB for each block
_FEWEST_BATCHED = 4  # refits, below which there is nothing to gain
_WORST_CONDITION = 1e6  # beyond it the whole fit's coordinates are too coarse
# Of a batch: the cells in a pass of about 30 ms, the numbers in its matrices, and its refits.
_BATCH_CELLS, _BATCH_MATRICES, _LARGEST_BATCH = 10**8, 2**20, 256
_SMALLEST_BATCH = 8  # where no time limit calls for less
_STREAMED = 16  # times as many cells, where reading them is most of the work


class GlmFits(LeaveOutFits):
    """Refits that share their passes. Errors need the information at their end."""

    def __init__(
        self, refits: BatchedRefits, groups: Groups, clusters: Clusters, for_errors: bool
    ) -> None:
        super().__init__(refits.model, groups, clusters)
        ascending = groups.unions(np.arange(len(groups))[:, None])
        self._refits, self._solved = refits, refits.solve(ascending, for_errors)
        moves = self._solved.batch.moves / -self.model.solution.root_rss
        self.moves = np.where(self._solved.settled[:, None], moves, np.nan)

    def deletions(self) -> Deletions:
        found, rss, solved = super().deletions(), self.model.solution.root_rss**2, self._solved
        found.removed[:] = np.maximum(self.model.state.deviance - solved.deviance, 0.0) / rss
        found.left[:], found.full[:] = solved.pearson / rss, found.named
        return found

    def classical(self, directions: np.ndarray) -> np.ndarray:
        model, solved = self.model, self._solved
        dispersion = np.where(model.fixes_dispersion, 1.0, solved.pearson / self.df_resid)
        variances = directions @ solved.inverses @ directions.mT
        return variances * dispersion[:, None, None] / model.solution.root_rss**2

    def _meat(self, directions: np.ndarray, ways: Sequence[str]) -> np.ndarray:
        """Along one direction for each refit."""
        refits, meat = self._refits, np.full(len(directions), np.nan)
        codes, sizes = self.clusters.of(*ways) if ways else (np.empty(0, np.int64), np.ones(1))
        known, step = np.flatnonzero(self.is_settled), max(1, _MOST_SUMS // len(sizes))
        for at in (known[i : i + step] for i in range(0, len(known), step)):
            given = refits.family, self._solved.batch.pick(at), directions[at], codes, len(sizes)
            sums = refits.reduce(partial(refits.passes.by_cluster, *given), operator.add)
            meat[at] = np.square(sums).sum(axis=1) if ways else sums[:, 0]
        return meat / self.model.solution.root_rss**2

    def sandwich(self, directions: np.ndarray, power: int, ways: Sequence[str]) -> np.ndarray:
        """Leverages, for a ``power``, take a real refit. Covariances follow from sums of two."""
        meat, turned = self.unknown(directions), directions @ self._solved.inverses
        lines = range(0 if power else directions.shape[1])
        for j in lines:
            meat[:, j, j] = self._meat(turned[:, j], ways)
        for j, k in itertools.combinations(lines, 2):
            both = self._meat(turned[:, j] + turned[:, k], ways)
            meat[:, j, k] = meat[:, k, j] = (both - meat[:, j, j] - meat[:, k, k]) / 2
        return meat


class GlmDeleter(Deleter):
    """One Newton step is exact in the working problem, and a guess at the refit.

    Without absorbed effects, many refits share their passes over the rows.
    """

    batched: type[BatchedRefits] = BatchedRefits

    def approximate(
        self, groups: Groups, rows: Rows | None = None, small: int = SMALL_SUBSET
    ) -> Deletions:
        found = super().approximate(groups, rows, small)
        model, name, singular = self.model, "deviance_residual", found.codes == Status.SINGULAR
        distinct, back = np.unique(groups.rows, return_inverse=True)
        own = groups.totals(measure_some(model, [name], distinct, self.run)[0][name][back] ** 2)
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
        held = Rows.in_block(model, model.source.take(rows, self.run))
        [press] = solve_sets(held.hat(), np.arange(len(rows))[None], held.e * solution.root_rss)
        if np.isnan(press).any():
            return False
        before = solution.residual_map
        errors = np.array([before, before + press @ held.q @ solution.whiten])
        rest = GlmRows(
            model.state.family, model.selection.less(rows), Status.MISSING in model.unused
        )
        check = partial(keeps_sides, rest, solution.shift, errors)
        return model.source.reduce(check, operator.and_, self.run, "Checking")

    def separates(self, rows: np.ndarray) -> bool:
        if self._is_proved_finite(rows := np.sort(rows)):
            return False
        try:
            self.held.without(rows, self.quiet)
        except (NotConverged, TooFewRows, NoColumns) as error:
            return isinstance(error, Separated)
        return False

    def squared_move(self, rest: Model, named: float) -> float:
        """Σw(Δη)² over the rows of the whole fit."""
        if not (model := self.model).effects:
            return named
        rows = GlmRows(model.state.family, model.selection, Status.MISSING in model.unused)
        weigh = partial(rows.weigh, model.state.predictor, rest.state.predictor)
        parts = model.linear_spec.source.map(weigh, Executor(1, False), "Comparing")
        return sum(squares for squares, _ in parts)

    def _speedup(self) -> float:
        """How many batched refits take the time of one real refit; 0 if they cannot be batched."""
        model = self.model
        if model.effects or not model.sigma or model.solution.condition >= _WORST_CONDITION:
            return 0.0
        # With many columns the time goes to each refit's own information.
        return float(np.clip(150 / model.rank, 1, 10))

    def batched_refits(self, groups: Groups, budget: Budget, tested: bool) -> list[Method]:
        if len(groups) < _FEWEST_BATCHED or not (speedup := self._speedup()):
            return []
        model, rank, is_timed = self.held, self.model.rank, budget.is_timed
        is_patient = not is_timed and not fits_in_memory(model.spec.source)
        cells = _BATCH_CELLS * (_STREAMED if is_patient else 1) / (1 + rank / 50)
        size = max(1, int(min(cells / (model.n * rank), _BATCH_MATRICES / rank**2, _LARGEST_BATCH)))
        cost = refit_cost(model) / speedup
        count = min(len(groups), budget.affords(cost))
        outer, inner = self.executors(-(-count // size))
        if (
            size < rank
        ):  # A pass is long, so the threads share its blocks, and Ctrl-C lands between.
            outer, inner = self.executors(1)
            # Preparing for many refits takes a pass for each column, which no limit could cut.
            size, count = (size, 1) if is_timed else (max(size, _SMALLEST_BATCH), count)
        refits = self.batched(model, count, inner)
        for_errors = tested and model.variance.has_closed_form
        solve = partial(GlmFits, refits, clusters=self.clusters, for_errors=for_errors)
        return [Method(solve, cost, outer, size, is_rough=tested and not for_errors)]


class NegativeBinomialDeleter(GlmDeleter):
    """A refit has a θ of its own, and deviances under different θ cannot be compared."""

    batched = BatchedRefitsWithTheta

    def _speedup(self) -> float:
        """The trials of θ take more of the passes."""
        return super()._speedup() / 2 if self.model.state.family.theta < math.inf else 0.0

    def fall_in_deviance(self, refitted: Refit, rest: Model) -> float:
        """To the least that the remaining rows can have under the θ of the whole fit."""
        family = self.model.state.family
        try:
            left = Problem(rest.spec, family, Executor(1, False)).maximize(family, rest.state)
        except NotConverged:
            return math.nan
        return max(self.model.state.deviance - left.deviance, 0.0)
