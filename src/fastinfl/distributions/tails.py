"""Quantiles and tails of the classical distributions, and of ratios of quadratic forms."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..kernels.contour import ERROR, LOG_LOWER, LOG_UPPER, TAIL_COLUMNS, TERMS, ratio_tails
from ..kernels.series import log_ratio_tails

TOL = 1e-12  # relative truncation error, near the rounding of a long series
# Budgets, in terms × (weights + 2). The contour takes about as long as the short series.
SHORT_SERIES = 1_000  # where speed counts
TABLE_SERIES = 30_000  # for the few rows of a table, which then mostly get a proved error
LONG_SERIES = 150_000  # where the user asks for the series


def t_upper(tail: float, df: float) -> float:
    """The value that Student's t exceeds with probability ``tail``; NaN without degrees."""
    return -float(special.stdtrit(df, tail)) if df > 0 else math.nan


def chi2_upper(tail: float, df: float) -> float:
    """The value that χ² exceeds with probability ``tail``."""
    return float(special.chdtri(df, tail)) if df > 0 else 0.0


def beta_upper(tail: float, a: float, b: float) -> float:
    """The value that Beta(a, b) exceeds with probability ``tail``."""
    return float(special.betainccinv(a, b, tail))


def f_upper(tail: float, numerator: float, denominator: float) -> float:
    """The value that F exceeds with probability ``tail``, accurate in far tails too."""
    share = beta_upper(tail, numerator / 2, denominator / 2)
    rest = 1 - share if share < 0.5 else special.betaincinv(denominator / 2, numerator / 2, tail)
    return float(denominator * share / (numerator * rest)) if rest > 0 else math.inf


def studentized_upper(alpha: float, df: float) -> float:
    """The two-sided critical value of the internally studentized residual."""
    return math.sqrt(df * beta_upper(alpha, 0.5, (df - 1) / 2)) if df > 1 else math.nan


class Bracket(NamedTuple):
    """Bounds on an upper tail, and a quick estimate that lies between them."""

    lower: Any
    mean: Any
    upper: Any


class Tails(NamedTuple):
    """Both tails as logarithms, the error of the upper, and the terms (0 for the contour)."""

    log_sf: np.ndarray
    log_cdf: np.ndarray
    error: np.ndarray
    terms: np.ndarray


def _flat(values: Any, like: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.broadcast_to(values, like.shape), np.float64)


def tails(
    ratio: np.ndarray,
    weights: np.ndarray,
    df: Any,
    budget: int,
    shifts: Any = 0.0,
    tol: float = TOL,
    density: bool = False,
) -> Tails:
    """The distribution of Σαᵢ(Zᵢ + ωᵢ)²/χ²(df) at ``ratio``, with a row of weights for each value.

    With ``density``, the first field holds the log density instead.
    """
    out = np.empty((len(ratio), TAIL_COLUMNS))
    terms = max(16, budget // (weights.shape[1] + 2))
    shifts = np.broadcast_to(shifts, weights.shape)
    ratio_tails(_flat(ratio, ratio), weights, shifts, _flat(df, ratio), tol, terms, density, out)
    summed = out[:, TERMS].astype(np.int64)
    return Tails(out[:, LOG_UPPER], out[:, LOG_LOWER], out[:, ERROR], summed)


def log_f_tail(ratio: np.ndarray, numerator: Any, df: Any) -> np.ndarray:
    """log P(χ²(numerator)/χ²(df) > ratio)."""
    out = np.empty(len(ratio))
    log_ratio_tails(_flat(ratio, ratio), _flat(numerator, ratio), _flat(df, ratio), out)
    return out


def bracket(ratio: np.ndarray, weights: np.ndarray, df: Any) -> Bracket:
    """The central tail with every nonzero weight set to their geometric mean, mean or maximum."""
    positive = weights > 0
    count = positive.sum(axis=1)
    with np.errstate(all="ignore"):
        geometric = np.exp(np.log(np.where(positive, weights, 1.0)).sum(axis=1) / count)
        levels = geometric, weights.sum(axis=1) / count, weights.max(axis=1)
        return Bracket(*(np.exp(log_f_tail(ratio / level, count, df)) for level in levels))
