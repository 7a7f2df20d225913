"""Estimates the θ of a negative binomial by maximum likelihood.

With the coefficients at their best for each θ, the likelihood's slope in θ is

    Σw·[D(y + θ) − D(θ)] − Σw·(r − 1 − log r),   D(x) = ψ(x) − log x,   r = (y + θ)/(μ + θ).

The second sum is the misfit that is seen, and the first the misfit that θ allows. Both are
positive, and the log of their ratio is nearly linear in log θ, so a few secants find its root.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ...design.source import Block
from ...model.estimator import MEAN, OBSERVED, PRIOR
from ...model.model import NotConverged, Separated
from .family import Family, negative_binomial
from .scoring import TOLERANCE, Problem
from .steps import GlmRows, Step
from .working import Working

_MOST_TRIALS = 100  # enough to cross any range of θ, and then to bisect
_LONGEST_MOVE = 1.5  # in log θ, over which the last coefficients are still a good start
_ROUNDING = 1e-12  # of the log of the ratio
_NEARLY_POISSON = 100  # θ over the largest count, beyond which the slope is linear in 1/θ
_SERIES_FROM = 100  # where Stirling's series takes over from differences that would cancel


class Frequencies(NamedTuple):
    """The distinct responses and their weights, which spare a gamma function for each row."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, w: np.ndarray) -> "Frequencies":
        values, back = np.unique(y, return_inverse=True)
        return cls(values, np.bincount(back, w if w.size else None))

    @classmethod
    def in_block(cls, rows: GlmRows, block: Block) -> "Frequencies":
        used = rows.used(block)
        return cls.of(block.y[used], block.w[used] if block.w.size else block.w)

    def merge(self, other: "Frequencies") -> "Frequencies":
        return Frequencies.of(np.r_[self.values, other.values], np.r_[self.weights, other.weights])

    def allowed_misfit(self, theta: float) -> float:
        y, x = self.values, self.values + theta
        if theta < _SERIES_FROM:
            terms = special.digamma(x) - special.digamma(theta) - np.log1p(y / theta)
        else:
            a, b = 1 / theta, 1 / x
            terms = y * a * b * (1 / 2 + (a + b) * (1 / 12 - (a * a + b * b) / 120))
        return float(self.weights @ terms)

    def saturated(self, theta: float) -> float:
        """The log likelihood at μ = y, less that of Poisson's distribution."""
        y, x = self.values, self.values + theta
        terms = _stirling_error(x) - _stirling_error(np.array(theta)) - np.log1p(y / theta) / 2
        return float(self.weights @ terms)


def _stirling_error(x: np.ndarray) -> np.ndarray:
    direct = special.gammaln(x) - (x - 0.5) * np.log(x) + x - math.log(2 * math.pi) / 2
    return np.where(x < _SERIES_FROM, direct, (1 / 12 - (1 / x) ** 2 / 360) / x)


def _seen_misfit(rows: GlmRows, block: Block) -> float:
    """In a block of working rows. For an infinite θ, it is the limit of 2θ² times that."""
    used, theta = rows.used(block), rows.family.theta
    y, mean, w = (block.further[role][used] for role in (OBSERVED, MEAN, PRIOR))
    if theta == math.inf:
        return float(np.sum(w * (y - mean) ** 2))
    d = (y - mean) / (mean + theta)
    gaps, near = d - np.log((y + theta) / (mean + theta)), np.abs(d) < 0.01
    d = d[near]
    gaps[near] = d * d * (1 / 2 - d * (1 / 3 - d * (1 / 4 - d * (1 / 5 - d * (1 / 6 - d / 7)))))
    return float(np.sum(w * gaps))


class _ProfilePoint(NamedTuple):
    """The best coefficients for one θ."""

    family: Family
    step: Step
    rise: float  # the log of the allowed misfit over that seen: positive if a larger θ is likelier


class _ProfileLikelihood:
    """The likelihood as a function of θ alone. Each trial starts from the last."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._start = problem, problem.spec.start
        frequencies = partial(Frequencies.in_block, problem.rows(negative_binomial(math.inf)))
        self._frequencies = problem.spec.source.reduce(
            frequencies, Frequencies.merge, problem.run, "Checking"
        )
        self.nearly_poisson = _NEARLY_POISSON * max(1.0, self._frequencies.values[-1])

    def at(self, theta: float) -> _ProfilePoint:
        problem, family, frequencies = self._problem, negative_binomial(theta), self._frequencies
        step = problem.maximize(family, self._start)
        self._start = problem.state(family, step)
        working = Working(family, step.proposal).rows_of(problem.spec.source)
        seen = sum(working.map(partial(_seen_misfit, problem.rows(family)), problem.run, "Fitting"))
        allowed = (
            frequencies.weights @ frequencies.values
            if theta == math.inf
            else frequencies.allowed_misfit(theta)
        )
        return _ProfilePoint(family, step, math.log(allowed / seen) if seen else math.inf)

    def gain(self, trial: _ProfilePoint, poisson: _ProfilePoint) -> float:
        """The log likelihood, less that of the Poisson fit."""
        fall = poisson.step.deviance - trial.step.deviance
        return self._frequencies.saturated(trial.family.theta) + fall / 2

    def climb(self, theta: float, limit: float = math.inf) -> _ProfilePoint | None:
        """The nearest peak uphill; None if the likelihood still rises beyond ``limit``."""
        at, low, high, last = math.log(theta), -math.inf, math.inf, None
        for _ in range(_MOST_TRIALS):
            trial = self.at(math.exp(at))
            rise = move = trial.rise
            if rise > -_ROUNDING and trial.family.theta > limit:
                return None
            low, high = (at, high) if rise > 0 else (low, at)
            if last:
                slope = (rise - last[1]) / (at - last[0])
                move = -rise / slope if slope < 0 else math.copysign(math.inf, rise)
            if abs(rise) < _ROUNDING or (last and min(abs(move), high - low) < TOLERANCE):
                return trial
            last, at = (at, rise), at + min(max(move, -_LONGEST_MOVE), _LONGEST_MOVE)
            at = at if low < at < high else (low + high) / 2
        raise NotConverged(
            "The theta of the negative binomial fit does not converge. Look for gross values in "
            "the response and the predictors, or use family 'quasipoisson'."
        )


def _poisson_limit(profile: _ProfileLikelihood) -> _ProfilePoint | None:
    try:
        return profile.at(math.inf)
    except Separated:  # then the data are so for every θ
        raise
    except NotConverged:  # a gross count can defeat Poisson's distribution, and not a wider one
        return None


def maximize_with_theta(problem: Problem) -> tuple[Family, Step]:
    """The family at the best θ, which may be infinite, and the last step of its fit.

    The slope at the Poisson fit does not settle whether θ is finite. A few large counts that are
    fitted closely make a peak there, however much the others vary. So the peaks are compared.
    """
    profile, known = _ProfileLikelihood(problem), problem.spec.start
    start = known.family.theta if known and known.family.theta < profile.nearly_poisson else 1.0
    poisson = _poisson_limit(profile)
    is_peak = poisson is not None and poisson.rise > -TOLERANCE
    best = profile.climb(start, profile.nearly_poisson if is_peak else math.inf)
    if poisson and (best is None or profile.gain(best, poisson) <= 0):
        best = poisson if is_peak else profile.climb(profile.nearly_poisson)
    assert best
    return best.family, best.step
