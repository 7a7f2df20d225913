"""The tests of sets of rows, and how they share one level. docs/outliers.md has the proof."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..data.source import Block
from ..distributions.tails import log_f_tail

SINGLE_SHARE, FAR_SHARE, PATH_SHARE = 0.5, 0.2, 0.3
FAR_CUTS = np.array([1.0, 2.0, 4.0])  # times the square of the cut-off for the robust distance
_CLEAN_ODDS = 0.1  # the chance of being a clean row, at most, for the last member that is named
_FEW_VALUES = 20


@dataclass(frozen=True)
class Coarseness:
    """The least variance that a response of few values may be credited with.

    Half of such rows can fit exactly by chance. A floor only raises p-values, so levels hold.
    """

    heaped: float  # from one value that many rows have, such as zero
    rounded: float  # from that, or the steps between values; it does not apply to single rows

    @classmethod
    def of(cls, sample: Block) -> "Coarseness":
        values, counts = np.unique(sample.y, return_counts=True)
        weight = float(sample.w.mean()) if sample.w.size else 1.0
        gaps = np.abs(sample.y - values[counts.argmax()])
        is_heaped = 3 * counts.max() >= len(sample) and min(counts.max(), (gaps > 0).sum()) >= 3
        heaped = float(np.median(gaps[gaps > 0])) ** 2 / 4 if is_heaped else 0.0
        step = float(np.diff(values).min()) if 1 < len(values) <= _FEW_VALUES else 0.0
        return cls(weight * heaped, weight * max(heaped, step**2 / 12))


def log_mean_shift_p(
    removed: np.ndarray, rss: np.ndarray, lost: np.ndarray, df: np.ndarray
) -> np.ndarray:
    """The F test of deletions that take ``lost`` degrees, and leave ``df`` and ``rss``."""
    valid = (lost > 0) & (df > 0)
    with np.errstate(over="ignore"):
        ratio = np.clip(removed / rss, 0.0, 1e300)
    return np.where(valid, log_f_tail(ratio, np.maximum(lost, 1), np.maximum(df, 1)), 0.0)


def log_path_penalty(n: int, sizes: np.ndarray) -> np.ndarray:
    """For sets chosen with y: all C(n, k) count, and size k gets 1/(k(k − 1)) of their share."""
    subsets = -np.log(n + 1.0) - special.betaln(sizes + 1.0, n - sizes + 1.0)
    return subsets + np.log(sizes * (sizes - 1.0) / PATH_SHARE)


def log_single_penalty(n: int) -> float:
    return math.log(n / SINGLE_SHARE)


def log_far_penalty() -> float:
    return math.log(len(FAR_CUTS) / FAR_SHARE)


def thinned(count: int) -> np.ndarray:
    """The numbers from 1 to ``count``: all the small ones, and then in steps of half a percent."""
    if count <= 2000:
        return np.arange(1, count + 1)
    steps = np.geomspace(1000, count, int(200 * math.log(count / 1000)))
    return np.unique(np.r_[1:1000, steps[:-1].astype(int), count])


def least_t_to_name(n: int, size: int, df: int) -> float:
    """No member of a set of this size is named with a smaller |t|."""
    return float(-special.stdtrit(df, min(0.5, _CLEAN_ODDS * size / n) / 2))


def members_to_name(t: np.ndarray, n: int, df: int) -> np.ndarray:
    """Which members of a failed set stand off the fit without it.

    One bad row makes any set fail. So members are named, worst first, for as long as they come
    ten times as densely as clean rows would: the support line of Soloff, Xiang and Fithian (2024).
    """
    ordered = np.sort(np.abs(t))[::-1]
    counts = thinned(len(t))
    expected = 2 * n * special.stdtr(df, -ordered[counts - 1])
    surplus = _CLEAN_ODDS * counts - expected
    if not len(t) or surplus.max() <= 0:
        return np.zeros(len(t), bool)
    best = int(surplus.argmax())
    nearby = np.arange(counts[max(best - 1, 0)], counts[min(best + 1, len(counts) - 1)] + 1)
    surplus = _CLEAN_ODDS * nearby - 2 * n * special.stdtr(df, -ordered[nearby - 1])
    return np.abs(t) >= ordered[nearby[surplus.argmax()] - 1]
