"""The rows of Q and the residuals, from which every subset's deletion follows."""

from dataclasses import dataclass

import numpy as np

from ..executor import Executor
from ..model.model import Model
from ..model.solution import EPS, Solution
from .single.passes import measure_all, measure_some


@dataclass(frozen=True)
class Rows:
    """Rows of a fit, with residuals scaled so that their squares sum to 1 over the whole fit."""

    model: Model
    q: np.ndarray
    e: np.ndarray
    codes: np.ndarray
    positions: np.ndarray | None  # None if it holds every row

    @classmethod
    def of(cls, model: Model, run: Executor, positions: np.ndarray | None = None) -> "Rows":
        """Measure all rows, or those at ascending positions."""
        names = ["q", "weighted_residual"]
        if positions is None:
            columns, codes = measure_all(model, names, run)
        else:
            columns, codes = measure_some(model, names, positions, run)
        e = columns["weighted_residual"]
        e /= model.solution.root_rss or 1.0
        return cls(model, columns["q"], e, codes, positions)

    def index(self, rows: np.ndarray) -> np.ndarray:
        """Where the rows at these positions lie in ``q`` and ``e``."""
        return rows if self.positions is None else np.searchsorted(self.positions, rows)


def direction_of(model: Model, coefficient: int) -> np.ndarray:
    """The unit vector that takes a move to a coefficient's DFBETA, in units of ``unit_of``."""
    return model.coef_map[coefficient] / model.unit_errors[coefficient]


def unit_of(model: Model, coefficient: int) -> float:
    """√(RSS·Cⱼⱼ), the unit in which searches measure a coefficient."""
    return float(model.unit_errors[coefficient] * model.solution.root_rss)


def slack_of(coordinates: Rows) -> float:
    """The relative rounding to allow for in a closed form that cancels nothing."""
    return slack_of_solution(coordinates.model.solution)


def slack_of_solution(solution: Solution) -> float:
    """The same, for any solution."""
    noise = solution.root_noise / solution.root_rss if solution.root_rss else 0.0
    return min(1e-4, 1e-11 + 64 * EPS * solution.condition + noise / 16)
