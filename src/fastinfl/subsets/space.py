"""The rows of Q and the residuals, from which every subset's deletion follows."""

from dataclasses import dataclass

import numpy as np

from ..executor import Executor
from ..model.fit import Fit
from ..rows.passes import measure_all, measure_some


@dataclass(frozen=True)
class Space:
    """Rows of a fit, with residuals scaled so that their squares sum to 1 over the whole fit."""

    fit: Fit
    q: np.ndarray
    e: np.ndarray
    codes: np.ndarray
    positions: np.ndarray | None  # None if it holds every row

    @classmethod
    def of(cls, fit: Fit, run: Executor, positions: np.ndarray | None = None) -> "Space":
        """Measure all rows, or those at ascending positions."""
        names = ["q", "weighted_residual"]
        if positions is None:
            columns, codes = measure_all(fit, names, run)
        else:
            columns, codes = measure_some(fit, names, positions, run)
        e = columns["weighted_residual"]
        e /= fit._solution.root_rss or 1.0
        return cls(fit, columns["q"], e, codes, positions)

    def index(self, rows: np.ndarray) -> np.ndarray:
        """Where the rows at these positions lie in ``q`` and ``e``."""
        return rows if self.positions is None else np.searchsorted(self.positions, rows)


def direction_of(fit: Fit, coefficient: int) -> np.ndarray:
    """The unit vector that takes a move to a coefficient's DFBETA, in units of ``unit_of``."""
    return fit._effects[coefficient] / fit._scales[coefficient]


def unit_of(fit: Fit, coefficient: int) -> float:
    """√(RSS·Cⱼⱼ), the unit in which searches measure a coefficient."""
    return float(fit._scales[coefficient] * fit._solution.root_rss)
