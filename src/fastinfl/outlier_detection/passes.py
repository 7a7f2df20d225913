"""The passes of the search over all rows. Each holds a block at a time, and the rows it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..deletion.prediction import Subfit
from ..design.source import Block
from ..executor import Executor
from ..model.model import Model
from ..model.reduction import factor_of, with_rows
from ..model.selection import Selection, Status
from ..model.solution import NO_GAP
from .distances import Scatter

Chooser = Callable[[Block, np.ndarray], np.ndarray]  # from a block and its weights to a mask
_TITLE = "Seeking outliers"


def listed(rows: np.ndarray, block: Block, w: np.ndarray) -> np.ndarray:
    """Choose the rows at ascending positions."""
    mask = np.zeros(len(block), bool)
    mask[rows[block.within(rows)] - block.start] = True
    return mask


def beyond(scatter: Scatter, squared_cut: float, block: Block, w: np.ndarray) -> np.ndarray:
    """Choose the rows that are far out in X."""
    return scatter.squared_distances(block) > squared_cut


def off_the_fit(fit: Subfit, least_gain: float, block: Block, w: np.ndarray) -> np.ndarray:
    """Choose the rows that would add much to a fit's RSS."""
    return fit.gains(block, w) > least_gain


class Factored(NamedTuple):
    """The factor of some rows, and their number."""

    r: np.ndarray
    n: int

    def merge(self, other: "Factored") -> "Factored":
        return Factored(with_rows(self.r, other.r), self.n + other.n) if other.n else self


class Split(NamedTuple):
    """The rows outside a set, and those in it."""

    outside: Factored
    inside: Factored

    def merge(self, other: "Split") -> "Split":
        return Split(self.outside.merge(other.outside), self.inside.merge(other.inside))

    def shift(self, fit: Subfit) -> float:
        """The mean error of the set's rows, which is the first row of their factor."""
        return float(self.inside.r[0] @ fit.maps[-1]) / math.sqrt(max(self.inside.n, 1))

    def with_dummy(self) -> Factored:
        """All rows, with a dummy for the set. Less its first row, a factor is of centred rows."""
        return Factored(
            with_rows(self.outside.r, self.inside.r[1:]), self.outside.n + self.inside.n - 1
        )


class Overview(NamedTuple):
    """The row whose deletion removes most RSS, and the rows in shells of robust distance."""

    worst: tuple[float, int, float]  # what it removes, minus its position, and its 1 − h
    shells: list[Factored]

    def merge(self, other: "Overview") -> "Overview":
        shells = [a.merge(b) for a, b in zip(self.shells, other.shells, strict=True)]
        return Overview(max(self.worst, other.worst), shells)


@dataclass(frozen=True)
class _Reader:
    """What is done to one block. It holds no data, so it can go to a worker."""

    selection: Selection
    inspect: bool
    shift: np.ndarray

    def weights(self, block: Block) -> np.ndarray:
        return self.selection.apply(block, self.inspect)[0]

    def _factored(self, block: Block, w: np.ndarray, mask: np.ndarray) -> Factored:
        used = mask & (w > 0) if w.size else mask
        count = int(np.count_nonzero(used))
        if 4 * count < len(used):
            rows = np.flatnonzero(used)
            block, w = block.pick(rows), w[rows] if w.size else w
        else:
            w = w * used if w.size else used.astype(float)
        return Factored(factor_of(block, w, self.shift)[0], count)

    def without(self, choose: Chooser, block: Block) -> Factored:
        w = self.weights(block)
        return self._factored(block, w, ~choose(block, w))

    def split(self, choose: Chooser, block: Block) -> Split:
        w = self.weights(block)
        chosen = choose(block, w)
        return Split(self._factored(block, w, ~chosen), self._factored(block, w, chosen))

    def overview(self, fit: Subfit, scatter: Scatter, block: Block) -> Overview:
        w = self.weights(block)
        errors, leverages = fit.errors(block, w)
        gaps = np.subtract(1.0, leverages, out=leverages)
        gaps[gaps < NO_GAP] = np.inf
        removed = np.divide(errors * errors, gaps, out=errors)
        worst = int(removed.argmax())
        squares = scatter.squared_distances(block)
        far = squares > scatter.cuts[0]
        shells, rows = [self._factored(block, w, ~far)], np.flatnonzero(far)
        few, own = block.pick(rows), w[rows] if w.size else w
        shell = np.searchsorted(scatter.cuts, squares[rows])
        shells += [self._factored(few, own, shell == k + 1) for k in range(len(scatter.cuts))]
        return Overview((float(removed[worst]), -block.start - worst, float(gaps[worst])), shells)

    def gains(
        self, fit: Subfit, choose: Chooser | None, least: float, block: Block
    ) -> tuple[np.ndarray, np.ndarray, float]:
        w, rows = self.weights(block), block.positions()
        if choose:
            at = np.flatnonzero(choose(block, w))
            block, w, rows = block.pick(at), w[at] if w.size else w, rows[at]
        gains = fit.gains(block, w)
        large = gains > least
        return rows[large], gains[large], float(gains.sum(where=~large))


@dataclass(frozen=True)
class Rows:
    """The rows that a model uses."""

    model: Model
    run: Executor

    @property
    def n(self) -> int:
        return self.model.n

    def _reader(self) -> _Reader:
        model = self.model
        return _Reader(model.selection, Status.MISSING in model.unused, model.solution.shift)

    def fit_without(self, choose: Chooser) -> Subfit:
        task = partial(self._reader().without, choose)
        return Subfit.of(
            self.model, *self.model.source.reduce(task, Factored.merge, self.run, _TITLE)
        )

    def split(self, choose: Chooser) -> Split:
        task = partial(self._reader().split, choose)
        return self.model.source.reduce(task, Split.merge, self.run, _TITLE)

    def overview(self, fit: Subfit, scatter: Scatter) -> Overview:
        task = partial(self._reader().overview, fit, scatter)
        return self.model.source.reduce(task, Overview.merge, self.run, _TITLE)

    def gains(
        self, fit: Subfit, choose: Chooser | None, least: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The chosen rows that add over ``least`` to a fit's RSS, their gains, and the rest's."""
        task = partial(self._reader().gains, fit, choose, least)
        rows, gains, rest = zip(*self.model.source.map(task, self.run, _TITLE), strict=True)
        return np.concatenate(rows), np.concatenate(gains), sum(rest)
