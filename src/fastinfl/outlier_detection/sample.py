"""A seeded sample of rows, on which the searches run."""

import numpy as np

from ..design.source import Block
from ..executor import Executor
from ..model.model import Model
from ..model.selection import Selection

SEED = 20_240_229


def draw_sample(model: Model, size: int, run: Executor) -> tuple[np.ndarray, Block]:
    """About ``size`` rows in use, or all if there are no more. No value decides which."""
    positions = np.arange(model.n_rows if model.n <= size else 0)
    if model.n > size:
        draws = size * model.n_rows // model.n
        positions = np.sort(np.random.default_rng(SEED).choice(model.n_rows, draws, replace=False))
    positions = positions[~np.isin(positions, model.selection.without)]
    block = model.source.take(positions, run)
    codes = Selection(drop_missing=True).apply(block, inspect=True)[1]
    used = np.arange(len(block)) if codes is None else np.flatnonzero(codes == 0)
    return positions[used], block.pick(used)
