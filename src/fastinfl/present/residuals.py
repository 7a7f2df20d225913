"""A sample of a fit's residuals, with the columns to hold them against."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..data.builder import OFFSET
from ..data.source import Block
from ..executor import Executor
from ..model.model import Model

_MOST_COLUMNS = 50


class Residuals(NamedTuple):
    """Of the sampled rows. A name of None stands for the fitted values."""

    q: np.ndarray
    e: np.ndarray  # in units of sigma
    gaps: np.ndarray  # 1 − h
    columns: np.ndarray
    names: list[str | None]
    squares: np.ndarray  # of the leading columns: weighted, and free of any absorbed effects
    df: float  # the residual degrees among these rows


def _scaled(columns: np.ndarray) -> np.ndarray:
    return columns / np.abs(columns).max(axis=0).clip(np.finfo(float).tiny)


def _squares(block: Block, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return ((block.x[:, :_MOST_COLUMNS] - centre) / scale) ** 2


def _level_sums(model: Model, centre: np.ndarray, scale: np.ndarray, block: Block) -> np.ndarray:
    from scipy import sparse

    assert model.effects
    w = model.selection.apply(block, inspect=True)[0]
    w = w if w.size else np.ones(len(block))
    used = np.flatnonzero(w)
    codes = model.effects.numbering.codes(block)[:, used]
    parts = np.repeat(w[used], len(codes)), codes.T.ravel(), np.arange(len(used) + 1) * len(codes)
    dummies = sparse.csc_array(parts, shape=(len(model.effects.census.counts), len(used)))
    return dummies @ _squares(block, centre, scale)[used]


def _free_squares(model: Model, raw: Block, run: Executor) -> np.ndarray:
    """The squares of the user's own columns, less what the effects explain of them in all rows."""
    assert model.effects
    x = raw.x[:, :_MOST_COLUMNS]
    centre, scale = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
    task = partial(_level_sums, model, centre, scale)
    effects = model.effects.fitted_to(model.spec.source.reduce(task, np.add, run, "Checking"))
    squares = _squares(raw, centre, scale)
    free = squares - effects[model.effects.numbering.codes(raw)].sum(axis=0)
    return free * ((free**2).sum(axis=0) > 1e-8 * (squares**2).sum(axis=0))


def sampled_residuals(model: Model, rows: np.ndarray, block: Block, run: Executor) -> Residuals:
    """Measure a sample of the rows in use, given by their positions and their block."""
    z = model.solution.columns(block)
    q, e = z @ model.solution.whiten.T, model.solution.residuals(z) / model.sigma
    root_w = (np.sqrt(block.w) if block.w.size else np.ones(len(block)))[:, None]
    names = [*model.source.names[:_MOST_COLUMNS], None]
    fitted, x = z @ model.solution.slopes / root_w[:, 0], block.x[:, :_MOST_COLUMNS]
    if not model.effects:
        columns = _scaled(np.column_stack([x - x[0], fitted]))
        squares, gaps = (columns - columns.mean(axis=0)) ** 2, 1 - np.einsum("ij,ij->i", q, q)
        return Residuals(q, e, gaps, columns, names, squares * root_w, len(e) - q.shape[1])
    raw = model.spec.source.take(rows, run)
    x = raw.x[:, :_MOST_COLUMNS]
    columns = _scaled(np.column_stack([x - x[0], fitted + block.further[OFFSET]]))
    gaps = 1 - model.effects.leverage(block) - np.einsum("ij,ij->i", q[:, 1:], q[:, 1:])
    squares = _free_squares(model, raw, run) * root_w
    return Residuals(q, e, gaps, columns, names, squares, len(e) * model.df_resid / model.n)
