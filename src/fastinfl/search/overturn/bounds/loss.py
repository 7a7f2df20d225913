"""How much of a residual sum of squares the deletion of a few rows, or groups, can take away."""

import math

import numpy as np

from ....lazy import cached_property
from ....model.solution import EPS
from .pairs import Layout, PairSum, Resources, most_of
from .partialled import Partialled, totals

_LARGEST_SHRINKAGE = 0.99  # beyond it, 1/(1 − μ) makes any bound useless
_MOST_EIGENVALUES = 2000  # of levels or groups; for more, the trace stands in
_WIDEST_FOR_GROUPS = 24  # columns, since each group takes an eigenvalue of that order


def _largest_eigenvalues(z: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each code, a bound on the largest eigenvalue of z′z over its rows."""
    bounds = totals(codes, np.einsum("ij,ij->i", z, z))
    order, ends = np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))
    for code in np.argsort(-bounds)[:_MOST_EIGENVALUES] if z.size else ():
        rows = z[order[ends[code - 1] if code else 0 : ends[code]]]
        if len(rows) > 1:
            gram = rows @ rows.T if len(rows) < z.shape[1] else rows.T @ rows
            bounds[code] = np.linalg.eigvalsh(gram)[-1]
    return np.clip(bounds, 0.0, 1.0)


class OtherColumns:
    """What deleting items does to the other columns of a model. Items are rows, or ``groups``.

    A level that loses some rows is demeaned anew. Groups hold whole levels, so they never do that.
    """

    def __init__(self, model: Partialled, groups: np.ndarray | None, resources: Resources) -> None:
        self.model, self._groups, self.resources = model, groups, resources
        self._levels = np.where(model.alone, 0, model.levels)
        self._splits = groups is None and bool(self._levels.any())
        self.layout = Layout(self._levels if groups is None else np.zeros(groups.max() + 1))
        self._nothing = np.zeros(len(self.layout.taken))
        self.leverages = np.einsum("ij,ij->i", model.z, model.z)
        self._squares = PairSum(self.layout, groups is None, resources)
        self._shrinkages: dict[tuple[int, int, bool], float] = {}

    def by_item(self, values: np.ndarray) -> np.ndarray:
        """Sum values of rows over each item."""
        return values if self._groups is None else totals(self._groups, values)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Give each row the value of its item."""
        return values if self._groups is None else values[self._groups]

    @cached_property
    def _shares(self) -> np.ndarray:
        return np.where(self._levels > 0, self.model.shares, 0.0)

    @cached_property
    def _least_kept(self) -> np.ndarray:
        """For each place, the least share of its level's weight that remains: m."""
        rounding = 4 * EPS * len(self._levels)
        return np.maximum(-self.layout.top_left(-(self._shares**2)) - rounding, 1e-100)

    def _over_kept(self, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Bound (a sum over deleted rows)²/m, which is also minus the sum over the kept rows."""
        cap = self.layout.top_left(np.where(self._levels > 0, squares, 0.0))
        rounding = 4 * EPS * math.sqrt(len(self._levels))
        return np.maximum(0.0, np.minimum((sums + rounding) ** 2 / self._least_kept, cap))

    def mean_shifts(self, u: np.ndarray) -> np.ndarray:
        """For each place, the most that demeaning anew takes from Σu²: ρ²/m."""
        if not self._splits:
            return self._nothing
        terms = self._shares * u
        sums = np.maximum(self.layout.top_taken(terms), self.layout.top_taken(-terms))
        return self._over_kept(sums, u * u)

    @cached_property
    def column_shifts(self) -> np.ndarray:
        """The same for z: ‖s‖²/m."""
        if not self._splits:
            return self._nothing
        lengths = self.layout.top_taken(self._shares * np.sqrt(self.leverages))
        largest = _largest_eigenvalues(self.model.z, self._levels)[np.sort(self._levels)]
        by_angles = largest * self.layout.top_taken(self._shares**2)
        return np.minimum(self._over_kept(lengths, self.leverages), by_angles)

    def most_of(self, by_place: np.ndarray, size: int) -> float:
        """The most that the levels can add up to."""
        return self.layout.choose(self._nothing, by_place, size).bound if self._splits else 0.0

    @cached_property
    def _alone(self) -> np.ndarray:
        """‖M‖ for each item by itself."""
        if self._groups is None:
            return self.leverages
        return _largest_eigenvalues(self.model.z, self._groups)

    @cached_property
    def _outer_products(self) -> np.ndarray | None:
        """Vectors whose products are tr(M_g M_h), once squared if the items are rows."""
        z = self.model.z
        if self._groups is None:
            return z
        if not 0 < z.shape[1] <= _WIDEST_FOR_GROUPS or len(self._nothing) * z.shape[1] ** 2 > 1e7:
            return None
        return np.hstack([self.by_item(z * column[:, None]) for column in z.T])

    def _by_squares(self, size: int, proved: bool) -> float:
        """The root of the sum of M's squared eigenvalues."""
        vectors, nothing = self._outer_products, self._nothing
        if vectors is None or size == 1:
            return math.inf
        return math.sqrt(
            max(0.0, self._squares.bound(nothing, vectors, nothing, size, proved).bound)
        )

    def shrinkage(self, size: int, steps: int, proved: bool) -> float:
        """μ: the largest share of z′z, in any direction, that up to ``size`` items can take."""
        if (size, steps, proved) not in self._shrinkages:
            for step in range(0 if (size, steps, False) in self._shrinkages else steps):
                self._by_squares(size, False)
                self._squares.tighten(0.6 / (2 + step) / steps**0.5)
            rows = min(most_of(self._alone, size), self._by_squares(size, proved))
            levels = self.most_of(self.column_shifts, size)
            self._shrinkages[size, steps, proved] = rows + levels + self.model.slack
        return self._shrinkages[size, steps, proved]


class Loss:
    """Bounds (what a deletion takes from the sum of squares of u) − Σ creditᵢ over its rows."""

    def __init__(self, others: OtherColumns) -> None:
        self._others = others
        self._pairs = PairSum(others.layout, False, others.resources)
        self._balance = self._next_balance = 0.25  # η in (A + D)² ≤ (1 + η)A² + (1 + 1/η)D²

    def bound(
        self, u: np.ndarray, credit: np.ndarray, size: int, shrinkage: float, proved: bool
    ) -> tuple[float, np.ndarray]:
        """The bound, and the share of each row in a deletion that comes near it."""
        others = self._others
        if shrinkage > _LARGEST_SHRINKAGE:
            return math.inf, np.zeros(len(u))
        growth = 1 / (1 - shrinkage)
        pulls = others.by_item(u[:, None] * others.model.z)
        shifts = others.mean_shifts(u)
        drifts = np.sqrt(shifts * others.column_shifts)  # what a level adds to ‖g‖
        most_drift = others.most_of(drifts, size)

        balance = self._balance if most_drift else 0.0
        bonus = shifts + (growth * (1 + 1 / balance) * most_drift * drifts if balance else 0.0)
        vectors = pulls * math.sqrt(growth * (1 + balance))
        choice = self._pairs.bound(others.by_item(u * u - credit), vectors, bonus, size, proved)

        if balance and (pull := float(np.linalg.norm(choice.items @ pulls))):
            best = math.sqrt(most_drift * (drifts @ choice.places)) / pull
            self._next_balance = math.sqrt(balance * min(max(best, 0.02), 10.0))
        rounding = others.model.slack * growth**2 * (1 + u @ u + credit.sum())
        return choice.bound + rounding, others.by_row(choice.items)

    def tighten(self, pace: float) -> None:
        """Learn from the last bound."""
        self._pairs.tighten(pace)
        self._balance = self._next_balance
