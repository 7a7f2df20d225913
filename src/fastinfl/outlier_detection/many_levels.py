"""The tests for a fit with too many levels for dummies. Each rests on a real refit."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ..deletion.prediction import standardized
from ..design.source import Block
from ..errors import InputError
from ..executor import Executor
from ..measures.screen import screen_many
from ..model.model import Model
from ..model.selection import united
from . import levels
from .distances import Scatter, panel_sample, robust_scatter
from .paths import promising_sizes
from .polish import polished_path
from .trimming import draw_sample

_ROUNDS = 6
_NO_ROWS = np.empty(0, np.int64)


class _Tested(NamedTuple):
    log_p: float  # adjusted
    named: np.ndarray
    doubted: np.ndarray  # with the named


def _log_p(model: Model, left: float, df: int, least_variance: float) -> float:
    """The F test of a deletion that leaves this RSS and these degrees."""
    if not 0 < df < model.df_resid:
        return 0.0
    removed = model.solution.root_rss**2 - left
    left = max(left, df * least_variance, model.solution.root_noise**2, 1e-300)
    sums = np.array([[removed], [left], [model.df_resid - df], [df]])
    return float(levels.log_mean_shift_p(*sums)[0])


def _single(model: Model, least_variance: float, run: Executor) -> Iterator[_Tested]:
    by, df = "studentized_external", model.df_resid - 1
    worst = screen_many(model, [by], 1, [by, "deleted_sigma"], "standard", 0.05, run)[by]
    for sigma in worst["deleted_sigma"]:
        log_p = _log_p(model, sigma**2 * df, df, least_variance)
        yield _Tested(log_p + levels.log_single_penalty(model.n), worst["row"], worst["row"])


def _set(
    model: Model, rows: np.ndarray, log_penalty: float, least_variance: float, run: Executor
) -> _Tested:
    refit, n = model.without(rows, run), model.n
    df = refit.df_resid
    log_p = _log_p(model, refit.solution.root_rss**2, df, least_variance)
    sigma = max(refit.sigma, math.sqrt(least_variance), model.solution.root_noise / n, 1e-150)
    errors = standardized(model, refit, rows, run)
    t = np.nan_to_num(np.abs(errors)) / sigma
    named, doubted = (
        levels.members_to_name(t, n, df, chance) for chance in (levels.NAMED, levels.DOUBTED)
    )
    return _Tested(
        log_p + log_penalty, rows[levels.above_last_gap(t, named)], rows[named | doubted]
    )


def _far_in(model: Model, scatter: Scatter, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The rows in use beyond the first cut, and their squared distances."""
    w = model.selection.apply(block, inspect=True)[0]
    with np.errstate(invalid="ignore"):
        squares = scatter.squared_distances(block)
    at = np.flatnonzero((squares > scatter.cuts[0]) & (w > 0 if w.size else True))
    return block.start + at, squares[at]


def _sets(model: Model, least_variance: float, most: int, run: Executor) -> Iterator[_Tested]:
    """Sets that are far in X, whose choice costs little as it ignores y; then those of a path."""
    sample, raw = panel_sample(model, run)
    scatter = robust_scatter(model, sample, run, raw)
    parts = model.source.map(partial(_far_in, model, scatter), run, "Screening")
    far, squares = map(np.concatenate, zip(*parts, strict=True))
    cuts = scatter.cuts[1:]  # clean data always pass the first, and each set costs a refit
    for cut in cuts:
        if 1 < len(rows := far[squares > cut]) <= most:
            with suppress(InputError):  # there is no fit without them
                yield _set(model, rows, levels.log_far_penalty(len(cuts)), least_variance, run)

    path = polished_path(model, sample, scatter, least_variance, most, run)
    for size in sorted(promising_sizes(path, model, most, least_variance, tests_shift=False)):
        penalty = float(levels.log_path_penalty(model.n, np.array(size)))
        yield _set(model, np.sort(path.rows[:size]), penalty, least_variance, run)


def search_many_levels(
    model: Model, alpha: float, doubt: float, run: Executor
) -> tuple[float, np.ndarray, np.ndarray]:
    """The first round's p-value, the outliers, and the suspects, which fail at level ``doubt``."""
    coarseness = levels.Coarseness.of(model.spec.source.take(draw_sample(model, 2000, run)[0], run))
    p_values, shown, gone, suspects, rest = [], _NO_ROWS, _NO_ROWS, _NO_ROWS, model
    for _ in range(_ROUNDS):
        if not rest.sigma or (most := model.df_resid // 2 - len(gone)) < 1:
            break
        tested = [
            *_single(rest, coarseness.heaped, run),
            *_sets(rest, coarseness.rounded, most, run),
        ]
        p_values.append(math.exp(min([0.0, *(one.log_p for one in tested)])))
        failed = [one for one in tested if one.log_p < math.log(doubt) and len(one.named)]
        if not failed:
            break
        best = min(failed, key=lambda one: one.log_p)
        proved = best.log_p < math.log(alpha) and len(shown) == len(gone)
        gone = united(gone, best.named)
        suspects = united(suspects, best.doubted if proved else best.named)
        shown, rest = gone if proved else shown, model.without(gone, run)
    return p_values[0] if p_values else 1.0, shown, suspects
