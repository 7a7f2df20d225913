"""Errors of a mixed model from the observed information of all parameters, as in statsmodels."""

import math

import numpy as np

from ...model.model import Model
from ...model.variance import NORMAL, Correction, Covariance, Variance
from ...variance.roots import from_root
from .state import Estimate

_STEP = 1e-4  # of a parameter. Central differences are then good to about eight digits


def _coefficients(state: Estimate, theta: np.ndarray) -> np.ndarray:
    """Those of generalized least squares, given the variances."""
    lower = state.likelihood.solve(theta)[2][0]
    residual = np.linalg.solve(lower.T, np.eye(len(lower))[-1]) @ state.to_basis
    return -residual[:-1] / residual[-1]


class WithEstimatedVariances(Variance):
    """σ²·(X′V⁻¹X)⁻¹ + J·I⁻¹·J′, with I the information on the variances θ, and J = ∂β/∂θ."""

    name, is_classical, correction = "classical", True, Correction(degrees=NORMAL)

    def of(self, model: Model) -> Covariance:
        state: Estimate = model.state
        steps = _STEP * np.maximum(np.abs(state.theta[0]), state.likelihood.unit)
        moves, curves = [], []
        for size, step in zip(steps, np.diag(steps), strict=True):
            up, down = state.theta + step, state.theta - step
            moves.append((_coefficients(state, up) - _coefficients(state, down)) / (2 * size))
            turn = state.likelihood.at(up).gradient - state.likelihood.at(down).gradient
            curves.append(turn[0] / (4 * size))  # the criterion is twice the log-likelihood
        sizes, axes = np.linalg.eigh(np.array(curves))
        root = (axes / np.sqrt(np.where(sizes > 0, sizes, np.inf))).T @ np.array(moves)
        if contrast := model.spec.contrast:
            root = np.c_[root @ contrast.weights, root]
        known = model.estimator.sigma(model) * model.coef_map.T
        return from_root(model, np.vstack([known, root]), 1.0, math.inf)
