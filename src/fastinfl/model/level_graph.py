"""Several absorbed factors: S, the cross products of the others' dummies within the largest.

The words *unit*, *link* and *place* are those of ``kernels/level_graph.py``.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..executor import Executor, Lock, stop_if_abandoned
from ..kernels import level_graph as kernels
from ..kernels.sets import add_link_hats
from ..lazy import cached_property
from . import tiled

MAX_LINKED = 20_000  # levels in one connected set, whose block of S then takes 3.2 GB
_SMALL_SETS = 64  # levels of small sets that share a block, which saves calls of LAPACK
# As shares of the diagonal: below the first, levels may be collinear; the second is only rounding.
_DOUBTFUL_PIVOT, _ZERO_PIVOT = 1e-7, 1e-10
_EVEN_WEIGHTS = 100  # the largest ratio of weights at which a leverage of 1 is plain to see
_NO_GAP = 1e-7  # a leverage this near 1 is 1, but for the rounding in S⁻¹
_PAIRS = 2**24  # of links in one call of the kernel, which Ctrl-C cannot interrupt
_MOST_COPIED = 2**22  # entries of S: 32 MB for a second thread's copy


class BlockDiagonal:
    """A block-diagonal S over the ``kept`` levels. Its factor, then its inverse, replace it."""

    def __init__(self, sets: np.ndarray, kept: np.ndarray, run: Executor) -> None:
        levels = np.flatnonzero(kept)
        self.levels = levels[np.argsort(sets[levels], kind="stable")]  # at each place
        self.places = np.full(len(sets) + 1, -1)  # of each level; the last entry serves −1
        self.places[self.levels] = np.arange(len(levels))

        firsts = np.flatnonzero(np.diff(sets[self.levels], prepend=-1))
        set_sizes = np.diff(firsts, append=len(levels))
        if set_sizes.max(initial=0) > MAX_LINKED:
            raise InputError(
                f"Besides the largest, or that with random slopes, the factors have "
                f"{set_sizes.max():,} levels in one connected set, and the limit is "
                f"{MAX_LINKED:,}. Merge rare levels, take fewer "
                "factors, or fit parts of the data."
            )
        opens = (np.diff(firsts // _SMALL_SETS, prepend=-1) > 0) | (set_sizes > _SMALL_SETS)
        self._edges = np.r_[firsts[opens], len(levels)]
        sizes = np.diff(self._edges)
        line_sizes = np.repeat(sizes, sizes)
        self.lines = np.cumsum(line_sizes) - line_sizes - np.repeat(self._edges[:-1], sizes)
        self.ends = np.repeat(self._edges[1:], sizes)  # of the block of each place
        self.values = np.zeros(int(line_sizes.sum()))
        self._run, self._lock, self._inverted = run, Lock(), False
        self._last: tuple[int, np.ndarray] | None = None  # the latest step of the inversion

    def _each(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block's places, and a view in which LAPACK finds it as a lower triangle."""
        for first, stop in itertools.pairwise(self._edges.tolist()):
            start, size = self.lines[first] + first, stop - first
            yield slice(first, stop), self.values[start : start + size**2].reshape(size, size).T

    @property
    def diagonal_at(self) -> np.ndarray:
        """Where the diagonal lies in ``values``."""
        return self.lines + np.arange(len(self.lines))

    def clear(self) -> None:
        """Make room for another S of the same shape."""
        self.values.fill(0.0)
        self._inverted, self._last = False, None

    def _steps(
        self, plan: Callable[[np.ndarray], list[tiled.Tile]], title: str, first: int = 0
    ) -> Iterator[tuple[int, np.ndarray, tiled.Tile]]:
        """The numbered steps of all blocks, with a progress bar if they are long."""
        steps = [(block, tile) for _, block in self._each() for tile in plan(block)][first:]
        work = sum(tile.work for _, tile in steps)
        run = self._run if work > tiled.WHOLE**3 else Executor(1, progress=False)
        with run.bar(title, work) as advance:
            for number, (block, tile) in enumerate(steps, first):
                stop_if_abandoned()
                yield number, block, tile
                advance(tile.work)

    def factor(self) -> float:
        """Factor S in place; return the least pivot, as a share of its diagonal entry."""
        at = self.diagonal_at
        diagonal = self.values[at]
        try:
            for _, block, tile in self._steps(tiled.factoring, "Linking levels"):
                block[tile.at] = tile.compute()
        except np.linalg.LinAlgError:
            return 0.0
        return float((self.values[at] ** 2 / diagonal).min(initial=1.0))

    def dependent_levels(self) -> np.ndarray:
        """Levels that the others explain, found by pivoting. It uses S up."""
        from scipy.linalg import lapack

        dependent = [np.empty(0, np.int64)]
        for span, block in self._each():
            scale = block.diagonal() ** -0.5
            block *= scale
            block *= scale[:, None]
            _, pivots, rank, _ = lapack.dpstrf(block, _ZERO_PIVOT, lower=True, overwrite_a=True)
            dependent.append(self.levels[span][pivots[rank:] - 1])
        return np.concatenate(dependent)

    def invert(self) -> None:
        """Put the inverse in the factor's place. A refit never needs it."""
        with self._lock:
            if not self._inverted:
                self._finish_inverting()

    def _finish_inverting(self) -> None:
        """Each tile is noted before it is stored, so that the work can go on after Ctrl-C."""
        first = self._last[0] if self._last else 0
        for number, block, tile in self._steps(tiled.inverting, "Finding leverages", first):
            if not (self._last and self._last[0] == number):
                self._last = number, tile.compute()
            block[tile.at] = self._last[1]
        self._inverted, self._last = True, None

    def solve(self, sums: np.ndarray) -> np.ndarray:
        """S⁺ times a matrix with a row for each level. Levels that are not kept get zeros."""
        solved = np.zeros(sums.shape)
        solved[self.levels] = self.solve_by_place(sums[self.levels])
        return solved

    def solve_by_place(self, sums: np.ndarray) -> np.ndarray:
        """S⁻¹ times a matrix with a row for each place."""
        from scipy.linalg import blas, lapack

        solved = np.zeros(sums.shape)
        with self._lock:
            if self._last:
                self._finish_inverting()
            for span, block in self._each():
                if not (own := sums[span]).any():
                    continue
                if self._inverted:
                    solved[span] = blas.dsymm(1.0, block, own, lower=True)
                else:
                    solved[span] = lapack.dpotrs(block, own, lower=True)[0]
        return solved


class LevelGraph:
    """The other factors, seen from the units.

    ``unit`` is each input row's level of the largest factor, or −1 if the row is not in use.
    ``others`` has a line of levels for each other factor, numbered through them all, and
    ``factors`` tells the factor of each such level. If it is not ``factored``, it can solve
    only after `refactor`.

    Attributes
    ----------
    order : numpy.ndarray
        The positions of the rows in use, sorted by unit.
    units : Units
    link_levels : numpy.ndarray
    rank : int
        Of S.
    """

    def __init__(
        self, unit: np.ndarray, counts: np.ndarray, others: np.ndarray, factors: np.ndarray,
        w: np.ndarray, run: Executor | None = None, factored: bool = True,
    ) -> None:  # fmt: skip
        self._run = run or Executor()
        self._n_rows, self._row_starts = len(unit), np.r_[0, np.cumsum(counts)]
        self.order = np.empty(self._row_starts[-1], np.int64)
        kernels.sort_rows(unit, self._row_starts[:-1].copy(), self.order)
        self._others, self._n_levels = others, len(factors)
        self.units, self.link_levels = self._weigh(w[self.order] if w.size else None)

        within, self._sets = np.arange(len(factors)), np.arange(len(factors))
        self._varying = self.link_levels.copy()
        kernels.connect_levels(self.units.link_starts, self._varying, factors, within, self._sets)
        # The dummies of a factor's connected set add up to some units', so its first level goes.
        self._kept = within != np.arange(len(factors))
        self._blocks = BlockDiagonal(self._sets, self._kept, self._run)
        if factored or len(others) > 1:
            self._blocks = self._factored(several=len(others) > 1)
        self.rank = len(self._blocks.levels)

    def _weigh(self, w: np.ndarray | None) -> tuple[kernels.Units, np.ndarray]:
        """The units under these weights of the sorted rows, and the level of each link."""
        w = np.ones(len(self.order)) if w is None else w
        links, starts = self._others.take(self.order, axis=1), np.zeros_like(self._row_starts)
        levels, weights = np.empty(links.size, np.int64), np.empty(links.size)
        last_links = np.full(self._n_levels, -1)
        kernels.find_links(self._row_starts, links, w, last_links, starts, levels, weights)
        totals, used = np.ones(len(starts) - 1), np.diff(starts) > 0
        totals[used] = np.add.reduceat(w, self._row_starts[:-1][used])
        shares = weights[: starts[-1]]
        shares /= np.repeat(totals, np.diff(starts))
        units = kernels.Units(self._row_starts, starts, links, w, totals, shares)
        return units, levels[: starts[-1]]

    def _cross_products(self, units: kernels.Units) -> BlockDiagonal:
        blocks = BlockDiagonal(self._sets, self._kept, self._run)
        self._fill(blocks, units, blocks.places[self._varying])
        return blocks

    def _fill(self, blocks: BlockDiagonal, units: kernels.Units, places: np.ndarray) -> None:
        """Two threads share many links, if a second S is small. Ctrl-C lands between the parts."""
        count, pairs = len(units.totals), int(np.square(np.diff(units.link_starts)).sum())
        is_shared = blocks.values.size <= min(pairs // 4, _MOST_COPIED) and pairs > _PAIRS // 8
        sums = [blocks.values, np.zeros(blocks.values.size)] if is_shared else [blocks.values]
        cuts = np.linspace(0, count, len(sums) * (pairs // _PAIRS + 1) + 1).astype(int).tolist()

        def add(part: int) -> None:
            span = cuts[part], cuts[part + 1]
            kernels.add_cross_products(units, places, blocks.lines, *span, sums[part % len(sums)])

        for first in range(0, len(cuts) - 1, len(sums)):
            list(self._run.map(add, range(first, first + len(sums))))
        if is_shared:
            blocks.values += sums[1]

    def _factored(self, several: bool) -> BlockDiagonal:
        blocks = self._cross_products(self.units)
        pivot = blocks.factor()
        if several and pivot < _DOUBTFUL_PIVOT:
            # As age, year and cohort do. Which levels depend on others is no matter of weights.
            del blocks
            self._kept[self._cross_products(self._weigh(None)[0]).dependent_levels()] = False
            blocks = self._cross_products(self.units)
            pivot = blocks.factor()
        if pivot < _ZERO_PIVOT:
            raise InputError(
                "The weights vary so widely that the absorbed effects cannot be told apart. "
                "Give the lightest rows a weight of zero, or cap the heaviest."
            )
        return blocks

    def refactor(self) -> bool:
        """Factor S again, after new weights were written to `units`. Return whether that worked."""
        blocks = self._blocks
        blocks.clear()
        self._fill(blocks, self.units, self._varying_places)
        self.__dict__.pop("shares", None)
        return blocks.factor() >= _ZERO_PIVOT

    @cached_property
    def _varying_places(self) -> np.ndarray:
        return self._blocks.places[self._varying]

    @cached_property
    def shares(self) -> Any:
        """A sparse matrix of units by other levels: each level's share of the unit's weight."""
        from scipy import sparse

        parts = self.units.shares, self.link_levels, self.units.link_starts
        return sparse.csr_array(parts, shape=(len(self.units.totals), self._n_levels))

    def solve(self, sums: np.ndarray) -> np.ndarray:
        """S⁺ times a matrix with a row for each of the other levels."""
        return self._blocks.solve(sums)

    def solve_by_place(self, sums: np.ndarray) -> np.ndarray:
        """S⁻¹ times a matrix with a row for each of the `kept` levels."""
        return self._blocks.solve_by_place(sums)

    @property
    def kept(self) -> np.ndarray:
        """The levels that S has, in the order of their places."""
        return self._blocks.levels

    def places_of(self, levels: np.ndarray) -> np.ndarray:
        """Where some levels stand in S, or −1."""
        return np.ascontiguousarray(self._blocks.places[levels])

    def inverse(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """S⁻¹ as the kernels read it: its values, and each place's line and end of block."""
        self._blocks.invert()
        return self._blocks.values, self._blocks.lines, self._blocks.ends

    def inverse_among(self, levels: np.ndarray) -> np.ndarray:
        """The part of S⁻¹ for some of the `kept` levels."""
        blocks, places = self._blocks, self._blocks.places[levels]
        blocks.invert()
        low, high = np.minimum.outer(places, places), np.maximum.outer(places, places)
        entries = blocks.values.take(blocks.lines[low] + high, mode="clip")
        return np.where(high < blocks.ends[low], entries, 0.0)

    @cached_property
    def link_places(self) -> np.ndarray:
        """The place of each link's level, or −1."""
        return self._blocks.places[self.link_levels]

    def add_hats(self, units: np.ndarray, others: np.ndarray, hats: np.ndarray) -> None:
        """Add dᵢ′S⁺dⱼ to a stack of matrices, one for each row of ``units``."""
        room = np.empty(self.rank, np.int64)
        add_link_hats(
            units, self.places_of(others), self.units.link_starts,
            self.link_places, self.units.shares, *self.inverse(), room,
            hats.reshape(units.size, -1),
        )  # fmt: skip

    def _sorted_leverages(
        self, units: kernels.Units, blocks: BlockDiagonal, run: Executor
    ) -> np.ndarray:
        blocks.invert()
        out, places = np.empty(len(self.order)), blocks.places[self._varying]

        def fill(part: slice) -> None:
            span = part.start, min(part.stop, count)
            kernels.link_leverages(units, places, blocks.lines, blocks.values, *span, out)

        count = len(units.totals)
        run.each_slice(fill, count, max(1, count * 2**16 // max(len(out), 1)))
        return out

    def leverages(self, run: Executor) -> np.ndarray:
        """The effects' leverage of each input row: exactly 1 where they fit it, and 0 if unused."""
        found = telling = self._sorted_leverages(self.units, self._blocks, run)
        w = self.units.w
        singletons = np.count_nonzero(np.diff(self._row_starts) == 1)
        is_doubtful = np.count_nonzero(found > 1 - _NO_GAP) > singletons
        if is_doubtful and w.max() > _EVEN_WEIGHTS * w.min():
            # A heavy row comes near 1 too, but only under its weight.
            even = self._weigh(None)[0]
            blocks = self._cross_products(even)
            blocks.factor()
            telling = self._sorted_leverages(even, blocks, run)
        pinned = telling > 1 - _NO_GAP
        np.minimum(found, np.nextafter(1.0, 0.0), out=found)
        found[pinned] = 1.0
        leverages = np.zeros(self._n_rows)
        leverages[self.order] = found
        return leverages
