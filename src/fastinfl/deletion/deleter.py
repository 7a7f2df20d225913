"""Deletes sets of rows from any model: on its linearization, and by refits unless that is exact."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..design.grouping import stream_labels
from ..design.memory import MemorySource
from ..design.source import Grouping
from ..executor import Executor
from ..model.model import Model
from .basis import Basis
from .deleting import delete_ragged
from .deletions import Deletions, Sets
from .grouped import Grouped, delete_absorbed_groups, delete_held_groups, group_sets
from .refits import Refit, Refitter, affordable
from .rows import Rows
from .streamed_groups import delete_streamed_groups


class Deleter(Refitter):
    """It serves every estimator. A subclass may add what its estimator knows beyond that."""

    @property
    def speedup(self) -> float:
        """How many refits that share their passes take the time of one real refit."""
        return 1.0

    def tests_without(
        self, coefficients: Sequence[int], sets: Sets, which: np.ndarray, deadline: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """By refits that share their passes, if the estimator has those.

        It yields some of ``which``, and for each coefficient their estimates, errors and degrees.
        An error is NaN where it takes a real refit.
        """
        return iter(())

    def decorrelated(self, sets: Sets) -> Basis | None:
        """The rows of each set made independent of each other, if the model has them dependent."""
        return None

    def separates(self, rows: np.ndarray) -> bool:
        """Whether the other rows have no finite estimate."""
        return False

    def one_step(self, found: Deletions, sets: Sets) -> Deletions:
        """Turn deletions from the linearization into guesses at the refits."""
        return found

    def squared_move(self, rest: Model) -> float:
        """d′X′Xd up to a refit, with the dummies of absorbed effects in X."""
        return math.nan

    def deviance_left(self, rest: Model) -> float:
        """That of a refit, on the scale of the whole fit's."""
        return self.model.estimator.deviance(rest)

    def approximate(self, sets: Sets, coordinates: Rows | None = None) -> Deletions:
        """In closed form. ``coordinates`` spare a pass, if they hold all rows of the sets."""
        coordinates = coordinates or Rows.of(self.model, self.run, np.unique(sets.rows))
        return self.one_step(delete_ragged(coordinates, sets, self.run), sets)

    def linearized_groups(self, labels: Any, canonical: bool = True) -> Grouped:
        """Delete each group from the linearization, with or without its ``canonical`` leverages."""
        model, run = self.model, self.run
        if model.effects:
            return delete_absorbed_groups(model, labels, canonical, run)
        if isinstance(model.source, MemorySource) and not isinstance(labels, Grouping):
            return delete_held_groups(model, labels, run)
        return delete_streamed_groups(model, stream_labels(model.source, labels, model.n_rows), run)

    def _entry(self, refit: Refit) -> Deletions:
        model, rest, rss = self.model, refit.model, self.model.solution.root_rss**2 or math.inf
        found = Deletions.unknown(model, np.array([len(refit.rows)]))
        found.codes[0] = refit.status
        if rest:
            found.put_slopes(model, 0, rest.solution)
        if rest and refit.whole:
            fall = model.estimator.deviance(model) - self.deviance_left(rest)
            found.removed[0], found.left[0] = max(fall, 0.0) / rss, rest.solution.root_rss**2 / rss
            found.lost[0] = len(refit.rows) - (model.df_resid - rest.df_resid)
            if rest.rank == model.rank:
                found.full[0] = self.squared_move(rest) / rss if model.effects else found.named[0]
        return found

    def by_refits(
        self, sets: Iterable[np.ndarray], count: int, deadline: float = math.inf
    ) -> Deletions:
        """Refit without each of ``count`` sets; after the deadline, only the first few."""
        return Deletions.joined(self.model, self.each(self._entry, sets, count, deadline))

    def completed(
        self, batches: Iterable[tuple[Sets, Deletions]], count: int, deadline: float
    ) -> Deletions:
        """Join batches of shared refits. Those that have a status get a real one."""
        parts = []
        with self.bar(count) as advance:
            for batch, found in batches:
                hard, real = np.flatnonzero(found.codes), []
                advance(len(found.codes) - len(hard))
                for entry in self.one_by_one(self._entry, batch.each(hard), len(hard), deadline):
                    real.append(entry)
                    advance(1)
                found = found.replaced(hard[: len(real)], Deletions.joined(self.model, real))
                if len(real) < len(hard):  # out of time, and the answers must be the first ones
                    parts.append(found.pick(np.arange(hard[len(real)])))
                    break
                parts.append(found)
        return Deletions.joined(self.model, parts)

    def confirm(self, rough: Deletions, sets: Sets, which: np.ndarray | None = None) -> Deletions:
        """Make approximate deletions exact: all of them, or some."""
        if not self.model.estimator.by_one_step:
            return rough
        which = np.arange(len(rough.size)) if which is None else which
        return rough.replaced(which, self.by_refits(sets.each(which), len(which)))

    def confirm_leading(
        self, rough: Deletions, sets: Sets, order: np.ndarray, seconds: float, fewest: int
    ) -> tuple[Deletions, np.ndarray]:
        """Make exact as many as can be in about that time, and say which."""
        chosen = order[: max(fewest, affordable(self.model, seconds))]
        return self.confirm(rough, sets, chosen), chosen

    def clusters(self, clusters: Grouping) -> tuple[np.ndarray, Deletions]:
        """The labels of the clusters in use, and the exact deletion of each."""
        if self.model.estimator.exact:
            return self.linearized_groups(clusters, canonical=False)[:2]
        names, sets = group_sets(self.model, clusters, self.run)
        return names, self.by_refits(sets.each(range(len(names))), len(names))


def deleter_of(model: Model, run: Executor) -> Deleter:
    """That of a model's estimator."""
    return (model.estimator.deleter or Deleter)(model, run)
