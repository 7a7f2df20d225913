"""The series for a tail of Σαᵢ(Zᵢ + ωᵢ)²/χ²(df), with a bound on its error.

The mixing weights c and the beta steps t are carried as a double and a binary exponent, so a start
that underflows loses nothing. docs/distribution.md derives the bounds.
"""

import math

from .jit import OutMatrix, OutVector, Vector, helper, inline, kernel

_ROUNDING = 2.0**-53  # the unit roundoff
_LN2 = math.log(2.0)
_RANGE = 1e80  # larger values are rescaled, so that no product of three overflows
# The rows of the work array. The caller fills the first two.
WEIGHT, SHIFT, _RHO, _PULL, _A, _B, _BY_A, _BY_B, WORK_ROWS = range(9)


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


@inline
def _prepare(work: OutMatrix, k: int) -> tuple[float, float, float]:
    """Set up the recurrence; return the least weight, log c₀ and twice the mean of the index."""
    least = work[WEIGHT, 0]
    for i in range(k):
        least = min(least, work[WEIGHT, i])
    log_c = mean = 0.0
    for i in range(k):
        share, shift = least / work[WEIGHT, i], work[SHIFT, i]
        rho = 1.0 - share
        work[_RHO, i], work[_PULL, i] = rho, shift * share
        work[_A, i] = work[_B, i] = 0.0
        work[_BY_A, i], work[_BY_B, i] = (rho + shift) / share, shift * rho
        log_c += 0.5 * (math.log(share) - shift)
        mean += work[_BY_A, i]
    return least, log_c, mean


@inline
def _next_weight(work: OutMatrix, k: int, c: float, j: int) -> float:
    total = 0.0
    for i in range(k):
        a = c + work[_RHO, i] * work[_A, i]
        b = a + work[_RHO, i] * work[_B, i]
        work[_A, i], work[_B, i] = a, b
        total += work[_RHO, i] * a + work[_PULL, i] * b
    return total * (0.5 / j)


@inline
def _mass_beyond(work: OutMatrix, k: int, c: float, j: int, mean: float) -> float:
    """A bound on the sum of the weights after ``c``, which is number ``j``."""
    room = 2.0 * (j + 1) - mean * (1.0 + 1e-9)
    if room <= 0.0:
        return math.inf
    total = 0.0
    for i in range(k):
        total += work[_BY_A, i] * (c + work[_RHO, i] * work[_A, i]) + work[_BY_B, i] * work[_B, i]
    return total / room


@inline
def _excess(value: float) -> int:
    """The binary exponent to take out of a number that nears the end of the range."""
    return 0 if 1.0 / _RANGE < value < _RANGE else math.frexp(value)[1]


@helper
def sum_series(
    work: OutMatrix, k: int, ratio: float, df: float, upper: bool, tol: float, budget: int
) -> tuple[float, float, int]:
    """Return the log of a tail at ``ratio``, a bound on its relative error, and the terms.

    The upper tail is Σcⱼ·(1 − Iⱼ) and the lower Σtⱼ·(c₀ + … + cⱼ), so every term is positive.
    The count is 0 if the budget is not enough.
    """
    least, log_c, mean = _prepare(work, k)
    odds, a, b = ratio / least, 0.5 * k, 0.5 * df
    if not 1e-300 < odds < 1e300 or min(mean, odds * df) > 2.0 * budget or log_c < -1e6:
        return math.nan, math.nan, 0
    x = odds / (1.0 + odds)
    log_t, parts = log_step(a, b, odds)
    slop = 8.0 * (parts - log_c) + 400.0  # in roundings, for the start
    c = t = 1.0
    mass = beyond = 0.0  # c₀ + … + cⱼ in the units of c, and 1 − Iⱼ in the units of t
    if upper:
        beyond, lower = smaller_tail(a, b, odds)
        if lower:
            slop *= max(1.0, beyond / (math.exp(-log_t) - beyond))
            beyond = math.exp(-log_t) - beyond
    power_c = power_t = power = 0
    whole_c, whole_t = math.exp(-log_c), math.exp(-log_t)  # what 1 is in each unit
    reach = whole_t if upper else whole_c
    total = moment = 0.0
    scale = 1.0
    for j in range(budget):
        if j:
            c = _next_weight(work, k, c, j)
        mass += c
        term = (c * beyond if upper else t * mass) * scale
        total += term
        moment += term * j
        beyond += t
        t *= x * (a + j + b) / (a + j + 1.0)
        if j & 3 and j > 8:
            continue
        left = _mass_beyond(work, k, c, j, mean)
        gain = doubt = math.nan
        if not upper:
            shrink = max(x, x * (a + j + 1.0 + b) / (a + j + 2.0))
            most = min(t / (1.0 - shrink), whole_t) if shrink < 1.0 else whole_t
            spread = min(left * scale, reach)
            if left <= tol * mass or most * spread <= tol * total or t == 0.0:
                tail, lower = smaller_tail(a + j + 1.0, b, odds)
                rest = t * tail if lower else whole_t - t * tail
                doubt = 0.5 * rest * spread if rest else 0.0
                gain = rest * mass * scale + doubt
                moment += 4.0 * gain * j
        elif left == 0.0 or left * reach <= tol * total:
            gain = doubt = 0.5 * left * reach if left else 0.0
        elif whole_c * reach < _RANGE:
            # Once Iⱼ is small, the weights that remain count almost in full.
            blur = _ROUNDING * (slop + 2.0 * j + (k + 12.0) * min(0.5 * mean, j))
            unseen, rest = max(0.0, whole_c - mass), max(0.0, 1.0 - beyond / whole_t)
            doubt = (0.5 * unseen * (rest + 16.0 * _ROUNDING * j) + blur * whole_c) * reach
            if doubt <= 0.5 * tol * total:
                gain = unseen * (1.0 - 0.5 * rest) * reach
        if gain >= 0.0:
            total += gain
            log_tail = math.log(total) + power * _LN2 + log_c + log_t
            roundings = slop + 2.0 * j + (k + 12.0) * moment / total
            return log_tail, doubt / total + _ROUNDING * roundings, j + 1
        out_c, out_t = _excess(c if upper else mass), _excess(beyond if upper else t)
        if out_c or out_t:
            c, mass = math.ldexp(c, -out_c), math.ldexp(mass, -out_c)
            t, beyond = math.ldexp(t, -out_t), math.ldexp(beyond, -out_t)
            for i in range(k):
                work[_A, i] = math.ldexp(work[_A, i], -out_c)
                work[_B, i] = math.ldexp(work[_B, i], -out_c)
            power_c, power_t = power_c + out_c, power_t + out_t
            rise = max(0, power_c + power_t - power)
            total, moment, power = math.ldexp(total, -rise), math.ldexp(moment, -rise), power + rise
            scale = math.ldexp(1.0, power_c + power_t - power)
            whole_c, whole_t = math.exp(-log_c - power_c * _LN2), math.exp(-log_t - power_t * _LN2)
            if upper:
                reach = math.exp((power_c - power) * _LN2 - log_t)
            else:
                reach = math.exp((power_t - power) * _LN2 - log_c)
    return math.nan, math.nan, 0
