"""Cholesky's factor of a large matrix and the inverse from it, in place and a tile at a time.

One call of LAPACK could neither be interrupted nor show progress. Here each step only computes a
tile of the lower triangle, and the caller stores it before the next.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

SIDE = 512  # of a tile, which then takes at most 1e10 operations
WHOLE = 2048  # the order up to which one call is quick enough


class Tile(NamedTuple):
    """One step."""

    at: tuple[slice, slice]
    compute: Callable[[], np.ndarray]
    work: float  # multiplications, roughly


def _pairs(size: int) -> list[tuple[slice, slice]]:
    """The tiles of the lower triangle, row by row."""
    side = SIDE if size > WHOLE else size
    spans = [slice(i, min(i + side, size)) for i in range(0, size, side)]
    return [(rows, columns) for i, rows in enumerate(spans) for columns in spans[: i + 1]]


def _tile(
    function: Callable[..., np.ndarray], a: np.ndarray, i: slice, j: slice, depth: int
) -> Tile:
    return Tile((i, j), partial(function, a, i, j), (i.stop - i.start) * (j.stop - j.start) * depth)


def _factor(a: np.ndarray, i: slice, j: slice) -> np.ndarray:
    from scipy.linalg import blas, lapack

    left = a[i, j] - (a[j, : j.start] @ a[i, : j.start].T).T if j.start else a[i, j]
    if i != j:
        return blas.dtrsm(1.0, a[j, j], left, side=1, lower=True, trans_a=True)
    factor, failed = lapack.dpotrf(left, lower=True, clean=bool(j.start), overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    return factor


def _invert_factor(a: np.ndarray, i: slice, j: slice) -> np.ndarray:
    from scipy.linalg import blas, lapack

    if i == j:
        return lapack.dtrtri(a[i, i], lower=True)[0]
    between = slice(j.start, i.start)
    return blas.dtrsm(-1.0, a[i, i], (a[between, j].T @ a[i, between].T).T, lower=True)


def _multiply(a: np.ndarray, i: slice, j: slice) -> np.ndarray:
    return (a[i.start :, j].T @ a[i.start :, i]).T


def _invert_whole(a: np.ndarray, i: slice, j: slice) -> np.ndarray:
    from scipy.linalg import lapack

    return lapack.dpotri(a, lower=True)[0]


def factoring(a: np.ndarray) -> list[Tile]:
    """From a lower triangle, with zeros above, to its factor. A step may raise LinAlgError."""
    return [_tile(_factor, a, i, j, j.stop) for i, j in _pairs(len(a))]


def inverting(a: np.ndarray) -> list[Tile]:
    """From the factor L to the lower triangle of the inverse: first L⁻¹, and then L⁻ᵀL⁻¹."""
    pairs = _pairs(len(a))
    if len(pairs) == 1:
        return [_tile(_invert_whole, a, *pairs[0], len(a))]
    first = [_tile(_invert_factor, a, i, j, i.stop - j.start) for i, j in pairs]
    return first + [_tile(_multiply, a, i, j, len(a) - i.start) for i, j in pairs]
