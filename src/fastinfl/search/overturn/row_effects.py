"""What each row alone does to one coefficient, and to its standard error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...deletion.basis import cluster_codes, freeing_of_effects
from ...deletion.deleter import deleter_of
from ...deletion.deletions import Sets
from ...deletion.rows import direction_of, unit_of
from ...deletion.single.passes import measure_all
from ...design.grouping import sort_by_code
from ...executor import Executor
from ...model.model import Model, Need
from ...model.selection import in_use
from ...model.solution import NO_GAP
from .target import Target
from .units import Units


@dataclass(frozen=True)
class RowEffects:
    """The rows in use, in the units of a search, where Σa² and Σe² are 1."""

    model: Model
    coefficient: int
    rows: np.ndarray  # their positions
    q: np.ndarray  # without the part of any absorbed effects
    a: np.ndarray  # the effect of a row's response on the coefficient
    e: np.ndarray
    h: np.ndarray  # the whole leverage
    gap: np.ndarray  # 1 − h, and NaN where that is zero
    are_decorrelated: bool = False  # within groups, which frees them of random effects

    @classmethod
    def of(cls, model: Model, coefficient: int, run: Executor) -> "RowEffects":
        names = ["q", "weighted_residual", "leverage", "leverage_gap"]
        columns, codes = measure_all(model, names, run)
        rows = np.flatnonzero(in_use(codes))
        used = slice(None) if len(rows) == len(codes) else rows
        q, e, h, gap = (columns[name][used] for name in names)
        a, scale = q @ direction_of(model, coefficient), model.solution.root_rss or 1.0
        return cls(model, coefficient, rows, q, a, e / scale, h, gap)

    def by(self, units: Units, run: Executor) -> "RowEffects":
        """The rows as they count in sums over units, for which they must be independent."""
        if units.codes is None or self.are_decorrelated:
            return self
        order, starts = sort_by_code(units.codes[self.rows], np.arange(len(self.rows)))
        basis = deleter_of(self.model, run).decorrelated(Sets(self.rows[order], starts))
        if not basis:
            return self
        q, e = np.zeros_like(self.q), np.empty_like(self.e)
        q[order, self.model.first_named :], e[order] = basis.q, basis.e
        a, h = q @ direction_of(self.model, self.coefficient), np.einsum("ij,ij->i", q, q)
        return replace(self, q=q, a=a, e=e, h=h, gap=1 - h, are_decorrelated=True)

    def freeing(self, run: Executor) -> Callable[[np.ndarray], np.ndarray]:
        """What takes absorbed effects off lines of weighted values."""
        if self.are_decorrelated:
            return np.asarray
        return freeing_of_effects(self.model, self.rows, run)

    def clusters(self, ways: Sequence[str], run: Executor) -> np.ndarray:
        """Each row's cluster, or for two ways its cell. Without ``ways``, each row is its own."""
        if not ways:
            return np.arange(len(self.rows))
        return cluster_codes(self.model, ways, run)[self.rows]

    def owners(self, units: Units) -> tuple[np.ndarray, np.ndarray]:
        """The units that are left, and each row's place among them."""
        if units.codes is None:
            return self.rows, np.arange(len(self.rows))
        return np.unique(units.codes[self.rows], return_inverse=True)

    def residual_maker(self, rows: np.ndarray, run: Executor) -> np.ndarray:
        """The block of I − H among some rows in use, at ascending positions."""
        model, q = self.model, self.q[np.searchsorted(self.rows, rows), self.model.first_named :]
        maker = np.eye(len(rows)) - q @ q.T
        if model.has(Need.ALL_COLUMNS):
            return maker
        return maker - model.absorbed_hat(model.source.take(rows, run))

    def has_redundant_residual(self, rows: np.ndarray, run: Executor) -> np.ndarray:
        """Which rows have much the same residual as an earlier one, so that one deletion does.

        The two rows of a unit with its own effect are such a pair.
        """
        if self.h[np.searchsorted(self.rows, rows)].max() < 0.4:  # then no correlation² is ½
            return np.zeros(len(rows), bool)
        ascending, at = np.unique(rows, return_inverse=True)
        maker = self.residual_maker(ascending, run)[np.ix_(at, at)]
        return np.tril(2 * maker**2 > np.outer(np.diag(maker), np.diag(maker)), -1).any(axis=1)

    def _through_others(self, own: np.ndarray) -> np.ndarray:
        """Half of what each deletion adds to Σs² as other rows' residuals and effects shift.

        They do so by their entries of the hat matrix. ``own`` is the score s of each row's cluster.
        """
        a, e, q = self.a, self.e, self.q
        named = np.einsum("ij,ij->i", q, q)
        return e * (q @ (own * a @ q)) + a * (q @ (own * e @ q)) - named * own * a * e

    def _rise_by_rows(self, clusters: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """About how much each deletion adds to Σs², the squared scores of the clusters."""
        own, move = scores[clusters], self.a * self.e / self.gap
        loss = np.where(np.bincount(clusters)[clusters] == 1, own**2, move * (2 * own - move))
        return 2 * self._through_others(own) / self.gap - loss

    def _rise_by_groups(
        self, owners: np.ndarray, gap: np.ndarray, clusters: np.ndarray, scores: np.ndarray
    ) -> np.ndarray:
        """The same for each group, which takes a part out of each cluster that it meets."""
        count = len(gap)
        cells, cell = np.unique(clusters * count + owners, return_inverse=True)
        part = np.bincount(cell, self.a * self.e)
        loss = np.bincount(cells % count, part * (2 * scores[cells // count] - part))
        return 2 * np.bincount(owners, self._through_others(scores[clusters])) / gap - loss

    def _sandwich_growth(
        self, owners: np.ndarray | None, gap: np.ndarray, run: Executor
    ) -> np.ndarray:
        """About how much each deletion multiplies the meat."""
        rise = self._rise_by_rows if owners is None else partial(self._rise_by_groups, owners, gap)
        sums, rises = [], []
        for sign, ways in self.model.variance.terms:
            clusters = self.clusters(ways, run)
            scores = np.bincount(clusters, self.a * self.e)
            sums.append(sign * (scores @ scores))
            rises.append(sign * rise(clusters, scores))
        if sum(sums) <= 0:  # the largest term then stands for the whole
            return 1 + rises[np.argmax(sums)] / max(sums)
        return 1 + np.sum(rises, axis=0) / sum(sums)

    def _dispersion_growth(self, squares: np.ndarray, df_left: Any) -> Any:
        """How much it is multiplied when the RSS loses the share ``squares``."""
        model = self.model
        return 1.0 if model.fixes_dispersion else (1 - squares) * model.df_resid / df_left

    def _variance_growth(
        self, owners: np.ndarray | None, gap: np.ndarray, run: Executor
    ) -> np.ndarray:
        """Of the coefficient, without each row or each of the groups ``owners``."""
        a, e, df = self.a, self.e, self.model.df_resid
        if not self.model.variance.is_classical:
            return self._sandwich_growth(owners, gap, run)
        if owners is None:
            return self._dispersion_growth(e * e / gap, max(df - 1, 1)) * (1 + a * a / gap)
        df_left = np.maximum(df - np.bincount(owners, 1 - self.h), 1)
        return self._dispersion_growth(np.bincount(owners, e * e), df_left) / gap

    def estimates(
        self, units: Units, run: Executor, with_errors: bool = True
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """The units that are left, and about what the coefficient and its error are without each.

        A group's move is Σae/(1 − Σa²), as if the other coefficients stayed where they are.
        """
        model, j, stderr = self.model, self.coefficient, np.nan
        left, owners, scores, gap = self.rows, None, self.a * self.e, self.gap
        if units.codes is not None:
            left, owners = self.owners(units)
            scores = np.bincount(owners, scores)
            gap = np.maximum(1 - np.bincount(owners, self.a**2), NO_GAP)
        if with_errors:
            with np.errstate(all="ignore"):
                growth = self._variance_growth(owners, gap, run)
                stderr = model.stderr[j] * np.sqrt(np.maximum(growth, 1e-2))
        return left, model.coef[j] - unit_of(model, j) * (scores / gap), stderr

    def unit_margins(
        self, target: Target, units: Units, run: Executor
    ) -> tuple[np.ndarray, np.ndarray]:
        """The units that are left, and about what the margin is after deleting each alone."""
        effects = self.by(units, run)
        if target.kind == "flip":
            left, coef, _ = effects.estimates(units, run, with_errors=False)
            return left, -target.toward * coef
        left, coef, stderr = effects.estimates(units, run)
        return left, target.margin_at(coef, stderr, self.model.covariance.df[self.coefficient])
