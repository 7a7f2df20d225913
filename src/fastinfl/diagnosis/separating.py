"""Finds rows without which a GLM's likelihood has no maximum.

A Newton step on separated data moves some linear predictors by about 1 or more, however many rows
there are. So the rows whose deletion moves their own that far are the ones to refit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.model import Model
from ..model.selection import Status
from ..present.glm.pool import Pool
from ..present.glm.refits import Refit, Refitter

_SHIFT = 0.3  # well under 1, which holds for the logit and log links only
_FEWEST_TRIES, _MOST_TRIES, _CELLS = 8, 60, 10**7
_SETS = 3


class Separating(NamedTuple):
    """Rows that each separate the data when deleted, and the smallest other set that was found."""

    rows: np.ndarray
    together: np.ndarray
    untried: int = 0  # candidates for the first


def _sets(model: Model, pool: Pool, barred: np.ndarray) -> Iterator[np.ndarray]:
    """Pairs and then triples: those that move their own predictors most, and the worst fitted."""
    worst = pool.rows[np.argsort(-np.abs(pool.deviance_residuals), kind="stable")]
    worst = worst[~np.isin(worst, barred)]
    for sets in pool.grow("shift", barred, min(3, model.df_resid - 1)):
        if len(near := sets.members[sets.shift > 2 * _SHIFT]):
            yield from pool.rows[near[:_SETS]]
            yield worst[: near.shape[1]]


def find_separating(
    refitter: Refitter, pool: Pool, excluded: np.ndarray, tried: list[Refit], seek_sets: bool
) -> Separating:
    """In the fit of all rows. ``tried`` holds refits that were made for other ends."""
    model, none = refitter.model, np.empty(0, np.int64)
    if not model.state.family.can_separate:
        return Separating(none, none)
    shifts = pool.singles().shift
    candidates = pool.rows[np.argsort(-shifts, kind="stable")[: (shifts > _SHIFT).sum()]]
    tries = int(np.clip(_CELLS // (model.n * model.rank), _FEWEST_TRIES, _MOST_TRIES))
    refits = [refitter.without(row) for row in candidates[:tries, None]] + tried
    found = [refit.rows for refit in refits if refit.status == Status.SEPARATED]
    alone = np.unique(np.concatenate([none, *(rows for rows in found if len(rows) == 1)]))
    barred = np.concatenate([alone, excluded])
    for rows in _sets(model, pool, barred) if seek_sets else ():
        if refitter.without(rows).status == Status.SEPARATED:
            found.append(np.sort(rows))
            break
    others = [rows for rows in found if not np.isin(rows, barred).any()]
    untried = int((np.sort(shifts)[::-1][tries:] > 0.9).sum())
    return Separating(alone, min(others, key=len, default=none), untried)
