"""Deletes a large set by taking its share off the cross products, first within units, then in S.

A *cell* is the part of the set that lies in one unit. With s its sum of w·v, for any columns v
that are centred in the units, the cross products lose Σw·vv′ + Σss′/(the weight that stays).
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from ...data.grouping import sort_by_code
from ...kernels.sets import downdate_links, sum_cells
from ..links import Links
from .held import HeldRows
from .losses import Losses

_MOST_LEVELS = 3000  # that a set may touch; beyond them a refit is cheaper
_ZERO_PIVOT, _DOUBTFUL = 1e-10, 1e-6  # as shares of what was there before


class _Cells(NamedTuple):
    rows: np.ndarray  # as they are held, sorted by unit
    starts: np.ndarray
    units: np.ndarray
    w: np.ndarray
    u: np.ndarray
    sums: np.ndarray  # of √w·u
    totals: np.ndarray  # the weight of each cell's unit
    staying: np.ndarray  # and what is left of it: infinite if no row is

    @classmethod
    def of(cls, held: HeldRows, index: np.ndarray) -> "_Cells":
        census, units = held.effects.census, held.units(index)
        order, starts = sort_by_code(units, np.arange(len(index)))
        index, units = index[order], units[order[starts[:-1]]]
        u, w = held.u.take(index, axis=0), held.w.take(index)
        sums, gone = np.zeros((len(units), u.shape[1])), np.zeros(len(units))
        sum_cells(u, w, starts, sums, gone)
        totals = census.weights[units]
        staying = np.where(np.diff(starts) == census.counts[units], np.inf, totals - gone)
        return cls(index, starts, units, w, u, sums, totals, staying)


class _Linked(NamedTuple):
    """What the other factors add to a deletion."""

    loss: np.ndarray  # B′(S less the set's share)⁺B, with B its cross products of d and u
    lost: int
    log_det: float
    moves: np.ndarray  # of each level's effect, for each column of u
    shares: Any  # of the cells' units
    others: np.ndarray


class Downdater:
    """Deletes one large set after another. Threads may share it."""

    def __init__(self, held: HeldRows, limit: float, out: Losses) -> None:
        self._held, self._limit, self._out = held, limit, out
        self._whole: tuple[np.ndarray, float] | None = None
        self._lock = threading.Lock()

    def _cross_products(self, links: Links, levels: np.ndarray) -> tuple[np.ndarray, float]:
        """S among some levels once the rest are absorbed too, and its log determinant."""
        from scipy.linalg import lapack

        if not len(levels):
            return np.empty((0, 0)), 0.0
        factor = np.linalg.cholesky(links.inverse_among(levels))
        log_det = -2 * float(np.log(factor.diagonal()).sum())
        return np.ascontiguousarray(lapack.dpotri(factor, lower=True)[0].T), log_det

    def _touched(self, links: Links, shares: Any) -> tuple[np.ndarray, np.ndarray, float] | None:
        """The levels whose part of S changes, and a copy of its upper triangle."""
        levels = links.kept[np.bincount(shares.indices, minlength=shares.shape[1])[links.kept] > 0]
        if len(levels) > _MOST_LEVELS:
            return None
        if 2 * len(levels) <= links.rank or links.rank > _MOST_LEVELS:
            return levels, *self._cross_products(links, levels)
        with self._lock:
            self._whole = self._whole or self._cross_products(links, links.kept)
        return links.kept, self._whole[0].copy(), self._whole[1]

    def _through_links(self, links: Links, cells: _Cells) -> _Linked | None:
        from scipy.linalg import lapack, solve_triangular

        held, width = self._held, cells.u.shape[1]
        shares = links.shares[cells.units - held.effects.numbering.starts[held.effects.main]]
        if (touched := self._touched(links, shares)) is None:
            return None
        (levels, s, log_det), others = touched, held.others(cells.rows)
        moves, places = np.zeros((shares.shape[1], width)), np.full(shares.shape[1], -1)
        if not len(levels):
            return _Linked(np.zeros((width, width)), 0, 0.0, moves, shares, others)
        places[levels] = np.arange(len(levels))
        scale, b = s.diagonal() ** -0.5, np.zeros((len(levels), width))
        downdate_links(
            cells.u, cells.w, places.take(others), cells.starts, cells.sums, cells.totals,
            cells.staying, shares.indptr.astype(np.int64), places[shares.indices], shares.data,
            s, b,
        )  # fmt: skip
        s *= scale
        s *= scale[:, None]
        factor, order, rank, _ = lapack.dpstrf(s.T, _ZERO_PIVOT, lower=True, overwrite_a=True)
        pivots = factor.diagonal()[:rank] ** 2
        rank = int(np.count_nonzero(pivots > _ZERO_PIVOT))  # LAPACK accepts any first pivot
        if (pivots[:rank] < _DOUBTFUL).any() or (rank < len(levels) and not held.even):
            return None
        order, factor, half = order[:rank] - 1, factor[:rank, :rank], b[:0]
        if rank:
            scale, how = scale[order, None], {"lower": True, "check_finite": False}
            half = solve_triangular(factor, b[order] * scale, **how)
            moves[levels[order]] = solve_triangular(factor, half, trans="T", **how) * scale
            log_det = float(np.log(pivots[:rank] / scale[:, 0] ** 2).sum()) - log_det
        return _Linked(half.T @ half, len(levels) - rank, log_det, moves, shares, others)

    def delete(self, index: np.ndarray, at: int) -> bool:
        """Fill one entry, and say whether it can be trusted.

        If not, its ``log_det`` is that of the effects alone, or NaN.
        """
        out, links, cells = self._out, self._held.effects.links, _Cells.of(self._held, index)
        shares = cells.staying / cells.totals
        if shares.min() < _DOUBTFUL:
            return False
        beyond = cells.sums.T @ (cells.sums / cells.staying[:, None])
        lost, log_det, linked = int(np.isinf(shares).sum()), float(np.log(shares).sum()), None
        if links:
            if (linked := self._through_links(links, cells)) is None:
                return False
            beyond += linked.loss
            lost, log_det = lost + linked.lost, log_det + linked.log_det
        loss, out.log_det[at] = cells.u.T @ cells.u + beyond, log_det

        values, vectors = np.linalg.eigh(loss[:-1, :-1])
        gap = 1 - values.max(initial=0.0)
        if gap < self._limit:
            return False
        move = vectors @ (loss[-1, :-1] @ vectors / (1 - values))
        removed = loss[-1, -1] + loss[-1, :-1] @ move
        if gap * (1 - removed) < self._limit:
            return False
        out.put_moves(self._held.model, at, move)
        out.lost[at], out.removed[at], out.left[at] = lost, removed, 1 - removed
        if not lost:
            out.kept[at] = beyond[-1, -1] + loss[-1, :-1] @ move
            out.full[at] = out.kept[at] + np.square(_shifts(cells, linked, move)).sum()
            out.log_det[at] += np.log1p(-values).sum()
        return True


def _shifts(cells: _Cells, linked: _Linked | None, move: np.ndarray) -> np.ndarray:
    """How the weighted fitted values of the deleted rows move."""
    mix, sizes, root = np.r_[move, 1.0], np.diff(cells.starts), np.sqrt(cells.w)
    shifts = cells.u[:, :-1] @ move
    if linked:
        moves = linked.moves @ mix
        shifts += root * (moves[linked.others].sum(axis=0) - (linked.shares @ moves).repeat(sizes))
    pulls = np.add.reduceat(root * (shifts + cells.u[:, -1]), cells.starts[:-1])
    return shifts + root * (pulls / cells.staying).repeat(sizes)
