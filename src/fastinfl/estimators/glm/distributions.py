"""The law of one response of a GLM, given its mean."""

import math
from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np
from scipy import special

from ...design.source import Block
from ...executor import Executor
from ...model.model import Model
from ...model.selection import Selection
from .family import Family

_SEED = 19_960_901  # no common one, with which the responses themselves may have been drawn
_FEW_COUNTS = 2  # expected in the median row, under which residuals lie on a few curves


class Kind(Enum):
    """The laws, by their names in a sentence."""

    BINARY = "Bernoulli"
    BINOMIAL = "binomial"
    POISSON = "Poisson"
    NEGATIVE_BINOMIAL = "negative binomial"
    GAMMA = "gamma"


@dataclass(frozen=True)
class Law:
    """A law of responses.

    If ``averaged``, a row of weight w is the mean of w draws, as a share of trials is. Otherwise
    it is one draw, and its weight says only how much it counts.
    """

    kind: Kind
    averaged: bool
    theta: float = math.inf  # of counts, whose variance is μ + μ²/θ

    @property
    def _is_of_counts(self) -> bool:
        return self.kind in (Kind.POISSON, Kind.NEGATIVE_BINOMIAL)

    def _draws(self, prior: np.ndarray) -> np.ndarray:
        return prior if self.averaged else np.ones_like(prior)

    def tails(
        self, y: np.ndarray, mean: np.ndarray, prior: np.ndarray, dispersion: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """P(Y ≤ y) and P(Y ≥ y). Only the gamma law has a ``dispersion``."""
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
        """Dunn and Smyth's (1996) residuals, which are normal if the law holds. They are seeded."""
        below, above = self.tails(y, mean, prior, dispersion)
        share = np.random.default_rng(_SEED).random(len(y))  # of the step in a discrete law
        lower = share * below + (1 - share) * (1 - above)
        upper = share * (1 - below) + (1 - share) * above
        size = -special.ndtri(np.minimum(lower, upper).clip(1e-300))  # the small tail has digits
        return np.where(lower < upper, -size, size)

    def moments(self, mean: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance at a dispersion of 1, and a discrete law's excess kurtosis."""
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


def _is_whole(values: np.ndarray, slack: float = 1e-6) -> bool:
    """A small amount is no rounded zero."""
    return bool((np.abs(values - np.rint(values)) <= slack * np.minimum(values, 1)).all())


def _look(selection: Selection, block: Block) -> np.ndarray:
    used = selection.used(block, inspect=True)
    y = block.y[used]
    w = block.w[used] if block.w.size else np.ones(1)
    # Shares that were rounded for print are still counts.
    return np.array([_is_whole(y, 0.0), _is_whole(y * w, 0.05), _is_whole(w)])


def _law_of(model: Model, family: Family, run: Executor) -> Law | None:
    """What the family says of each response; None if it gives only a mean and a variance."""
    look = partial(_look, model.selection)
    if not family.can_separate:
        return Law(Kind.GAMMA, True)
    whole, counts, trials = np.all(list(model.spec.source.map(look, run, "Checking")), axis=0)
    if family.is_binomial and whole:  # 0/1 data can have no other law, whatever the family
        return Law(Kind.BINARY, False)
    if not family.fixes_dispersion:
        return None
    if family.is_binomial:
        return Law(Kind.BINOMIAL, True) if counts and trials else None
    if not math.isnan(family.theta):  # its likelihood takes each row for one draw
        return Law(Kind.NEGATIVE_BINOMIAL, False, family.theta) if whole else None
    return Law(Kind.POISSON, not whole) if whole or counts else None


@dataclass(frozen=True)
class Responses:
    """What a family says of the responses of one fit."""

    family: Family
    law: Law | None  # None if it gives only a mean and a variance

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
        law = self.law
        if not self.family.can_separate or (law and law.kind is Kind.BINARY):
            return self.family.can_separate
        if law is None and y.min() > 0:
            return False  # amounts, and not counts
        counts = np.minimum(mean, 1 - mean) if self.are_shares else mean
        return bool(np.median(counts * (1 if law and not law.averaged else prior)) < _FEW_COUNTS)


def responses_of(model: Model, family: Family, run: Executor) -> Responses:
    """Make one pass."""
    return Responses(family, _law_of(model, family, run))
