"""From the root of a sum of squared scores to a `Covariance`."""

import math
from functools import partial

import numpy as np

from ..errors import listing
from ..model.model import Model, row_norms
from ..model.variance import Covariance


def correlation_of(directions: np.ndarray) -> np.ndarray:
    return directions @ directions.T


def from_root(model: Model, root: np.ndarray, factor: float, df: float) -> Covariance:
    """factor·root′root. A column that holds NaN spoils its own coefficient alone."""
    unknown = np.isnan(root).any(axis=0) | np.isnan(model.coef)
    known = np.where(unknown, 0.0, root).T
    norms = np.where(unknown, np.nan, row_norms(known))
    degrees = np.full(len(model.coef), df)
    unit = known / np.where(norms == 0, 1.0, norms)[:, None]
    if unit.shape[1] > 2 * len(unit):  # keep no memory for each cluster
        correlation = partial(np.copy, correlation_of(unit))
        return Covariance(math.sqrt(factor) * norms, correlation, degrees)
    return Covariance(math.sqrt(factor) * norms, partial(correlation_of, unit), degrees)


def undefined(model: Model, found: Covariance) -> str:
    spoiled = np.flatnonzero(np.isnan(found.stderr) & ~np.isnan(model.coef))
    return f"{model.variance.name} errors are NaN for {listing(model.names[j] for j in spoiled)}"
