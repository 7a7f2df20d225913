"""Deletes sets of rows from a fit with absorbed effects.

A *cell* is the part of the set that lies in one unit. With s its sum of w·v, for any columns v
that are centred in the units, the cross products lose Σw·vv′ + Σss′/(the weight that stays).
"""

import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..design.grouping import sort_by_code
from ..design.source import Block
from ..executor import Executor
from ..kernels.sets import WAITING, add_squares, downdate_links, sum_cells
from ..model.absorbing import Absorbed, absorb_without
from ..model.level_graph import LevelGraph
from ..model.selection import Status
from ..model.solution import NO_GAP, Solution
from .budget import CACHED_CELLS
from .deletions import Deletions
from .groups import Groups
from .rows import Rows
from .single.measuring import fragile_limit

_EVEN_WEIGHTS = 1e6  # the largest ratio of weights at which a lost effect is plain to see
_NO_PULL = 1e-7  # of its eigenvector on the named coefficients
MOST_LEVELS = 3000  # that a set may touch; beyond them a refit is cheaper
_ZERO_PIVOT, _DOUBTFUL = 1e-10, 1e-6  # as shares of what was there before
SMALL_SUBSET, SMALL_GROUP = 2000, 200  # rows, up to which the canonical leverages are found
_ALWAYS_SMALL, _NEVER_SMALL = 40, 600  # rows; between them it depends on the size of S


def _has_even_weights(held: Rows) -> bool:
    """Whether the weights are too alike for a heavy row to pass for a lost effect."""
    lightest, heaviest = held.effects.census.weight_range()
    return heaviest < _EVEN_WEIGHTS * lightest


def are_small(held: Rows, sizes: np.ndarray, small: int) -> np.ndarray:
    """Which sets are solved through their own block of H, and not through the levels'."""
    return sizes <= max(small, _ALWAYS_SMALL, min(held.effects.linked, _NEVER_SMALL))


def alike_in_size(
    held: Rows, sets: Groups, chosen: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Stacks of chosen sets that have one size: which they are, and a line of rows for each."""
    for size in np.unique(sets.sizes[chosen]).tolist():
        alike = np.flatnonzero(chosen & (sets.sizes == size))
        step = max(1, CACHED_CELLS // (2 * size * (size + held.q.shape[1] + 1)))
        for at in (alike[i : i + step] for i in range(0, len(alike), step)):
            yield at, sets.rows[sets.starts[at, None] + np.arange(size)]


def hats_of(
    held: Rows, index: np.ndarray, of_emptied: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Each set's block of H⁰, and how many units it empties. Their own share can be left out."""
    effects, units = held.effects, held.units(index)
    same = units[:, :, None] == units[:, None, :]
    together = same.sum(axis=2)
    is_emptied = together == effects.census.counts[units]
    hats = same * ((of_emptied | ~is_emptied) / effects.census.weights[units])[:, None, :]
    if effects.links:
        own = units - effects.numbering.starts[effects.main]
        effects.links.add_hats(own, held.others(index.ravel()), hats)
    if held.block and held.block.w.size:
        root = np.sqrt(held.w[index])
        hats *= root[:, :, None] * root[:, None, :]
    return hats, np.rint((is_emptied / together).sum(axis=1))


def explains_loss(
    held: Rows, lost: np.ndarray, emptied: np.ndarray, pulls: np.ndarray
) -> np.ndarray:
    """Whether absorbed effects are all that each set loses.

    ``pulls`` are the named coordinates of the eigenvectors of H whose eigenvalue is 1.
    """
    may_lose_links = held.effects.links and _has_even_weights(held)
    are_effects = np.einsum("ijk,ijk->i", pulls, pulls) < _NO_PULL**2
    return are_effects & (lost >= emptied if may_lose_links else lost == emptied)


def _delete_small(
    held: Rows, index: np.ndarray, limit: float, out: Deletions, at: np.ndarray
) -> np.ndarray:
    """Delete each row of ``index``, and fill the entries ``at``. Return which can be trusted."""
    u = held.u.take(index, axis=0)
    q, e = u[:, :, :-1], u[:, :, -1:]
    hats, emptied = hats_of(held, index)
    values, vectors = np.linalg.eigh(hats + q @ q.transpose(0, 2, 1))
    rotated = (vectors.transpose(0, 2, 1) @ u)[:, ::-1]
    values, q, e = np.clip(values[:, ::-1], 0.0, 1.0), rotated[:, :, :-1], rotated[:, :, -1]

    # An eigenvalue of 1 is a direction that the other rows cannot estimate. It has no residual.
    null = 1 - values < NO_GAP
    gaps = np.where(null, 1.0, 1 - values)
    press = np.where(null, 0.0, e / gaps)
    removed, lost = (press * e).sum(axis=1), null.sum(axis=1)
    out.put_moves(held.model, at, np.einsum("ij,ijk->ik", press, q))
    out.put_spectrum(at, np.where(null, 1.0, values), values / gaps)
    out.lost[at], out.removed[at], out.left[at] = lost, removed, 1 - removed
    out.full[at] = (values * press * press).sum(axis=1)
    out.kept[at] = (values * press * e).sum(axis=1)
    out.log_det[at] = np.log(gaps).sum(axis=1)

    explained = explains_loss(held, lost, emptied, q * null[:, :, None])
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
    def of(cls, held: Rows, index: np.ndarray) -> "_Cells":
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


class _RemainingLinks(NamedTuple):
    """S without a set, among the levels that it touches."""

    levels: np.ndarray
    s: np.ndarray  # the upper triangle
    b: np.ndarray  # what the cross products of d and u lose
    diagonal: np.ndarray  # of S before
    log_det: float  # of S before
    shares: Any  # of the cells' units
    others: np.ndarray


class _LinkSolution(NamedTuple):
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


def _solve(down: _RemainingLinks, even: bool) -> _LinkSolution | None:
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
    return _LinkSolution(np.einsum("ij,ik->jk", b, solved), lost, log_det, moves)


class _LargeDeletion:
    """The cross products of [q, e] that go with one large set, once the effects are refitted."""

    def __init__(
        self, cells: _Cells, down: _RemainingLinks | None, solved: _LinkSolution | None
    ) -> None:
        self.cells, self._down, self._solved = cells, down, solved
        shares, self.beyond = cells.staying / cells.totals, cells.beyond
        self.lost, self.log_det = int(np.isinf(shares).sum()), float(np.log(shares).sum())
        if solved:
            self.beyond = self.beyond + solved.loss
            self.lost, self.log_det = self.lost + solved.lost, self.log_det + solved.log_det
        self.loss = cells.own + self.beyond
        self.leverages, self._axes = np.linalg.eigh(self.loss[:-1, :-1])
        self.gap = 1 - self.leverages.max(initial=0.0)

    def move(self, mix: np.ndarray) -> np.ndarray:
        """That of the coefficients, were a mix of the columns the residual."""
        return self._axes @ (mix @ self.loss[:, :-1] @ self._axes / (1 - self.leverages))

    def solve(self, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The set's rows, and (I − H)⁻¹ times that mix."""
        cells, mix = self.cells, mix + np.r_[self.move(mix), 0.0]
        sizes, root, values = np.diff(cells.starts), np.sqrt(cells.w), cells.u @ mix
        if self._down and self._solved:
            moves = self._solved.moves @ mix
            others, shares = self._down.others, self._down.shares
            values += root * (moves[others].sum(axis=0) - (shares @ moves).repeat(sizes))
        pulls = np.add.reduceat(root * values, cells.starts[:-1])
        return cells.rows, values + root * (pulls / cells.staying).repeat(sizes)

    def fill(self, held: Rows, limit: float, out: Deletions, at: int) -> bool:
        """Say whether the entry can be trusted. If not, its ``log_det`` is the effects' alone."""
        out.log_det[at], residual = self.log_det, np.eye(len(self.loss))[-1]
        if self.gap < limit:
            return False
        move = self.move(residual)
        removed = self.loss[-1, -1] + self.loss[-1, :-1] @ move
        if self.gap * (1 - removed) < limit:
            return False
        out.put_moves(held.model, at, move)
        out.lost[at], out.removed[at], out.left[at] = self.lost, removed, 1 - removed
        if not self.lost:
            shifts = self.solve(residual)[1] - self.cells.u[:, -1]
            out.kept[at] = self.beyond[-1, -1] + self.loss[-1, :-1] @ move
            out.full[at] = out.kept[at] + shifts @ shifts
            out.log_det[at] += np.log1p(-self.leverages).sum()
        return True


class LargeSets:
    """Takes large sets off the cross products of the absorbed effects. Threads may share it."""

    def __init__(self, held: Rows) -> None:
        self._held, self._lock = held, threading.Lock()
        self._whole: tuple[np.ndarray, float] | None = None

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

    def _off_links(self, links: LevelGraph, cells: _Cells) -> _RemainingLinks | None:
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
        return _RemainingLinks(levels, s, b, diagonal, log_det, shares, others)

    def downdate(self, index: np.ndarray) -> _LargeDeletion | None:
        """None if it needs a refit."""
        links, cells = self._held.effects.links, _Cells.of(self._held, index)
        if (cells.staying < _DOUBTFUL * cells.totals).any():
            return None
        down = self._off_links(links, cells) if links else None
        solved = down and _solve(down, _has_even_weights(self._held))
        return None if links and not solved else _LargeDeletion(cells, down, solved)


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


def _delete_by_refit(
    held: Rows, rows: np.ndarray, small: bool, out: Deletions, at: int, run: Executor
) -> None:
    """Fill the entry of the set at these ascending positions."""
    model, unit = held.model, held.model.solution.root_rss or np.inf
    out.named[at] = np.nan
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
    e, press = held.e[held.index(rows)], solution.residuals(solution.columns(block)) / unit
    out.kept[at] = max(0.0, out.removed[at] - e @ e)
    out.full[at] = out.kept[at] + np.square(press - e).sum()
    out.log_det[at] += _log_det(solution) - _log_det(model.solution)


def delete_sets(held: Rows, sets: Groups, small: int, run: Executor) -> Deletions:
    """Delete each of some sets of rows in use.

    Sets of up to ``small`` rows are sure to get canonical leverages.
    """
    model, sizes, places = held.model, sets.sizes, Groups(held.index(sets.rows), sets.starts)
    is_small, limit, large = are_small(held, sizes, small), fragile_limit(model), LargeSets(held)
    width = min(int(sizes[is_small].max(initial=1)), model.rank)
    out, sound = Deletions.unknown(model, sizes, width), np.empty(len(sizes), bool)

    def some_small(stack: tuple[np.ndarray, np.ndarray]) -> None:
        sound[stack[0]] = _delete_small(held, stack[1], limit, out, stack[0])

    def one_large(at: int) -> None:
        found = large.downdate(*places.each([at]))
        sound[at] = found is not None and found.fill(held, limit, out, at)

    list(run.map(some_small, alike_in_size(held, places, is_small)))
    run.spread(one_large, np.flatnonzero(~is_small).tolist())
    for at in np.flatnonzero(~sound).tolist():
        _delete_by_refit(held, sets.rows_of(np.array([at])), is_small[at], out, at, run)
    return out.mark_undefined(model)
