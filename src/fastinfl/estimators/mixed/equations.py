"""Henderson's equations for the random effects: (Z′WZ + Γ⁻¹)b = Z′Wv.

The units are solved for first, each by a k × k matrix M, and then the other levels by S. Γ is given
by its Cholesky factor and is never inverted, so it may be singular.
"""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...executor import Executor, stop_if_abandoned
from ...kernels import level_graph as kernels
from ...model.effects import LevelCounts
from ...model.level_graph import BlockDiagonal

_PAIRS = 2**24  # of links, in one call of a kernel
_NEGLIGIBLE = 1e-9  # a variance times the weight of a level


class Crossing:
    """B, the products of the units' columns with the others' dummies; and D, those of the dummies.

    Attributes
    ----------
    values : numpy.ndarray
        B, with a line for each of the k columns and an entry for each link.
    between, among : scipy.sparse.csr_array
        B by effect, and D.
    of_rows : numpy.ndarray
        For each other factor, the link of each row that ``is_used``.
    factors : numpy.ndarray
        Which of the other factors each level belongs to.
    least : numpy.ndarray
        For each of them a variance that stands for zero, so that it has an inverse.
    """

    def __init__(self, census: LevelCounts, z: np.ndarray, run: Executor) -> None:
        from scipy import sparse

        self._run, starts, self.is_used = run, census.numbering.starts, census.codes[0] >= 0
        units, count = int(starts[1]), int(starts[-1] - starts[1])
        codes, z = census.codes[:, self.is_used], z[self.is_used]
        w = census.w[self.is_used] if census.w.size else np.ones(len(z))
        others = codes[1:] - units
        self.factors = np.repeat(np.arange(len(others)), np.diff(starts[1:]))

        keys, of_rows = np.unique((codes[0] * count + others).ravel(), return_inverse=True)
        self.units, self.levels = np.divmod(keys, count)
        self.starts = np.searchsorted(self.units, np.arange(units + 1))
        self.of_rows = of_rows.reshape(others.shape)
        self.values = np.array([np.bincount(of_rows, np.tile(w * a, len(others))) for a in z.T])
        self.between = self.by_effect(self.values)
        parts = (
            np.sqrt(w).repeat(len(others)),
            others.T.ravel(),
            np.arange(len(w) + 1) * len(others),
        )
        dummies = sparse.csr_array(parts, shape=(len(w), count))
        self.among = (dummies.T @ dummies).tocsr()

        in_use = np.bincount(self.factors, census.counts[units:] > 0)
        self.least = _NEGLIGIBLE * in_use / w.sum()
        within, self._sets, as_one = np.arange(count), np.arange(count), np.zeros(count, np.int64)
        kernels.connect_levels(self.starts, self.levels.copy(), as_one, within, self._sets)

    def by_effect(self, values: np.ndarray) -> Any:
        """Values of the links as a sparse matrix, with a row for each effect of the units."""
        from scipy import sparse

        shape = len(self.starts) - 1, len(self.factors)
        lines = [sparse.csr_array((line, self.levels, self.starts), shape=shape) for line in values]
        return sparse.vstack(lines, format="csr")

    def in_columns(self, to_new: np.ndarray) -> "Crossing":
        """The same once the units' columns are multiplied by this matrix."""
        other = copy.copy(self)
        other.values = to_new.T @ self.values
        other.between = self.by_effect(other.values)
        return other

    @property
    def work(self) -> float:
        """Of forming and inverting S, in multiplications. Scattered ones count a hundredfold."""
        pairs = np.square(np.diff(self.starts)).sum() * len(self.values)
        return float(np.sum(np.bincount(self._sets) ** 3.0) / 2 + 100 * pairs)

    def _parts(self) -> Iterator[np.ndarray]:
        """The starts of a few units at a time. Ctrl-C lands between them."""
        count = int(np.square(np.diff(self.starts)).sum()) // _PAIRS + 1
        for first, stop in itertools.pairwise(np.linspace(0, len(self.starts) - 1, count + 1)):
            stop_if_abandoned()
            yield self.starts[int(first) : int(stop) + 1]

    def factored(self, shares: np.ndarray, variances: np.ndarray) -> BlockDiagonal:
        """S = D − B′MB + 1/variance, where ``shares`` are the links' values of MB."""
        s = BlockDiagonal(self._sets, np.ones(len(self._sets), bool), self._run)
        entries, places = self.among.tocoo(), s.places[self.levels]
        p, q = s.places[entries.row], s.places[entries.col]
        s.values[(s.lines[p] + q)[p <= q]] = entries.data[p <= q]
        for starts in self._parts():
            for left, right in zip(self.values, shares, strict=True):
                kernels.subtract_link_products(starts, places, left, right, s.lines, s.values)
        s.values[s.diagonal_at] += 1 / variances[self.factors[s.levels]]
        if not s.factor() > 0:
            raise np.linalg.LinAlgError("The effects cannot be told apart.")
        return s

    def times_inverse(self, s: BlockDiagonal, values: np.ndarray) -> np.ndarray:
        """S⁻¹ times each unit's values, at its own links."""
        s.invert()
        out, places = np.zeros_like(values), s.places[self.levels]
        for starts in self._parts():
            for line, found in zip(values, out, strict=True):
                kernels.times_inverse(starts, places, line, s.lines, s.values, found)
        return out

    def unit_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The k × k products of two sets of the links' values, for each unit."""
        count = len(self.starts) - 1
        return np.array([[np.bincount(self.units, a * b, count) for b in right] for a in left])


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


def parameters_of(roots: np.ndarray) -> np.ndarray:
    """The lower triangle of each Cholesky factor."""
    return roots[:, np.tri(roots.shape[1], dtype=bool)]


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
        self.s: BlockDiagonal | None = None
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
