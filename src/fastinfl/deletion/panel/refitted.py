"""Deletes a set by absorbing the effects again, for where the closed forms cancel."""

import numpy as np

from ...design.source import Block
from ...executor import Executor
from ...model.absorbing import Absorbed, absorb_without
from ...model.selection import Status
from ...model.solution import Solution
from ..deletions import Deletions
from .held import HeldRows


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
