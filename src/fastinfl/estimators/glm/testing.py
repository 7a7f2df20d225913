"""Tests the responses of a GLM by its family's law."""

from dataclasses import replace

import numpy as np
from scipy import special

from ...deletion.prediction import Predicted
from ...design.builder import OFFSET
from ...executor import Executor
from ...model.model import Model
from ..law import ResponseLaw
from .distributions import Kind, Law

_GRID = np.linspace(-12, 12, 241)
_MASS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
_SMALLEST = 1e-20  # of the probabilities that the grid can tell apart
_CHUNK = 500
_MOST_KURTOSIS = 100  # a row that expects next to nothing would swamp Pearson's statistic


class FamilyLaw(ResponseLaw):
    """The Bernoulli, binomial, Poisson, negative binomial or gamma law."""

    def __init__(self, law: Law) -> None:
        self._law, self.name = law, f"the {law.kind.value} law"
        self.can_fail, self.ignores_weights = law.kind is not Kind.BINARY, not law.averaged

    def _under(self, fit: Model) -> Law:
        """A refit has its own θ: that of the whole fit is lowered by the very rows to be tested."""
        if self._law.kind is Kind.NEGATIVE_BINOMIAL:
            return replace(self._law, theta=fit.state.family.theta)
        return self._law

    def normal_scores(self, fit: Model, rows: Predicted) -> np.ndarray:
        law = self._under(fit)
        z = law.quantile_residuals(rows.observed, rows.expected, rows.prior, fit.sigma**2)
        return np.where(np.isnan(rows.residual), np.nan, z)

    def _both_sides(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """An outcome of 0 or 1 can surprise in one direction only."""
        return np.minimum(below, above) * (2 if self.can_fail else 1)

    @np.errstate(over="ignore", invalid="ignore")  # far out in X, a mean may be infinite
    def test(self, fit: Model, rows: Predicted, run: Executor) -> tuple[np.ndarray, np.ndarray]:
        """The law's tails, averaged over the error of the predictor where a row is outside."""
        law, family, dispersion = self._under(fit), fit.state.family, fit.sigma**2 or 1e-300
        # Maximum likelihood takes no account of the parameters spent, as RSS/n takes none.
        law = replace(law, theta=law.theta * fit.df_resid / fit.n)
        y, prior, raw = rows.observed, rows.prior, fit.spec.source.take(rows.rows, run)
        eta = fit.state.predictor.of(raw, family) + raw.further.get(OFFSET, 0.0)
        mean, errors = family.link.mean_at(eta), np.sqrt(rows.variance) * fit.root_dispersion
        p = self._both_sides(*law.tails(y, mean, prior, dispersion))
        unsure = np.flatnonzero(rows.outside & ((errors > 0.05) | (rows.leverage > 1e-4)))
        for at in np.array_split(unsure, 1 + len(unsure) // _CHUNK):
            means = family.link.mean_at(eta[at, None] + errors[at, None] * _GRID)
            below, above = law.tails(y[at, None], means, prior[at, None], dispersion)
            p[at] = self._both_sides(below @ _MASS, above @ _MASS)
        z = -special.ndtri((p / 2).clip(1e-300, 0.5))
        if law.kind is Kind.GAMMA:  # its dispersion is estimated, about as well as on these degrees
            p = 2 * special.stdtr(fit.df_resid / (1 + 3 * dispersion), -z)
        if law.kind is Kind.NEGATIVE_BINOMIAL:  # and so is θ
            p = 2 * special.stdtr(fit.df_resid / (1 + 3 / law.theta), -z)
        # Where a probability has no digits left, the deviance residual keeps the order.
        z = np.where(
            p < _SMALLEST,
            np.fmax(np.minimum(z, 9.5), np.abs(rows.residual) / fit.root_dispersion),
            z,
        )
        known = np.where(np.isnan(errors), np.nan, 1.0)
        return np.copysign(z, y - mean) * known, p.clip(max=1.0) * known

    def overdispersion(self, fit: Model, rows: Predicted) -> tuple[float, float]:
        """Against a chi-square with the mean and variance that the statistic has under the law."""
        variance, kurtosis = self._under(fit).moments(rows.expected, rows.prior)
        telling = kurtosis < _MOST_KURTOSIS
        if not (fit.fixes_dispersion and self.can_fail and telling.any()):
            return 1.0, 1.0
        squares = (rows.observed - rows.expected)[telling] ** 2 / variance[telling]
        dispersion = float(squares.mean()) * fit.n / fit.df_resid
        degrees = len(squares) * fit.df_resid / fit.n / (1 + kurtosis[telling].mean() / 2)
        return dispersion, float(special.chdtrc(degrees, dispersion * degrees))

    def draw(self, fit: Model, rows: Predicted, runs: int, rng: np.random.Generator) -> np.ndarray:
        return self._under(fit).draw_residuals(rows.expected, rows.prior, fit.sigma**2, runs, rng)
