"""A start for the search of the bulk, where gross responses would hide themselves.

In a negative binomial fit they lower θ, and that shrinks their own residuals far more than those of
the others, so no robust scale brings them out. They show only in a fit that lacks them all.
"""

import math

import numpy as np

from .bulk import Bulk, view
from .fits import Fits, united

_SHARES = 0.2, 0.03  # the second serves if the first leaves no finite estimate


def without_highest(fits: Fits, bulk: Bulk) -> Bulk:
    """Set aside the responses that most exceed their means. The search puts back those that fit."""
    tail, sample = bulk.tail, bulk.sample
    above = np.flatnonzero(tail.residual > 0)
    highest = tail.rows[above[np.argsort(-tail.residual[above], kind="stable")]]
    # Where most counts are zero, a share of all rows would take every other count.
    positive = fits.model.n * np.count_nonzero(sample.observed) / max(len(sample.rows), 1)
    for share in _SHARES:
        if found := view(fits, united(bulk.aside, highest[: math.ceil(share * positive)])):
            return found
    return bulk
