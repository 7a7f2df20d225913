"""The regression of one coefficient, with all other columns partialled out."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from ....deletion.influence import Influence
from ....deletion.rows import direction_of, slack_of_solution, unit_of
from ....design.source import Block
from ....executor import Executor
from .reach import owners_of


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
    def of(cls, influence: Influence, root: np.ndarray) -> "Partialled":
        """With x and y of length 1. Absorbed effects are left for the caller to add."""
        model, j = influence.model, influence.coefficient
        coef = model.coef[j] / unit_of(model, j)
        y = (coef * influence.a + influence.e) / math.hypot(coef, 1)
        others = linalg.null_space(direction_of(model, j)[None]).T @ model.solution.whiten
        z = np.ascontiguousarray(
            influence.apply(model.solution, model.source, others).T[influence.rows]
        )
        slack = 64 * slack_of_solution(model.solution)
        return cls(influence.a, y, z, root, np.zeros(len(y), np.int64), slack)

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


def _read(roles: list[str], block: Block) -> tuple[np.ndarray, ...]:
    weights = block.w if block.w.size else np.ones(len(block))
    codes = np.array([block.further[role] for role in roles], np.int64).reshape(-1, len(block))
    kinds = np.where(block.x == 0, np.int8(0), np.where(block.x == 1, np.int8(1), np.int8(2)))
    return weights, codes.T, kinds


def _factors_in_dummies(kinds: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
    """The levels of each run of 0/1 columns that share no row. The rest is one more level."""
    runs = [np.zeros(len(kinds), np.int64)]
    for j in np.flatnonzero(kinds.max(axis=0, initial=0) == 1):
        marked = kinds[:, j] == 1
        if own[j]:
            continue
        if runs[-1][marked].any():
            runs.append(np.zeros(len(kinds), np.int64))
        runs[-1][marked] = j + 1
    return runs


def _dummies(codes: np.ndarray, root: np.ndarray) -> np.ndarray:
    columns = np.zeros((len(codes), codes.max() + 1))
    columns[np.arange(len(codes)), codes] = root / np.sqrt(totals(codes, root**2))[codes]
    return columns


def _lies_within(levels: np.ndarray, groups: np.ndarray | None) -> bool:
    """Without groups there is nothing to cross."""
    return groups is None or owners_of(levels, groups) is not None


def partial_out(
    influence: Influence, groups: np.ndarray | None, widest: int, run: Executor
) -> list[Partialled]:
    """The model itself; and again with a factor's dummies as levels, if it has such dummies.

    Empty if z would need more than ``widest`` columns. Levels lie within any ``groups``.
    """
    model, roles = influence.model, list(influence.model.source.absorbed)
    if model.solution.rank > widest:
        return []
    blocks = model.source.map(partial(_read, roles), run, "Reading levels")
    weights, codes, kinds = (
        np.concatenate(part)[influence.rows] for part in zip(*blocks, strict=True)
    )
    plain = Partialled.of(influence, np.sqrt(weights / weights.max()))

    own = model.to_coef[influence.coefficient, 1:-1] != 0
    found = list(codes.T) if roles else _factors_in_dummies(kinds, own)
    factors = [np.unique(factor, return_inverse=True)[1] for factor in found]
    # The factor to treat apart goes last.
    factors.sort(key=lambda factor: (_lies_within(factor, groups), factor.max()))
    apart = _lies_within(factors[-1], groups)
    if not roles:
        return [plain, plain.richer(factors[-1] + 1)] if apart and factors[-1].any() else [plain]
    levels = factors.pop() + 1 if apart else plain.levels
    if model.solution.rank + sum(factor.max() + 1 for factor in factors) > widest:
        return []
    columns = [_dummies(factor, plain.root) for factor in factors]
    whole = plain.richer(levels, np.hstack(columns) if columns else None)
    # Extreme weights can make dummies look alike, and a bound for fewer columns would be false.
    return [whole] if whole.rank >= model.rank - 1 else []
