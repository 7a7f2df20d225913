"""The residuals of a GLM that suit its family."""

from functools import partial

import numpy as np

from ..design.source import Block
from ..estimators.glm.distributions import Kind, Responses
from ..executor import Executor
from ..lazy import cached_property
from ..model.estimator import OBSERVED, PRIOR
from .canvas import RowScatter

_MOST_BINS = 100  # more would be too narrow to see


def _responses(block: Block) -> np.ndarray:
    return np.stack([block.further[OBSERVED], block.further[PRIOR]])


class GlmResiduals:
    """Of every row of the input; the ``mean`` is NaN where it is not in use."""

    def __init__(self, rows: RowScatter, responses: Responses) -> None:
        self._model, self.responses, self.distribution = rows.model, responses, responses.law
        mean, self.deviance, self._gap = rows.measure("fitted", "deviance_residual", "leverage_gap")
        self._y, self._w = np.hstack(list(rows.model.source.map(_responses, Executor(), "Reading")))
        self.mean = np.where(rows.used, mean, np.nan)
        self._used = ~np.isnan(self.mean)
        self._in_use = self._y[self._used], self.mean[self._used], self._w[self._used]

    @classmethod
    def of(cls, rows: RowScatter) -> "GlmResiduals | None":
        """None if the model is no GLM."""
        responses = rows.model.estimator.responses(rows.model, Executor())
        return cls(rows, responses) if responses else None

    @cached_property
    def are_coarse(self) -> bool:
        """Whether the responses are 0 and 1, or small counts."""
        return self.responses.are_coarse(*self._in_use)

    def standardized(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.deviance / (self._model.root_dispersion * np.sqrt(self._gap))

    def quantile(self) -> tuple[np.ndarray, str]:
        """Quantile residuals, which are normal if the distribution holds, and their name."""
        assert self.distribution
        values, name = np.full(len(self.mean), np.nan), "quantile residual"
        if self._model.root_dispersion:
            dispersion = self._model.sigma**2
            values[self._used] = self.distribution.quantile_residuals(*self._in_use, dispersion)
        return values, name if self.distribution.kind is Kind.GAMMA else f"randomized {name}"

    def binned(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For bins of about equal size: the mean, the mean residual and its standard error."""
        n = self._model.n
        order = np.argsort(self.mean)[:n]  # NaN sorts last
        mean, y, w = self.mean[order], self._y[order], self._w[order]
        count = min(int(np.sqrt(n)), _MOST_BINS)
        # Equal means stay together, or else the order of the input would split them.
        starts = np.unique(np.searchsorted(mean, mean[np.arange(count) * n // count] * (1 - 1e-10)))
        total = partial(np.add.reduceat, indices=starts)
        error = self._model.root_dispersion * np.sqrt(total(w * self.responses.variance(mean)))
        return total(w * mean) / total(w), total(w * (y - mean)) / total(w), error / total(w)
