"""Lays rows out for the walk: in an order that makes the bounds bite, and in a fit of their own.

A subproblem is the fit without some rows that all its subsets share. Refitting without a dominant
row restores both the digits that deleting it costs and the bounds that it loosens.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...deletion.budget import arithmetic_cost
from ...deletion.deleting import put_back
from ...deletion.rows import Rows, direction_of, slack_of, unit_of
from ...executor import Executor
from ...kernels import bounds
from ...kernels.bounds import Candidates, suffix_tables, table_row

_DOMINANT = 0.1  # of h + e²/RSS, from which a row loosens the bounds
_WORTH_THREADS = 50_000  # rows; fewer are sorted before a thread has started
# Multiplications that take as long as sorting a row, copying a number of Q, and measuring one:
_SORT_WORK, _COPY_WORK, _MEASURE_WORK = 2000, 50, 300
_DISTANCES = (bounds.COOK, bounds.FULL, bounds.KEPT)  # the objectives that need d′X′Xd


@dataclass(frozen=True)
class Objective:
    """What the walk maximizes: one of the kernel's kinds, and for a coefficient which way."""

    kind: int
    coefficient: int = 0
    sign: float = 1.0  # of the DFBETA sought


@dataclass(frozen=True)
class Subproblem:
    """The candidates, the rows that are already gone, and the position of each row in the input."""

    candidates: Candidates
    fixed: np.ndarray
    positions: np.ndarray
    promising: np.ndarray  # the positions of the rows that score best alone
    exact: bool  # nothing is left to explain, so all subsets tie

    def subsets(self, chosen: np.ndarray) -> np.ndarray:
        """Complete rows of positions with the fixed ones, ascending."""
        fixed = np.broadcast_to(self.fixed, (len(chosen), len(self.fixed)))
        return np.sort(np.hstack([fixed, chosen]), axis=1)

    def dominated(self, prefix: tuple[int, ...]) -> bool:
        """Whether a refit without these candidates would tighten the bounds."""
        lines = self.candidates.lines[:, list(prefix)]
        gap, e = lines[bounds.GAP], lines[bounds.ERROR]
        return bool((1 - gap + e * e > _DOMINANT).any())


def _interleave(keys: list[np.ndarray], run: Executor) -> tuple[np.ndarray, np.ndarray]:
    """Order rows by their best rank on any key, so that every key's largest values come early.

    Also returns the order by the first key alone.
    """
    n = len(keys[0])
    orders = list((run.map if n > _WORTH_THREADS else map)(lambda key: np.argsort(-key), keys))
    turns = np.empty((len(keys), n), np.int64)
    for k, order in enumerate(orders):
        turns[k, order] = np.arange(k, n * len(keys), len(keys))
    slots = np.full(n * len(keys), -1)
    slots[turns.min(axis=0)] = np.arange(n)
    return slots[slots >= 0], orders[0]


class _FixedFit(NamedTuple):
    """The fit without the fixed rows, and what their deletion did to the original one."""

    coordinates: Rows
    q_fixed: np.ndarray  # the fixed rows in the Q of that fit
    move: np.ndarray  # δ, in units of its √RSS
    left: float = 1.0  # the share of the original RSS that remains
    removed: float = 0.0  # S
    det: float = 1.0  # of I − H
    squares: float = 0.0  # Σe²


class _Metric(NamedTuple):
    """How the objective measures a move; see `Candidates`."""

    weights: np.ndarray
    origin: np.ndarray
    rotation: np.ndarray | None = None  # of the coordinates, so that weights suffice


class _PoolTerms(NamedTuple):
    """The pool's rows, and what each brings to the objective."""

    q: np.ndarray  # one line for each coordinate
    e: np.ndarray
    h: np.ndarray  # summed into H
    squares: np.ndarray  # e², summed into E
    first_order: np.ndarray  # summed into W
    second_order: np.ndarray  # summed into N
    cross: np.ndarray  # the inner product with the move so far, or the effect on the coefficient
    length: np.ndarray  # squared, in the metric


def _delete_fixed(root: Rows, fixed: np.ndarray, run: Executor) -> _FixedFit | None:
    """Refit without the fixed rows; None if that lowers the rank."""
    model = root.model
    if not len(fixed):
        return _FixedFit(root, np.empty((0, model.rank)), np.zeros(model.rank))
    refit = model.without(fixed, run)
    if refit.rank < model.rank:
        return None
    coordinates, rest = Rows.of(refit, run, root.positions), refit.solution
    fixed_rows = rest.columns(model.source.take(np.sort(fixed), run))
    q_fixed, move, (root_removed, _, log_det) = put_back(rest, fixed_rows)
    root_rss = model.solution.root_rss
    root_left = rest.root_rss or root_rss
    return _FixedFit(
        coordinates,
        q_fixed,
        move / root_left,
        left=float((root_left / root_rss) ** 2),
        removed=float((root_removed / root_rss) ** 2),
        det=math.exp(log_det),
        squares=float(np.sum(root.e[root.index(fixed)] ** 2)),
    )


def _metric(root: Rows, start: _FixedFit, objective: Objective) -> _Metric:
    """Express the original fit's measure of a move in the coordinates of the refit."""
    if objective.kind == bounds.COEF:
        refit, j = start.coordinates.model, objective.coefficient
        scale = objective.sign * unit_of(refit, j) / unit_of(root.model, j)
        return _Metric(direction_of(refit, j) * scale, start.move)
    weights = np.ones(root.model.rank)
    if objective.kind not in _DISTANCES or not len(start.q_fixed):
        return _Metric(weights, start.move)
    # X′X is I + Q′Q over the fixed rows, which their singular vectors make diagonal.
    _, values, rotation = np.linalg.svd(start.q_fixed)
    weights[: len(values)] += values**2
    return _Metric(weights * start.left, rotation @ start.move, rotation)


def _measure_rows(start: _FixedFit, metric: _Metric, kind: int, pool: np.ndarray) -> _PoolTerms:
    """Work out each row's terms in the bounds."""
    q, e = start.coordinates.q.T, start.coordinates.e
    if len(pool) < len(e):
        at = start.coordinates.index(pool)
        q, e = q[:, at], e[at]
    if metric.rotation is not None:
        q = metric.rotation @ q
    h = np.einsum("ij,ij->j", q, q)
    first_order = second_order = cross = length = np.zeros(len(pool))
    if kind == bounds.COEF:
        cross = np.einsum("i,ij->j", metric.weights, q)
        first_order, second_order = cross * e, np.abs(cross) * np.sqrt(h)
    elif kind in _DISTANCES:
        length = h
        if len(start.q_fixed):
            length = np.einsum("i,ij,ij->j", metric.weights, q, q)
            cross = np.einsum("i,ij->j", metric.weights * metric.origin, q)
        first_order, second_order = np.abs(e) * np.sqrt(length), np.sqrt(length * h)
    return _PoolTerms(q, e, h, e * e, first_order, second_order, cross, length)


def _sort_keys(rows: _PoolTerms, kind: int) -> list[np.ndarray]:
    """The terms that the objective's bound grows with, led by a row's own effect."""
    if kind == bounds.F:
        return [rows.squares, rows.h]
    if kind == bounds.ANDREWS:
        return [rows.squares + rows.h, rows.squares, rows.h]
    return [rows.first_order, rows.h, rows.squares]


def _aligned_zeros(lines: int, wide: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no load of a register straddles two."""
    raw = np.zeros(lines * wide + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + lines * wide].reshape(lines, wide)


def _lay_out(
    rows: _PoolTerms, original_squares: np.ndarray, order: np.ndarray, run: Executor
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Copy the rows in order into the kernel's coordinates, lines and terms."""
    n = len(order)
    wide = (n // 8 + 10 | 1) * 8  # an odd number of cache lines, so that lines share no sets
    q, lines = _aligned_zeros(len(rows.q), wide), _aligned_zeros(bounds.LINES, wide)
    terms = np.empty((bounds.TERMS, n))
    copies = [
        *zip(rows.q, q, strict=True),
        (rows.h, lines[bounds.GAP]),
        (rows.e, lines[bounds.ERROR]),
        (rows.cross, lines[bounds.CROSS]),
        (rows.length, lines[bounds.LENGTH]),
        (original_squares, lines[bounds.SQUARE]),
        (rows.squares, terms[bounds.ERRORS]),
        (rows.h, terms[bounds.LEVERAGES]),
        (rows.first_order, terms[bounds.FIRST_ORDER]),
        (rows.second_order, terms[bounds.SECOND_ORDER]),
    ]

    def copy(part: slice) -> None:
        for source, target in copies[part]:
            np.take(source, order, out=target[:n], mode="clip")

    run.each_slice(copy, len(copies), 1 if n > _WORTH_THREADS else len(copies))
    lines[bounds.GAP] = 1 - lines[bounds.GAP]
    return q, lines, terms


def _original_rows(
    root: Rows, positions: np.ndarray, fixed: np.ndarray, wide: int
) -> tuple[np.ndarray, np.ndarray]:
    """The original fit's q and e: of the candidates, padded to ``wide``, and of the fixed rows."""
    rows = np.zeros(wide + len(fixed), np.int64)
    rows[: len(positions)], rows[wide:] = root.index(positions), root.index(fixed)
    return np.ascontiguousarray(np.take(root.q.T, rows, axis=1)), root.e[rows]


def layout_cost(pool: int, rank: int, measured: int) -> float:
    """Of a subproblem with so many rows in its pool, for which so many are first measured."""
    measuring = measured * rank * (_MEASURE_WORK + 2 * rank)
    return arithmetic_cost(pool * (_SORT_WORK + _COPY_WORK * rank) + measuring)


def build_subproblem(
    root: Rows,
    objective: Objective,
    fixed: np.ndarray,
    pool: np.ndarray,
    size: int,
    spare: int,
    run: Executor,
    *,
    by_p: bool = False,
) -> Subproblem | None:
    """Prepare to choose ``size`` rows from an ascending pool; None if ``fixed`` is singular."""
    start = _delete_fixed(root, fixed, run)
    if start is None:
        return None
    metric = _metric(root, start, objective)
    rows = _measure_rows(start, metric, objective.kind, pool)
    order, best_alone = _interleave(_sort_keys(rows, objective.kind), run)
    original_squares = root.e[root.index(pool)] ** 2 if len(fixed) else rows.squares
    if by_p:
        rows = rows._replace(first_order=original_squares)
    q, lines, terms = _lay_out(rows, original_squares, order, run)
    original_q, original_e = q, lines[bounds.ERROR]
    if by_p and len(fixed):
        original_q, original_e = _original_rows(root, pool[order], fixed, q.shape[1])
    tables = np.zeros((table_row(len(pool)) + 1, bounds.TERMS * size))
    suffix_tables(terms, size, tables)
    candidates = Candidates(
        q=q,
        lines=lines,
        tables=tables,
        metric=metric.weights,
        origin=metric.origin,
        n=len(pool),
        size=size,
        spare=spare,
        kind=objective.kind,
        left=start.left,
        removed=start.removed,
        det=start.det,
        squares=start.squares,
        slack=float(slack_of(start.coordinates)),
        by_p=by_p,
        original_q=original_q if by_p else np.empty((0, 0)),
        original_e=original_e if by_p else np.empty(0),
        original_slack=float(slack_of(root)),
        fixed=len(fixed),
    )
    promising, exact = pool[best_alone[: size + 256]], not start.coordinates.model.sigma
    return Subproblem(candidates, fixed, pool[order], promising, exact)
