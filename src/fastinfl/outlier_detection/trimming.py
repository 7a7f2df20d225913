"""The search that least trimmed squares and the minimum covariance determinant share.

It follows Rousseeuw and Van Driessen (2006): many short runs of concentration steps on a few
hundred rows, and then the best of them to the end on the whole sample.
"""

from collections.abc import Sequence

import numpy as np

from ..executor import Executor
from ..kernels.tiles import PANEL
from ..kernels.trimming import concentrate
from .sample import SEED
from .wide import WIDE, concentrate_wide, factor, product

RIDGE = 1e-9  # in coordinates where a usual row has length about 1
_FIRST_ROWS = 300
_MOST_STARTS, _FINALISTS, _CHUNK = 1500, 10, 50
_SHORT, _LONG = 3, 30  # steps
_WORK = 2e7  # of the first stage, in rows × columns²: 500 starts for ten columns


def as_lines(rows: np.ndarray) -> np.ndarray:
    """Rows transposed and padded, as the kernels take them."""
    lines = np.zeros((rows.shape[1], -(-len(rows) // PANEL) * PANEL))
    lines[:, : len(rows)] = rows.T
    return lines


def whitening(rows: np.ndarray, run: Executor) -> np.ndarray:
    """A map after which the bulk of the rows is round, however far out a few of them lie."""
    sizes = np.ma.median(np.ma.masked_equal(np.abs(rows), 0.0), axis=0).filled(1.0)
    to_round, floor = np.diag(1 / sizes), 1e-10 * np.eye(rows.shape[1])
    for _ in range(3):
        mapped = product(rows, to_round, run)
        lengths = np.linalg.norm(mapped, axis=1)
        usual = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        mapped /= np.maximum(1.0, lengths / (3 * usual))[:, None] * np.sqrt(len(rows))
        to_round = to_round @ np.linalg.inv(factor(np.vstack([mapped, floor]), run))
        floor = np.eye(len(floor)) * 1e-3  # lest rounding be blown up into a direction of its own
    return to_round / np.sqrt(len(floor))


def half_of(count: int, columns: int) -> int:
    """How many rows to keep for the highest breakdown point."""
    return min(count, (count + columns + 1) // 2)


def _is_wide(rows: np.ndarray) -> bool:
    """Whether one call of the kernel could take seconds."""
    return rows.shape[1] >= WIDE


def _concentrated(
    rows: np.ndarray, marks: np.ndarray, steps: int, regression: bool, chunk: int, run: Executor
) -> np.ndarray:
    """The marks after some steps, best first."""
    keep = half_of(len(rows), rows.shape[1] - regression)
    if _is_wide(rows):
        found = [concentrate_wide(rows, keep, steps, regression, RIDGE, own, run) for own in marks]
        return marks[np.argsort(found, kind="stable")]
    lines, objectives = as_lines(rows), np.empty(len(marks))

    def work(part: slice) -> None:
        concentrate(lines, len(rows), keep, steps, regression, RIDGE, marks[part], objectives[part])

    run.each_slice(work, len(marks), chunk)
    return marks[np.argsort(objectives, kind="stable")]


def best_half(
    rows: np.ndarray,
    keys: np.ndarray,
    regression: bool,
    guesses: Sequence[np.ndarray],
    run: Executor,
) -> np.ndarray:
    """Which rows the best fit found keeps, starting from the ``guesses`` and from random rows.

    The rows are taken in the order of ``keys``, so that their own order does not matter.
    """
    rng, (count, d) = np.random.default_rng(SEED), rows.shape
    order = np.argsort(keys, kind="stable")[rng.permutation(count)]
    rows, few = rows[order], min(count, max(_FIRST_ROWS, 6 * d))
    starts = min(_MOST_STARTS, int(_WORK / (few * d * d)) + 20 * (d < WIDE))
    marks: np.ndarray = np.zeros((starts, few))
    elemental = rng.random(marks.shape).argpartition(d - 1, axis=1)[:, : d - regression]
    np.put_along_axis(marks, elemental, 1.0, axis=1)
    marks = _concentrated(rows[:few], marks, _SHORT, regression, _CHUNK, run)

    distinct = list({row.tobytes(): row for row in marks[: 10 * _FINALISTS]}.values())
    finalists = [np.pad(row, (0, count - few)) for row in distinct[: _FINALISTS if d < 50 else 1]]
    marks = np.array([*(guess[order] for guess in guesses), *finalists], float)
    if count > few:
        marks = _concentrated(rows, marks, _SHORT, regression, 2, run)[: 2 if d < 50 else 1]
    kept = np.empty(count, bool)
    kept[order] = _concentrated(rows, marks, _LONG if d < WIDE else _SHORT, regression, 1, run)[0]
    return kept
