"""Absorbed effects of rows that stay in other processes, from their totals by level and by cell.

The dummies of all rows in a cell are the same, so to the effects a cell is one row of their weight.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..design.source import Block, Source
from ..executor import Executor
from ..kernels.levels import add_level_sums, in_registers
from .effects import LevelCounts, Numbering
from .fixed_effects import FixedEffects
from .level_graph import LevelGraph
from .selection import Selection

_LEVEL = np.dtype(">u4")


class KeyedSums(NamedTuple):
    """For each of some ascending keys, a line of sums and a line of maxima."""

    keys: np.ndarray
    sums: np.ndarray
    maxima: np.ndarray

    @classmethod
    def of(
        cls, keys: np.ndarray, values: np.ndarray, peaks: np.ndarray | None = None
    ) -> "KeyedSums":
        """Sum the lines of ``values`` that share a key, and take the largest of their ``peaks``."""
        peaks = np.empty((len(keys), 0)) if peaks is None else peaks
        if not len(keys):
            return cls(keys, values, peaks)
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        firsts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        sums = np.add.reduceat(values.take(order, axis=0), firsts)
        return cls(keys[firsts], sums, np.maximum.reduceat(peaks.take(order, axis=0), firsts))

    def merge(self, other: "KeyedSums") -> "KeyedSums":
        return KeyedSums.of(*map(np.concatenate, zip(self, other, strict=True)))


def cell_keys(numbering: Numbering, codes: np.ndarray) -> np.ndarray:
    """A key for each column of ``codes``: an integer, or bytes where that could overflow."""
    sizes = np.diff(numbering.starts).tolist()
    if math.prod(sizes) < 2**63:
        # A missing level gives the key of some other cell, but such a row is not in use.
        own = tuple(codes - numbering.starts[:-1, None])
        return np.asarray(np.ravel_multi_index(own, np.maximum(sizes, 1), mode="clip"))
    return np.ascontiguousarray(codes.T, _LEVEL).view(f"S{len(sizes) * _LEVEL.itemsize}")[:, 0]


def cell_codes(numbering: Numbering, keys: np.ndarray) -> np.ndarray:
    """The inverse of `cell_keys`."""
    sizes = np.maximum(np.diff(numbering.starts), 1)
    if keys.dtype.kind == "i":
        return np.array(np.unravel_index(keys, sizes)) + numbering.starts[:-1, None]
    return np.ascontiguousarray(keys.view(_LEVEL).reshape(-1, len(sizes)).T, np.int64)


@dataclass(frozen=True)
class CellCensus(LevelCounts):
    """Its ``codes`` and ``w`` are those of the cells in use, and not of rows."""

    keys: np.ndarray
    alone: np.ndarray  # whether the cell has one row
    extreme_weights: tuple[float, float]  # of the rows

    def link(self, factors: Sequence[int], run: Executor | None = None) -> LevelGraph | None:
        cells_by_level = np.bincount(self.codes.ravel(), minlength=len(self.counts))
        return LevelCounts.link(replace(self, counts=cells_by_level), factors, run)

    def weight_range(self) -> tuple[float, float]:
        return self.extreme_weights


class CellEffects(FixedEffects):
    """A row has the share of its cell's leverage that it has of its weight."""

    census: CellCensus

    def leverage(self, block: Block) -> np.ndarray:
        if not self.links:
            return super().leverage(block)
        census, keys = self.census, cell_keys(self.numbering, self.numbering.codes(block))
        cell = np.minimum(np.searchsorted(census.keys, keys), len(census.keys) - 1)
        whole = np.where(census.keys[cell] == keys, self._all_leverages()[cell], 0.0)
        share = (block.w if block.w.size else 1.0) / census.w[cell]
        with np.errstate(invalid="ignore"):  # in rows that are not in use
            part = np.minimum(whole * share, np.nextafter(1.0, 0.0))
        return np.where(census.alone[cell], whole, part)

    @property
    def pinned(self) -> int:
        if not self.links:
            return super().pinned
        return int(np.count_nonzero(self.census.alone & (self._all_leverages() == 1)))

    def __getstate__(self) -> dict[str, Any]:
        """With the leverages, or each worker would invert S for itself."""
        return vars(self) | {"_leverages": self._all_leverages() if self.links else None}


class _PartialTotals(NamedTuple):
    """The totals of some rows in use."""

    # Sums of the columns, the weight and the count; maxima of the clusters and of their negatives.
    levels: KeyedSums
    cells: KeyedSums  # the weight and the count; empty with one factor
    squares: np.ndarray
    extremes: np.ndarray  # minus the least weight, and the largest

    def merge(self, other: "_PartialTotals") -> "_PartialTotals":
        levels, cells = self.levels.merge(other.levels), self.cells.merge(other.cells)
        extremes = np.maximum(self.extremes, other.extremes)
        return _PartialTotals(levels, cells, self.squares + other.squares, extremes)


def _block_totals(
    selection: Selection, numbering: Numbering, ways: list[str], centre: np.ndarray, block: Block
) -> _PartialTotals:
    w, codes, m = selection.apply(block, inspect=True)[0], numbering.codes(block), len(centre)
    used = w > 0 if w.size else slice(None)
    levels, places = np.unique(codes, return_inverse=True)
    places = places.reshape(codes.shape)

    # The padding depends on the processor, so it is put on and taken off here.
    centre = in_registers(np.r_[centre, -1.0], spare=1)  # 0 − (−1) sums the weights themselves
    sums, squares = np.zeros((len(levels), len(centre))), np.zeros(len(centre))
    add_level_sums(block.x, block.y, w, centre, places, sums, squares)
    maxima = np.full((2 * len(ways), len(levels)), -np.inf)
    clusters = [sign * block.further[way][used] for way in ways for sign in (1.0, -1.0)]
    for line, values in zip(maxima, clusters, strict=True):
        np.maximum.at(line, places[:, used].ravel(), np.tile(values, len(codes)))
    met = sums[:, -1] > 0
    by_level = KeyedSums(levels[met], sums[met][:, [*range(m + 1), -1]], maxima.T[met])

    used = used if len(codes) > 1 else slice(0)
    w = (w if w.size else np.ones(len(block)))[used]
    by_cell = KeyedSums.of(
        cell_keys(numbering, codes[:, used]), np.column_stack([w, np.ones(len(w))])
    )
    extremes = np.array([-w.min(initial=np.inf), w.max(initial=0.0)])
    return _PartialTotals(by_level, by_cell, squares[:m], extremes)


def total_remotely(
    source: Source, selection: Selection, centre: np.ndarray, run: Executor
) -> tuple[CellCensus, np.ndarray, np.ndarray]:
    """The census; and of x and y less their centre, the padded sums by level and the squares."""
    numbering, m = Numbering.of(source), len(centre)
    task = partial(_block_totals, selection, numbering, source.ways, centre)
    levels, cells, squares, ends = source.reduce(task, _PartialTotals.merge, run, "Absorbing")
    sums = np.zeros((numbering.starts[-1], m + 2))
    sums[levels.keys] = levels.sums
    factor = np.searchsorted(numbering.starts, levels.keys, side="right") - 1
    straddles = levels.maxima[:, ::2] != -levels.maxima[:, 1::2]
    nested = {
        way: (np.bincount(factor[line], minlength=len(numbering.roles)) == 0).tolist()
        for way, line in zip(source.ways, straddles.T, strict=True)
    }
    census = CellCensus(
        numbering, sums[:, m].copy(), sums[:, -1].astype(np.int64), nested,
        cell_codes(numbering, cells.keys), cells.sums[:, 0].copy(), cells.keys,
        cells.sums[:, 1] == 1, (-ends[0], ends[1]),
    )  # fmt: skip
    return census, in_registers(sums[:, :m]), squares
