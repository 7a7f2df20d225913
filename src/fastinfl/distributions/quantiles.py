"""Quantiles of the classical laws, from ``scipy.special``, which loads far faster than stats."""

import math

from scipy import special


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
