"""The regression of one coefficient, with all other columns partialled out."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ....deletion.rows import direction_of, slack_of_solution, unit_of
from ..row_effects import RowEffects


def totals(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sums of a vector, or of a matrix's rows, for each code from 0 up."""
    from scipy import sparse

    if values.ndim == 1:
        return np.bincount(codes, values)
    rows = np.arange(len(codes) + 1)
    return sparse.csr_array((np.ones(len(codes)), codes, rows)).T @ values


def _orthonormal(columns: np.ndarray, rounding: float) -> tuple[np.ndarray, float]:
    """A basis of the directions that are longer than rounding, and the length of the shortest."""
    axes = columns @ np.linalg.eigh(columns.T @ columns)[1]
    lengths = np.sqrt(np.einsum("ij,ij->j", axes, axes))
    kept = lengths > rounding
    return np.compress(kept, axes, axis=1) / lengths[kept], float(lengths[kept].min(initial=1.0))


@dataclass(frozen=True)
class Partialled:
    """x and y, freed of the other columns. All rows are multiplied by ``root``.

    The other columns are the dummies of ``levels``, and the orthonormal z, which is free of those.
    """

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    root: np.ndarray  # √w
    levels: np.ndarray  # from 1 up; rows at 0 have no dummy
    slack: float  # the rounding to allow for in a sum of squares near 1

    @classmethod
    def of(cls, row_effects: RowEffects, root: np.ndarray) -> "Partialled":
        """With x and y of length 1. Absorbed effects are left for the caller to add."""
        model, j = row_effects.model, row_effects.coefficient
        coef = model.coef[j] / unit_of(model, j)
        y = (coef * row_effects.a + row_effects.e) / math.hypot(coef, 1)
        z = row_effects.q @ linalg.null_space(direction_of(model, j)[None])
        slack = 64 * slack_of_solution(model.solution)
        return cls(row_effects.a, y, z, root, np.zeros(len(y), np.int64), slack)

    @property
    def rank(self) -> int:
        """Of the other columns."""
        return self.z.shape[1] + int(self.levels.max())

    @property
    def alone(self) -> np.ndarray:
        """Which rows have a dummy to themselves, and so count for nothing."""
        return (self.levels > 0) & (np.bincount(self.levels)[self.levels] == 1)

    @property
    def shares(self) -> np.ndarray:
        """The dummies, each of length 1, laid over one another."""
        weights = totals(self.levels, self.root**2)
        return np.where(self.levels > 0, self.root / np.sqrt(weights[self.levels]), 0.0)

    def level_means(self, values: np.ndarray) -> np.ndarray:
        """The projection of a vector or a matrix on the dummies."""
        shares = self.shares if values.ndim == 1 else self.shares[:, None]
        return shares * totals(self.levels, shares * values)[self.levels]

    def project(self, values: np.ndarray) -> np.ndarray:
        """The projection of a vector on all other columns."""
        return self.level_means(values) + self.z @ (values @ self.z)

    def richer(self, levels: np.ndarray, columns: np.ndarray | None = None) -> "Partialled":
        """With further columns of length 1, and with dummies that span the present ones."""
        levels = np.unique(np.r_[0, levels], return_inverse=True)[1][1:]
        found = replace(self, levels=levels)
        z = self.z if columns is None else np.hstack([self.z, columns])
        slack = self.slack
        for _ in range(2):  # the second round removes the rounding that cross products bring
            z, shortest = _orthonormal(z - found.level_means(z), self.slack)
            slack /= min(shortest, 1.0)
        found = replace(found, z=z, slack=slack)
        return replace(found, x=self.x - found.project(self.x), y=self.y - found.project(self.y))

    def setting_aside(self, rows: np.ndarray) -> "Partialled":
        """With a dummy for each of these rows, which then count for nothing."""
        levels = self.levels.copy()
        levels[rows] = levels.max() + 1 + np.arange(len(rows))
        return self.richer(levels)
