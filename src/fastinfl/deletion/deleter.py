"""A model's methods of deletion: closed forms of its linearization, and refits."""

import math

import numpy as np

from ..design.memory import MemorySource, fits_in_memory
from ..executor import Executor
from ..lazy import cached_property
from ..model.model import Model
from .budget import CACHED_CELLS, HELD_CELLS, Budget, arithmetic_cost, pass_cost, refit_cost
from .closed_forms import ByMoments, ByPasses, ClosedFormFits, Meat
from .deleting import delete_ragged
from .deletions import Deletions
from .groups import Clusters, Groups
from .influence import Influence
from .leave_out_fits import LeaveOutFits
from .panel import SMALL_SUBSET
from .refine import Method, refine
from .refits import Refit, held, refit
from .rows import Rows

_THREADED_CELLS = 10**5  # below which a refit is mostly Python, and threads only contend
_SHARING_A_PASS = 16  # groups at least; with more, their scores would leave the cache
_OF_MANY_SIZES = 4  # times the rows in a batch, where the sets of each size are solved apart
_FEWEST_CONFIRMED = 30  # groups, so that a table's first screen is exact


class Deleter:
    """It serves every estimator. A subclass may add what its estimator knows beyond that."""

    influence_class = Influence

    def __init__(self, model: Model, run: Executor) -> None:
        self.model, self.run, self.quiet = model, run, Executor(run.workers, False)

    @cached_property
    def held(self) -> Model:
        """The model, on rows that are quick to pass over again."""
        return held(self.model, self.run)

    @cached_property
    def clusters(self) -> Clusters:
        return Clusters(self.held, self.run)

    @property
    def single_rows(self) -> Groups:
        return Groups.labelled(self.model, None, self.run)

    def without(self, rows: np.ndarray) -> Refit:
        """One real refit."""
        return refit(self.held if len(rows) else self.model, rows, self.quiet)

    def executors(self, count: int) -> tuple[Executor, Executor]:
        """One for ``count`` tasks that each pass over the rows, and one for their passes."""
        model, workers = self.model, self.run.workers
        large = model.n_rows * len(model.names) >= _THREADED_CELLS
        side_by_side = count > 1 and large and fits_in_memory(model.spec.source)
        outer, inner = (workers, 1) if side_by_side else (1, workers)
        return Executor(outer, False), Executor(inner, False)

    def independent(self, groups: Groups, run: Executor) -> Rows:
        """The groups' rows, one group after another, freed of any random effects within each."""
        return Rows.of_groups(self.held, groups, run)

    def influence(self, groups: Groups, rows: Influence) -> Influence:
        """The rows' influence as it counts in sums over these groups."""
        return rows

    def separates(self, rows: np.ndarray) -> bool:
        """Whether the other rows have no finite estimate."""
        return False

    def approximate(
        self, groups: Groups, rows: Rows | None = None, small: int = SMALL_SUBSET
    ) -> Deletions:
        """In closed form. ``rows`` spare a pass, if they hold all rows of the groups."""
        rows = rows or Rows.of(self.model, self.run, np.unique(groups.rows))
        return delete_ragged(rows, groups, self.run, small)

    def fall_in_deviance(self, refitted: Refit, rest: Model) -> float:
        return max(self.model.estimator.deviance(self.model) - rest.estimator.deviance(rest), 0.0)

    def squared_move(self, rest: Model, named: float) -> float:
        """d′X′Xd up to a refit, with any absorbed dummies in X, given its ``named`` part."""
        return math.nan if self.model.effects else named

    def deletion_by(self, refitted: Refit) -> Deletions:
        model, rest, rss = self.model, refitted.model, self.model.solution.root_rss**2 or math.inf
        found = Deletions.unknown(model, np.array([len(refitted.rows)]))
        found.codes[0] = refitted.status
        if rest:
            found.put_slopes(model, 0, rest.solution)
        if rest and refitted.whole:
            found.removed[0] = self.fall_in_deviance(refitted, rest) / rss
            found.left[0] = rest.solution.root_rss**2 / rss
            found.lost[0] = len(refitted.rows) - (model.df_resid - rest.df_resid)
            if rest.rank == model.rank:
                named = found.named[0] * model.solution.root_rss**2
                found.full[0] = self.squared_move(rest, named) / rss
        return found

    def batched_refits(self, groups: Groups, budget: Budget, tested: bool) -> list[Method]:
        """Exact fits that share their work, if the estimator has any."""
        return []

    def refits(self, groups: Groups, budget: Budget, tested: bool = False) -> list[Method]:
        """The exact methods, cheapest first. Fits that are ``tested`` need their covariance too."""
        model, (outer, inner) = self.model, self.executors(len(groups))
        cost = refit_cost(model) * (model.variance.cost(model) if tested else 1)
        real = Method(lambda one: refit(self.held, one.rows, inner), cost, outer)
        return [*self.batched_refits(groups, budget, tested), real]

    def _closed_forms(self, groups: Groups, directions: int, meat: Meat | None) -> Method:
        model, sizes, p = self.held, groups.sizes, max(self.model.named_rank, 1)
        is_at_hand = isinstance(model.source, MemorySource)  # else each batch takes a pass
        most_rows = (CACHED_CELLS if is_at_hand else HELD_CELLS) // (p + 4)
        most_rows *= _OF_MANY_SIZES if is_at_hand and model.effects else 1
        outer, inner = self.executors(-(-len(groups.rows) // most_rows))
        solving = float(sizes @ np.minimum(sizes, p)) * p * (directions + 1)
        reading = pass_cost(model) / 4 * len(groups.rows) / model.n_rows  # no sort, and one pass
        cost = (arithmetic_cost(solving) + reading) / len(groups)
        if sizes.max() * p > HELD_CELLS:
            cost = math.inf

        def solve(batch: Groups) -> ClosedFormFits:
            return ClosedFormFits(self.independent(batch, inner), batch, self.clusters, meat, inner)

        return Method(solve, cost, outer, most_rows, most_rows)

    def _sandwiches(self, groups: Groups, directions: int, budget: Budget) -> list[Method]:
        """All at once by moments if that is affordable, and otherwise each by a pass."""
        model, (outer, inner) = self.held, self.executors(len(groups))
        each = ByPasses.cost(model, directions) * len(model.variance.terms)
        count = max(_SHARING_A_PASS, CACHED_CELLS // (model.n * (directions + 1)))
        passes = self._closed_forms(groups, directions, ByPasses(inner))
        passes = passes._replace(cost=passes.cost + each, run=outer, most_groups=count)
        most = min(budget.seconds, each * len(groups))
        moments = ByMoments.cheapest(model, groups, self.clusters, most, self.quiet)
        first = self._closed_forms(groups, directions, moments)
        if moments:
            return [first._replace(most_groups=CACHED_CELLS // moments.width + 1), passes]
        return [first._replace(is_rough=True), passes]

    def methods(self, groups: Groups, directions: int, budget: Budget) -> list[Method]:
        """The ways to test so many contrasts without each group, cheapest first."""
        model, variance = self.model, self.model.variance
        refits = self.refits(groups, budget, tested=True)
        closed = [self._closed_forms(groups, directions, None)]
        if not (model.estimator.exact and variance.has_closed_form):
            closed = [closed[0]._replace(is_rough=True)]
        elif variance.terms:
            closed = self._sandwiches(groups, directions, budget)
        is_usable = bool(model.sigma) and not model.estimator.deletes_exactly
        return [one for one in closed if is_usable and one.cost < refits[-1].cost] + refits

    def confirm(
        self, found: Deletions, groups: Groups, order: np.ndarray | None = None,
        budget: Budget | None = None,
    ) -> np.ndarray:  # fmt: skip
        """Make deletions exact in place, in an order and within a budget. Returns which are."""
        record = _Confirmed(self, found, np.arange(len(groups)) if order is None else order)
        if len(record.pending()):
            budget = budget or Budget()
            methods = self.refits(groups.pick(record.pending()), budget)
            refine(record, groups, methods, budget, self.run)
        return record.is_exact

    def by_refits(
        self, groups: Groups, budget: Budget | None = None
    ) -> tuple[Deletions, np.ndarray]:
        """With no closed form first. After a time limit only some are exact, and it says which."""
        found = Deletions.unknown(self.model, groups.sizes)
        return found, self.confirm(found, groups, None, budget)


class _Confirmed:
    """A `Record` of whole deletions."""

    fewest = _FEWEST_CONFIRMED

    def __init__(self, deleter: Deleter, found: Deletions, order: np.ndarray) -> None:
        self._deleter, self._found, self._order = deleter, found, order
        self.is_exact = np.zeros(len(found.size), bool)

    def pending(self) -> np.ndarray:
        return self._order[~self.is_exact[self._order]]

    def leading(self, among: np.ndarray) -> np.ndarray:
        return among

    def read(self, fits: LeaveOutFits | Refit) -> tuple[Deletions, np.ndarray]:
        if isinstance(fits, Refit):
            return self._deleter.deletion_by(fits), np.zeros(1, np.int64)
        return fits.deletions(), np.flatnonzero(fits.is_settled)

    def put(self, at: np.ndarray, found: tuple[Deletions, np.ndarray], is_rough: bool) -> None:
        deletions, settled = found
        self._found.put(at[settled], deletions.pick(settled))
        self.is_exact[at[settled]] = True


def deleter_of(model: Model, run: Executor) -> Deleter:
    """That of a model's estimator."""
    return (model.estimator.deleter or Deleter)(model, run)


def confirmed(
    deleter: Deleter, rough: Deletions, groups: Groups, order: np.ndarray | None = None,
    budget: Budget | None = None,
) -> tuple[Deletions, np.ndarray]:  # fmt: skip
    """A copy of approximate deletions in which some are exact, and which those are."""
    if not deleter.model.estimator.by_one_step:
        return rough, np.ones(len(groups), bool)
    found = rough.pick(np.arange(len(groups)))
    return found, deleter.confirm(found, groups, order, budget)
