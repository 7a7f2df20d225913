"""Deletions from a fit with absorbed effects, with their statuses."""

import numpy as np

from ..executor import Executor
from ..model.selection import Status
from ..model.solution import EPS
from .deletions import Deletions
from .panel.deleting import delete_sets
from .panel.held import HeldRows
from .single.measuring import fragile_limit

SMALL_SUBSET, SMALL_GROUP = 2000, 200  # rows, up to which the canonical leverages are found


def delete_absorbed(
    held: HeldRows, rows: np.ndarray, starts: np.ndarray, small: int, run: Executor
) -> Deletions:
    """Delete each of the subsets ``rows[starts[i]:starts[i + 1]]``, and mark what is undefined."""
    model, sizes = held.model, np.diff(starts)
    found = delete_sets(held, rows, starts, run, small=small, limit=fragile_limit(model))
    singular, emptied, leverages = found.singular, found.lost > 0, found.leverages
    codes = np.zeros(len(sizes), np.uint8)
    codes[emptied] = Status.LEVEL_EMPTIED
    codes[~emptied & (found.left == 0)] = Status.EXACT_WITHOUT
    codes[sizes - found.lost == model.df_resid] = Status.NO_SPARE_DF
    if not model.sigma:
        codes[:] = Status.EXACT_FIT
    codes[singular] = Status.SINGULAR

    noise = leverages < 32 * EPS * leverages[:, :1]
    leverages[noise] = found.odds[noise] = 0.0
    for values in (found.removed, found.left, found.full, found.kept, found.named):
        values[singular | (codes == Status.EXACT_FIT)] = np.nan
    for values in (found.full, found.kept, found.log_det, found.odds):
        values[singular | emptied] = np.nan
    found.change[singular] = np.nan
    return Deletions(
        sizes, found.removed, found.left, found.full, found.kept, found.log_det, leverages,
        found.odds, found.change, codes, np.where(singular, 0, found.lost), found.named,
    )  # fmt: skip
