"""A path for a fit with very many levels: trimmed slopes, median effects, and two real refits."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..deletion.prediction import Subfit, standardized
from ..design.grouping import sort_by_code
from ..design.source import NO_WEIGHTS, Block, Source
from ..executor import Executor
from ..kernels.levels import subtract_medians
from ..model.effects import Numbering
from ..model.model import Model
from ..model.reduction import upper_factor
from ..model.remote_effects import Tally
from .distances import Scatter
from .paths import Path
from .trimming import TrimmedFit

MOST_HELD = 100_000
# Gives the positions, levels, unweighted errors and weights of a block's rows in use.
_Errors = Callable[[Block], tuple[np.ndarray, ...]]
_SWEEPS, _PARTS = 3, 16
_FIRST_CUT, _HELD_CUT = 3.0, 2.5  # robust standard deviations
_CLEAN_IN_TAIL = 1000  # about so many clean rows are on the path, at any n


class _FarOff(NamedTuple):
    rows: np.ndarray
    codes: np.ndarray
    sizes: np.ndarray
    counts: Tally  # of all rows in use, by level

    def furthest(self) -> "_FarOff":
        at = np.sort(np.argsort(-self.sizes, kind="stable")[:MOST_HELD])
        return _FarOff(self.rows[at], self.codes[:, at], self.sizes[at], self.counts)

    def merge(self, other: "_FarOff") -> "_FarOff":
        rows, codes, sizes = map(np.hstack, zip(self[:3], other[:3], strict=True))
        return _FarOff(rows, codes, sizes, self.counts.merge(other.counts)).furthest()


def _beyond(errors_in: _Errors, least: float, block: Block) -> _FarOff:
    rows, codes, errors, w = errors_in(block)
    sizes, counts = np.abs(errors) * np.sqrt(w), Tally.of(codes.ravel(), np.ones((codes.size, 1)))
    far = sizes > least
    return _FarOff(rows[far], codes[:, far], sizes[far], counts).furthest()


def far_off(
    source: Source, errors_in: _Errors, least: float, run: Executor
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Rows with a weighted error over ``least``, their levels and errors; each level's count."""
    task = partial(_beyond, errors_in, least)
    rows, codes, sizes, counts = source.reduce(task, _FarOff.merge, run, "Seeking outliers")
    return rows, codes, sizes, np.bincount(counts.keys, counts.sums[:, 0]).astype(np.int64)


def _trimmed_slopes(
    model: Model, sample: Block, scatter: Scatter, least_variance: float, run: Executor
) -> Subfit:
    z = model.solution.columns(sample)
    if len(z) < 2 * z.shape[1]:
        return Subfit.of_model(model)
    near = scatter.squared_distances(sample) <= scatter.cutoff**2
    good = z[TrimmedFit(model, z, near, run).fitting(least_variance)]
    return Subfit.of(model, upper_factor(good), len(good))


def _errors_in(model: Model, fit: Subfit, block: Block) -> tuple[np.ndarray, ...]:
    """Of the rows in use: their positions, levels, unweighted errors and weights."""
    w = model.selection.apply(block, inspect=True)[0]
    w = w if w.size else np.ones(len(block))
    used, codes = np.flatnonzero(w), Numbering.of(model.source).codes(block)
    return used + block.start, codes[:, used], fit.errors(block, NO_WEIGHTS)[0][used], w[used]


def _all_errors(model: Model, fit: Subfit, run: Executor) -> list[np.ndarray]:
    parts = model.source.map(partial(_errors_in, model, fit), run, "Seeking outliers")
    return [np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)]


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


def polished_path(
    model: Model, sample: Block, scatter: Scatter, least_variance: float, most: int, run: Executor
) -> Path:
    """At most ``most`` rows, worst first. It holds a few numbers for every local row."""
    slopes = _trimmed_slopes(model, sample, scatter, least_variance, run)
    if is_sifted := model.source.remote and model.n > MOST_HELD:
        # Medians would need every row here. The effects stay means, and the refits mend that.
        usual = _usual_size(slopes.errors(sample, sample.w)[0])
        errors_in = partial(_errors_in, model, slopes)
        rows, codes, sizes, counts = far_off(model.source, errors_in, _HELD_CUT * usual, run)
    else:
        rows, codes, errors, w = _all_errors(model, slopes, run)
        counts = np.bincount(codes.ravel())
        _polish(errors, codes, run)
        usual = _usual_size(sizes := np.abs(errors) * np.sqrt(w))
    at = _worst(sizes, _FIRST_CUT * usual, codes, counts, most)

    edge = -special.ndtri(min(0.01, _CLEAN_IN_TAIL / model.n) / 2)
    for last in (False, True):
        refit = model.without(rows[at], run) if len(at) else model
        outside = standardized(model, refit, rows[at], run)
        outside = np.nan_to_num(np.abs(outside))
        if last:
            break
        if is_sifted:
            sizes = np.nan_to_num(np.abs(standardized(model, refit, rows, run)))
        else:
            sizes[np.delete(np.arange(len(rows)), at)] = _inside(refit, run)
        sizes[at] = outside
        least = edge * max(refit.sigma, math.sqrt(least_variance))
        at = _worst(sizes, least, codes, counts, most)
    order = np.argsort(-outside, kind="stable")
    return Path(rows[at][order], outside[order] ** 2, refit.solution.root_rss**2)


def _inside(refit: Model, run: Executor) -> np.ndarray:
    """About |e|/√(1 − h) of the rows in use, with h from the largest factor alone."""
    _, codes, errors, w = _all_errors(refit, Subfit.of_model(refit), run)
    units = codes[np.argmax(list(refit.absorbed.values()))]
    gaps = 1 - w / np.bincount(units, w)[units]
    return np.abs(errors) * np.sqrt(w / gaps.clip(1e-6))
