"""Finds rows without which a likelihood has no maximum.

A Newton step on separated data moves some linear predictors by about 1 or more, however many rows
there are. So the rows whose deletion moves their own that far are the ones to try.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..model.selection import NO_ROWS, united
from ..outlier_detection.fits import Fits
from .pool import Pool

_SHIFT = 0.3  # well under 1, which holds for the logit and log links only
_FEWEST_TRIES, _MOST_TRIES, _CELLS = 8, 60, 10**7  # rows, and the cells that their refits may read
_MEMBERS, _SETS = 20, 3  # rows whose thousand triples are ranked; sets of a size that get a refit


class Separating(NamedTuple):
    """Rows that each separate the data when deleted, and the smallest other set that was found."""

    rows: np.ndarray = NO_ROWS
    together: np.ndarray = NO_ROWS
    untried: int = 0  # candidates for the first


def _sets(pool: Pool, ranked: np.ndarray) -> Iterator[np.ndarray]:
    """Pairs and then triples: those that move their own predictors most, and the worst fitted."""
    worst = ranked[np.argsort(-np.abs(pool.e[ranked]), kind="stable")]
    for size in range(2, min(3, pool.fit.df_resid - 1, len(ranked)) + 1):
        members = np.array(list(itertools.combinations(ranked[:_MEMBERS], size)))
        shifts = pool.shifts(members)
        leading = members[np.argsort(-shifts, kind="stable")[: (shifts > _SHIFT).sum()]]
        if len(leading):
            # One row of high leverage can be in all the leading sets, and yet separate nothing.
            apart = leading[~np.isin(leading, leading[0]).any(axis=1)]
            chosen = [*leading[: _SETS - 1], *np.r_[apart, leading[_SETS - 1 :]][:1], worst[:size]]
            yield from pool.rows[list(dict.fromkeys(tuple(sorted(one)) for one in chosen))]


def _least(rows: np.ndarray, separates: Callable[[np.ndarray], bool]) -> np.ndarray:
    """A set that separates, without any member that is not needed for that."""
    for row in rows:
        if len(rest := rows[rows != row]) and separates(rest):
            rows = rest
    return rows


def find_separating(fits: Fits, pool: Pool, excluded: np.ndarray, seek_sets: bool) -> Separating:
    """In the fit of all rows."""
    model = fits.model
    if not (model.estimator.can_separate and len(pool.rows)):
        return Separating()
    shifts = pool.shifts(np.arange(len(pool.rows))[:, None])
    ranked = np.argsort(-shifts, kind="stable")
    tries = int(np.clip(_CELLS // (model.n * model.rank), _FEWEST_TRIES, _MOST_TRIES))
    candidates = pool.rows[ranked[: min(tries, (shifts > _SHIFT).sum())], None]
    separates = fits.deleter.separates
    alone = united(*filter(separates, candidates))
    free = ranked[~np.isin(pool.rows[ranked], united(alone, excluded))]
    sets = _sets(pool, free) if seek_sets else ()
    together = _least(next(filter(separates, sets), NO_ROWS), separates)
    if len(together) == 1:
        alone, together = united(alone, together), NO_ROWS
    return Separating(alone, np.sort(together), int((shifts[ranked[tries:]] > 0.9).sum()))
