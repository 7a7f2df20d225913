"""Plain models that stand in for one with absorbed effects, so that any search can run on them.

In both, the named coefficients come first, and deleting rows does what it does to the real model.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..design.memory import block_source, recast_source
from ..design.source import Block, Source, join
from ..executor import Executor
from ..model.absorbing import absorb_without
from ..model.model import Model, Specification
from ..model.reduction import without_offset
from ..model.selection import Selection
from ..model.solution import FRAGILE_IN_SEARCH
from ..variance.covariance import Classical
from .least_squares import LeastSquares

MOST_LEVELS, _DUMMY_CELLS = 300, 2 * 10**7  # for dummies to be formed
_NO_SHARE = 1e-12  # an eigenvalue of H⁰ that is only rounding


def _solved(rows: Source, real: Model, run: Executor) -> Model:
    spec = Specification(rows, Selection(False), False, LeastSquares(), Classical())
    return replace(spec, contrast=real.spec.contrast).estimate(run)


def _with_dummies(model: Model, block: Block) -> Block:
    """Unused rows become zeros of weight zero, and aliased columns zeros."""
    assert model.effects
    w = model.selection.apply(block, inspect=True)[0]
    w = w if w.size else np.ones(len(block))
    used, present, named = np.flatnonzero(w), model.effects.census.counts > 0, block.x.shape[1]
    x = np.zeros((len(block), named + present.sum()))
    x[used, :named] = block.x[used] * model.solution.basis[1:-1]
    x[used, named - 1 + np.cumsum(present)[model.effects.numbering.codes(block)[:, used]]] = 1.0
    return Block(block.start, x, np.where(w > 0, block.y, 0.0), w)


def plain_model(model: Model, run: Executor) -> Model | None:
    """The model itself, or the regression with dummies; None if none can be formed."""
    if not model.effects:
        return model
    levels = sum(model.effects.levels.values())
    if not model.effects.are_fixed:
        return None
    if levels > MOST_LEVELS or model.n_rows * (levels + len(model.names)) > _DUMMY_CELLS:
        return None
    rows, recast = without_offset(model.linear_spec.source), partial(_with_dummies, model)
    if rows.remote:
        plain = _solved(recast_source(rows, recast, len(rows.names) + levels), model, run)
    else:
        plain = _solved(block_source(join(list(rows.map(recast, run, "Reading")))), model, run)
    return plain if plain.rank == model.rank else None


def effect_coordinates(hat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonal columns G with GG′ = H⁰ among some rows, and their squared lengths."""
    shares, axes = np.linalg.eigh(hat)
    real = shares > _NO_SHARE
    return axes[:, real] * np.sqrt(shares[real]), shares[real]


def _dispensable(hat: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Take rows in an order, but none whose deletion after the others would lose an effect."""
    gaps, taken = np.eye(len(hat)) - hat, np.zeros(len(hat), bool)
    lower = np.zeros_like(hat)
    for step, row in enumerate(order):
        column = gaps[row] - lower[:step, row] @ lower[:step]
        if column[row] > FRAGILE_IN_SEARCH:
            lower[step], taken[row] = column / np.sqrt(column[row]), True
    return np.flatnonzero(taken)


class Local(NamedTuple):
    """A plain model whose first rows are those at the ascending ``positions`` of the real one."""

    model: Model
    positions: np.ndarray


def local_model(model: Model, wanted: np.ndarray, run: Executor) -> Local:
    """A stand-in for some hundred rows in use, the most wanted first. It may pass some over.

    Its columns are the named ones and the effects' coordinates at these rows. The other rows are
    replaced by their R factor.
    """
    assert model.effects
    rows = np.sort(wanted)
    block = model.source.take(rows, run)
    hat = model.effects.hat(block)
    at = _dispensable(hat, np.searchsorted(rows, wanted))
    rows, own = rows[at], model.solution.columns(block)[at, 1:]
    g, shares = effect_coordinates(hat[np.ix_(at, at)])
    # Over all rows these coordinates are orthonormal, and orthogonal to the demeaned columns.
    outside = np.sqrt(1 - shares)
    # Random effects need no row, so there may be no others.
    rest = absorb_without(model, rows, run).reduction.r[1:, 1:] if len(rows) < model.n else own[:0]
    named = np.vstack([own, -(g.T @ own) / outside[:, None], rest])
    effects = np.vstack([g, np.diag(outside), np.zeros((len(rest), len(shares)))])
    x = np.hstack([named[:, :-1] * model.solution.basis[1:-1], effects])
    plain = _solved(block_source(Block(0, x, named[:, -1].copy(), np.ones(len(x)))), model, run)
    plain.df_resid, plain.n, plain.sigma = model.df_resid, model.df_resid + plain.rank, model.sigma
    return Local(plain, rows)
