"""What refits that share their passes leave of a GLM's coefficients, and of their errors."""

import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...deletion.basis import Cells
from ...deletion.deletions import Sets
from ...lazy import cached_property
from .batched_refits import Solved, Together

_MOST_SUMS = 2**21  # by refit and cluster, in one pass
_NO_CLUSTERS = np.empty(0, np.int64)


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
