"""Tests rows against the data's own tail, which needs no distribution of the errors.

A tail thins out steadily. Rows stand apart from it behind a gap, or behind a valley.
"""

import math

import numpy as np
from scipy import special

from .bulk import CUT

_FEWEST_SPACINGS = 20  # give their mean to about a fifth
_STEP = 1.25  # the least ratio that is a gap, and the width of a valley; discrete data have less
_HILL = 10  # times as many rows beyond a valley as in it
_PLAIN, _WIDE = 1.5, 3.0  # gaps that the eye sees, and that raise a doubt whatever the tail


def _gaps(sizes: np.ndarray, n: int) -> np.ndarray:
    """The p-value of the gap behind each row, allowing for all places.

    For a Pareto tail the spacings j·log(Tⱼ/Tⱼ₊₁) are exponential with one mean (Rényi), and for
    lighter tails the first are smaller. As in the trimmed Hill test of Bhattacharya, Kallitsis and
    Stoev (2019), the k spacings that follow estimate that mean. The gap is measured to the next
    row but one, lest a lesser outlier hide it, which costs a factor of j + 1.
    """
    p, j = np.ones(len(sizes)), np.arange(1, len(sizes))
    steps = np.log(sizes[:-1] / sizes[1:])
    sums = np.r_[0.0, np.cumsum(j * steps)]
    k = np.minimum(max(_FEWEST_SPACINGS, 2 * math.isqrt(n)), len(steps) - j - 1)
    at = np.flatnonzero((sizes[:-1] > CUT) & (steps > math.log(_STEP)) & (k > 0))
    j, k, gap = j[at], k[at], steps[at] + steps[at + 1]
    # Ties give spacings of zero, so their mean is taken to be at least half a normal tail's.
    lightest = 1 / (1 + special.ndtri(np.minimum(j + k / 2, n / 2) / (2 * n)) ** 2) / 2
    following = np.maximum(sums[j + 1 + k] - sums[j + 1], k * lightest)
    p[at] = j * (j + 1.0) ** 2 * (1 + j * gap / following) ** -k
    return p


def _valleys(sizes: np.ndarray, first: float, rise: float) -> np.ndarray:
    """The same for a stretch with few rows, beyond which they are ``rise`` times as dense."""
    p, first = np.ones(len(sizes)), max(first, sizes[-1])
    counts = np.bincount((np.log(sizes[sizes >= first] / first) / math.log(_STEP)).astype(int))
    for hill in range(1, len(counts)):
        valley = int(counts[:hill].argmin())
        if counts[hill]:
            chance = special.betainc(counts[hill], counts[valley] + 1, rise / (rise + 1))
            last = np.count_nonzero(sizes > first * _STEP ** (valley + 0.5)) - 1
            p[last] = min(p[last], chance * len(counts) ** 2 / 2)
    return p


def _far_rows_lead(sizes: np.ndarray, is_far: np.ndarray, count: int, n: int) -> np.ndarray:
    """The chance that all rows up to each are among ``count`` that were chosen by X alone."""
    places = np.arange(len(sizes))
    chances = np.cumprod(np.maximum(count - places, 0) / (n - places))
    return np.where(np.logical_and.accumulate(is_far & (sizes > CUT)), chances, 1.0)


def tail_p_values(
    sizes: np.ndarray, floor: float, n: int, is_far: np.ndarray, far: int
) -> np.ndarray:
    """For each row, the least p-value of a gap or valley that lies behind it.

    ``sizes`` are distances in robust standard deviations, of all of n rows that pass ``floor``.
    If ``far`` of the n have a gross value in a predictor, their lead gets half of the level.
    """
    order = np.argsort(-sizes, kind="stable")[: n // 2 + 1]
    order, p = order[sizes[order] >= floor], np.ones(len(sizes))
    if len(order) > 2:
        ladder = sizes[order].clip(0.1, 1e100)  # an exact fit has no smaller residuals to compare
        behind = np.minimum(_gaps(ladder, n), _valleys(ladder, CUT / _STEP, _HILL))
        if far:
            behind = 2 * np.minimum(behind, _far_rows_lead(ladder, is_far[order], far, n))
        p[order] = np.minimum.accumulate(behind[::-1])[::-1].clip(max=1.0)
    return p


def beyond_wide_gap(sizes: np.ndarray, n: int) -> np.ndarray:
    """Which rows are several times as far off as all others. Among few rows, no test shows that."""
    ladder = np.sort(sizes)[::-1][: n // 10 + 1].clip(CUT / _WIDE)
    return sizes >= ladder[:-1][ladder[:-1] > _WIDE * ladder[1:]].min(initial=np.inf)


def trail_off(sizes: np.ndarray, count: int) -> bool:
    """Whether the ``count`` largest run on from the others, with no sign of a gap or a valley."""
    ladder = np.sort(sizes)[::-1].clip(0.1, 1e100)
    edge = ladder[count * 3 // 4 - 1 : count + 1]
    has_gap = (edge[:-1] > _PLAIN * edge[1:]).any()
    return not has_gap and _valleys(ladder, CUT / _STEP**2, 1.0).min() > 0.05
