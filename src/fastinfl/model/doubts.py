"""Warns of what a user should know before trusting a fit."""

import math

from ..errors import listing, warn
from .model import Model
from .solution import EPS

_DOUBTFUL_CONDITION = 1e11


def warn_of_doubts(model: Model) -> None:
    """Name aliased columns, and say when the columns are nearly collinear."""
    if model.aliased:
        warn(
            f"Aliased, because earlier columns already explain them: {listing(model.aliased)}. "
            "Their coefficients are NaN; drop them to silence this."
        )
    condition = model.solution.condition
    if condition > _DOUBTFUL_CONDITION:
        digits = max(0, int(-math.log10(condition * EPS)))
        warn(
            f"The columns are nearly collinear (condition {condition:.0e}), so results may "
            f"have only {digits} correct digits. Drop or rescale near-duplicates."
        )
