"""Henderson's equations for the random effects: (Z′WZ + Γ⁻¹)b = Z′Wv.

The units are solved for first, each by a k × k matrix M, and then the other levels by S. Γ is given
by its Cholesky factor and is never inverted, so it may be singular.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.level_graph import Blocks
from .crossing import Crossing


def _each_unit(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each unit's k × k matrix, times its part of some lines."""
    return np.einsum("bijg,bcjg->bcig", matrices, values)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("bijg,bjlg->bilg", left, right)


def _invert(matrices: np.ndarray) -> np.ndarray:
    """In place, by sweeps that run along the units. Returns each problem's log determinant."""
    determinants = np.ones_like(matrices[:, 0, 0])
    for j in range(matrices.shape[1]):
        pivots, column = matrices[:, j, j].copy(), matrices[:, :, j].copy()
        determinants *= pivots
        matrices[:, :, j], matrices[:, j, j], column[:, j] = 0.0, 1.0, 0.0
        matrices[:, j] /= pivots[:, None]
        matrices -= column[:, :, None] * matrices[:, None, j]
    return np.log(determinants).sum(axis=1)


class Products(NamedTuple):
    """Z′WZ. With other factors there is one problem."""

    own: np.ndarray  # A: problems × k × k × units
    crossing: Crossing | None

    def split(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lines by effect, as the units' part with an axis for their k effects, and the rest."""
        k, units = self.own.shape[2:]
        return lines[..., : k * units].reshape(*lines.shape[:-1], k, units), lines[..., k * units :]

    @staticmethod
    def join(of_units: np.ndarray, rest: np.ndarray) -> np.ndarray:
        flat = of_units.reshape(*of_units.shape[:-2], -1)
        return np.concatenate([flat, rest], axis=-1) if rest.shape[-1] else flat

    def times(self, lines: np.ndarray) -> np.ndarray:
        of_units, rest = self.split(lines)
        found = _each_unit(self.own, of_units)
        if crossing := self.crossing:
            flat = of_units[0].reshape(len(rest[0]), -1)
            found += (rest[0] @ crossing.between.T).reshape(found.shape)
            rest = (flat @ crossing.between + rest[0] @ crossing.among)[None]
        return self.join(found, rest)


@dataclass(frozen=True)
class Prior:
    """Γ, in units of σ². ``theta`` has the lower triangle of its factor, and then the others'."""

    theta: np.ndarray
    root: np.ndarray  # problems × k × k
    variances: np.ndarray  # problems × other factors

    @classmethod
    def of(cls, theta: np.ndarray, products: Products) -> "Prior":
        k, crossing = products.own.shape[1], products.crossing
        root, size = np.zeros((len(theta), k, k)), k * (k + 1) // 2
        root[:, np.tri(k, dtype=bool)] = theta[:, :size]
        return cls(theta, root, theta[:, size:] ** 2 + (crossing.least if crossing else 0.0))


class Equations:
    """Solved for one prior.

    Attributes
    ----------
    shrinking : numpy.ndarray
        M = (A + Γ⁻¹)⁻¹, for each unit.
    shares : numpy.ndarray
        MB, for each link.
    s : Blocks or None
    log_det : numpy.ndarray
        Of I + ΓZ′WZ.
    """

    def __init__(self, products: Products, prior: Prior) -> None:
        self.products, self.prior, root = products, prior, prior.root
        inner = np.einsum("bai,bacg->bicg", root, products.own)
        inner = np.einsum("bicg,bcj->bijg", inner, root) + np.eye(root.shape[1])[..., None]
        self.log_det = _invert(inner)
        self._to_unit_normal = np.einsum("bijg,baj->biag", inner, root)
        self.shrinking = np.einsum("bai,bicg->bacg", root, self._to_unit_normal)
        self.s: Blocks | None = None
        if crossing := products.crossing:
            by_link = self.shrinking[0].take(crossing.units, axis=2)
            self.shares = np.einsum("ijl,jl->il", by_link, crossing.values)
            self.s = crossing.factored(self.shares, prior.variances[0])
            self.log_det += 2 * np.log(self.s.values[self.s.diagonal_at]).sum()
            self.log_det += np.log(prior.variances[0, crossing.factors]).sum()

    def _solve_others(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What they leave of the units' sums, and their own effects."""
        (of_units, rest), crossing = self.products.split(sums), self.products.crossing
        if not (crossing and self.s):
            return of_units, rest
        alone = _each_unit(self.shrinking, of_units)[0].reshape(len(rest[0]), -1)
        effects = self.s.solve((rest[0] - alone @ crossing.between).T)
        return of_units - (crossing.between @ effects).T.reshape(of_units.shape), effects.T[None]

    def solve(self, sums: np.ndarray) -> np.ndarray:
        """The predicted effects b on some columns v, from lines of Z′Wv."""
        left, others = self._solve_others(sums)
        return self.products.join(_each_unit(self.shrinking, left), others)

    def standardized(self, sums: np.ndarray) -> np.ndarray:
        """The same effects as unit normals. Their squares are what the prior charges."""
        (left, others), crossing = self._solve_others(sums), self.products.crossing
        if crossing:
            others = others / np.sqrt(self.prior.variances[0, crossing.factors])
        return self.products.join(_each_unit(self._to_unit_normal, left), others)

    def information(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal blocks of Z′V⁻¹Z: those of the units, and of the other levels."""
        own, crossing = self.products
        shrunk = _product(own, self.shrinking)
        of_units = own - _product(shrunk, own)
        if not (crossing and self.s):
            return of_units, np.empty((len(own), 0))
        left = crossing.values - np.einsum(
            "ijl,jl->il", shrunk[0].take(crossing.units, axis=2), crossing.values
        )
        of_units -= crossing.unit_products(left, crossing.times_inverse(self.s, left))
        precisions = 1 / self.prior.variances[0, crossing.factors]
        posterior = self.s.values[self.s.diagonal_at][self.s.places[:-1]]
        return of_units, (precisions - precisions**2 * posterior)[None]
