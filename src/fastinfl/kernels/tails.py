"""The generalized F law for many weight vectors: the series where it is short, else the contour."""

import math

import numpy as np

from .contour import invert
from .jit import OutMatrix, Strided, Vector, kernel
from .series import SHIFT, WEIGHT, WORK_ROWS, sum_series

LOG_UPPER, LOG_LOWER, ERROR, TERMS, TAIL_COLUMNS = range(5)  # the columns of ``out``


@kernel
def ratio_tails(
    ratio: Vector,
    weights: Strided,
    shifts: Strided,
    df: Vector,
    tol: float,
    budget: int,
    density: bool,
    out: OutMatrix,
) -> None:
    """For Σαᵢ(Zᵢ + ωᵢ)²/χ²(df) at each ``ratio``, fill a row of ``out``.

    It holds the log of the upper tail (or the density) and of the lower, the error of the upper,
    and the terms summed: 0 for the contour. ``shifts`` holds ω².
    """
    work = np.empty((WORK_ROWS, weights.shape[1]))
    for row in range(ratio.size):
        k, mean, largest = 0, 0.0, 0.0
        for i in range(weights.shape[1]):
            largest = max(largest, weights[row, i])
        for i in range(weights.shape[1]):
            if weights[row, i] > 1e-300 * largest:
                work[WEIGHT, k], work[SHIFT, k] = weights[row, i] / largest, shifts[row, i]
                mean += work[WEIGHT, k] * (1.0 + work[SHIFT, k])
                k += 1
        at = ratio[row] / largest if k else 0.0 * ratio[row]
        upper = at * df[row] > mean
        log_tail, error, terms = -math.inf if at == at else math.nan, 0.0, 1
        if 1e-300 < at < 1e300:
            terms = 0
            if not density:
                log_tail, error, terms = sum_series(work, k, at, df[row], upper, tol, budget)
            if not terms:
                log_tail, error = invert(work, k, at, df[row], upper, density)
        tail = math.exp(log_tail)
        other = log_tail - math.log(largest) if density else math.log1p(-tail)
        both = (log_tail, other) if upper and not density else (other, log_tail)
        out[row, LOG_UPPER], out[row, LOG_LOWER] = both
        out[row, ERROR] = error * tail + (5e-324 if upper else 4e-16)
        out[row, TERMS] = terms
