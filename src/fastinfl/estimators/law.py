"""The law of single responses, by which a row can be tested and clean data drawn."""

import numpy as np
from scipy import special

from ..deletion.prediction import Predicted
from ..executor import Executor
from ..model.model import Model


class ResponseLaw:
    """Normal errors of equal variance. Other laws override all of it."""

    name = "normal errors"
    can_fail = True  # 0/1 outcomes have no other law than theirs
    ignores_weights = False  # whether a row is one draw, however much it counts

    def normal_scores(self, fit: Model, rows: Predicted) -> np.ndarray:
        """Residuals that are standard normal if the law holds."""
        return rows.residual / (fit.sigma or np.nan)

    def test(self, fit: Model, rows: Predicted, run: Executor) -> tuple[np.ndarray, np.ndarray]:
        """Each row's score, and the chance of one as large in that row alone."""
        real = np.abs(rows.residual) > fit.solution.root_noise * (not fit.sigma)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            t = np.where(real, rows.residual / fit.sigma, 0.0 * rows.residual)
            left = np.maximum(fit.df_resid - t * t, 1e-12) / max(fit.df_resid - 1, 1)
            t = np.where(rows.outside, t, t / np.sqrt(left))  # so that each is judged without it
        return t, 2 * special.stdtr(fit.df_resid - 1 + rows.outside, -np.abs(t))

    def overdispersion(self, fit: Model, rows: Predicted) -> tuple[float, float]:
        """Pearson's dispersion over that of the law, and its p-value."""
        return 1.0, 1.0

    def draw(self, fit: Model, rows: Predicted, runs: int, rng: np.random.Generator) -> np.ndarray:
        """The Pearson residuals of new responses, in a line for each run."""
        return rng.normal(0, fit.sigma, (runs, len(rows.rows)))


class TwoValues(ResponseLaw):
    """A linear probability model. It serves to draw clean data, and tests no row."""

    def draw(self, fit: Model, rows: Predicted, runs: int, rng: np.random.Generator) -> np.ndarray:
        low, step = rows.observed.min(), np.ptp(rows.observed)
        chance = np.clip((rows.expected - low) / step, 0, 1)
        return ((rng.random((runs, len(chance))) < chance) - chance) * step * np.sqrt(rows.prior)
