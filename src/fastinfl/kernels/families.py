"""Links and variance functions: from a tile's linear predictor to its working weights and scores.

They work on a tile of their own, whose lines are named here.
"""

import math

from .elementary import exp, log1p, log_and_gap
from .jit import OutVector, helper, inline
from .simd import LANES, Vec, bits, load, magnitude, splat, store, where
from .tiles import STRIDE

BINOMIAL, POISSON, GAMMA, NEGATIVE_BINOMIAL = range(4)
# These have the observed information for weights, in place of Fisher's.
BINOMIAL_OBSERVED, GAMMA_LOG_OBSERVED, NEGATIVE_BINOMIAL_OBSERVED = range(4, 7)
LOGIT, PROBIT, CLOGLOG, LOG, INVERSE, IDENTITY = range(6)

# Given: η and y. Found: μ, the working weight and score for a prior weight of 1, and the deviance.
ETA, OBSERVED, MEAN, WEIGHT, SCORE, DEVIANCE = (line * STRIDE for line in range(6))
# On the way, for a probability: 1 − μ, both logarithms, (dμ/dη)/V(μ), the observed information.
_REST, _LOG_MEAN, _LOG_REST, _GAIN, _CURVE = (line * STRIDE for line in range(6, 11))
FAMILY_LINES = 11  # all of the above

_EPS = 2.0**-52  # the machine epsilon
LEAST_WEIGHT = 1e-200  # so that a row which is fitted all but exactly still counts as a row
_ROOT_2PI = math.sqrt(2 * math.pi)


@inline
def _logit(t: OutVector, width: int) -> None:
    for i in range(0, width, LANES):
        eta = load(t, ETA + i)
        odds, high = exp(0.0 - magnitude(eta)), eta > 0.0
        larger, log_larger = 1.0 / (1.0 + odds), 0.0 - log1p(odds, 1.0 + odds)
        store(t, MEAN + i, where(high, larger, odds * larger))
        store(t, _REST + i, where(high, odds * larger, larger))
        store(t, _LOG_MEAN + i, log_larger + where(high, 0.0, eta))
        store(t, _LOG_REST + i, log_larger - where(high, eta, 0.0))
        store(t, _GAIN + i, splat(1.0))
        store(t, _CURVE + i, odds * larger * larger)


@inline
def _probit(t: OutVector, width: int) -> None:
    for i in range(width):
        far = abs(t[ETA + i])
        tail = 0.5 * math.erfc(far / math.sqrt(2.0))
        if far < 35.0:
            hazard, log_tail = math.exp(-0.5 * far * far) / (_ROOT_2PI * tail), math.log(tail)
        else:  # the tail underflows, so Laplace's continued fraction takes over
            hazard = far + 1.0 / (far + 2.0 / (far + 3.0 / (far + 4.0 / (far + 5.0 / far))))
            log_tail = -0.5 * far * far - math.log(_ROOT_2PI * hazard)
        small, large = (_REST, MEAN) if t[ETA + i] > 0.0 else (MEAN, _REST)
        log_small, log_large = (_LOG_REST, _LOG_MEAN) if small == _REST else (_LOG_MEAN, _LOG_REST)
        t[small + i], t[large + i] = tail, 1.0 - tail
        t[log_small + i], t[log_large + i] = log_tail, math.log1p(-tail)
        t[_GAIN + i] = hazard / (1.0 - tail)
        unlikely = 1.0 - t[OBSERVED + i] if small == _REST else t[OBSERVED + i]
        steep, gentle = hazard * (hazard - far) if far < 1e4 else 1.0, t[_GAIN + i] * tail
        t[_CURVE + i] = unlikely * steep + (1.0 - unlikely) * gentle * (gentle + far)


@inline
def _cloglog(t: OutVector, width: int) -> None:
    for i in range(width):
        eta = t[ETA + i]
        rate = math.exp(300.0 if eta > 300.0 else -600.0 if eta < -600.0 else eta)
        mean, rest = -math.expm1(-rate), math.exp(-rate)
        t[MEAN + i], t[_REST + i], t[_LOG_REST + i], t[_GAIN + i] = mean, rest, -rate, rate / mean
        t[_LOG_MEAN + i] = eta if eta < -40.0 else math.log(mean) if eta < 0 else math.log1p(-rest)
        pull = rate * rest / mean
        of_event = pull * (pull + rate - 1.0) if rate > 1e-5 else rate / 2
        t[_CURVE + i] = t[OBSERVED + i] * of_event + (1.0 - t[OBSERVED + i]) * rate


@inline
def _gap(top: Vec, bottom: Vec) -> Vec:
    """r − 1 − log r for r = top/bottom, from which every deviance follows without cancelling."""
    return log_and_gap((top - bottom) / bottom, top / bottom)[1]


@inline
def _finish(t: OutVector, i: int, weight: Vec, score: Vec, half_deviance: Vec) -> None:
    store(t, WEIGHT + i, where(weight < LEAST_WEIGHT, LEAST_WEIGHT, weight))
    store(t, SCORE + i, score)
    store(t, DEVIANCE + i, 2.0 * half_deviance)


@inline
def _floored(variance: Vec, residual: Vec) -> Vec:
    """A hopeless misfit's Pearson residual would swamp all others. Its score stays exact."""
    least = _EPS * magnitude(residual)
    return where(variance < least, least, variance)


@inline
def _binomial(t: OutVector, width: int, observed: bool) -> None:
    for i in range(0, width, LANES):
        y, mean, rest = load(t, OBSERVED + i), load(t, MEAN + i), load(t, _REST + i)
        gain, residual = load(t, _GAIN + i), y * rest - (1.0 - y) * mean
        half = 0.0 - where(y > 0.5, load(t, _LOG_MEAN + i), load(t, _LOG_REST + i))
        share = (y > 0.0) & (y < 1.0)
        if bits(share):
            half = where(share, y * _gap(mean, y) + (1.0 - y) * _gap(rest, 1.0 - y), half)
        score, weight = gain * residual, gain * _floored(mean * rest, residual) * gain
        _finish(t, i, _floored(load(t, _CURVE + i), score) if observed else weight, score, half)


@inline
def _poisson(t: OutVector, width: int) -> None:
    for i in range(0, width, LANES):
        y, mean = load(t, OBSERVED + i), exp(load(t, ETA + i))
        store(t, MEAN + i, mean)
        half = where(y > 0.0, y * _gap(mean, y), mean)
        _finish(t, i, _floored(mean, y - mean), y - mean, half)


@inline
def _poisson_scores(t: OutVector, width: int) -> None:
    for i in range(0, width, LANES):
        store(t, SCORE + i, load(t, OBSERVED + i) - exp(load(t, ETA + i)))


@inline
def _negative_binomial(t: OutVector, width: int, theta: float, observed: bool) -> None:
    for i in range(0, width, LANES):
        y, mean = load(t, OBSERVED + i), exp(load(t, ETA + i))
        store(t, MEAN + i, mean)
        excess, ratio = (y - mean) / (mean + theta), (y + theta) / (mean + theta)
        score, weight = theta * excess, theta * (mean / (mean + theta))
        # The deviance of y successes and θ failures: two gaps, so that nothing cancels.
        successes = y * log_and_gap(0.0 - score / y, mean / y * ratio)[1]
        half = where(y > 0.0, successes, weight) + theta * log_and_gap(excess, ratio)[1]
        _finish(t, i, _floored(weight * ratio if observed else weight, score), score, half)


@inline
def _gamma(t: OutVector, width: int, link: int, observed: bool) -> None:
    for i in range(0, width, LANES):
        y, eta = load(t, OBSERVED + i), load(t, ETA + i)
        mean, slope = eta, 1.0 / eta  # the slope is that of log μ
        if link == LOG:
            mean, slope = exp(eta), splat(1.0)
        elif link == INVERSE:
            mean, slope = 1.0 / eta, -1.0 / eta
        store(t, MEAN + i, mean)
        half = where(mean > 0.0, _gap(y, mean), math.inf)
        weight = y / mean + 1e-6 if observed else slope * slope  # a floor bounds score/weight
        _finish(t, i, weight, slope * (y - mean) / mean, half)


@helper
def linearize(t: OutVector, width: int, variance: int, link: int, theta: float) -> None:
    """Fill the lines that follow from ``ETA`` and ``OBSERVED``; with NaN for an unknown pair."""
    if variance == POISSON and link == LOG:
        _poisson(t, width)
    elif variance in (NEGATIVE_BINOMIAL, NEGATIVE_BINOMIAL_OBSERVED) and link == LOG:
        _negative_binomial(t, width, theta, variance == NEGATIVE_BINOMIAL_OBSERVED)
    elif variance in (GAMMA, GAMMA_LOG_OBSERVED) and link in (LOG, INVERSE, IDENTITY):
        _gamma(t, width, link, variance == GAMMA_LOG_OBSERVED)
    elif variance in (BINOMIAL, BINOMIAL_OBSERVED) and link in (LOGIT, PROBIT, CLOGLOG):
        if link == LOGIT:
            _logit(t, width)
        elif link == PROBIT:
            _probit(t, width)
        else:
            _cloglog(t, width)
        _binomial(t, width, variance == BINOMIAL_OBSERVED)
    else:
        for i in range(width):
            t[MEAN + i] = t[WEIGHT + i] = t[SCORE + i] = t[DEVIANCE + i] = math.nan


@helper
def find_scores(t: OutVector, width: int, variance: int, link: int, theta: float) -> None:
    """Fill ``SCORE`` at least. Most of a Poisson row's work would go to its deviance."""
    if variance == POISSON and link == LOG:
        _poisson_scores(t, width)
    else:
        linearize(t, width, variance, link, theta)
