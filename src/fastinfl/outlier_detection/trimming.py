"""Least trimmed squares and the minimum covariance determinant, on a seeded sample of rows.

Work is counted in rows × columns², as for a triangular factor.

It follows Rousseeuw and Van Driessen (2006): many short runs of concentration steps on a few
hundred rows, and then the best of them to the end on the whole sample.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from scipy import special

from ..deletion.prediction import Prediction
from ..design.source import Block
from ..executor import Executor
from ..kernels.tiles import PANEL, TILE
from ..kernels.trimming import concentrate, put_rows_back
from ..model.model import Model
from ..model.reduction import with_rows
from ..model.selection import Selection

SEED = 20_240_229  # any fixed one makes results repeat
SAMPLE_ROWS = 2000  # place a robust fit or a quantile to a few percent of a standard deviation
WIDE = 200  # columns, from which one call of the kernel could take seconds
_PIECE = 10**9  # of work: about a tenth of a second
_PRODUCT = 0.5  # the work of a product with a square matrix, beside that of a factor
_SAMPLE_STEPS, _PASSES = 34, 9  # that a search for outliers mostly takes
RIDGE = 1e-9  # in coordinates where a usual row has length about 1
_FIRST_ROWS, _FINALISTS = 300, 10  # as in FAST-LTS
_MOST_STARTS, _CHUNK = (
    1500,
    50,
)  # for few columns, where starts are cheap; and for one thread's turn
_SHORT, _LONG = 3, 30  # steps: to tell good starts from bad ones, and to converge
_WORK = 2e7  # of the first stage, in rows × columns²: 500 starts for ten columns
_L1_STEPS = 8  # they give only a start, so need not converge


def draw_sample(model: Model, size: int, run: Executor) -> tuple[np.ndarray, Block]:
    """About ``size`` rows in use, or all if there are no more. No value decides which."""
    positions = np.arange(model.n_rows if model.n <= size else 0)
    if model.n > size:
        draws = size * model.n_rows // model.n
        positions = np.sort(np.random.default_rng(SEED).choice(model.n_rows, draws, replace=False))
    positions = positions[~np.isin(positions, model.selection.without)]
    block = model.source.take(positions, run)
    codes = Selection(drop_missing=True).apply(block, inspect=True)[1]
    used = np.arange(len(block)) if codes is None else np.flatnonzero(codes == 0)
    return positions[used], block.pick(used)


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


def _solve(x: np.ndarray, y: np.ndarray, run: Executor) -> tuple[np.ndarray, np.ndarray]:
    """Least squares and (X′X)⁻¹. A coefficient that the rows leave free stays at zero."""
    p = x.shape[1]
    rows = np.vstack([np.column_stack([x, y]), math.sqrt(RIDGE) * np.eye(p, p + 1)])
    upper = factor(rows, run)
    root = np.linalg.inv(upper[:p, :p])
    return root @ upper[:p, -1], root @ root.T


def _usual_size(errors: np.ndarray) -> float:
    sizes = np.abs(errors)
    return float(np.median(sizes) or sizes.mean() or 1.0)


def _least_absolute(x: np.ndarray, errors: np.ndarray, steps: int, run: Executor) -> np.ndarray:
    """Residuals of roughly least absolute deviations, which gives each level its median."""
    for _ in range(steps):
        weighted = x.T / np.maximum(np.abs(errors) / _usual_size(errors), 0.1)
        pairs = zip(pieces(weighted.T, run, 0.0), pieces(x, run), strict=True)
        gram = sum(left.T @ right for left, right in pairs) + RIDGE * np.eye(x.shape[1])
        errors = errors - x @ np.linalg.lstsq(gram, weighted @ errors)[0]
    return errors


class TrimmedFit:
    """The fit to the best half of a sample. ``near`` marks the rows that are usual in X."""

    def __init__(self, model: Model, sample: Block, near: np.ndarray, run: Executor) -> None:
        z = self._z = model.solution.columns(sample)
        x = z[:, model.solution.basis]
        x = self._x = product(x, whitening(x, run), run)
        self._model, self._run = model, run
        plain = model.solution.residuals(z)
        errors = _least_absolute(x, plain, _L1_STEPS if x.shape[1] < WIDE else 2, run)
        guesses = [np.abs(errors) <= np.median(np.abs(errors)), near]
        rows = np.column_stack([x, errors / _usual_size(errors)])
        self.kept = best_half(rows, np.abs(plain), True, guesses, run)
        for _ in range(2):  # the second undoes what the ridge did to a large coefficient
            slopes, self._inverse = _solve(x[self.kept], errors[self.kept], run)
            errors = errors - x @ slopes
        self._errors = errors

    def reweighted(self, least_variance: float) -> Prediction:
        """Least squares on the rows within 2.5 robust standard deviations of it."""
        share = self.kept.mean()
        edge = special.ndtri((1 + share) / 2) ** 2
        variance = np.mean(self._errors[self.kept] ** 2) * share / special.chdtr(3, edge)
        leverages = np.einsum("ij,ij->i", product(self._x, self._inverse, self._run), self._x)
        limit = 2.5**2 * max(variance, least_variance) * (1 + leverages)
        z = self._z[self.kept | (self._errors**2 <= limit)]
        return Prediction.of_factor(self._model, factor(z, self._run), len(z))

    def path(self, gone: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The other rows, worst first; what each adds to the RSS; and the RSS without them all."""
        kept, others = self.kept & ~gone, np.flatnonzero(~self.kept & ~gone)
        slopes, inverse = _solve(self._x[kept], self._errors[kept], self._run)
        errors, x = self._errors - self._x @ slopes, self._x[others]
        leverages = np.einsum("ij,ij->i", x @ inverse, x)
        own_errors, own_leverages = as_lines(np.column_stack([errors[others], leverages]))
        order, gains = np.empty(len(others), np.int64), np.empty(len(others))
        put_rows_back(as_lines(x), inverse, own_errors, own_leverages, order, gains)
        return others[order[::-1]], gains[::-1], float(errors[kept] @ errors[kept])
