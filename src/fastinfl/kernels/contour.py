"""A tail or the density of Σαᵢ(Zᵢ + ωᵢ)²/χ²(df), by inverting the moment generating function.

The path is a hyperbola through the saddle point that opens to the right. Along it the integrand
is analytic and falls off fast, so the trapezoid rule doubles its digits when the step is halved.
"""

import math

import numpy as np

from .elementary import angle, exp, log1p, sin
from .jit import OutMatrix, Strided, Vector, helper, inline, kernel
from .series import SHIFT, WEIGHT, WORK_ROWS, sum_series
from .simd import LANES, Vec, exponent, load, magnitude, power_of_two, splat, total, where

_RATE, _PULL = 2, 3  # rows of the work array
_LANE = np.arange(float(LANES))
_FARTHEST = 100.0  # along the path, and so e¹⁰⁰ widths from the saddle: beyond any integrand
LOG_UPPER, LOG_LOWER, ERROR, TERMS, TAIL_COLUMNS = range(5)  # the columns of ``out``


@inline
def _saddle(
    work: OutMatrix, k: int, unit: float, q: float, df: float, upper: bool
) -> tuple[float, float]:
    """The minimum of |M(θ)/θ| on (0, 1) or (−1, 0), and the curvature of its logarithm."""
    low, high = (0.0, 1.0) if upper else (-1.0, 0.0)
    theta = 0.5 * (low + high)
    curve = 1.0
    for _ in range(200):
        rate = q / (1.0 + q * theta)
        slope, curve = -0.5 * df * rate - 1.0 / theta, 0.5 * df * rate * rate + 1.0 / theta**2
        for i in range(k):
            weight = work[WEIGHT, i] * unit
            grow = 1.0 / (1.0 - weight * theta)
            rate, pull = weight * grow, 0.5 * work[SHIFT, i] * grow
            work[_RATE, i], work[_PULL, i] = rate, pull
            slope += rate * (0.5 + pull)
            curve += rate * rate * (0.5 + 2.0 * pull)
        low, high = (theta, high) if slope < 0.0 else (low, theta)
        step = theta - slope / curve
        if not low < step < high:
            step = 0.5 * (low + high)
        if slope * slope < 0.01 * curve or not low < step < high:
            break
        theta = step
    return theta, curve


@inline
def _integrand(
    work: OutMatrix, k: int, u: Vec, width: float, lean: float, rate: float, df: float, pole: float
) -> tuple[Vec, Vec]:
    """The integrand and its size, relative to the saddle point; infinite where it swells."""
    up = exp(u)
    down = 1.0 / up
    sinh, cosh = 0.5 * (up - down), 0.5 * (up + down)
    re, im = (lean * width) * (cosh - 1.0), width * sinh
    # The factors 1 − rate·s are multiplied out, counting turns, so that one logarithm serves all.
    real = splat(1.0)
    imaginary = turns = powers = log_size = phase = splat(0.0)
    for i in range(k):
        a, b = 1.0 - work[_RATE, i] * re, work[_RATE, i] * im
        above = imaginary >= 0.0
        real, imaginary = real * a - imaginary * b, real * b + imaginary * a
        turns += where(above & (imaginary < 0.0), 1.0, 0.0)
        if i & 3 == 3 or i == k - 1:
            power = exponent(magnitude(real) + magnitude(imaginary))
            shrink = power_of_two(0.0 - power)
            real, imaginary, powers = real * shrink, imaginary * shrink, powers + power
        if work[_PULL, i] != 0.0:
            pull = work[_PULL, i] / (a * a + b * b)
            log_size += pull * (a * work[_RATE, i] * re - b * b)
            phase += pull * b
    square = real * real + imaginary * imaginary
    log_size -= 0.25 * log1p(square - 1.0, square) + (0.5 * math.log(2.0)) * powers
    phase += 0.5 * angle(real, imaginary, square) + math.pi * turns
    a, b = rate * re, rate * im
    excess = a * (2.0 + a) + b * b
    log_size -= (0.25 * df) * log1p(excess, 1.0 + excess)
    phase -= (0.5 * df) * angle(1.0 + a, b, 1.0 + excess)
    a, b = 1.0 + pole * re, pole * im
    size = exp(log_size) / (a * a + b * b)
    along, across = size * (lean * sinh * a + cosh * b), size * (cosh * a - lean * sinh * b)
    value = along * sin(phase) + across * sin(phase + 0.5 * math.pi)
    return value, where(log_size > 2.0, math.inf, magnitude(along) + magnitude(across))


@helper
def _integrate(
    work: OutMatrix, k: int, width: float, lean: float, rate: float, df: float, pole: float
) -> tuple[float, float]:
    """Halve the step until the sum settles; return the integral and its relative error."""
    values, sizes = -0.5, 0.0  # the integrand is 1 at the saddle, which has half weight
    step, first, spacing, end = 0.25, 0.0, 0.25, _FARTHEST
    previous = error = math.inf
    shift = 0.0  # a large one makes ripples that two coarse steps can sample alike
    for i in range(k):
        shift += work[SHIFT, i]
    for level in range(9):
        start = first
        while start < end:
            value, size = _integrand(
                work, k, start + spacing * load(_LANE, 0), width, lean, rate, df, pole
            )
            values, sizes = values + total(value), sizes + total(size)
            if level == 0:
                seen = total(where(size > 1e-16, 1.0, 0.0))
                if seen < LANES - 1:
                    end = start + spacing * seen
            start += spacing * LANES
        error = abs(previous / (values * step) - 1.0)
        previous = values * step
        if not (sizes < 1e3 * values or (level < 2 and sizes < math.inf)):
            return previous, math.inf
        if error < 1e-10 and (shift < 100.0 or level > 4):
            break
        first, spacing, step = 0.5 * step, step, 0.5 * step
    return previous, error + 1e-14 * sizes / abs(values)


@helper
def invert(
    work: OutMatrix, k: int, ratio: float, df: float, upper: bool, density: bool
) -> tuple[float, float]:
    """Return the log of a tail or the density at ``ratio``, and its estimated relative error."""
    largest = 0.0
    for i in range(k):
        largest = max(largest, work[WEIGHT, i])
    unit = 1.0 / (largest if upper else ratio)
    q = ratio * unit
    theta, curve = _saddle(work, k, unit, q, df, upper)
    rate = q / (1.0 + q * theta)
    log_peak = -0.5 * df * math.log1p(q * theta)
    parts, product = abs(log_peak), 1.0
    for i in range(k):
        moved = work[WEIGHT, i] * unit * theta
        log_peak += work[_PULL, i] * moved
        if not 1e-8 < product < 1e8:
            log_peak, product = log_peak - 0.5 * math.log(product), 1.0
        product *= 1.0 - moved
    log_peak -= 0.5 * math.log(product)
    width = min(1.0 / math.sqrt(curve), 1.0 / rate)
    pole = rate if density else 1.0 / theta
    integral, error = math.nan, math.inf
    # Many like weights or a large shift can make a leaning path swell; an upright one cannot.
    for lean in (0.4, 0.1, 0.025, 0.0):
        value, doubt = _integrate(work, k, width, lean, rate, df, pole)
        if doubt < error and value > 0.0:
            integral, error = value, doubt
        if error < 1e-9:
            break
    factor = 0.5 * df * rate / q * unit if density else abs(pole)
    error += 1e-15 * (parts + abs(log_peak) + k + math.sqrt(curve) * width)
    return log_peak + math.log(integral * width / math.pi) + math.log(factor), error


@kernel
def ratio_tails(
    ratio: Vector,
    weights: Strided,
    shifts: Strided,
    df: Vector,
    tol: float,
    budget: int,
    density: bool,
    out: OutMatrix,
) -> None:
    """For Σαᵢ(Zᵢ + ωᵢ)²/χ²(df) at each ``ratio``, fill a row of ``out``.

    It holds the log of the upper tail (or the density) and of the lower, the error of the upper,
    and the terms summed: 0 for the contour. ``shifts`` holds ω².
    """
    work = np.empty((WORK_ROWS, weights.shape[1]))
    for row in range(ratio.size):
        k, mean, largest = 0, 0.0, 0.0
        for i in range(weights.shape[1]):
            largest = max(largest, weights[row, i])
        for i in range(weights.shape[1]):
            if weights[row, i] > 1e-300 * largest:
                work[WEIGHT, k], work[SHIFT, k] = weights[row, i] / largest, shifts[row, i]
                mean += work[WEIGHT, k] * (1.0 + work[SHIFT, k])
                k += 1
        at = ratio[row] / largest if k else 0.0 * ratio[row]
        upper = at * df[row] > mean
        log_tail, error, terms = -math.inf if at == at else math.nan, 0.0, 1
        if 1e-300 < at < 1e300:
            terms = 0
            if not density:
                log_tail, error, terms = sum_series(work, k, at, df[row], upper, tol, budget)
            if not terms:
                log_tail, error = invert(work, k, at, df[row], upper, density)
        tail = math.exp(log_tail)
        other = log_tail - math.log(largest) if density else math.log1p(-tail)
        both = (log_tail, other) if upper and not density else (other, log_tail)
        out[row, LOG_UPPER], out[row, LOG_LOWER] = both
        out[row, ERROR] = error * tail + (5e-324 if upper else 4e-16)
        out[row, TERMS] = terms
