"""The other factors of a mixed model, seen from the units. See ``kernels/level_graph.py``."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...executor import Executor, stop_if_abandoned
from ...kernels import level_graph as kernels
from ...model.effects import Census
from ...model.level_graph import Blocks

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

    def __init__(self, census: Census, z: np.ndarray, run: Executor) -> None:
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

    def factored(self, shares: np.ndarray, variances: np.ndarray) -> Blocks:
        """S = D − B′MB + 1/variance, where ``shares`` are the links' values of MB."""
        s = Blocks(self._sets, np.ones(len(self._sets), bool), self._run)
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

    def times_inverse(self, s: Blocks, values: np.ndarray) -> np.ndarray:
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
