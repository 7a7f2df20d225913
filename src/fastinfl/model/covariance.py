"""Covariances of the coefficients."""

from functools import partial

import numpy as np

from .model import Covariance, Model


def _correlation(directions: np.ndarray) -> np.ndarray:
    return directions @ directions.T


def classical(model: Model) -> Covariance:
    """σ²·(X′X)⁻¹."""
    correlation = partial(_correlation, model.coef_map / model.unit_errors[:, None])
    return Covariance("classical", model.sigma * model.unit_errors, correlation, model.df_resid)
