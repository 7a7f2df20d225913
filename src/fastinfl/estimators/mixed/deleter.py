"""Deletions from a mixed model: with the variances held fixed, and by batched refits.

A root of (I − H⁰)⁻¹ within a set makes its rows independent of the random effects. With the
variances held fixed, deleting the set is then deleting those rows from a plain regression. Refits
of a model with one factor come from its sums by level, less those of the deleted rows.
"""

from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from ...deletion.budget import CACHED_CELLS, Budget
from ...deletion.closed_forms import summing_by
from ...deletion.deleter import Deleter
from ...deletion.deleting import closed_forms, in_closed_form
from ...deletion.deletions import Deletions
from ...deletion.groups import Groups, Intersections
from ...deletion.influence import Influence
from ...deletion.leave_out_fits import LeaveOutFits
from ...deletion.refine import Method
from ...deletion.refits import Refit
from ...deletion.rows import Rows
from ...design.memory import fits_in_memory
from ...design.source import Block, Source
from ...executor import Executor
from ...lazy import cached_property
from ...model.absorbing import absorb_without
from ...model.model import Model, TooFewRows
from ...model.reduction import without_offset
from ...model.selection import Status
from ...model.solution import FRAGILE
from .effects import RandomEffects, Z
from .equations import Products
from .likelihood import Likelihood
from .maximizing import maximize, relative_work

_LARGEST = 1000  # rows of a block of H⁰; beyond, absorbing again is quicker than factoring it
# With several factors they take seconds, and each coefficient asks for the same groups again.
_LAST: WeakKeyDictionary[RandomEffects, tuple[Groups, np.ndarray]] = WeakKeyDictionary()
_BATCH_CELLS, _LARGEST_BATCH = 2**17, 512  # sums by level and refits: a batch stays in the cache
_PER_SUM, _PER_REFIT = 1.5e-7, 5e-5  # seconds, from a profile of batched refits


@dataclass(frozen=True)
class MixedRefits:
    """Those of some sets that have converged. The others take a real refit."""

    at: np.ndarray
    moves: np.ndarray  # β − β₍I₎, in the named coordinates of q
    rss: np.ndarray
    errors: np.ndarray  # a root of each one's covariance of those coordinates
    likelihood: Likelihood
    theta: np.ndarray
    lower: np.ndarray

    @cached_property
    def _sensitivities(self) -> np.ndarray:
        return self.likelihood.sensitivities(self.theta, self.lower)

    def degrees(self, directions: np.ndarray) -> np.ndarray:
        """Satterthwaite's, of each refit for its own direction in the named coordinates of q.

        ``directions`` are refits × p, or one for all. The first call costs about as much as the
        refits did, and further ones next to nothing.
        """
        if not len(self.at):
            return np.empty(0)
        contrasts = (self.errors @ directions[..., None]).swapaxes(1, 2)
        return self.likelihood.satterthwaite(self._sensitivities, contrasts)[:, 0]


def _without_each(
    model: Model, rows: Source, sets: Groups, run: Executor
) -> tuple[Likelihood, np.ndarray]:
    """A problem for each set, and whether it has the levels and the digits for one."""
    assert model.effects
    whole, census = model.state.likelihood, model.effects.census
    distinct, back = np.unique(sets.rows, return_inverse=True)
    block = without_offset(rows).take(distinct, run).pick(back)
    root = np.sqrt(block.w)[:, None] if block.w.size else 1.0
    z, u = block.further[Z] * root, np.c_[block.x, block.y] @ model.state.to_basis.T * root
    count, (k, units) = len(sets.sizes), whole.products.own.shape[2:]

    own, sums = whole.products.own.repeat(count, axis=0), whole.sums.repeat(count, axis=0)
    keys = sets.owners * units + block.further[census.numbering.roles[0]]
    cells, of_row, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    (owner, unit), of_units = np.divmod(cells, units), whole.products.split(sums)[0]
    for j in range(k):
        summing = summing_by(of_row, z[:, j])
        own[owner, :, j, unit] -= summing @ z
        of_units[owner, :, j, unit] -= summing @ u
    is_empty = sizes == census.counts[unit]  # exactly, as a fresh fit has no such level
    own[owner[is_empty], :, :, unit[is_empty]] = of_units[owner[is_empty], :, :, unit[is_empty]] = 0
    gram = whole.gram - np.array([part.T @ part for part in np.split(u, sets.starts[1:-1])])

    n = model.n - sets.sizes
    levels = census.levels_in_use(0) - np.bincount(owner, is_empty, count)
    is_sound = (levels > 1) & (levels * k < n) & (np.linalg.eigvalsh(gram)[:, 0] > FRAGILE)
    return Likelihood(Products(own, None), sums, gram, n, whole.reml), is_sound


def refit_batch(model: Model, rows: Source, sets: Groups, run: Executor) -> MixedRefits:
    """``rows`` are the model's `linear_rows`."""
    state, (likelihood, is_sound) = model.state, _without_each(model, rows, sets, run)
    at, p = np.flatnonzero(is_sound), model.named_rank
    theta, lower = state.theta[:0], likelihood.gram[:0]
    if len(at):
        best = maximize(likelihood.pick(at), state.theta)
        at, theta = at[best.value < np.inf], best.theta[best.value < np.inf]
    likelihood = likelihood.pick(at)
    if len(at):
        lower = likelihood.solve(theta)[2]

    # The last line takes [x, y] to the refit's residual, and the others whiten X.
    maps = state.whitening(lower)
    root_rss = 1 / maps[:, -1, -1]
    maps[:, -1] = model.solution.slopes + maps[:, -1] * root_rss[:, None]
    in_q = model.solution.in_q(maps.reshape(-1, maps.shape[2]))[:, 1:].reshape(-1, p + 1, p)
    errors = in_q[:, :-1] * (root_rss / np.sqrt(likelihood.df))[:, None, None]
    return MixedRefits(at, in_q[:, -1], root_rss**2, errors, likelihood, theta, lower)


def _within_units(effects: RandomEffects, block: Block, sets: Groups, u: np.ndarray) -> np.ndarray:
    """With one factor (I − H⁰ᵢᵢ)⁻¹ is I + zMz′, by the M of the rows that the set leaves."""
    (own, _), root = effects.equations.products, effects.equations.prior.root[0]
    cells = Intersections.of(sets, block.further[effects.numbering.roles[0]])
    z = block.further[Z] @ root * (np.sqrt(block.w)[:, None] if block.w.size else 1.0)
    summing = [summing_by(cells.of_row, line) for line in z.T]
    gone = np.stack([matrix @ z for matrix in summing], axis=1)
    staying = root.T @ own[0].T[cells.level] @ root - gone
    staying[cells.size == effects.census.counts[cells.level]] = 0.0
    to_y = np.linalg.inv(np.linalg.cholesky(staying + np.eye(len(root))))
    # The root of I + yy′ is I + y·f(y′y)·y′, with f(λ) = 1/(1 + √(1 + λ)).
    sizes, axes = np.linalg.eigh(to_y @ gone @ to_y.swapaxes(1, 2))
    half = to_y.swapaxes(1, 2) @ axes / np.sqrt(1 + np.sqrt(1 + sizes.clip(0)))[:, None]
    added = half @ (half.swapaxes(1, 2) @ np.stack([matrix @ u for matrix in summing], axis=1))
    return u + sum(matrix.T @ added[:, j] for j, matrix in enumerate(summing))


def _by_refit(model: Model, block: Block, rows: np.ndarray, u: np.ndarray) -> np.ndarray:
    """For a large set: a triangle with the right cross products, and then rows of zeros."""
    effects = absorb_without(model, np.sort(rows), Executor(1, False)).effects
    sums = effects.design(block).T @ (u * np.sqrt(block.w)[:, None] if block.w.size else u)
    sizes, axes = np.linalg.eigh(u.T @ u + sums.T @ effects.fitted_to(sums))
    return np.pad((axes * np.sqrt(sizes.clip(0))).T, ((0, len(u) - len(sizes)), (0, 0)))


def _across_units(
    model: Model, effects: RandomEffects, block: Block, sets: Groups, u: np.ndarray, run: Executor
) -> np.ndarray:
    out, sizes = np.empty_like(u), sets.sizes

    def some(alike: np.ndarray, part: slice) -> None:
        size = int(sizes[alike[0]])
        at = sets.starts[alike[part], None] + np.arange(size)
        own = block.pick(at.ravel())
        if size > max(_LARGEST, u.shape[1]):
            out[at[0]] = _by_refit(model, own, sets.rows[at[0]], u[at[0]])
            return
        root = np.sqrt(own.w).reshape(at.shape) if own.w.size else np.ones(at.shape)
        hats = effects.unweighted_hats(own, size) * root[:, None] * root[..., None]
        out[at] = np.linalg.solve(np.linalg.cholesky(np.eye(size) - hats), u[at])

    tasks = []
    for size in np.unique(sizes).tolist():
        alike, step = np.flatnonzero(sizes == size), max(1, CACHED_CELLS // size**2)
        tasks += [partial(some, alike, slice(i, i + step)) for i in range(0, len(alike), step)]
    with run.bar("Deleting groups", len(tasks)) as advance:
        for _ in run.map(lambda task: task(), tasks):
            advance(1)
    return out


class MixedFits(LeaveOutFits):
    """Refits that are made together from the sums by level."""

    def __init__(self, deleter: "MixedDeleter", groups: Groups, run: Executor) -> None:
        super().__init__(model := deleter.model, groups, deleter.clusters)
        rows, self._deleter = model.estimator.linear_rows(deleter.held), deleter
        self._refits = refits = refit_batch(model, rows, groups, run)
        self.moves = np.full((len(groups), model.named_rank), np.nan)
        self.moves[refits.at] = refits.moves / model.solution.root_rss

    def _of_settled(self, directions: np.ndarray) -> np.ndarray:
        return directions if len(directions) == 1 else directions[self._refits.at]

    def deletions(self) -> Deletions:
        found, refits = super().deletions(), self._refits
        found.left[refits.at] = refits.rss / self.model.solution.root_rss**2
        found.removed[:] = self._deleter.approximate(self.groups).removed
        found.full[:] = found.named
        return found

    def classical(self, directions: np.ndarray) -> np.ndarray:
        found, refits = self.unknown(directions), self._refits
        roots = refits.errors @ self._of_settled(directions).mT / self.model.solution.root_rss
        as_by_reml = refits.likelihood.df / self.df_resid[refits.at]
        found[refits.at] = roots.mT @ roots * as_by_reml[:, None, None]
        return found

    def degrees(self, directions: np.ndarray) -> np.ndarray:
        found = super().degrees(directions)
        found[self._refits.at] = self._refits.degrees(self._of_settled(directions)[:, 0])
        return found


class MixedDeleter(Deleter):
    """The fall in the RSS is that under the fit's variances, as no other can be compared."""

    def independent(self, groups: Groups, run: Executor) -> Rows:
        effects = self.model.effects
        assert isinstance(effects, RandomEffects)
        before, u = _LAST.get(effects, (None, np.empty(0)))
        is_same = before and np.array_equal(before.rows, groups.rows)
        if not (before and is_same and np.array_equal(before.starts, groups.starts)):
            rows = super().independent(groups, run)
            assert rows.block
            if effects.linked:
                u = _across_units(self.model, effects, rows.block, groups, rows.u, run)
                _LAST[effects] = groups, u
            else:
                u = _within_units(effects, rows.block, groups, rows.u) if len(groups) else rows.u
        return Rows(self.model, u[:, :-1], u[:, -1].copy(), np.zeros(len(u), np.uint8), None)

    def influence(self, groups: Groups, rows: Influence) -> Influence:
        if groups.are_rows or groups.overlap:
            return rows
        left = groups.pick(np.flatnonzero(groups.sums(rows.is_used)))
        return rows.decorrelated(self.independent(left, self.run), left.rows)

    def _absorb_again(self, found: Deletions, at: int, rows: np.ndarray) -> None:
        """For where the closed form cancels."""
        model, found.codes[at], found.change[at] = self.model, Status.SINGULAR, np.nan
        try:
            rest = absorb_without(model, np.sort(rows), self.run).design.solution
        except TooFewRows:
            return
        found.put_slopes(model, at, rest)
        if rest.rank == model.solution.rank:
            found.codes[at] = Status.OK
            found.left[at] = (rest.root_rss / model.solution.root_rss) ** 2
            found.removed[at] = 1 - found.left[at]

    def approximate(self, groups: Groups, rows: Rows | None = None, small: int = 0) -> Deletions:
        model, rows = self.model, self.independent(groups, self.run)
        places = Groups(np.arange(len(groups.rows)), groups.starts)
        forms = closed_forms(rows.q, rows.e, places, self.run)
        found, fragile = in_closed_form(model, groups.sizes, *forms)
        for at in np.flatnonzero(fragile).tolist():
            self._absorb_again(found, at, *groups.each([at]))
        return found.mark_undefined(model)

    def fall_in_deviance(self, refitted: Refit, rest: Model) -> float:
        found = self.approximate(Groups.of(refitted.rows[None]))
        return float(found.removed[0] * self.model.solution.root_rss**2)

    def squared_move(self, rest: Model, named: float) -> float:
        return named

    def batched_refits(self, groups: Groups, budget: Budget, tested: bool) -> list[Method]:
        model, likelihood = self.model, self.model.state.likelihood
        assert model.effects
        has_same_columns = len(model.state.to_basis) == model.solution.rank
        if model.effects.linked or not (has_same_columns and fits_in_memory(model.spec.source)):
            return []
        cost = _PER_REFIT + _PER_SUM * likelihood.sums.size * relative_work(likelihood)
        size = int(np.clip(_BATCH_CELLS // likelihood.sums.size, 1, _LARGEST_BATCH))
        outer, inner = self.executors(2)
        return [Method(partial(MixedFits, self, run=inner), cost, outer, size)]
