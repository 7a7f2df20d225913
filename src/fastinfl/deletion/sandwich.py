"""The meat of one coefficient's sandwich without each of many sets, in closed form.

Without a set, row i has the effect qᵢ′u on the coefficient and the residual eᵢ + qᵢ′d. Their
product is its score, and the meat is the sum over clusters of their squared sums of scores.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.solution import FRAGILE
from .basis import Basis, Cells

_CHUNK = 2**20  # numbers
_MOST_HELD = 4 * 10**7  # moments of clusters
_PER_CELL = 60  # what NumPy's passes over an array cost, in multiplications
_MOST_CANCELLED = 1e7  # times the result, in a quadratic form


def _slices(count: int, width: int) -> Iterator[slice]:
    step = max(1, _CHUNK // width)
    return (slice(start, start + step) for start in range(0, count, step))


def summing_by(codes: np.ndarray, weights: np.ndarray | None = None) -> Any:
    """A sparse matrix that sums rows by their codes."""
    from scipy import sparse

    weights = np.ones(len(codes)) if weights is None else weights
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)))


@dataclass(frozen=True)
class Meat:
    """``u`` and ``d`` have a line for each set. Without ``clusters`` each row is its own."""

    basis: Basis
    u: np.ndarray
    d: np.ndarray
    clusters: np.ndarray | None

    def _directly(self, chosen: np.ndarray, power: int) -> np.ndarray:
        """A pass for each set. With a ``power`` of 1 − h, the sets are single rows."""
        q, e, owners = self.basis.q, self.basis.e, self.basis.sets.owners
        summing = None if self.clusters is None else summing_by(self.clusters)
        gaps, meat = 1 - np.einsum("ij,ij->i", q, q), np.empty(len(chosen))
        for part in _slices(len(chosen), len(q)):
            at = chosen[part]
            scores = (q @ self.u[at].T) * (e[:, None] + q @ self.d[at].T)
            if power:
                left = gaps[:, None] - np.square(q @ q[at].T) / gaps[at].clip(FRAGILE)
                left[gaps < FRAGILE] = np.where(np.abs(scores[gaps < FRAGILE]) > 1e-14, 0, 1)
                scores /= np.where(left < FRAGILE, np.nan, left) ** (power / 2)
            scores[owners[:, None] == at] = 0.0
            meat[part] = np.square(scores if summing is None else summing @ scores).sum(axis=0)
        return meat

    def _moments(self, rows: slice) -> np.ndarray:
        """qe and the upper triangle of qq′. A score is linear in them."""
        q, (i, j) = self.basis.q[rows], np.triu_indices(self.basis.q.shape[1])
        return np.column_stack([q * self.basis.e[rows, None], q[:, i] * q[:, j]])

    def _weights(self, sets: slice | np.ndarray) -> np.ndarray:
        """What takes those moments to a score."""
        u, d, (i, j) = self.u[sets], self.d[sets], np.triu_indices(self.u.shape[1])
        return np.column_stack([u, u[:, i] * d[:, j] + (i < j) * u[:, j] * d[:, i]])

    def _by_moments(self, width: int) -> np.ndarray:
        """One quadratic form sums over all clusters. Then each set's own rows are taken out."""
        q, owners = self.basis.q, self.basis.sets.owners
        own = np.einsum("ij,ij->i", q, self.u[owners])
        own *= self.basis.e + np.einsum("ij,ij->i", q, self.d[owners])
        if self.clusters is None:
            gram = sum(part.T @ part for part in map(self._moments, _slices(len(q), width)))
            taken = np.bincount(owners, own * own)
        else:
            sums = np.zeros((self.clusters.max() + 1, width))
            for rows in _slices(len(q), width):
                levels, codes = np.unique(self.clusters[rows], return_inverse=True)
                sums[levels] += summing_by(codes) @ self._moments(rows)
            gram, cells = sums.T @ sums, Cells.of(owners, self.clusters)
            own, split = np.bincount(cells.of_row, own), np.flatnonzero(~cells.is_whole)
            whole = own.copy()
            for at in (split[part] for part in _slices(len(split), width)):
                weights = self._weights(cells.owner[at])
                whole[at] = np.einsum("ij,ij->i", weights, sums[cells.level[at]])
            taken = np.bincount(cells.owner, own * (2 * whole - own))
        meat, sizes = np.empty((2, len(self.u)))
        for sets in _slices(len(self.u), width):
            weights = self._weights(sets)
            meat[sets] = np.einsum("ij,ij->i", weights @ gram, weights)
            sizes[sets] = np.square(weights) @ np.diag(gram)
        return np.where(_MOST_CANCELLED * (meat - taken) > sizes, meat - taken, np.nan)

    def of_each(self, power: int, order: np.ndarray, work: float) -> np.ndarray:
        """With scores over (1 − h)^(power/2). NaN where that takes a refit.

        If all sets would take more multiplications than ``work``, the first in ``order`` are done.
        """
        (n, p), count, meat = self.basis.q.shape, len(self.u), np.full(len(self.u), np.nan)
        if power and count < n:
            return meat
        width, each = p * (p + 3) // 2, n * (2 * p + _PER_CELL) * (1 + bool(power))
        lines = n if self.clusters is None else int(self.clusters.max()) + 1
        together = width * ((n + count) * _PER_CELL + (lines + count) * width)
        can_hold = self.clusters is None or lines * width <= _MOST_HELD
        if not power and can_hold and together < min(work, count * each):
            return self._by_moments(width)
        chosen = order[: int(work / each)]
        meat[chosen] = self._directly(chosen, power)
        return meat
