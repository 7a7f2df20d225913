"""Elementary functions on whole registers, good to a few units in the last place."""

import math

from .jit import inline
from .simd import Vec, bits, exponent, magnitude, nearest, power_of_two, splat, sqrt, where

_LN2 = math.log(2.0)
_ROOT2 = math.sqrt(2.0)
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(13, -1, -1))
_SINE_SERIES = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


@inline
def _odd_tail(z: Vec) -> Vec:
    """1/3 + z/5 + z²/7 + ..., which serves artanh and arctan for |z| < 0.04."""
    z2 = z * z
    z4 = z2 * z2
    low = (1 / 3 + z * (1 / 5)) + z2 * (1 / 7 + z * (1 / 9))
    middle = (1 / 11 + z * (1 / 13)) + z2 * (1 / 15 + z * (1 / 17))
    return low + z4 * (middle + z4 * (1 / 19 + z * (1 / 21)))


@inline
def log_and_gap(x: Vec, whole: Vec) -> tuple[Vec, Vec]:
    """Return log(1 + x) and x − log(1 + x), from both x and ``whole`` = 1 + x.

    Neither result cancels: near zero they rest on ``x``, elsewhere on ``whole``.
    """
    k = exponent(whole * _ROOT2)
    near = magnitude(k) < 0.5
    f = where(near, x, whole * power_of_two(0.0 - k) - 1.0)
    s = f / (2.0 + f)
    cubic = 2.0 * s * (s * s) * _odd_tail(s * s)
    log = k * _LN2 + (2.0 * s + cubic)
    gap = where(near, f * s - cubic, x - log)
    huge = whole > 1e307
    log = where(whole < 1e-307, -math.inf, where(huge, math.inf, log))
    return log + 0.0 * where(huge, 0.0, x), where(huge, math.inf, gap)


@inline
def log_and_gap_near_zero(x: Vec, whole: Vec) -> tuple[Vec, Vec]:
    """The same, several times faster where all x are small. No lane affects another's value."""
    square = x * x
    low, high = (1 / 2 - x * (1 / 3)) + square * (1 / 4 - x * (1 / 5)), 1 / 6 - x * (1 / 7)
    gap = square * (low + (square * square) * (high + square * (1 / 8)))
    log, large = x - gap, magnitude(x) > 2.0**-8
    if bits(large):
        other_log, other_gap = log_and_gap(x, whole)
        log, gap = where(large, other_log, log), where(large, other_gap, gap)
    return log, gap


@inline
def log1p(x: Vec, whole: Vec) -> Vec:
    """Return log(1 + x) from both x and ``whole`` = 1 + x."""
    return log_and_gap(x, whole)[0]


@inline
def whole_power(base: Vec, power: int) -> Vec:
    """Raise to a whole power by squaring."""
    result = splat(1.0)
    while power > 0:
        if power & 1:
            result = result * base
        base = base * base
        power >>= 1
    return result


@inline
def exp(x: Vec) -> Vec:
    """The exponential, with its argument clipped to ±700."""
    x = where(x < -700.0, -700.0, where(x > 700.0, 700.0, x))
    k = nearest(x * (1.0 / _LN2))
    reduced = x - k * _LN2
    value = splat(0.0)
    for coefficient in _EXP_SERIES:
        value = value * reduced + coefficient
    return value * power_of_two(k)


@inline
def sin(x: Vec) -> Vec:
    """The sine, with an absolute error of about 1e-16 × (1 + |x|)."""
    k = nearest(x * (1.0 / math.pi))
    reduced = x - k * math.pi
    square = reduced * reduced
    value = splat(0.0)
    for coefficient in _SINE_SERIES:
        value = value * square + coefficient
    odd = magnitude(k - 2.0 * nearest(0.5 * k)) > 0.5
    return where(odd, -1.0, 1.0) * reduced * value


@inline
def angle(real: Vec, imaginary: Vec, square: Vec) -> Vec:
    """The argument of a nonzero complex number whose squared modulus is ``square``."""
    height = magnitude(imaginary)
    run = magnitude(real) + sqrt(square)  # halves the angle, into [0, π/4]
    # Turn back by 0, π/8 or π/4, whichever is nearest, so that the series is short.
    far, mid = height > 0.6681786379192989 * run, height > 0.198912367379658 * run
    tangent = where(far, 1.0, where(mid, _ROOT2 - 1.0, 0.0))
    turned = where(far, math.pi / 4, where(mid, math.pi / 8, 0.0))
    t = (height - tangent * run) / (run + tangent * height)
    acute = 2.0 * (turned + (t - t * (t * t) * _odd_tail(0.0 - t * t)))
    value = where(real < 0.0, math.pi - acute, acute)
    return where(imaginary < 0.0, 0.0 - value, value)
