"""Deletes a large set by taking its share off the cross products, first within units, then in S.

A *cell* is the part of the set that lies in one unit. With s its sum of w·v, for any columns v
that are centred in the units, the cross products lose Σw·vv′ + Σss′/(the weight that stays).
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from ...design.grouping import sort_by_code
from ...kernels.sets import WAITING, add_squares, downdate_links, sum_cells
from ...model.level_graph import LevelGraph
from ..deletions import Deletions
from .held import HeldRows

MOST_LEVELS = 3000  # that a set may touch; beyond them a refit is cheaper
_ZERO_PIVOT, _DOUBTFUL = 1e-10, 1e-6  # as shares of what was there before


def _squares(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Not by BLAS, whose threads would contend with those that gather."""
    upper = np.zeros((rows.shape[1], rows.shape[1]))
    add_squares(rows, weights, upper)
    return upper + np.triu(upper, 1).T


class _Cells(NamedTuple):
    rows: np.ndarray  # as they are held, sorted by unit
    starts: np.ndarray
    units: np.ndarray
    w: np.ndarray
    u: np.ndarray
    sums: np.ndarray  # of √w·u
    totals: np.ndarray  # the weight of each cell's unit
    staying: np.ndarray  # and what is left of it: infinite if no row is
    own: np.ndarray  # Σuu′
    beyond: np.ndarray  # Σss′/staying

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
        own, beyond = _squares(u, np.ones(len(u))), _squares(sums, 1 / staying)
        return cls(index, starts, units, w, u, sums, totals, staying, own, beyond)


class _Downdated(NamedTuple):
    """S without a set, among the levels that it touches."""

    levels: np.ndarray
    s: np.ndarray  # the upper triangle
    b: np.ndarray  # what the cross products of d and u lose
    diagonal: np.ndarray  # of S before
    log_det: float  # of S before
    shares: Any  # of the cells' units
    others: np.ndarray


class _Solved(NamedTuple):
    """What the other factors add to a deletion."""

    loss: np.ndarray  # B′S⁺B
    lost: int
    log_det: float
    moves: np.ndarray  # S⁺B, with a row for each level


def _among(links: LevelGraph, levels: np.ndarray) -> tuple[np.ndarray, float]:
    """S among some levels once the rest are absorbed too, and its log determinant."""
    from scipy.linalg import cholesky, lapack

    if not len(levels):
        return np.empty((0, 0)), 0.0
    factor = cholesky(links.inverse_among(levels), lower=True, check_finite=False)
    log_det = -2 * float(np.log(factor.diagonal()).sum())
    return np.ascontiguousarray(lapack.dpotri(factor, lower=True)[0].T), log_det


def _factor(s: np.ndarray, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower Cholesky factor of as many levels as are independent, and which those are."""
    from scipy.linalg import lapack

    if (s.diagonal() > _DOUBTFUL * diagonal).all():
        factor, failed = lapack.dpotrf(s.T, lower=True, clean=False)
        if not failed and (factor.diagonal() ** 2 > _DOUBTFUL * diagonal).all():
            return factor, np.arange(len(s))
    root = np.sqrt(diagonal)
    s /= root
    s /= root[:, None]
    factor, order, rank, _ = lapack.dpstrf(s.T, _ZERO_PIVOT, lower=True, overwrite_a=True)
    rank = np.count_nonzero(factor.diagonal()[:rank] ** 2 > _ZERO_PIVOT)  # LAPACK takes any first
    order = order[:rank] - 1
    return factor[:rank, :rank] * root[order, None], order


def _solve(down: _Downdated, even: bool) -> _Solved | None:
    """None if it is not plain which effects are lost."""
    from scipy.linalg import cho_solve

    factor, order = _factor(down.s, down.diagonal) if len(down.s) else (down.s, down.levels)
    pivots, lost, b = factor.diagonal() ** 2, len(down.s) - len(order), down.b[order]
    if (pivots < _DOUBTFUL * down.diagonal[order]).any() or (lost and not even):
        return None
    moves = np.zeros((down.shares.shape[1], b.shape[1]))
    solved = cho_solve((factor, True), b, check_finite=False) if len(b) else b
    moves[down.levels[order]] = solved
    log_det = float(np.log(pivots).sum()) - down.log_det
    return _Solved(np.einsum("ij,ik->jk", b, solved), lost, log_det, moves)


def _shifts(cells: _Cells, move: np.ndarray, down: _Downdated | None, moves: Any) -> np.ndarray:
    """How the weighted fitted values of the deleted rows move."""
    sizes, root = np.diff(cells.starts), np.sqrt(cells.w)
    shifts = np.einsum("ij,j->i", cells.u[:, :-1], move)
    if down:
        moves = np.einsum("ij,j->i", moves, np.r_[move, 1.0])
        shifts += root * (moves[down.others].sum(axis=0) - (down.shares @ moves).repeat(sizes))
    pulls = np.add.reduceat(root * (shifts + cells.u[:, -1]), cells.starts[:-1])
    return shifts + root * (pulls / cells.staying).repeat(sizes)


class Downdater:
    """Deletes large sets: `gather` on any thread, then `finish`, where LAPACK has its own."""

    def __init__(self, held: HeldRows, limit: float, out: Deletions) -> None:
        self._held, self._limit, self._out = held, limit, out
        self._whole: tuple[np.ndarray, float] | None = None
        self._lock = threading.Lock()

    def _touched(
        self, links: LevelGraph, shares: Any
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """The levels whose part of S changes, a copy of that part, and its log determinant."""
        levels = links.kept[np.bincount(shares.indices, minlength=shares.shape[1])[links.kept] > 0]
        if len(levels) > MOST_LEVELS:
            return None
        if 2 * len(levels) <= links.rank or links.rank > MOST_LEVELS:
            return levels, *_among(links, levels)
        with self._lock:
            self._whole = self._whole or _among(links, links.kept)
        return links.kept, self._whole[0].copy(), self._whole[1]

    def _downdate(self, links: LevelGraph, cells: _Cells) -> _Downdated | None:
        effects = self._held.effects
        shares = links.shares[cells.units - effects.numbering.starts[effects.main]]
        if (touched := self._touched(links, shares)) is None:
            return None
        (levels, s, log_det), others = touched, self._held.others(cells.rows)
        diagonal, b = s.diagonal().copy(), np.zeros((len(levels), cells.u.shape[1]))
        places = np.full(shares.shape[1], -1)
        places[levels] = np.arange(len(levels))
        if len(levels):
            downdate_links(
                cells.u, cells.w, places.take(others), cells.starts, cells.sums, cells.totals,
                cells.staying, shares.indptr.astype(np.int64), places.take(shares.indices),
                shares.data, s.ravel(), b, np.zeros(WAITING, np.int64),
            )  # fmt: skip
        return _Downdated(levels, s, b, diagonal, log_det, shares, others)

    def gather(self, index: np.ndarray) -> tuple[_Cells, _Downdated | None] | None:
        """Add up what a set holds. None if it needs a refit."""
        links, cells = self._held.effects.links, _Cells.of(self._held, index)
        if (cells.staying < _DOUBTFUL * cells.totals).any():
            return None
        down = self._downdate(links, cells) if links else None
        return None if links and not down else (cells, down)

    def finish(self, cells: _Cells, down: _Downdated | None, at: int) -> bool:
        """Fill one entry, and say whether it can be trusted.

        If not, its ``log_det`` is that of the effects alone, or NaN.
        """
        out, shares, beyond, moves = self._out, cells.staying / cells.totals, cells.beyond, None
        lost, log_det = int(np.isinf(shares).sum()), float(np.log(shares).sum())
        if down:
            if (solved := _solve(down, self._held.even)) is None:
                return False
            beyond, moves = beyond + solved.loss, solved.moves
            lost, log_det = lost + solved.lost, log_det + solved.log_det
        loss, out.log_det[at] = cells.own + beyond, log_det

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
            out.full[at] = out.kept[at] + np.square(_shifts(cells, move, down, moves)).sum()
            out.log_det[at] += np.log1p(-values).sum()
        return True
