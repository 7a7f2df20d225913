"""Deletes from a mixed model: exactly with the variances held fixed, or by real refits.

With the variances held fixed, deleting a set is then deleting those rows from a plain regression.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ...deletion.basis import Basis, Cells
from ...deletion.deleter import Deleter
from ...deletion.deleting import closed_forms, in_closed_form
from ...deletion.deletions import Deletions, Sets
from ...deletion.grouped import Grouped, group_sets, partial_leverages
from ...deletion.refits import affordable, until
from ...deletion.rows import Rows
from ...deletion.sandwich import summing_by
from ...deletion.single.passes import measure_all
from ...design.memory import fits_in_memory
from ...design.source import Block
from ...executor import Executor
from ...model.absorbing import absorb_without
from ...model.model import Model, TooFewRows
from ...model.selection import Status
from .batched_refits import MixedRefits, refit_together
from .effects import RandomEffects, Z
from .maximizing import relative_work

_CELLS = 2**18  # of the blocks of H⁰ that are factored together
_LARGEST = 1000  # rows of such a block
# With several factors they take seconds, and each coefficient asks for the same groups again.
_LAST: WeakKeyDictionary[RandomEffects, tuple[Sets, np.ndarray]] = WeakKeyDictionary()
_BATCH_CELLS, _LARGEST_BATCH = 2**17, 512  # sums by level of a batch, and its refits
_PER_SUM, _PER_REFIT = 1.5e-7, 5e-5  # seconds, as `affordable` reckons them


def _within_units(effects: RandomEffects, block: Block, sets: Sets, u: np.ndarray) -> np.ndarray:
    """With one factor (I − H⁰ᵢᵢ)⁻¹ is I + zMz′, by the M of the rows that the set leaves."""
    (own, _), root = effects.equations.products, effects.equations.prior.root[0]
    cells = Cells.of(sets.owners, block.further[effects.numbering.roles[0]])
    z = block.further[Z] @ root * (np.sqrt(block.w)[:, None] if block.w.size else 1.0)
    summing = [summing_by(cells.of_row, line) for line in z.T]
    gone = np.stack([matrix @ z for matrix in summing], axis=1)
    staying = root.T @ own[0].T[cells.level] @ root - gone
    staying[np.bincount(cells.of_row) == effects.census.counts[cells.level]] = 0.0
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
    model: Model, effects: RandomEffects, block: Block, sets: Sets, u: np.ndarray, run: Executor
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
        alike, step = np.flatnonzero(sizes == size), max(1, _CELLS // size**2)
        tasks += [partial(some, alike, slice(i, i + step)) for i in range(0, len(alike), step)]
    with run.bar("Deleting groups", len(tasks)) as advance:
        for _ in run.map(lambda task: task(), tasks):
            advance(1)
    return out


def decorrelated(model: Model, sets: Sets, run: Executor) -> Basis:
    """The rows of some sets in use."""
    effects = model.effects
    assert isinstance(effects, RandomEffects)
    before, u = _LAST.get(effects, (None, np.empty(0)))
    if not (before and all(map(np.array_equal, before, sets))):
        rows = np.sort(sets.rows)
        rows = rows[np.diff(rows, prepend=-1) > 0]
        block = model.source.take(rows, run).pick(np.searchsorted(rows, sets.rows))
        q, e = model.named_coordinates(block)
        u = np.column_stack([q, e / model.solution.root_rss])
        if effects.linked:
            u = _across_units(model, effects, block, sets, u, run)
            _LAST[effects] = sets, u
        elif len(u):
            u = _within_units(effects, block, sets, u)
    return Basis(model, sets, u[:, :-1].copy(), u[:, -1].copy(), np.zeros(len(sets.sizes)))


def _from_constant(q: np.ndarray) -> np.ndarray:
    """With a column for q₀, which moves no coefficient."""
    return np.pad(q, ((0, 0), (1, 0)))


class MixedDeleter(Deleter):
    """With one factor, many refits are made together from the sums by level."""

    def decorrelated(self, sets: Sets) -> Basis:
        return decorrelated(self.model, sets, self.run)

    def _absorb_again(self, found: Deletions, at: int, rows: np.ndarray) -> None:
        """For where the closed form cancels."""
        model, found.codes[at], found.change[at] = self.model, Status.SINGULAR, np.nan
        try:
            rest = absorb_without(model, np.sort(rows), self.run).design.solution
        except TooFewRows:
            return
        found.put_slopes(model, at, rest)
        if rest.rank == model.solution.rank:
            found.codes[at], found.left[at] = (
                Status.OK,
                (rest.root_rss / model.solution.root_rss) ** 2,
            )
            found.removed[at] = 1 - found.left[at]

    def _held_fixed(self, basis: Basis) -> Deletions:
        model, sets, q = self.model, basis.sets, _from_constant(basis.q)
        forms = closed_forms(q, basis.e, np.arange(len(q)), sets.starts, self.run)
        found, fragile = in_closed_form(model, sets.sizes, *forms)  # its ``full`` is its ``named``
        for at, rows in zip(at_risk := np.flatnonzero(fragile), sets.each(at_risk), strict=True):
            self._absorb_again(found, int(at), rows)
        return found.mark_undefined(model)

    def approximate(self, sets: Sets, coordinates: Rows | None = None) -> Deletions:
        return self._held_fixed(self.decorrelated(sets))

    def linearized_groups(self, labels: Any, canonical: bool = True) -> Grouped:
        model, (names, sets) = self.model, group_sets(self.model, labels, self.run)
        basis = self.decorrelated(sets)

        def leverage() -> np.ndarray:
            return sets.totals(measure_all(model, ["leverage"], self.run)[0]["leverage"][sets.rows])

        shares = partial(partial_leverages, model, basis.q, np.arange(len(basis.q)), sets.starts)
        return Grouped(names, self._held_fixed(basis), leverage, shares)

    @property
    def _can_share(self) -> bool:
        model = self.model
        assert model.effects
        has_same_columns = len(model.state.to_basis) == model.solution.rank
        return has_same_columns and not model.effects.linked and fits_in_memory(model.spec.source)

    @property
    def speedup(self) -> float:
        if not self._can_share:
            return 1.0
        likelihood = self.model.state.likelihood
        each = _PER_REFIT + _PER_SUM * likelihood.sums.size * relative_work(likelihood)
        return max(1.0, 1e3 / each / max(affordable(self.model, 1e3), 1))

    def _in_batches(
        self, sets: Iterable[np.ndarray], deadline: float
    ) -> Iterator[tuple[Sets, MixedRefits]]:
        model, rest = self.model, iter(sets)
        size = int(np.clip(_BATCH_CELLS // model.state.likelihood.sums.size, 1, _LARGEST_BATCH))
        rows, (outer, inner) = model.estimator.linear_rows(self._held), self.executors(2)
        batches = map(Sets.joined, iter(lambda: list(itertools.islice(rest, size)), []))
        solved = outer.map(
            lambda batch: (batch, refit_together(model, rows, batch, inner)), batches
        )
        return until(deadline, solved)

    def _shared(self, sets: Iterable[np.ndarray], count: int, deadline: float) -> Deletions:
        model, root = self.model, self.model.solution.root_rss

        def record(batch: Sets, refits: MixedRefits) -> tuple[Sets, Deletions]:
            found = Deletions.unknown(model, batch.sizes)
            found.put_moves(model, refits.at, refits.moves / root)
            found.codes[:] = Status.NOT_CONVERGED
            found.codes[refits.at], found.left[refits.at] = Status.OK, refits.rss / root**2
            return batch, found

        batches = itertools.starmap(record, self._in_batches(sets, deadline))
        return self.completed(batches, count, deadline)

    def by_refits(
        self, sets: Iterable[np.ndarray], count: int, deadline: float = math.inf
    ) -> Deletions:
        """The fall in the RSS is that under the fit's variances, as no other can be compared."""
        queue, taken = itertools.tee(sets)
        found = (self._shared if self._can_share else super().by_refits)(queue, count, deadline)
        if not (done := list(itertools.islice(taken, len(found.codes)))):
            return found
        removed = self.approximate(Sets.joined(done)).removed + 0 * found.left
        return replace(found, removed=removed, full=found.named.copy())

    def confirm_leading(
        self, rough: Deletions, sets: Sets, order: np.ndarray, seconds: float, fewest: int
    ) -> tuple[Deletions, np.ndarray]:
        return super().confirm_leading(rough, sets, order, seconds * self.speedup, fewest)

    def tests_without(
        self, coefficients: Sequence[int], sets: Sets, which: np.ndarray, deadline: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if not self._can_share or self.model.variance is not self.model.estimator.variance:
            return
        model, done = self.model, 0
        to_coef = model.coef_map[list(coefficients), model.first_named :].T
        with self.bar(len(which)) as advance:
            for batch, refits in self._in_batches(sets.each(which), deadline):
                coef = model.coef[list(coefficients)] - refits.moves @ to_coef
                stderr = np.linalg.norm(refits.errors @ to_coef, axis=1)
                df = [refits.degrees(direction) for direction in to_coef.T]
                yield which[done + refits.at], np.stack([coef.T, stderr.T, df], 1)
                done += len(batch.sizes)
                advance(len(batch.sizes))
