"""Deletes sets of rows from a fit with absorbed effects.

A *cell* is the part of the set that lies in one unit. With s its sum of w·v, for any columns v
that are centred in the units, the cross products lose Σw·vv′ + Σss′/(the weight that stays).
"""

import threading
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..design.grouping import sort_by_code
from ..design.source import Block
from ..executor import Executor
from ..kernels.sets import WAITING, add_squares, downdate_links, sum_cells
from ..model.absorbing import Absorbed, absorb_without
from ..model.effects import Numbering
from ..model.fixed_effects import FixedEffects, fixed
from ..model.level_graph import LevelGraph
from ..model.model import Model
from ..model.selection import Selection, Status
from ..model.solution import NO_GAP, Solution
from .deletions import Deletions, Sets
from .single.measuring import fragile_limit

_EVEN_WEIGHTS = 1e6  # the largest ratio of weights at which a lost effect is plain to see
_NO_PULL = 1e-7  # of its eigenvector on the named coefficients
MOST_LEVELS = 3000  # that a set may touch; beyond them a refit is cheaper
_ZERO_PIVOT, _DOUBTFUL = 1e-10, 1e-6  # as shares of what was there before
SMALL_SUBSET, SMALL_GROUP = 2000, 200  # rows, up to which the canonical leverages are found
_CELLS = 2**18  # of the blocks of H that are solved together
_GATHERED = 2**25  # numbers, for the large sets that wait to be solved
_ALWAYS_SMALL, _NEVER_SMALL = 40, 600  # rows; between them it depends on the size of S


def _read(
    to_u: np.ndarray, numbering: Numbering, selection: Selection, inspect: bool, block: Block
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    w = selection.apply(block, inspect)[0]
    with np.errstate(invalid="ignore"):  # in rows that are not in use
        u = block.x @ to_u[1:-1] + to_u[0]
        u[:, -1] += block.y * to_u[-1, -1]
        if block.w.size:
            u *= np.sqrt(w)[:, None]
    return u, numbering.codes(block), w if w.size else np.ones(len(block))


@dataclass(frozen=True)
class HeldRows:
    """Rows as u = [q̃, e], with e scaled so that its squares sum to 1 over the whole fit."""

    model: Model
    effects: FixedEffects
    u: np.ndarray
    codes: np.ndarray  # a line for each factor
    w: np.ndarray  # zero for rows that are not in use
    positions: np.ndarray | None  # None if it holds every row
    even: bool  # whether the weights are too alike to pass for a lost effect

    @classmethod
    def of(cls, model: Model, run: Executor, positions: np.ndarray | None = None) -> "HeldRows":
        """Read all rows, or those in use at ascending positions."""
        effects, solution = fixed(model.effects), model.solution
        to_error = np.r_[-solution.slopes[:-1], 1.0] / (solution.root_rss or np.inf)
        read = partial(_read, np.vstack([solution.whiten[1:], to_error]).T, effects.numbering)
        parts: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]
        if positions is None:
            work = partial(read, model.selection, Status.MISSING in model.unused)
            n, parts = model.n_rows, model.source.map(work, run, "Reading rows")
        else:
            block = model.source.take(positions, run)
            n, parts = len(block), [read(Selection(False), False, block)]
        u, w, end = np.empty((n, solution.rank)), np.empty(n), 0
        codes = np.empty((len(effects.numbering.roles), n), np.int64)
        for part in parts:
            span = slice(end, end := end + len(part[0]))
            u[span], codes[:, span], w[span] = part
        lightest, heaviest = effects.census.weight_range()
        even = heaviest < _EVEN_WEIGHTS * lightest
        return cls(model, effects, u, codes, w, positions, bool(even))

    def index(self, rows: np.ndarray) -> np.ndarray:
        """Where the rows at these positions are held."""
        return rows if self.positions is None else np.searchsorted(self.positions, rows)

    def units(self, at: np.ndarray) -> np.ndarray:
        """The level of the largest factor, in the common numbering."""
        return self.codes[self.effects.main].take(at)

    def others(self, at: np.ndarray) -> np.ndarray:
        """A line of levels for each other factor."""
        return np.delete(self.codes.take(at, axis=1), self.effects.main, axis=0)


def hats_of(held: HeldRows, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each set's block of H⁰, and how many units it empties."""
    effects, units = held.effects, held.units(index)
    same = units[:, :, None] == units[:, None, :]
    hats, together = same / effects.census.weights[units][:, None, :], same.sum(axis=2)
    if effects.links:
        own = units - effects.numbering.starts[effects.main]
        effects.links.add_hats(own, held.others(index.ravel()), hats)
    root = np.sqrt(held.w[index])
    hats *= root[:, :, None] * root[:, None, :]
    return hats, np.rint(((together == effects.census.counts[units]) / together).sum(axis=1))


def delete_small(
    held: HeldRows, index: np.ndarray, limit: float, out: Deletions, at: np.ndarray
) -> np.ndarray:
    """Delete each row of ``index``, and fill the entries ``at``. Return which can be trusted."""
    u = held.u.take(index, axis=0)
    q, e = u[:, :, :-1], u[:, :, -1:]
    hats, emptied = hats_of(held, index)
    values, vectors = np.linalg.eigh(hats + q @ q.transpose(0, 2, 1))
    rotated = (vectors.transpose(0, 2, 1) @ u)[:, ::-1]
    values, q, e = np.clip(values[:, ::-1], 0.0, 1.0), rotated[:, :, :-1], rotated[:, :, -1]

    # An eigenvalue of 1 is a direction that the other rows cannot estimate. It has no residual.
    null = (1 - values < NO_GAP) & (np.einsum("ijk,ijk->ij", q, q) < _NO_PULL**2)
    gaps = np.where(null, 1.0, np.maximum(1 - values, NO_GAP))
    press = np.where(null, 0.0, e / gaps)
    removed, lost = (press * e).sum(axis=1), null.sum(axis=1)
    out.put_moves(held.model, at, np.einsum("ij,ijk->ik", press, q))
    out.put_spectrum(at, np.where(null, 1.0, values), values / gaps)
    out.lost[at], out.removed[at], out.left[at] = lost, removed, 1 - removed
    out.full[at] = (values * press * press).sum(axis=1)
    out.kept[at] = (values * press * e).sum(axis=1)
    out.log_det[at] = np.log(gaps).sum(axis=1)

    explained = lost >= emptied if held.effects.links and held.even else lost == emptied
    return explained & (gaps.min(axis=1) * (1 - removed) >= limit)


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


def _log_det(solution: Solution) -> float:
    """Of the cross products of the named columns."""
    return -2 * float(np.log(solution.whiten[:, solution.basis].diagonal()[1:]).sum())


def _put_back(rest: Absorbed, block: Block, unit: float, out: Deletions, at: int) -> None:
    """Fill in what follows from H/(I − H), the hat matrix of the rows in the fit without them."""
    solution = rest.design.solution
    z = solution.columns(block)
    values, vectors = np.linalg.eigh(rest.effects.hat(block))
    root = np.hstack([z @ solution.whiten[1:].T, vectors * np.sqrt(np.maximum(values, 0.0))])
    order = np.argsort(-np.abs(root).max(axis=1))  # so that a wild row does not blur the others
    vectors, roots, _ = np.linalg.svd(root[order], full_matrices=False)
    odds, squares = roots**2, (solution.residuals(z)[order] / unit @ vectors) ** 2
    leverages = odds / (1 + odds)
    out.put_spectrum(at, leverages, odds)
    out.removed[at], out.full[at] = squares @ (1 / (1 + odds)), squares @ leverages
    out.kept[at], out.log_det[at] = squares @ (leverages / (1 + odds)), -np.log1p(odds).sum()


def delete_by_refit(
    held: HeldRows, rows: np.ndarray, small: bool, out: Deletions, at: int, run: Executor
) -> None:
    """Fill the entry of the set at these ascending positions."""
    model, unit = held.model, held.model.solution.root_rss or np.inf
    if len(rows) == model.n:
        out.codes[at], out.change[at] = Status.SINGULAR, np.nan
        return
    rest = absorb_without(model, rows, run)
    solution = rest.design.solution
    out.put_slopes(model, at, solution)
    out.lost[at] = held.effects.rank - rest.effects.rank
    if solution.rank < model.solution.rank:
        out.codes[at] = Status.SINGULAR
        return
    out.left[at] = (solution.root_rss / unit) ** 2
    out.removed[at] = max(0.0, 1 - out.left[at])
    if out.lost[at]:
        return
    block = rest.source.take(rows, run)
    if small:
        _put_back(rest, block, unit, out, at)
        return
    e, press = held.u[held.index(rows), -1], solution.residuals(solution.columns(block)) / unit
    out.kept[at] = max(0.0, out.removed[at] - e @ e)
    out.full[at] = out.kept[at] + np.square(press - e).sum()
    out.log_det[at] += _log_det(solution) - _log_det(model.solution)


def delete_sets(held: HeldRows, sets: Sets, small: int, run: Executor) -> Deletions:
    """Delete each of some sets of rows in use.

    Sets of up to ``small`` rows are sure to get canonical leverages.
    """
    model, links, (rows, starts), sizes = held.model, held.effects.links, sets, sets.sizes
    index, limit = held.index(rows), fragile_limit(model)
    is_small = sizes <= max(small, _ALWAYS_SMALL, min(links.rank if links else 0, _NEVER_SMALL))
    width = min(int(sizes[is_small].max(initial=1)), model.rank)
    out, sound = Deletions.unknown(model, sizes, width), np.empty(len(sizes), bool)
    downdater, large = Downdater(held, limit, out), np.flatnonzero(~is_small)

    def some_small(alike: np.ndarray, part: slice) -> None:
        at = alike[part]
        members = index[starts[at, None] + np.arange(sizes[at[0]])]
        sound[at] = delete_small(held, members, limit, out, at)

    for size in np.unique(sizes[is_small]).tolist():
        alike, step = np.flatnonzero(sizes == size), _CELLS // (size * (size + held.u.shape[1]))
        run.each_slice(partial(some_small, alike), len(alike), max(1, step))
    longest = sizes.max(initial=1)
    room = min(links.rank if links else 0, MOST_LEVELS) ** 2 + longest * 4 * held.u.shape[1]
    step = max(1, _GATHERED // int(room))
    for batch in (large[i : i + step].tolist() for i in range(0, len(large), step)):
        gathered = run.spread(downdater.gather, [index[starts[i] : starts[i + 1]] for i in batch])
        for at, parts in zip(batch, gathered, strict=True):
            sound[at] = parts is not None and downdater.finish(*parts, at)
    for at in np.flatnonzero(~sound).tolist():
        own = np.sort(rows[starts[at] : starts[at + 1]])
        delete_by_refit(held, own, is_small[at], out, at, run)
    return out.mark_undefined(model)
