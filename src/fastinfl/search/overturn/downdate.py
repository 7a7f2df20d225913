"""Takes rows out of a fit and puts them back, by exact updates in its p dimensions."""

import numpy as np

from ...deletion.rows import direction_of, unit_of
from ...model.model import Model
from ...model.solution import FRAGILE_IN_SEARCH
from .target import Target


class Downdate:
    """Some rows in the coordinates of a fit, of which those marked ``out`` are not in it."""

    def __init__(
        self, model: Model, target: Target, q: np.ndarray, e: np.ndarray, out: np.ndarray
    ) -> None:
        self._target, self._q, self._e, self.out = target, q, e, out
        j = target.coefficient
        self._direction, self._unit, self._coef = (
            direction_of(model, j),
            unit_of(model, j),
            model.coef[j],
        )
        self._gram, self._pull = np.eye(model.rank), np.zeros(model.rank)
        self._squares, self._df = 1.0, model.df_resid

    def toggle(self, rows: np.ndarray) -> None:
        """Delete those of the rows that are in, and restore those that are out."""
        q, e, sign = self._q[rows], self._e[rows], np.where(self.out[rows], -1, 1)
        self._gram -= q.T * sign @ q
        self._pull += sign * e @ q
        self._squares -= sign * e @ e
        self._df -= int(sign.sum())
        self.out[rows] ^= True

    def _state(self) -> tuple[np.ndarray, np.ndarray, float, float, float]:
        inverse = np.linalg.inv(self._gram)
        move = inverse @ self._pull
        coef = self._coef - self._unit * (self._direction @ move)
        variance = self._direction @ inverse @ self._direction
        return inverse, move, coef, float(self._squares - self._pull @ move), variance

    def margin(self) -> float:
        """The margin as things stand; NaN if only a refit can tell."""
        if not np.linalg.eigvalsh(self._gram)[0] > FRAGILE_IN_SEARCH:
            return np.nan
        _, _, coef, left, variance = self._state()
        if not left > FRAGILE_IN_SEARCH:
            return np.nan
        return float(self._target.margin(coef, self._unit * np.sqrt(left * variance), self._df))

    def options(self, restore: bool) -> np.ndarray:
        """The margin after restoring, or deleting, each row alone.

        It is inf for the rows that are not to be had, and NaN where only a refit can tell.
        """
        inverse, move, coef, left, variance = self._state()
        rows, sign = (np.flatnonzero(self.out), -1) if restore else (slice(None), 1)
        q = self._q[rows]
        turned = (inverse @ q.T).T if self._pull.any() or self.out.any() else q
        gap = 1 - sign * np.einsum("ij,ij->i", turned, q)
        effect, error = turned @ self._direction, self._e[rows] + q @ move
        margins = np.full(len(self.out), np.inf)
        with np.errstate(all="ignore"):
            press = sign * error / gap
            left = left - error * press
            spread = self._unit * np.sqrt(left * (variance + sign * effect * effect / gap))
            found = self._target.margin(coef - self._unit * effect * press, spread, self._df - sign)
            # Where gross rows hide each other, all deletions tie. Those of most leverage go first.
            found -= 1e-13 * np.abs(found) * (1 - gap)
        margins[rows] = np.where(
            (gap > FRAGILE_IN_SEARCH) & (left > FRAGILE_IN_SEARCH), found, np.nan
        )
        margins[self.out != restore] = np.inf
        return margins
