"""Lays rows out for the walk: in an order that makes the bounds bite, and in a fit of their own.

A subproblem is the fit without some rows that all its subsets share. Refitting without a dominant
row restores both the digits that deleting it costs and the bounds that it loosens.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..deletion.coordinates import Coordinates, direction_of, slack_of, unit_of
from ..deletion.deleting import put_back
from ..executor import Executor
from ..kernels import bounds
from ..kernels.bounds import Candidates, suffix_tables, table_row

_DOMINANT = 0.1  # of h + e²/RSS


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
        gap, e = self.candidates.lines[:2, list(prefix)]
        return bool((1 - gap + e * e > _DOMINANT).any())


def _interleave(keys: list[np.ndarray], run: Executor) -> tuple[np.ndarray, np.ndarray]:
    """Order rows by their best rank on any key, so that every key's largest values come early.

    Also returns the order by the first key alone.
    """
    n = len(keys[0])
    orders = (
        list(run.map(lambda key: np.argsort(-key), keys))
        if n > 50_000
        else [np.argsort(-key) for key in keys]
    )
    turns = np.empty((len(keys), n), np.int64)
    for k, order in enumerate(orders):
        turns[k, order] = np.arange(k, n * len(keys), len(keys))
    slots = np.full(n * len(keys), -1)
    slots[turns.min(axis=0)] = np.arange(n)
    return slots[slots >= 0], orders[0]


def build_subproblem(
    root: Coordinates,
    objective: Objective,
    fixed: np.ndarray,
    pool: np.ndarray,
    size: int,
    spare: int,
    run: Executor,
) -> Subproblem | None:
    """Prepare to choose ``size`` rows from an ascending pool; None if ``fixed`` is singular."""
    model, coordinates, p = root.model, root, root.model.rank
    metric, origin, rotation = np.ones(p), np.zeros(p), None
    left, removed, det = 1.0, 0.0, 1.0
    if len(fixed):
        other = model.without(fixed, run)
        if other.rank < model.rank:
            return None
        coordinates, rest = Coordinates.of(other, run, root.positions), other.solution
        gone, move, (root_removed, _, log_det) = put_back(
            rest, rest.columns(model.source.take(np.sort(fixed), run))
        )
        root_rss = model.solution.root_rss
        root_left = rest.root_rss or root_rss
        left, removed, det = (
            (root_left / root_rss) ** 2,
            (root_removed / root_rss) ** 2,
            math.exp(log_det),
        )
        origin = move / root_left
        if objective.kind in (
            bounds.COOK,
            bounds.FULL,
            bounds.KEPT,
        ):  # turn so that X′X is diagonal
            _, values, rotation = np.linalg.svd(gone)
            metric[: len(values)] += values**2
            metric, origin = metric * left, rotation @ origin
    if objective.kind == bounds.COEF:
        j = objective.coefficient
        metric = direction_of(coordinates.model, j) * (
            objective.sign * unit_of(coordinates.model, j) / unit_of(model, j)
        )

    whole, at = len(pool) == len(coordinates.e), coordinates.index(pool)
    q, e = (
        (coordinates.q.T, coordinates.e) if whole else (coordinates.q.T[:, at], coordinates.e[at])
    )
    q = q if rotation is None else rotation @ q
    h, squares, n = np.einsum("ij,ij->j", q, q), e * e, len(pool)
    cross = length = first = second = np.zeros(n)
    keys = [squares, h]
    if objective.kind == bounds.ANDREWS:
        keys = [squares + h, squares, h]
    elif objective.kind == bounds.COEF:
        cross = np.einsum("i,ij->j", metric, q)
        first, second = cross * e, np.abs(cross) * np.sqrt(h)
        keys = [first, h, squares]
    elif objective.kind != bounds.F:
        length = np.einsum("i,ij,ij->j", metric, q, q) if len(fixed) else h
        cross = np.einsum("i,ij->j", metric * origin, q) if len(fixed) else cross
        first, second = np.abs(e) * np.sqrt(length), np.sqrt(length * h)
        keys = [first, h, squares]
    order, best = _interleave(keys, run)

    wide = (n // 8 + 10 | 1) * 8  # an odd number of cache lines, so that lines share no sets
    lines, ordered_q, terms = np.zeros((5, wide)), np.zeros((p, wide)), np.empty((4, n))
    original = squares if coordinates is root else root.e[at] ** 2
    sources = [*q, h, e, cross, length, original, squares, h, first, second]
    targets = [*ordered_q, *lines, *terms]
    run.each_slice(
        lambda part: [
            np.take(source, order, out=target[:n], mode="clip")
            for source, target in zip(sources[part], targets[part], strict=True)
        ],
        len(sources),
        1 if n > 50_000 else len(sources),
    )
    lines[bounds.GAP] = 1 - lines[bounds.GAP]
    tables = np.zeros((table_row(n) + 1, 4 * size))
    suffix_tables(terms, size, tables)
    candidates = Candidates(
        ordered_q, lines, tables, metric, origin, n, size, spare, objective.kind,
        float(left), float(removed), float(det), float(np.sum(root.e[root.index(fixed)] ** 2)),
        float(slack_of(coordinates)),
    )  # fmt: skip
    return Subproblem(
        candidates, fixed, pool[order], pool[best[: size + 256]], not coordinates.model.sigma
    )
