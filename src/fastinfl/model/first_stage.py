"""The regression of an endogenous column on all instruments."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from .model import Model


class FirstStage(NamedTuple):
    """A least-squares model with the errors of the fit, and its ``excluded`` instruments.

    If it is conditional, its response is what some ``others`` among the endogenous columns leave.
    """

    model: "Model"
    excluded: np.ndarray  # positions among its coefficients
    others: int = 0

    def strongest_mix(self) -> tuple[np.ndarray, np.ndarray]:
        """The instruments that are not aliased, and the contrast of them with the largest t."""
        model, at = self.model, self.excluded[~np.isnan(self.model.coef[self.excluded])]
        correlation = model.covariance.correlation()[np.ix_(at, at)]
        stderr = np.where(model.stderr[at] > 0, model.stderr[at], np.nan)
        if not len(at) or np.isnan(stderr).any() or np.linalg.eigvalsh(correlation)[0] < 1e-12:
            return at, np.full(len(at), np.nan)  # as with fewer clusters than instruments
        return at, np.linalg.solve(correlation, model.coef[at] / stderr) / stderr

    @property
    def f(self) -> float:
        """Wald's statistic over the number of excluded instruments that the others do not take."""
        at, weights = self.strongest_mix()
        if (df := len(at) - self.others) < 1:
            return math.nan
        return float(weights @ self.model.coef[at] / df) if self.model.sigma else math.inf
