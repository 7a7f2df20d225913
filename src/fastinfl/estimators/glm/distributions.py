"""The distribution of a GLM's response given its mean, and the tests of single responses."""

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from scipy import special

from ...deletion.prediction import Predicted
from ...design.builder import OFFSET
from ...executor import Executor
from ...model.model import Model
from ..least_squares import ResponseDistribution
from .family import Family
from .response import ResponseTotals

_SEED = 19_960_901  # no common one, with which the responses themselves may have been drawn
_FEW_COUNTS = 2  # expected in the median row, under which residuals lie on a few curves
_GRID = np.linspace(-12, 12, 241)  # standard errors of a predictor, to integrate over
_MASS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
_SMALLEST = 1e-20  # of the probabilities that the grid can tell apart
_CHUNK = 500  # rows at a time, whose tails on the grid then stay in the cache
_MOST_KURTOSIS = 100  # a row that expects next to nothing would swamp Pearson's statistic


class Kind(Enum):
    """The distributions, by their names in a sentence."""

    BINARY = "Bernoulli"
    BINOMIAL = "binomial"
    POISSON = "Poisson"
    NEGATIVE_BINOMIAL = "negative binomial"
    GAMMA = "gamma"


@dataclass(eq=False)
class FamilyDistribution(ResponseDistribution):
    """The Bernoulli, binomial, Poisson, negative binomial or gamma distribution of responses.

    If ``averaged``, a row of weight w is the mean of w draws, as a share of trials is. Otherwise
    it is one draw, and its weight says only how much it counts.
    """

    kind: Kind
    averaged: bool
    theta: float = math.inf  # of counts, whose variance is μ + μ²/θ

    def __post_init__(self) -> None:
        self.name, self.ignores_weights = f"the {self.kind.value} distribution", not self.averaged
        self.can_fail = self.kind is not Kind.BINARY

    @property
    def _is_of_counts(self) -> bool:
        return self.kind in (Kind.POISSON, Kind.NEGATIVE_BINOMIAL)

    def _draws(self, prior: np.ndarray) -> np.ndarray:
        return prior if self.averaged else np.ones_like(prior)

    def tails(
        self, y: np.ndarray, mean: np.ndarray, prior: np.ndarray, dispersion: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """P(Y ≤ y) and P(Y ≥ y). Only the gamma has a ``dispersion``."""
        size = self._draws(prior)
        if self.kind is Kind.BINARY:
            return np.where(y == 1, 1.0, 1 - mean), np.where(y == 1, mean, 1.0)
        if self.kind is Kind.GAMMA:
            with np.errstate(divide="ignore", over="ignore"):
                shape, at = size / dispersion, size / dispersion * y / mean
            return special.gammainc(shape, at), special.gammaincc(shape, at)
        count = np.rint(y * size)
        if self.theta < math.inf:
            with np.errstate(divide="ignore", over="ignore"):
                below = special.betainc(self.theta, count + 1, 1 / (1 + mean / self.theta))
                share = 1 / (1 + self.theta / mean)
            above = special.betainc(np.maximum(count, 1), self.theta, share)
            return below, np.where(count > 0, above, 1.0)
        if self._is_of_counts:
            above = special.gammainc(np.maximum(count, 1), mean * size)
            return special.gammaincc(count + 1, mean * size), np.where(count > 0, above, 1.0)
        rest = np.rint(size) - count
        below = special.betainc(np.maximum(rest, 1), count + 1, 1 - mean)
        above = special.betainc(np.maximum(count, 1), rest + 1, mean)
        return np.where(rest > 0, below, 1.0), np.where(count > 0, above, 1.0)

    def quantile_residuals(
        self, y: np.ndarray, mean: np.ndarray, prior: np.ndarray, dispersion: float
    ) -> np.ndarray:
        """Dunn and Smyth's (1996) randomized residuals, which should be normal. Seeded."""
        below, above = self.tails(y, mean, prior, dispersion)
        share = np.random.default_rng(_SEED).random(
            len(y)
        )  # of the step in a discrete distribution
        lower = share * below + (1 - share) * (1 - above)
        upper = share * (1 - below) + (1 - share) * above
        size = -special.ndtri(np.minimum(lower, upper).clip(1e-300))  # the small tail has digits
        return np.where(lower < upper, -size, size)

    def moments(self, mean: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance at a dispersion of 1, and a discrete distribution's excess kurtosis."""
        size = self._draws(prior)
        if self.kind is Kind.GAMMA:
            return mean**2 / size, np.full(len(mean), np.nan)
        square = 1 / self.theta if self._is_of_counts else -1.0  # the variance's term in μ²
        unit = (mean * (1 + square * mean)).clip(1e-300)
        return unit / size, (1 + 6 * square * unit) / (unit * size)

    def draw_residuals(
        self,
        mean: np.ndarray,
        prior: np.ndarray,
        dispersion: float,
        runs: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Pearson residuals of new responses, in a line for each run."""
        size, shape = self._draws(prior), (runs, len(mean))
        if self.kind is Kind.GAMMA:
            y = rng.gamma(size / dispersion, mean * dispersion / size, shape)
        elif self.theta < math.inf:
            rates = rng.gamma(self.theta, mean / self.theta, shape)
            y = rng.poisson(np.minimum(rates, 1e15)) / size
        elif self._is_of_counts:
            mean = np.minimum(mean, 1e15 / size)  # NumPy draws no more, and it is normal by then
            y = rng.poisson(mean * size, shape) / size
        else:
            y = rng.binomial(np.rint(size).astype(np.int64), mean, shape) / size
        return (y - mean) * np.sqrt(prior / size / self.moments(mean, prior)[0])

    def _under(self, fit: Model) -> "FamilyDistribution":
        """A refit has its own θ: that of the whole fit is lowered by the very rows to be tested."""
        if self.kind is Kind.NEGATIVE_BINOMIAL:
            return replace(self, theta=fit.state.family.theta)
        return self

    def normal_scores(self, fit: Model, rows: Predicted) -> np.ndarray:
        distribution = self._under(fit)
        z = distribution.quantile_residuals(rows.observed, rows.expected, rows.prior, fit.sigma**2)
        return np.where(np.isnan(rows.residual), np.nan, z)

    def _both_sides(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """An outcome of 0 or 1 can surprise in one direction only."""
        return np.minimum(below, above) * (2 if self.can_fail else 1)

    @np.errstate(over="ignore", invalid="ignore")  # far out in X, a mean may be infinite
    def test(self, fit: Model, rows: Predicted, run: Executor) -> tuple[np.ndarray, np.ndarray]:
        """The tails, averaged over the error of the predictor where a row is outside."""
        distribution = self._under(fit)
        family = fit.state.family
        dispersion = fit.sigma**2 or 1e-300
        # Maximum likelihood takes no account of the parameters spent, as RSS/n takes none.
        distribution = replace(distribution, theta=distribution.theta * fit.df_resid / fit.n)
        y, prior, raw = rows.observed, rows.prior, fit.spec.source.take(rows.rows, run)
        eta = fit.state.predictor.of(raw, family) + raw.further.get(OFFSET, 0.0)
        mean, errors = family.link.mean_at(eta), np.sqrt(rows.variance) * fit.root_dispersion
        p = self._both_sides(*distribution.tails(y, mean, prior, dispersion))
        unsure = np.flatnonzero(rows.outside & ((errors > 0.05) | (rows.leverage > 1e-4)))
        for at in np.array_split(unsure, 1 + len(unsure) // _CHUNK):
            means = family.link.mean_at(eta[at, None] + errors[at, None] * _GRID)
            below, above = distribution.tails(y[at, None], means, prior[at, None], dispersion)
            p[at] = self._both_sides(below @ _MASS, above @ _MASS)
        z = -special.ndtri((p / 2).clip(1e-300, 0.5))
        if (
            distribution.kind is Kind.GAMMA
        ):  # its dispersion is estimated, about as well as on these degrees
            p = 2 * special.stdtr(fit.df_resid / (1 + 3 * dispersion), -z)
        if distribution.kind is Kind.NEGATIVE_BINOMIAL:  # and so is θ
            p = 2 * special.stdtr(fit.df_resid / (1 + 3 / distribution.theta), -z)
        # Where a probability has no digits left, the deviance residual keeps the order.
        z = np.where(
            p < _SMALLEST,
            np.fmax(np.minimum(z, 9.5), np.abs(rows.residual) / fit.root_dispersion),
            z,
        )
        known = np.where(np.isnan(errors), np.nan, 1.0)
        return np.copysign(z, y - mean) * known, p.clip(max=1.0) * known

    def overdispersion(self, fit: Model, rows: Predicted) -> tuple[float, float]:
        """Against a chi-square with the mean and variance that the statistic has under it."""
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


def _distribution_of(family: Family, totals: ResponseTotals) -> FamilyDistribution | None:
    """What the family says of each response; None if it gives only a mean and a variance."""
    if not family.can_separate:
        return FamilyDistribution(Kind.GAMMA, True)
    if family.is_binomial and totals.whole_responses:  # 0/1 data can have no other, even if quasi
        return FamilyDistribution(Kind.BINARY, False)
    averaged = totals.are_averages(family)
    if not (family.fixes_dispersion and (averaged or totals.whole_responses)):
        return None
    if math.isnan(family.theta):
        return FamilyDistribution(Kind.BINOMIAL if family.is_binomial else Kind.POISSON, averaged)
    return FamilyDistribution(Kind.NEGATIVE_BINOMIAL, False, family.theta)


@dataclass(frozen=True)
class Responses:
    """What a family says of the responses of one fit."""

    family: Family
    distribution: FamilyDistribution | None  # None if it gives only a mean and a variance

    @classmethod
    def of(cls, model: Model) -> "Responses":
        return cls(model.state.family, _distribution_of(model.state.family, model.state.responses))

    @property
    def are_shares(self) -> bool:
        return self.family.is_binomial

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Of a share or a count, at a weight and a dispersion of 1."""
        if self.are_shares:
            return mean * (1 - mean)
        return mean if math.isnan(self.family.theta) else mean * (1 + mean / self.family.theta)

    def are_coarse(self, y: np.ndarray, mean: np.ndarray, prior: np.ndarray) -> bool:
        """Whether they take so few values that a single residual tells little."""
        distribution = self.distribution
        if not self.family.can_separate or (distribution and distribution.kind is Kind.BINARY):
            return self.family.can_separate
        if distribution is None and y.min() > 0:
            return False  # amounts, and not counts
        counts = np.minimum(mean, 1 - mean) if self.are_shares else mean
        return bool(
            np.median(counts * (1 if distribution and not distribution.averaged else prior))
            < _FEW_COUNTS
        )
