"""Some promising rows with their block of the hat matrix, from which any deletion of them follows.

With M = I − H, deleting T takes a′M⁻¹e off the coefficient and e′M⁻¹e off the RSS, and adds a′M⁻¹a
to Cⱼⱼ, all among the rows of T. That costs the same however many columns or levels the model has.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...deletion.rows import unit_of
from ...executor import Executor
from ...model.solution import FRAGILE_IN_SEARCH
from .row_effects import RowEffects
from .target import Target


@dataclass(frozen=True)
class Pool:
    """Rows of a fit, in the units of a search."""

    target: Target
    rows: np.ndarray  # their positions, ascending
    maker: np.ndarray  # their block of M
    a: np.ndarray
    e: np.ndarray
    coef: float
    df: int

    @classmethod
    def of(cls, row_effects: RowEffects, target: Target, rows: np.ndarray, run: Executor) -> "Pool":
        """For rows in use, at ascending positions."""
        model, j, at = (
            row_effects.model,
            target.coefficient,
            np.searchsorted(row_effects.rows, rows),
        )
        maker = row_effects.residual_maker(rows, run)
        coef = model.coef[j] / unit_of(model, j)
        return cls(target, rows, maker, row_effects.a[at], row_effects.e[at], coef, model.df_resid)


class Deleted:
    """A pool without the rows at the places ``out``, and the margins that are one step away.

    A margin is inf for a step that cannot be taken, or that only a refit could judge.
    """

    def __init__(self, pool: Pool, out: np.ndarray) -> None:
        self.pool, self.out, lines = pool, out, pool.maker[out]
        inverse = np.linalg.inv(lines[:, out])
        self._pivots, self._links = np.diag(inverse)[:, None], inverse @ lines
        self._own_a, self._own_e = inverse @ pool.a[out], inverse @ pool.e[out]
        # The fit as it now is: the coefficient, the RSS and Cⱼⱼ; and each row's a, e and 1 − h.
        self._fit = (
            pool.coef - pool.a[out] @ self._own_e,
            1 - pool.e[out] @ self._own_e,
            1 + pool.a[out] @ self._own_a,
        )
        self._rows = (
            pool.a - self._own_a @ lines,
            pool.e - self._own_e @ lines,
            np.diag(pool.maker) - np.einsum("ij,ij->j", self._links, lines),
        )
        self.margin = float(self._margins(*self._fit, len(out)))

    def _margins(self, coef: Any, rss: Any, variance: Any, size: int) -> np.ndarray:
        spread = np.sqrt(np.maximum(rss * variance, 0.0))
        margins = self.pool.target.margin(coef, spread, self.pool.df - size)
        return np.where(rss > FRAGILE_IN_SEARCH, margins, np.inf)

    def _one_more(self, fit: tuple[Any, ...], rows: tuple[Any, ...], size: int) -> np.ndarray:
        (coef, rss, variance), (a, e, gap) = fit, rows
        safe = np.maximum(gap, FRAGILE_IN_SEARCH)
        press = e / safe
        margins = self._margins(coef - a * press, rss - e * press, variance + a * a / safe, size)
        margins[gap <= FRAGILE_IN_SEARCH] = np.inf
        margins[..., self.out] = np.inf
        return margins

    def _restored(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fit with each deleted row put back, as columns."""
        (coef, rss, variance), a, e = self._fit, self._own_a[:, None], self._own_e[:, None]
        pivots = self._pivots
        return coef + a * e / pivots, rss + e * e / pivots, variance - a * a / pivots

    def deletions(self) -> np.ndarray:
        """After deleting each row of the pool as well."""
        return self._one_more(self._fit, self._rows, len(self.out) + 1)

    def restorations(self) -> np.ndarray:
        """After putting back each deleted row."""
        return self._margins(*self._restored(), len(self.out) - 1)[:, 0]

    def swaps(self) -> np.ndarray:
        """After putting back a deleted row (the line) and deleting another (the column)."""
        (a, e, gap), shares = self._rows, self._links / self._pivots
        rows = (
            a + shares * self._own_a[:, None],
            e + shares * self._own_e[:, None],
            gap + shares * self._links,
        )
        return self._one_more(self._restored(), rows, len(self.out))
