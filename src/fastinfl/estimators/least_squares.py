"""Ordinary and weighted least squares, with any absorbed effects, and its normal errors."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..deletion.prediction import Predicted
from ..executor import Executor
from ..model.absorbing import absorb
from ..model.estimator import Estimator
from ..model.model import Model, Specification, no_usable_row
from ..model.reduction import reduce_source, rough_centre, without_offset
from ..model.solution import settle


class ResponseDistribution:
    """Normal errors of equal variance. Other distributions override all of it."""

    name = "normal errors"
    can_fail = True  # 0/1 outcomes have no other distribution than theirs
    ignores_weights = False  # whether a row is one draw, however much it counts

    def normal_scores(self, fit: Model, rows: Predicted) -> np.ndarray:
        """Residuals that are standard normal under the distribution."""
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
        """Pearson's dispersion over that of the distribution, and its p-value."""
        return 1.0, 1.0

    def draw(self, fit: Model, rows: Predicted, runs: int, rng: np.random.Generator) -> np.ndarray:
        """The Pearson residuals of new responses, in a line for each run."""
        return rng.normal(0, fit.sigma, (runs, len(rows.rows)))


class TwoValues(ResponseDistribution):
    """A linear probability model. It serves to draw clean data, and tests no row."""

    def draw(self, fit: Model, rows: Predicted, runs: int, rng: np.random.Generator) -> np.ndarray:
        low, step = rows.observed.min(), np.ptp(rows.observed)
        chance = np.clip((rows.expected - low) / step, 0, 1)
        return ((rng.random((runs, len(chance))) < chance) - chance) * step * np.sqrt(rows.prior)


class LeastSquares(Estimator):
    """One pass over the rows; and one before it, if factors are absorbed."""

    exact, refit_cost = True, 0.3  # one or two passes, where a GLM takes five or so

    def fit(self, spec: Specification, run: Executor) -> Model:
        if spec.source.absorbed:
            source, reduction, design, effects, root_tss, *_ = absorb(spec, run)
            return Model(spec, source, reduction, design, effects, root_tss)
        source = without_offset(spec.source)
        reduction = reduce_source(source, spec.selection, rough_centre(source), run)
        if not reduction.n:
            raise no_usable_row()
        design = settle(
            reduction.r, reduction.shift, source.origin, spec.intercept, spec.force_intercept
        )
        return Model(spec, source, reduction, design)

    def distribution(self, model: Model, run: Executor) -> ResponseDistribution:
        return ResponseDistribution()


def linearization(model: Model) -> Model:
    """A model's last least-squares problem as a model of its own, for any search to run on.

    Unless the estimator is exact, nothing that it gives is a fact about the model.
    """
    if model.estimator.exact:
        return model
    spec = replace(model.linear_spec, estimator=LeastSquares(), start=None)
    return Model(spec, model.source, model.reduction, model.design, model.effects)
