"""Deletes from a mixed model: exactly with the variances held fixed, or by real refits."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...deletion.basis import Basis
from ...deletion.deleter import Deleter
from ...deletion.deleting import closed_forms, in_closed_form
from ...deletion.deletions import Deletions, Sets
from ...deletion.grouped import Grouped, group_sets, partial_leverages
from ...deletion.refits import affordable, until
from ...deletion.rows import Coordinates
from ...deletion.single.passes import measure_all
from ...design.held import fits_in_memory
from ...model.absorbing import absorb_without
from ...model.model import TooFewRows
from ...model.selection import Status
from .batched_refits import Refits, refit_together
from .decorrelating import decorrelated

_BATCH_CELLS, _LARGEST_BATCH = 2**17, 512  # sums by level of a batch, and its refits
_PER_SUM, _PER_REFIT = 1.5e-7, 5e-5  # seconds, as `affordable` reckons them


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

    def approximate(self, sets: Sets, coordinates: Coordinates | None = None) -> Deletions:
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
        each = _PER_REFIT + _PER_SUM * self.model.state.likelihood.sums.size
        return max(1.0, 1e3 / each / max(affordable(self.model, 1e3), 1))

    def _in_batches(
        self, sets: Iterable[np.ndarray], deadline: float
    ) -> Iterator[tuple[Sets, Refits]]:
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

        def record(batch: Sets, refits: Refits) -> tuple[Sets, Deletions]:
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
                yield which[done + refits.at], np.stack([coef.T, stderr.T, stderr.T + math.inf], 1)
                done += len(batch.sizes)
                advance(len(batch.sizes))
