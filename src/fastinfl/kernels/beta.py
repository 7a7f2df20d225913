"""The incomplete beta function in logarithms, for tails that a double cannot hold."""

import math

from .jit import OutVector, Vector, helper, inline, kernel


@inline
def _stirling(z: float) -> float:
    """What Stirling's formula leaves of log Γ(z), for z of 20 or more."""
    w = 1.0 / (z * z)
    return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / z


@helper
def log_step(a: float, b: float, odds: float) -> tuple[float, float]:
    """Return log(Iₓ(a, b) − Iₓ(a + 1, b)) at x/(1 − x) = ``odds``, and the size of its parts."""
    small, large = (a, b) if a < b else (b, a)
    if large < 20.0:
        own, shared = math.lgamma(small) + math.lgamma(large), math.lgamma(a + b)
    else:  # the two large log-gammas would cancel
        own = math.lgamma(small) + _stirling(large) - _stirling(a + b)
        shared = (large - 0.5) * math.log1p(small / large) + small * (math.log(a + b) - 1.0)
    powers = a * math.log1p(1.0 / odds) + b * math.log1p(odds)
    return shared - own - powers - math.log(a), abs(shared) + abs(own) + powers


@helper
def _fraction(a: float, b: float, x: float, y: float) -> float:
    """xᵃyᵇ/(B(a, b)·Iₓ(a, b)) by the fraction of DiDonato and Morris, for x below the mean."""
    drift = a * y - b * x + 1.0
    value = a * (drift / (a + 1.0))
    ahead, behind = value, 0.0
    for count in range(1, 10_000_000):
        m = float(count)
        per = 1.0 / (a + (2.0 * m - 1.0))
        mixed = m * (b - m) * x * per
        top = (a + (m - 1.0)) * ((a + b + (m - 1.0)) * x * per) * mixed
        bottom = m + mixed + (a + m) * (drift + m * (1.0 + y)) / (a + 2.0 * m + 1.0)
        behind = 1.0 / (bottom + top * behind)
        ahead = bottom + top / ahead
        value *= ahead * behind
        if not abs(ahead * behind - 1.0) > 4e-16:
            break
    return value


@inline
def smaller_tail(a: float, b: float, odds: float) -> tuple[float, bool]:
    """The smaller of Iₓ(a, b) and 1 − Iₓ(a, b) in units of the step, and whether it is Iₓ."""
    x, y = odds / (1.0 + odds), 1.0 / (1.0 + odds)
    if odds * (b + 1.0) < a + 1.0:
        return a / _fraction(a, b, x, y), True
    return a / _fraction(b, a, y, x), False


@kernel
def log_ratio_tails(odds: Vector, numerator: Vector, df: Vector, out: OutVector) -> None:
    """log P(χ²(numerator)/χ²(df) > odds): the tail of F at odds·df/numerator."""
    for i in range(out.size):
        if not (1e-300 < odds[i] < math.inf and numerator[i] > 0.0):
            out[i] = 0.0 if odds[i] <= 1e-300 else -math.inf if odds[i] > 0.0 else math.nan
            continue
        a, b = 0.5 * numerator[i], 0.5 * df[i]
        tail, lower = smaller_tail(a, b, odds[i])
        log_tail = log_step(a, b, odds[i])[0] + math.log(tail)
        out[i] = math.log1p(-math.exp(log_tail)) if lower else log_tail
