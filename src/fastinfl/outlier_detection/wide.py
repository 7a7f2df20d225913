"""Linear algebra on a sample of many columns, in pieces that leave room for Ctrl-C and a bar.

Work is counted in rows × columns², as for a triangular factor.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from ..executor import Executor
from ..kernels.tiles import TILE
from ..model.model import Model
from ..model.reduction import with_rows

WIDE = 200  # columns
_PIECE = 10**9  # of work: about a tenth of a second
_PRODUCT = 0.5  # the work of a product with a square matrix, beside that of a factor
_SAMPLE_STEPS, _PASSES = 34, 9  # that a search for outliers mostly takes


def search_bar(model: Model, sampled: int, run: Executor) -> AbstractContextManager[None]:
    """One bar for the whole search, where the sample and not the passes may take most time."""
    if model.rank < WIDE:
        return nullcontext()
    each_pass, step = model.n * model.rank**2, min(sampled, model.n) * model.rank**2
    return run.job("Finding outliers", _SAMPLE_STEPS * step + _PASSES * each_pass, each_pass)


def pieces(rows: np.ndarray, run: Executor, effort: float = _PRODUCT) -> Iterator[np.ndarray]:
    """Consecutive rows, in whole tiles. Each piece counts as done when the next is asked for."""
    square = max(rows.shape[1], 1) ** 2
    step = max(1, _PIECE // (square * TILE)) * TILE
    for start in range(0, max(len(rows), 1), step):
        yield (piece := rows[start : start + step])
        run.advance(effort * len(piece) * square)


def factor(rows: np.ndarray, run: Executor) -> np.ndarray:
    """R of a tall matrix."""
    upper = np.zeros((rows.shape[1],) * 2)
    for piece in pieces(rows, run, 1.0):
        upper = with_rows(upper, np.ascontiguousarray(piece))
    return upper


def product(rows: np.ndarray, matrix: np.ndarray, run: Executor) -> np.ndarray:
    """``rows @ matrix``."""
    parts = [piece @ matrix for piece in pieces(rows, run)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def concentrate_wide(
    rows: np.ndarray, keep: int, steps: int, regression: bool, ridge: float, marks: np.ndarray,
    run: Executor,
) -> float:  # fmt: skip
    """As the kernel `concentrate`, from one start. It returns the objective."""
    floor = np.sqrt(ridge) * np.eye(rows.shape[1])
    for _ in range(steps):
        upper = factor(np.vstack([rows[marks > 0], floor]), run)
        inverse = np.linalg.inv(upper)
        whitened = rows @ inverse[:, -1:] if regression else product(rows, inverse, run)
        scores, before = np.einsum("ij,ij->i", whitened, whitened), marks.copy()
        least = np.argsort(scores, kind="stable")[:keep]
        marks[:] = np.bincount(least, minlength=len(rows))
        if np.array_equal(marks, before):
            break
    return scores[least].sum() * upper[-1, -1] ** 2 if regression else np.log(np.diag(upper)).sum()
