"""Sums the scores of rows by cluster."""

import math

from .jit import Indices, OutMatrix, Strided, Vector, kernel
from .simd import prefetch

_AHEAD = 8  # rows; clusters in no order would each wait for memory


@kernel
def add_scores(
    x: Strided,
    y: Vector,
    w: Vector,
    shift: Vector,
    slopes: Vector,
    scale: float,
    codes: Indices,
    sums: OutMatrix,
) -> None:
    """Add z·e·scale to the row of ``sums`` that each code names, with z = √w·([1, x] − shift).

    The last column of ``sums`` counts the rows. Those of no weight are passed over.
    """
    n, k = x.shape
    for i in range(n):
        if i + _AHEAD < n:
            prefetch(sums, codes[i + _AHEAD] * (k + 2))
            prefetch(sums, codes[i + _AHEAD] * (k + 2) + k + 1)
        root, code = math.sqrt(w[i]) if w.size else 1.0, codes[i]
        if root == 0.0 or code < 0:
            continue
        error = y[i] - shift[k + 1] - slopes[0]
        for j in range(k):
            error -= (x[i, j] - shift[j + 1]) * slopes[j + 1]
        score = root * error * scale * root
        sums[code, 0] += score
        for j in range(k):
            sums[code, j + 1] += (x[i, j] - shift[j + 1]) * score
        sums[code, k + 1] += 1.0
