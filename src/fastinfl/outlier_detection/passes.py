"""Proposes sets of outliers in a fit without effects. A pass over the rows factors each fit."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from ..deletion.prediction import Prediction
from ..deletion.single.passes import gather, with_weights
from ..design.source import Block
from ..executor import Executor
from ..model.model import Model
from ..model.reduction import factor_of, with_rows
from ..model.solution import NO_GAP
from .distances import Scatter
from .mean_shift import ForwardPath, Proposal, Round, log_far_penalty, log_nested_p
from .trimming import TrimmedFit

_Chooser = Callable[[Block, np.ndarray], np.ndarray]  # from a block and its weights to a mask
_TITLE = "Seeking outliers"
_CLEAN_IN_TAIL = 20_000  # about so many clean rows are held, at any n
# Errors with light tails also fall into two halves, but not so many standard deviations apart.
_CLUSTER_SHIFT = 5.0


def _listed(rows: np.ndarray, block: Block, w: np.ndarray) -> np.ndarray:
    """Choose the rows at ascending positions."""
    mask = np.zeros(len(block), bool)
    mask[rows[block.within(rows)] - block.start] = True
    return mask


def _beyond(scatter: Scatter, squared_cut: float, block: Block, w: np.ndarray) -> np.ndarray:
    """Choose the rows that are far out in X."""
    return scatter.squared_distances(block) > squared_cut


def _off_the_fit(fit: Prediction, least_gain: float, block: Block, w: np.ndarray) -> np.ndarray:
    """Choose the rows that would add much to a fit's RSS."""
    return fit.gains(block, w) > least_gain


class _Triangle(NamedTuple):
    """R of some rows, and their number."""

    r: np.ndarray
    n: int

    @classmethod
    def of(cls, shift: np.ndarray, mask: np.ndarray, block: Block, w: np.ndarray) -> "_Triangle":
        used = mask & (w > 0) if w.size else mask
        count = int(np.count_nonzero(used))
        if 4 * count < len(used):
            rows = np.flatnonzero(used)
            block, w = block.pick(rows), w[rows] if w.size else w
        else:
            w = w * used if w.size else used.astype(float)
        return cls(factor_of(block, w, shift)[0], count)

    def merge(self, other: "_Triangle") -> "_Triangle":
        return _Triangle(with_rows(self.r, other.r), self.n + other.n) if other.n else self


def _merged(a: list[_Triangle], b: list[_Triangle]) -> list[_Triangle]:
    return list(map(_Triangle.merge, a, b))


def _split(shift: np.ndarray, choose: _Chooser, block: Block, w: np.ndarray) -> list[_Triangle]:
    """The rows outside a set, and those in it."""
    chosen = choose(block, w)
    return [_Triangle.of(shift, mask, block, w) for mask in (~chosen, chosen)]


class _Overview(NamedTuple):
    """The row whose deletion removes most RSS, and the rows in shells of robust distance."""

    worst: tuple[float, int, float]  # what it removes, minus its position, and its 1 − h
    shells: list[_Triangle]

    @classmethod
    def of(cls, fit: Prediction, scatter: Scatter, block: Block, w: np.ndarray) -> "_Overview":
        errors, leverages = fit.errors(block, w)
        gaps = np.subtract(1.0, leverages, out=leverages)
        gaps[gaps < NO_GAP] = np.inf
        removed = np.divide(errors * errors, gaps, out=errors)
        worst = int(removed.argmax())
        squares = scatter.squared_distances(block)
        far = squares > scatter.cuts[0]
        shells, rows = [_Triangle.of(fit.shift, ~far, block, w)], np.flatnonzero(far)
        few, own = block.pick(rows), w[rows] if w.size else w
        shell = np.searchsorted(scatter.cuts, squares[rows])
        shells += [
            _Triangle.of(fit.shift, shell == k + 1, few, own) for k in range(len(scatter.cuts))
        ]
        return cls((float(removed[worst]), -block.start - worst, float(gaps[worst])), shells)

    def merge(self, other: "_Overview") -> "_Overview":
        return _Overview(max(self.worst, other.worst), _merged(self.shells, other.shells))


def _gains_in(
    fit: Prediction, choose: _Chooser | None, least: float, block: Block, w: np.ndarray
) -> tuple[np.ndarray, ...]:
    rows = block.positions()
    if choose:
        at = np.flatnonzero(choose(block, w))
        block, w, rows = block.pick(at), w[at] if w.size else w, rows[at]
    gains = fit.gains(block, w)
    large = gains > least
    return rows[large], gains[large], gains.sum(where=~large, keepdims=True)


class FactorSearch:
    """Tests the worst row, the sets far out in X, and the worst rows of a trimmed fit.

    If the ``sample`` holds all rows, at ``positions``, the fit is updated as each comes back.
    Otherwise the rows are so many that one hardly moves it.
    """

    def __init__(
        self,
        model: Model,
        positions: np.ndarray | None,
        sample: Block,
        scatter: Scatter,
        least_variance: float,
        run: Executor,
    ) -> None:
        self._positions, self._scatter, self._run = positions, scatter, run
        self._trimmed = TrimmedFit(model, sample, scatter.holds(sample), run)
        if positions is None:
            least = max(least_variance, model.solution.root_noise**2 / model.n)
            self._streamed = self._streamed_path(model, least)

    def _split(self, model: Model, choose: _Chooser) -> list[_Triangle]:
        task = with_weights(model, _split, model.solution.shift, choose)
        return model.source.reduce(task, _merged, self._run, _TITLE)

    def _gains(
        self, model: Model, fit: Prediction, choose: _Chooser | None, least: float
    ) -> list[np.ndarray]:
        """The chosen rows that add over ``least`` to a fit's RSS, their gains, and the rest's."""
        task = with_weights(model, _gains_in, fit, choose, least)
        return gather(model.source, task, self._run, _TITLE)

    def _streamed_path(self, model: Model, least_variance: float) -> ForwardPath:
        def gain_at(fit: Prediction, t: float) -> float:
            return t * t * max(fit.rss / max(fit.df, 1), least_variance)

        rough = self._trimmed.reweighted(least_variance)
        outside, _ = self._split(model, partial(_off_the_fit, rough, gain_at(rough, 3.5)))
        fit = Prediction.of_factor(model, *outside)
        edge = -special.ndtri(min(0.01, _CLEAN_IN_TAIL / model.n) / 2)
        tail, gains, rest = self._gains(model, fit, None, gain_at(fit, edge))
        order = np.argsort(-gains, kind="stable")
        return ForwardPath(tail[order], gains[order], float(rest.sum()))

    def _path(self, gone: np.ndarray) -> ForwardPath:
        if self._positions is None:
            rows, gains, rest = self._streamed
            left = ~np.isin(rows, gone)
            return ForwardPath(rows[left], gains[left], rest)
        rows, gains, rest = self._trimmed.path(np.isin(self._positions, gone))
        return ForwardPath(self._positions[rows], gains, rest)

    def _test(
        self,
        tests: Round,
        choose: _Chooser,
        outside: _Triangle,
        inside: _Triangle,
        log_penalty: float,
    ) -> Proposal:
        """Test for a shift of each row, and for one shift of all, which a cluster fails sooner."""
        model = tests.model
        without = Prediction.of_factor(model, *outside)
        # Less its first row, which is their mean, a factor is that of centred rows.
        shifted = Prediction.of_factor(model, with_rows(outside.r, inside.r[1:]), model.n - 1)
        shift = inside.r[0] @ shifted.maps[-1] / math.sqrt(max(inside.n, 1))
        each = tests.test_set(
            without, inside.n, log_penalty, partial(self._gains, model, without, choose)
        )
        log_p = log_nested_p(tests.whole, shifted, tests.least_variance) + log_penalty
        is_small = abs(shift) < _CLUSTER_SHIFT * math.sqrt(shifted.rss / max(shifted.df, 1))
        if is_small or without.df < 1 or not log_p < each.log_p:
            return each
        if not log_nested_p(shifted, without, 0.0) > math.log(0.01):
            return each._replace(log_p=log_p)
        # They stand or fall together, and the test has allowed for the error that they share.
        known = replace(shifted, maps=shifted.maps[model.rank :])
        members = partial(
            tests.members, known, inside.n, partial(self._gains, model, known, choose)
        )
        return each._replace(log_p=log_p, members=members)

    def __call__(self, tests: Round, most: int) -> Iterator[Proposal]:
        """The path only chooses sizes. Each test rests on a real refit."""
        model, rss, scatter = tests.model, tests.whole.rss, self._scatter
        task = with_weights(model, _Overview.of, tests.whole, scatter)
        (removed, row, gap), shells = model.source.reduce(task, _Overview.merge, self._run, _TITLE)
        # No less is left than rounding leaves.
        yield tests.test_row(-row, max(rss - removed, rss * 1e-14 / min(gap, 1.0)))
        for k, cut in enumerate(scatter.cuts, 1):
            near, far = reduce(_Triangle.merge, shells[:k]), reduce(_Triangle.merge, shells[k:])
            if shells[k].n and far.n <= most:
                penalty = log_far_penalty(len(scatter.cuts))
                yield self._test(tests, partial(_beyond, scatter, cut), near, far, penalty)
        for rows, penalty in tests.sets_along(self._path(tests.gone), most, tests_shift=True):
            outside, inside = self._split(model, choose := partial(_listed, rows))
            yield self._test(tests, choose, outside, inside, penalty)
