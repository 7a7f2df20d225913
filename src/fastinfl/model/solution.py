"""From the triangular factor to the rank, the user's coefficients and the map from rows to Q."""

import math
from dataclasses import dataclass

import numpy as np

from ..design.source import Block
from ..kernels.factor import regress_columns
from .coded import map_rows

# A closed form has lost four digits here, so a value that users see is worked out from the data.
FRAGILE = 1e-4
# It has lost six, which still serves to rank rows. Nearer zero, only a refit can judge a step.
FRAGILE_IN_SEARCH = 1e-6
# With absorbed effects each row's refit is a whole fit, so its score may lose more digits first.
FRAGILE_WITH_EFFECTS = 1e-7
# Rounding can leave this much where it is zero: the deletion is taken to lower the rank.
NO_GAP = 1e-9
EPS = float(np.finfo(np.float64).eps)
# What counts as rounding in a column: that of storing its values, and that of factoring them.
_STORAGE_NOISE = 4 * EPS
_FACTOR_NOISE = 64 * EPS


@dataclass(frozen=True)
class Regressions:
    """Each column of a factor regressed on the independent columns before it."""

    slopes: np.ndarray
    left: np.ndarray
    limit: np.ndarray
    norms: np.ndarray

    @property
    def independent(self) -> np.ndarray:
        return self.left > self.limit

    def real_slopes(self, columns: np.ndarray | int) -> np.ndarray:
        """Those of some columns, without the ones that only rounding put there."""
        slopes = self.slopes[columns]
        return np.where(np.abs(slopes) * self.norms > 16 * self.limit[columns, None], slopes, 0.0)


def storage_noise(r: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The norm of the rounding in columns that were stored before their shift was taken off."""
    return _STORAGE_NOISE * np.abs(shift) * r[0, 0]


def regress(
    r: np.ndarray,
    shift: np.ndarray,
    usable: np.ndarray | None = None,
    noise: np.ndarray | float = 0.0,
) -> Regressions:
    """Work through the columns in order, passing over those that are not ``usable``.

    ``noise`` is the norm of any rounding that each column had before it was factored.
    """
    lower = np.array(r.T, order="C")
    if usable is not None:
        lower[~usable] = 0.0
    norms = np.sqrt(np.einsum("ij,ij->i", lower, lower))
    noise = noise + _FACTOR_NOISE * norms + storage_noise(r, shift)
    slopes, left, limit = np.zeros_like(lower), np.empty(len(r)), np.empty(len(r))
    regress_columns(lower, noise, slopes, left, limit)
    return Regressions(slopes, left, limit, norms)


@dataclass(frozen=True)
class Solution:
    """A least-squares solution in terms of the shifted columns z = √w·([1, x, y] − shift)."""

    shift: np.ndarray
    basis: np.ndarray  # which columns of z span the model
    whiten: np.ndarray  # rank × len(z): takes z to its row of Q
    slopes: np.ndarray  # takes z to its prediction; zero outside the basis
    root_rss: float  # zero if the fit is exact up to rounding
    root_noise: float  # how large a norm of residuals rounding could explain
    condition: float  # of the basis, scaled to unit columns
    null: np.ndarray  # for each column outside the basis, the mix with it that is zero in all rows

    @classmethod
    def of(cls, found: Regressions, shift: np.ndarray) -> "Solution":
        """Read the solution off the regressions; the last column is y."""
        basis = found.independent
        root_rss = float(found.left[-1]) if basis[-1] else 0.0
        basis[-1] = False
        whiten = -found.slopes[basis]
        whiten[np.arange(len(whiten)), np.flatnonzero(basis)] = 1.0
        whiten /= found.left[basis, None]
        scaled = whiten * found.norms
        condition = math.sqrt(np.einsum("ij,ij->", scaled, scaled))
        null = -found.real_slopes(~basis)
        null[np.arange(len(null)), np.flatnonzero(~basis)] = 1.0
        slopes, noise = found.slopes[-1], found.limit[-1]
        return cls(shift, basis, whiten, slopes, root_rss, noise, condition, null)

    @property
    def rank(self) -> int:
        return len(self.whiten)

    def columns(self, block: Block) -> np.ndarray:
        """The rows of a block as z."""
        z = np.empty((len(block), len(self.shift)))
        z[:, 0], z[:, 1:-1], z[:, -1] = 1.0, block.x, block.y
        z -= self.shift
        if block.w.size:
            z *= np.sqrt(block.w)[:, None]
        return z

    @np.errstate(invalid="ignore", over="ignore")  # in rows that are not in use
    def apply(self, maps: np.ndarray, block: Block) -> np.ndarray:
        """Linear maps of z, with a column for each. Dummies that are codes stay so."""
        if block.coded:
            found = map_rows(block.coded, block.y, self.shift, maps[:0], maps)[:, :-1]
        elif len(maps) > len(self.shift) // 2:
            return self.columns(block) @ maps.T
        else:  # for few maps, putting z together would take longer than they do
            found = maps[:, 1:-1] @ (block.x - self.shift[1:-1]).T
            found += np.outer(maps[:, -1], block.y - self.shift[-1])
            found = found.T + maps[:, 0] * (1 - self.shift[0])
        return found * np.sqrt(block.w)[:, None] if block.w.size else found

    @property
    def residual_map(self) -> np.ndarray:
        """What takes z to its residual."""
        return np.append(-self.slopes[:-1], 1.0)

    def residuals(self, z: np.ndarray) -> np.ndarray:
        """The weighted prediction errors of rows given as z."""
        return z[:, -1] - np.einsum("ij,j->i", z, self.slopes)

    @property
    def negligible(self) -> float:
        """The cosine between two directions in q that rounding could explain."""
        return 1e-9 + 1e3 * EPS * self.condition

    def in_q(self, moves: np.ndarray) -> np.ndarray:
        """Moves of the slopes, one in each row, as moves in q."""
        lower = self.whiten[:, self.basis]
        return np.linalg.solve(lower.T, moves[:, self.basis].T).T

    def like(self, r: np.ndarray) -> "Solution":
        """Solve the same model on other rows, which may leave it with a lower rank."""
        usable = self.basis.copy()
        usable[-1] = True
        return Solution.of(regress(r, self.shift, usable), self.shift)


@dataclass(frozen=True)
class Design:
    """A solution, and how its slopes become coefficients: ``to_coef @ slopes + offset``."""

    solution: Solution
    to_coef: np.ndarray  # coefficients × len(z); a row of zeros is an aliased column
    offset: np.ndarray
    added_intercept: bool

    @property
    def has_constant(self) -> bool:
        """Whether the constant lies in the span of the columns."""
        return bool(self.solution.basis[0])

    @property
    def aliased(self) -> np.ndarray:
        return np.count_nonzero(self.to_coef, axis=1) == 0


def _constant_mix(
    found: Regressions, r: np.ndarray, centre: np.ndarray, plain_only: bool
) -> np.ndarray | None:
    """Find a mix of the user's columns that equals 1: a single column, if ``plain_only``."""
    for j in np.flatnonzero(~found.independent[1:-1]) + 1:
        mix = np.zeros(len(r))
        if np.linalg.norm(r[1:, j]) <= found.limit[j]:
            value = centre[j] + r[0, j] / r[0, 0]
        elif plain_only:
            continue
        else:
            # A slope that only rounding put there must not be multiplied by a large centre.
            mix[1:] = -found.real_slopes(int(j))[1:]
            value = centre[j] + found.slopes[j, 0] + mix @ centre
        doubt = found.limit[j] / r[0, 0] + 1e-10 * (np.abs(mix) @ np.abs(centre))
        if abs(value) > 16 * doubt:
            mix[j] = 1.0
            return mix / value
    return None


def settle(
    r: np.ndarray, shift: np.ndarray, origin: np.ndarray, intercept: bool, insist: bool
) -> Design:
    """Solve the model that the user asked for, from the factor of the shifted columns.

    With ``insist`` no constant is sought in X, so that a refit keeps its names and coordinates.
    """
    m = len(r)
    centre = shift + np.concatenate([[0.0], origin])
    found = regress(r, shift)
    constant = None if insist else _constant_mix(found, r, centre, plain_only=intercept)
    if not intercept and constant is None:
        # Without the constant the shift changes the model, so it is undone.
        unshifted = r.copy()
        unshifted[0] += r[0, 0] * centre
        raw = np.concatenate([[0.0], -origin])
        solution = Solution.of(regress(unshifted, np.zeros(m), np.arange(m) > 0), raw)
        return Design(solution, np.diag(solution.basis * 1.0)[1:-1], np.zeros(m - 2), False)

    solution = Solution.of(found, shift)
    to_coef = np.diag(solution.basis * 1.0)[:-1]
    to_coef[0, 1:] = -(centre * solution.basis)[1:]
    offset = np.zeros(m - 1)
    offset[0] = centre[-1]
    if constant is None:
        return Design(solution, to_coef, offset, True)
    mix = constant[1:-1]
    return Design(solution, to_coef[1:] + np.outer(mix, to_coef[0]), mix * offset[0], False)
