"""Warns of what a user should know before trusting a fit."""

import math

import numpy as np

from ..errors import listing, warn
from ..model.model import Model
from ..model.solution import EPS

_DOUBTFUL_CONDITION = 1e11
_SINGLE_PRECISION = 2.0**-24
_INFLATED = 1e4  # of a standard error; less than this is harmless, whatever its cause


def _looks_single(values: np.ndarray) -> np.ndarray:
    """Which columns hold float32 values: as they are, or printed with nine digits at most."""
    with np.errstate(all="ignore"):
        size = np.abs(values)
        stored = np.abs(values - values.astype(np.float32)) <= 1e-9 * size
        digits = size / 10.0 ** (np.floor(np.log10(size)) - 8)
        printed = np.abs(digits - np.rint(digits)) < 1e-5
    return (stored | printed | ~np.isfinite(values)).all(axis=0)


def _explained_but_for_rounding(model: Model) -> list[str]:
    """Columns that differ from a mix of earlier ones by no more than float32 would round away."""
    r, solution = model.reduction.r, model.solution
    if solution.condition <= _INFLATED or model.effects:
        return []
    centre = model.reduction.shift[1:] + model.source.origin
    spreads = np.linalg.norm(r[1:], axis=0)
    sizes = np.r_[0.0, np.hypot(spreads[1:], r[0, 1:] + r[0, 0] * centre)]
    sizes[1:-1] *= _looks_single(model.source.sample().x + model.source.origin[:-1])
    columns = np.flatnonzero(solution.basis)
    # A row of ``whiten`` is a column less its regression on the earlier ones, at unit length.
    rounding = _SINGLE_PRECISION * (np.abs(solution.whiten) @ sizes)
    inflation = np.abs(solution.whiten[np.arange(len(columns)), columns]) * spreads[columns]
    return [model.source.names[j - 1] for j in columns[(rounding > 1) & (inflation > _INFLATED)]]


def warn_of_doubts(model: Model) -> None:
    """Name aliased columns, and say when the columns are nearly collinear."""
    for doubt in model.estimator.doubts(model):
        warn(doubt)
    hidden = {name for name, shown in zip(model.names, model.shown, strict=True) if not shown}
    if aliased := [name for name in model.aliased if name not in hidden]:
        absorbs = model.absorbed or hidden
        others = "the absorbed effects and earlier columns" if absorbs else "earlier columns"
        warn(
            f"Aliased, because {others} already explain them: {listing(aliased)}. "
            "Their coefficients are NaN; drop them to silence this."
        )
    condition = model.solution.condition
    if condition > _DOUBTFUL_CONDITION:
        digits = max(0, int(-math.log10(condition * EPS)))
        warn(
            f"The columns are nearly collinear (condition {condition:.0e}), so results may "
            f"have only {digits} correct digits. Drop or rescale near-duplicates."
        )
    elif noise := _explained_but_for_rounding(model):
        warn(
            f"Earlier columns explain {listing(noise)} to about seven digits. If the rest is only "
            "rounding, as in data once stored in single precision, the coefficients are huge and "
            "mean nothing. Drop such a column, or centre the variable of a polynomial."
        )
