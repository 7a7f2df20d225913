"""How the coefficients move without each cluster, where no effects are absorbed."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..data.source import CLUSTER, Block
from ..deletion.group_factors import Folder, GroupFactors, fold
from ..deletion.without import FRAGILE, factors_without
from ..executor import Executor
from ..model.model import Model, row_norms
from ..model.reduction import upper_factor
from ..model.solution import Solution, regress
from .scores import Scorer, negligible

_CELLS = 2**19  # of the clusters that are solved together


def _fold_block(scorer: Scorer, block: Block) -> GroupFactors:
    w = scorer.weights(block)
    rows = np.flatnonzero(w) if w.size else np.arange(len(block))
    with np.errstate(invalid="ignore"):  # in rows that are not in use
        return fold(block.further[CLUSTER], scorer.solution.columns(block), rows)


def _batches(heights: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """The positions of clusters whose factors have one height, a few megabytes at a time."""
    for height in np.unique(heights):
        alike, step = np.flatnonzero(heights == height), -(-_CELLS // (height * width))
        yield from (alike[i : i + step] for i in range(0, len(alike), step))


def _closed_form(solution: Solution, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a stack of clusters, the moves −Q′(I − QQ′)⁻¹e in q, and which have lost their digits."""
    flat = z.reshape(-1, z.shape[2])
    q = (flat @ solution.whiten.T).reshape(*z.shape[:2], -1)
    e = solution.residuals(flat).reshape(*z.shape[:2], 1)
    hat, identity = q @ q.transpose(0, 2, 1), np.eye(z.shape[1])
    fragile = np.trace(hat, axis1=1, axis2=2) > 1 - FRAGILE  # about p clusters at most
    fragile[fragile] = np.linalg.eigvalsh(hat[fragile])[:, -1] > 1 - FRAGILE
    hat[fragile] = 0.0
    return -(np.linalg.solve(identity - hat, e) * q).sum(axis=1), fragile


def _refitted_move(model: Model, others: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The move to the solution of the factor ``others``; NaN where that leaves a choice."""
    solution, to_coef = model.solution, model.design.to_coef
    usable = solution.basis.copy()
    usable[-1] = True
    found = regress(others, solution.shift, usable)
    move = to_coef @ (found.slopes[-1] - solution.slopes)
    lost = np.flatnonzero(solution.basis & ~found.independent)
    free = np.eye(len(others))[lost] - found.slopes[lost]  # mixes that are zero in all other rows
    free /= row_norms(free @ own.T)[:, None]
    unidentified = np.abs(free @ to_coef.T) > negligible(model) * model.unit_errors
    return np.where(unidentified.any(axis=0), np.nan, move)


def cluster_moves(model: Model, run: Executor) -> tuple[np.ndarray, np.ndarray]:
    """The codes of the clusters in use, and β(g) − β for each; NaN where it is unidentified."""
    folder = Folder()
    for part in model.source.map(partial(_fold_block, Scorer.of(model)), run, "Standard errors"):
        folder.add(part)
    codes, z = folder.whole()
    present, starts, heights = np.unique(codes, return_index=True, return_counts=True)
    moves, fragile = np.empty((len(present), len(model.names))), np.empty(len(present), bool)
    for batch in _batches(heights, z.shape[1]):
        rows = starts[batch, None] + np.arange(heights[batch[0]])
        in_q, fragile[batch] = _closed_form(model.solution, z[rows])
        moves[batch] = in_q @ model.coef_map.T
    if len(todo := np.flatnonzero(fragile)) and len(present) > 1:
        subsets = [starts[g] + np.arange(heights[g]) for g in todo]
        factors = factors_without(upper_factor(z[~np.repeat(fragile, heights)]), z, subsets)
        for g, rows, others in zip(todo, subsets, factors, strict=True):
            moves[g] = _refitted_move(model, others, z[rows])
    return present, moves
