"""Finds rows that suit each other, for scans by `p_full` and `p_kept`.

Those p-values are small only where the residuals lie along the subset's direction of largest
leverage, which no order of single rows foresees. docs/search.md has the inequalities.
"""

import numpy as np

from ...deletion.deleting import closed_forms
from ...deletion.groups import Groups
from ...deletion.rows import Rows, slack_of
from ...deletion.single.extremes import top_sum
from ...executor import Executor
from ...kernels.shortfall import root_shortfalls_from
from .subproblem import Subproblem

_PARTNERS = 2**16  # of the first rows, that are tried beside the best one
_SHORTLIST, _BEST_ALONE, _BEAM = 64, 16, 32  # so that a step scores a few thousand subsets
_ROUNDS = 3  # of narrowing: the rows that one drops tighten the bounds of the next


def _best(coordinates: Rows, subsets: np.ndarray, count: int, run: Executor) -> np.ndarray:
    """The subsets with the largest d_kept/λ₁, in closed form."""
    index = Groups.of(coordinates.index(subsets))
    sums, leverages, _ = closed_forms(coordinates.q, coordinates.e, index, run)
    removed, _, kept, _ = sums.T
    with np.errstate(all="ignore"):
        ratios = kept / (leverages[:, 0] * np.maximum(1 - removed, 1e-16))
    return subsets[np.argsort(-ratios)[:count]]


def _beam_search(
    coordinates: Rows, firsts: np.ndarray, rows: np.ndarray, size: int, count: int,
    run: Executor,
) -> np.ndarray:  # fmt: skip
    """Grow the best few subsets from one of ``firsts``, a row at a time."""
    beam = firsts[:, None]
    for length in range(2, size + 1):
        longer = np.column_stack([beam.repeat(len(rows), axis=0), np.tile(rows, len(beam))])
        longer.sort()
        longer = np.unique(longer[np.diff(longer).all(axis=1)], axis=0)
        beam = _best(coordinates, longer, count if length == size else _BEAM, run)
    return beam


def aligned_seeds(
    coordinates: Rows, subproblem: Subproblem, count: int, run: Executor
) -> np.ndarray:
    """Subsets with small p-values, to set a first threshold. They prove nothing."""
    firsts, size = subproblem.promising[:_BEST_ALONE], subproblem.candidates.size
    partners = subproblem.positions[:_PARTNERS]
    pairs = np.column_stack([np.full(len(partners), firsts[0]), partners])[partners != firsts[0]]
    ranked = _best(coordinates, pairs, _PARTNERS, run)[:, 1]
    # Partners that each suit the best row can outweigh it together. Light ones seldom do.
    leverages = np.square(coordinates.q[coordinates.index(np.r_[firsts[0], ranked])]).sum(axis=1)
    light = ranked[leverages[1:] < leverages[0] / 2]
    shortlists = (np.union1d(ranked[:_SHORTLIST], firsts), np.r_[firsts[0], light[:_SHORTLIST]])
    beams = [_beam_search(coordinates, firsts, rows, size, count, run) for rows in shortlists]
    return np.concatenate(beams)


def suitable_rows(
    coordinates: Rows,
    subproblem: Subproblem,
    prefix: tuple[int, ...],
    low: int,
    least: float,
    run: Executor,
) -> np.ndarray:
    """The positions of those candidates from ``low`` on that may bring a prefix to ``least``.

    No row that is left out is part of a singular completion.
    """
    candidates, pool = subproblem.candidates, subproblem.positions[low:]
    more, path = candidates.size - len(prefix), np.array(prefix, np.int64)
    fixed = coordinates.index(subproblem.subsets(subproblem.positions[path][None]))
    sums, leverages, moves = closed_forms(coordinates.q, coordinates.e, Groups.of(fixed), run)
    gap, drift = 1 - leverages[0, 0], np.linalg.norm(moves)
    if not gap > 0:
        return pool
    slack = 64 * slack_of(coordinates) / gap
    shortfalls = np.empty(len(pool))
    root_shortfalls_from(candidates, path, low, shortfalls)
    q, e = candidates.original_q[:, low : candidates.n], candidates.original_e[low : candidates.n]
    h, squares = np.einsum("ij,ij->j", q, q), e * e
    for _ in range(_ROUNDS):
        errors, leverage = top_sum(squares, more - 1), top_sum(h, more)
        room = 1 - leverage / gap - slack
        if not room > 0:
            break
        further = (np.sqrt(errors + squares) + np.sqrt(leverage) * drift) ** 2 / room
        removed = (sums[0, 0] + further) * (1 + slack / room)
        aligned = removed - np.maximum(shortfalls - np.sqrt(errors), 0.0) ** 2
        keep = ~(aligned < least * (1 - removed)) | (removed >= 1)
        pool, h, squares, shortfalls = pool[keep], h[keep], squares[keep], shortfalls[keep]
    return pool
