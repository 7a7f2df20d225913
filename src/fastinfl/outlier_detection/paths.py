"""Orders the rows from worst to best, so that each number of outliers has one set to test."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..deletion.prediction import Subfit
from ..model.model import Model
from . import levels
from .passes import Rows, off_the_fit
from .trimming import TrimmedFit, factor

_BEYOND_DOUBT = -30.0  # a log p-value that no share of alpha could lift over the level
_CLEAN_IN_TAIL = 20_000  # about so many clean rows are held, at any n


class Path(NamedTuple):
    """Rows, worst first; about what each adds to the RSS; and about the RSS without them all."""

    rows: np.ndarray
    gains: np.ndarray
    rest: float


PathFinder = Callable[[np.ndarray], Path]  # given the rows that are gone already


def exact_path(trimmed: TrimmedFit, positions: np.ndarray) -> PathFinder:
    """For a sample that holds every row: the fit is updated as each row comes back."""

    def find(gone: np.ndarray) -> Path:
        rows, gains, rest = trimmed.path(np.isin(positions, gone))
        return Path(positions[rows], gains, rest)

    return find


def streamed_path(rows: Rows, fitting: np.ndarray, least_variance: float) -> PathFinder:
    """For many rows, given the z of a sample's good ones. One more row hardly moves such a fit."""
    rough = Subfit.of(rows.model, factor(fitting, rows.run), len(fitting))

    def gain_at(fit: Subfit, t: float) -> float:
        return t * t * max(fit.rss / max(fit.df, 1), least_variance)

    fit = rows.fit_without(partial(off_the_fit, rough, gain_at(rough, 3.5)))
    edge = -special.ndtri(min(0.01, _CLEAN_IN_TAIL / rows.n) / 2)
    tail, gains, rest = rows.gains(fit, None, gain_at(fit, edge))
    order = np.argsort(-gains, kind="stable")
    tail, gains = tail[order], gains[order]

    def find(gone: np.ndarray) -> Path:
        left = ~np.isin(tail, gone)
        return Path(tail[left], gains[left], rest)

    return find


def promising_sizes(
    path: Path, model: Model, most: int, least_variance: float, tests_shift: bool = True
) -> set[int]:
    """The size with the least p-value; in doubt, also where a cluster starts to come back.

    Where no size shows promise, a cluster can fail only by a test of one shift that it shares.
    """
    count, noise = min(len(path.rows), most), model.solution.root_noise
    if count < 2:
        return set()
    sizes = np.arange(2, count + 1)
    df, removed = model.df_resid - sizes, np.cumsum(path.gains)[1:count]
    left = path.rest + np.r_[np.cumsum(path.gains[::-1])[::-1], 0.0][2 : count + 1]
    left = np.maximum(left, np.maximum(df * least_variance, noise**2) + 1e-300)

    def log_bonferroni(at: np.ndarray) -> np.ndarray:
        log_p = levels.log_mean_shift_p(removed[at], left[at], sizes[at], df[at])
        return log_p + levels.log_subsets(model.n, sizes[at])

    best, log_p = levels.least(log_bonferroni, len(sizes))
    steepest = int((path.gains[1:count] * df / left).argmax())
    is_in_doubt = log_p > _BEYOND_DOUBT and (tests_shift or log_p < 0)
    wanted = [best] * (log_p < 0) + [steepest] * (steepest > 0 and is_in_doubt)
    return set(sizes[wanted].tolist())
