"""The tests of sets of rows, and how they share one level. docs/outliers.md has the proof."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..design.source import Block
from ..distributions.tails import log_f_tail

SINGLE_SHARE, FAR_SHARE, PATH_SHARE = 0.5, 0.2, 0.3
# The chance of being a clean row, at most, for the last member that is named, and that is doubted.
NAMED, DOUBTED = 0.1, 0.5
_TESTS_OF_A_SET = 2  # for a shift of each row, and for one shift that all share
_PLAINLY_OFF = 6.0  # a |t| that no clean row reaches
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


def log_subsets(n: int, sizes: np.ndarray) -> np.ndarray:
    """log C(n, k)."""
    return -np.log(n + 1.0) - special.betaln(sizes + 1.0, n - sizes + 1.0)


def log_path_penalty(n: int, sizes: np.ndarray) -> np.ndarray:
    """For sets chosen with y: all C(n, k) count, and size k gets 1/(k(k − 1)) of their share."""
    return log_subsets(n, sizes) + np.log(_TESTS_OF_A_SET * sizes * (sizes - 1.0) / PATH_SHARE)


def log_single_penalty(n: int) -> float:
    return math.log(n / SINGLE_SHARE)


def log_far_penalty(cuts: int) -> float:
    return math.log(_TESTS_OF_A_SET * cuts / FAR_SHARE)


def least(function: Callable[[np.ndarray], np.ndarray], count: int) -> tuple[int, float]:
    """Where in ``range(count)`` a function is least, and its value. It is costly, and smooth."""
    at = np.arange(count)
    if count > 2000:  # look in steps of half a percent first
        steps = np.geomspace(1000, count - 1, int(200 * math.log(count / 1000))).astype(int)
        at = np.r_[:1000, steps[:-1], count - 1]
        best = int(function(at).argmin())
        at = np.arange(at[max(best - 1, 0)], at[min(best + 1, len(at) - 1)] + 1)
    values = function(at)
    return int(at[values.argmin()]), float(values.min())


def least_t_to_name(n: int, size: int, df: int) -> float:
    """No member of a set of this size is doubted with a smaller |t|."""
    return float(-special.stdtrit(df, min(0.5, DOUBTED * size / n) / 2))


def members_to_name(t: np.ndarray, n: int, df: int, chance: float) -> np.ndarray:
    """Which members of a failed set, given by their |t|, stand off the fit without it.

    One bad row makes any set fail. So members are named, worst first, for as long as clean rows
    would make up less than ``chance`` of them. This is the support line of Soloff, Xiang and
    Fithian (2024).
    """
    ordered = np.sort(t)[::-1]

    def shortfall(at: np.ndarray) -> np.ndarray:
        return 2 * n * special.stdtr(df, -ordered[at]) - chance * (at + 1)

    last, value = least(shortfall, len(t)) if len(t) else (0, 0.0)
    return t >= ordered[last] if value < 0 else np.zeros(len(t), bool)


def above_last_gap(t: np.ndarray, named: np.ndarray) -> np.ndarray:
    """Leave members with under half the |t| of all the worse ones to a test of their own.

    The worse ones would carry them through the test of the set, even if they were clean.
    """
    ordered = np.sort(t[named])
    above = ordered[1:][(ordered[1:] > 2 * ordered[:-1]) & (ordered[:-1] < _PLAINLY_OFF)]
    return t >= above[0] if len(above) else named
