"""Proposes sets of outliers where levels are too many for dummies. Each test is a real refit.

The path comes from trimmed slopes, median polish of the effects, and two refits.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..deletion.prediction import Prediction, predict_at
from ..deletion.single.passes import among_used, gather, with_weights
from ..design.grouping import sort_by_code
from ..design.source import NO_WEIGHTS, Block
from ..errors import InputError
from ..executor import Executor
from ..kernels.levels import subtract_medians
from ..measures.screen import screen_many
from ..model.effects import Numbering
from ..model.model import Model
from ..model.remote_effects import KeyedSums
from .distances import Scatter, panel_sample, robust_scatter
from .mean_shift import ForwardPath, Proposal, Round, log_far_penalty
from .trimming import TrimmedFit

MOST_HELD = 100_000  # rows that are fetched from a cluster's workers
_SWEEPS = 3  # of median polish; the refits mend what is left
_PARTS = 16  # of a factor's levels, for the threads
_FIRST_CUT, _HELD_CUT = 3.0, 2.5  # robust standard deviations, to be set aside and to be fetched
_CLEAN_IN_TAIL = 1000  # about so many clean rows are on the path, at any n
_TITLE = "Seeking outliers"


class _FarOff(NamedTuple):
    rows: np.ndarray
    codes: np.ndarray
    sizes: np.ndarray
    counts: KeyedSums  # of all rows in use, by level

    def furthest(self) -> "_FarOff":
        at = np.sort(np.argsort(-self.sizes, kind="stable")[:MOST_HELD])
        return _FarOff(self.rows[at], self.codes[:, at], self.sizes[at], self.counts)

    def merge(self, other: "_FarOff") -> "_FarOff":
        rows, codes, sizes = map(np.hstack, zip(self[:3], other[:3], strict=True))
        return _FarOff(rows, codes, sizes, self.counts.merge(other.counts)).furthest()


def _beyond(
    errors_in: Callable[[Block], tuple[np.ndarray, ...]], least: float, block: Block
) -> _FarOff:
    rows, codes, errors, w = errors_in(block)
    sizes = np.abs(errors) * np.sqrt(w)
    counts = KeyedSums.of(codes.ravel(), np.ones((codes.size, 1)))
    far = sizes > least
    return _FarOff(rows[far], codes[:, far], sizes[far], counts).furthest()


def _errors_in(
    numbering: Numbering, fit: Prediction, block: Block, w: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Of the rows in use: their positions, levels, unweighted errors and weights."""
    w = w if w.size else np.ones(len(block))
    used, codes = np.flatnonzero(w), numbering.codes(block)
    return used + block.start, codes[:, used], fit.errors(block, NO_WEIGHTS)[0][used], w[used]


def _all_errors(model: Model, fit: Prediction, run: Executor) -> list[np.ndarray]:
    task = with_weights(model, _errors_in, Numbering.of(model.source), fit)
    return gather(model.source, task, run, _TITLE)


def _usual_size(errors: np.ndarray) -> float:
    """A robust standard deviation. The row at the median of a level tells nothing of it."""
    sizes = np.abs(errors[errors != 0])
    return 1.4826 * float(np.median(sizes)) if len(sizes) else 1.0


def _polish(errors: np.ndarray, codes: np.ndarray, run: Executor) -> None:
    """Take the median of each level off the errors, for one factor after another."""
    levels = list(run.map(lambda line: sort_by_code(line, np.arange(len(line))), codes))
    for rows, starts in levels * (_SWEEPS if len(codes) > 1 else 1):
        parts = np.array_split(np.arange(len(starts) - 1), min(_PARTS, len(starts) - 1))
        subtract = partial(subtract_medians, errors, rows)
        list(run.map(subtract, (starts[part[0] : part[-1] + 2] for part in parts)))


def _worst(
    sizes: np.ndarray, least: float, codes: np.ndarray, counts: np.ndarray, most: int
) -> np.ndarray:
    """The indices of the sizes over ``least``, but of no more than half of any level."""
    at = np.flatnonzero(sizes > least)
    at = at[np.argsort(-sizes[at], kind="stable")]
    for line in codes:
        order = np.argsort(line[at], kind="stable")
        levels = line[at][order]
        places = np.arange(len(at)) - np.searchsorted(levels, levels)
        at = at[np.sort(order[places < counts[levels] // 2])]
    return np.sort(at[:most])


def _sizes(model: Model, refit: Model, rows: np.ndarray, run: Executor) -> np.ndarray:
    """The |t| of some rows against a refit, times its sigma; zero where it cannot check them."""
    return np.nan_to_num(np.abs(predict_at(model, refit, rows, run).residual))


def _inside(refit: Model, run: Executor) -> np.ndarray:
    """About |e|/√(1 − h) of the rows in use, with h from the largest factor alone."""
    _, codes, errors, w = _all_errors(refit, Prediction.of(refit, refit), run)
    units = codes[np.argmax(list(refit.absorbed.values()))]
    gaps = 1 - w / np.bincount(units, w)[units]
    return np.abs(errors) * np.sqrt(w / gaps.clip(1e-6))


def _polished_path(
    model: Model, sample: Block, scatter: Scatter, least_variance: float, most: int, run: Executor
) -> ForwardPath:
    """At most ``most`` rows, worst first. It holds a few numbers for every local row."""
    slopes = Prediction.of(model, model)
    if len(sample) >= 2 * len(slopes.shift):
        slopes = TrimmedFit(model, sample, scatter.holds(sample), run).reweighted(least_variance)
    if is_sifted := model.source.remote and model.n > MOST_HELD:
        # Medians would need every row here. The effects stay means, and the refits mend that.
        usual = _usual_size(slopes.errors(sample, sample.w)[0])
        errors_in = with_weights(model, _errors_in, Numbering.of(model.source), slopes)
        task = partial(_beyond, errors_in, _HELD_CUT * usual)
        rows, codes, sizes, tally = model.source.reduce(task, _FarOff.merge, run, _TITLE)
        counts = np.bincount(tally.keys, tally.sums[:, 0]).astype(np.int64)
    else:
        rows, codes, errors, w = _all_errors(model, slopes, run)
        counts = np.bincount(codes.ravel())
        _polish(errors, codes, run)
        usual = _usual_size(sizes := np.abs(errors) * np.sqrt(w))
    at = _worst(sizes, _FIRST_CUT * usual, codes, counts, most)

    refit = model.without(rows[at], run) if len(at) else model
    if is_sifted:
        sizes = _sizes(model, refit, rows, run)
    else:
        sizes[np.delete(np.arange(len(rows)), at)] = _inside(refit, run)
        sizes[at] = _sizes(model, refit, rows[at], run)
    edge = -special.ndtri(min(0.01, _CLEAN_IN_TAIL / model.n) / 2)
    least = edge * max(refit.sigma, math.sqrt(least_variance))
    rows = rows[_worst(sizes, least, codes, counts, most)]

    refit = model.without(rows, run) if len(rows) else model
    order = np.argsort(-(sizes := _sizes(model, refit, rows, run)), kind="stable")
    return ForwardPath(rows[order], sizes[order] ** 2, refit.solution.root_rss**2)


def _far_in(scatter: Scatter, block: Block, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in use beyond the first cut, and their squared distances."""
    squares = scatter.squared_distances(block)
    at = among_used(squares > scatter.cuts[0], w)
    return block.start + at, squares[at]


def _test(tests: Round, rows: np.ndarray, log_penalty: float, run: Executor) -> Proposal:
    model, refit = tests.model, tests.model.without(rows, run)
    gains = _sizes(model, refit, rows, run) ** 2
    return tests.test_set(
        Prediction.of(model, refit), len(rows), log_penalty, lambda _: (rows, gains)
    )


def propose_by_refits(run: Executor, tests: Round, most: int) -> Iterator[Proposal]:
    """Test the worst row, the sets far out in X, and the worst rows of the path."""
    model, by = tests.model, "studentized_external"
    worst = screen_many(model, [by], 1, [by, "deleted_sigma"], "standard", 0.05, run)[by]
    for row, sigma in zip(worst["row"], worst["deleted_sigma"], strict=True):
        left = max(sigma**2 * (model.df_resid - 1), model.solution.root_noise**2)
        yield tests.test_row(row, left)

    sample, raw = panel_sample(model, run)
    scatter = robust_scatter(model, sample, run, raw)
    far, squares = gather(model.source, with_weights(model, _far_in, scatter), run, "Screening")
    cuts = scatter.cuts[1:]  # clean data always pass the first, and each set costs a refit
    for cut in cuts:
        if 1 < len(rows := far[squares > cut]) <= most:
            with suppress(InputError):  # there is no fit without them
                yield _test(tests, rows, log_far_penalty(len(cuts)), run)

    path = _polished_path(model, sample, scatter, tests.least_variance, most, run)
    for rows, penalty in tests.sets_along(path, most, tests_shift=False):
        yield _test(tests, rows, penalty, run)
