"""Deletions from a GLM by one step: exact in its working problem, and a guess at the refit."""

import numpy as np

from ..executor import Executor
from ..model.model import Model
from ..model.selection import Status
from .changes import Changes
from .coordinates import Coordinates
from .deleting import delete
from .deletions import Deletions
from .single.passes import measure_some


def one_step_changes(model: Model, found: Deletions, own_deviance: np.ndarray) -> Changes:
    """From deletions in the working problem, and each subset's own part of the deviance."""
    root_rss, singular = model.solution.root_rss, found.codes == Status.SINGULAR

    def unscaled(shares: np.ndarray) -> np.ndarray:
        return shares * root_rss**2 if root_rss else np.where(singular, np.nan, 0.0)

    spare = model.df_resid - found.spent
    root_dispersion = np.sqrt(unscaled(found.left) / np.where(spare > 0, spare, np.nan))
    # As in Williams's residual: the subset's own deviance goes, and the others' fit improves.
    # Where a level is emptied that gain is not known.
    gain = np.where(singular, np.nan, np.nan_to_num(unscaled(found.kept)))
    codes = found.codes
    if model.fixes_dispersion:
        root_dispersion = np.ones(len(codes))
        codes = np.where(np.isin(codes, (Status.EXACT_FIT, Status.EXACT_WITHOUT)), 0, codes)
    return Changes(
        found.change * (root_rss * model.unit_errors),
        unscaled(found.full),
        unscaled(found.full if found.named is None else found.named),
        own_deviance + gain,
        root_dispersion,
        codes,
    )


def delete_by_one_step(
    model: Model, subsets: np.ndarray, run: Executor
) -> tuple[Changes, np.ndarray]:
    """For an (m, r) array of positions in use: the changes, and each subset's total leverage."""
    positions = np.unique(subsets)
    at = np.searchsorted(positions, subsets)
    rows, _ = measure_some(model, ["leverage", "deviance_residual"], positions, run)
    found = delete(Coordinates.of(model, run, positions), subsets, run)
    own_deviance = np.square(rows["deviance_residual"])[at].sum(axis=1)
    return one_step_changes(model, found, own_deviance), rows["leverage"][at].sum(axis=1)
