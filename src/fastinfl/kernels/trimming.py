"""Concentration steps for least trimmed squares and the minimum covariance determinant.

A sample is held as lines, one for each column, padded with zeros to whole registers.
"""

import math

from .jit import Matrix, OutIndices, OutMatrix, OutVector, helper, kernel
from .simd import LANES, load, splat, store
from .tiles import dot_four, scratch


@helper
def _gram_of_marked(
    lines: Matrix, count: int, marks: OutMatrix, start: int, taken: OutVector, gram: OutVector
) -> None:
    """The lower triangle of the cross products of the marked rows."""
    d, wide = lines.shape
    size = 0
    for j in range(d):
        size = 0
        for i in range(count):
            taken[j * (wide + 1) + size] = lines[j, i]
            size += int(marks[start, i])
        for i in range(size, -(-size // LANES) * LANES):
            taken[j * (wide + 1) + i] = 0.0
    for j in range(d):
        for k in range(0, j + 1, 4):  # ``taken`` and ``gram`` have three lines to spare
            at = j * d + k
            for dot in dot_four(taken, j * (wide + 1), taken, k * (wide + 1), wide + 1, size):
                gram[at], at = dot, at + 1


@helper
def _inverse_factor(gram: OutVector, d: int, ridge: float, first: int, out: OutVector) -> float:
    """Put the rows of L⁻¹ from ``first`` on in ``out``, and return log det L.

    LL′ is the Gram matrix plus the ridge, which stands in for directions that the rows lack.
    """
    log_det = 0.0
    for j in range(d):
        for k in range(j + 1):
            value = gram[j * d + k]
            for i in range(k):
                value -= gram[j * d + i] * gram[k * d + i]
            if k < j:
                gram[j * d + k] = value / gram[k * d + k]
            else:
                gram[j * d + j] = math.sqrt(max(value, 0.0) + ridge + 1e-14 * gram[j * d + j])
        log_det += math.log(gram[j * d + j])
    for j in range(first, d):
        for k in range(j, -1, -1):
            value = 1.0 if k == j else 0.0
            for i in range(k + 1, j + 1):
                value -= out[j * d + i] * gram[i * d + k]
            out[j * d + k] = value / gram[k * d + k]
    return log_det


@helper
def _score_rows(lines: Matrix, inverse: OutVector, first: int, scores: OutVector) -> None:
    d, wide = lines.shape
    for i in range(0, wide, 2 * LANES):
        squares = others = splat(0.0)
        for j in range(first, d):
            one = two = splat(0.0)
            for k in range(j + 1):
                one += inverse[j * d + k] * load(lines, k * wide + i)
                two += inverse[j * d + k] * load(lines, k * wide + i + LANES)
            squares, others = squares + one * one, others + two * two
        store(scores, i, squares)
        store(scores, i + LANES, others)


@helper
def _kth_smallest(values: OutVector, count: int, k: int) -> float:
    """Quickselect without branches on the values, which it reorders."""
    low, high = 0, count
    while True:
        pivot, below = values[(low + high) // 2], low
        for i in range(low, high):
            value = values[i]
            values[i], values[below] = values[below], value
            below += value < pivot
        if k < below:
            high = below
            continue
        low = below
        for i in range(below, high):
            value = values[i]
            values[i], values[low] = values[low], value
            low += not value > pivot
        if k < low:
            return pivot


@helper
def _mark_least(
    scores: OutVector, count: int, keep: int, work: OutVector, marks: OutMatrix, start: int
) -> tuple[float, bool]:
    """Mark the ``keep`` least scores; return their sum, and whether any mark changed."""
    for i in range(count):
        work[i] = scores[i]
    cut, ties = _kth_smallest(work, count, keep - 1), keep
    for i in range(count):
        ties -= scores[i] < cut
    trimmed, changes = 0.0, 0.0
    for i in range(count):
        tied = (scores[i] == cut) & (ties > 0)
        mark = 1.0 if (scores[i] < cut) | tied else 0.0
        ties -= tied
        trimmed += min(scores[i], cut) * mark
        changes += abs(marks[start, i] - mark)
        marks[start, i] = mark
    return trimmed, changes > 0.0


@kernel
def concentrate(
    lines: Matrix,
    count: int,
    keep: int,
    steps: int,
    regression: bool,
    ridge: float,
    marks: OutMatrix,
    objectives: OutVector,
) -> None:
    """From each row of ``marks``, fit the marked rows and mark the ``keep`` that suit that best.

    With ``regression`` the last line is the response, and the objective is the sum of the kept
    squared residuals. Otherwise it is the log determinant of the last Gram matrix's factor. The
    lines must be padded to two registers.
    """
    d, wide = lines.shape
    first = d - 1 if regression else 0
    taken, gram, inverse = scratch((d + 4) * (wide + 1)), scratch(d * d + 4), scratch(d * d)
    scores, work = scratch(wide), scratch(wide)
    for start in range(marks.shape[0]):
        for _ in range(steps):
            _gram_of_marked(lines, count, marks, start, taken, gram)
            log_det = _inverse_factor(gram, d, ridge, first, inverse)
            _score_rows(lines, inverse, first, scores)
            trimmed, changed = _mark_least(scores, count, keep, work, marks, start)
            objectives[start] = trimmed * gram[d * d - 1] ** 2 if regression else log_det
            if not changed:
                break


@kernel
def put_rows_back(
    lines: Matrix,
    inverse: OutMatrix,
    errors: OutVector,
    leverages: OutVector,
    order: OutIndices,
    gains: OutVector,
) -> None:
    """Add the rows to a fit one by one, each time the one that adds least to the RSS.

    ``inverse`` is the fit's (X′X)⁻¹, and the rows' prediction ``errors`` and ``leverages`` go with
    it. All three are used up. ``gains`` receives what each row in ``order`` added.
    """
    p, wide = lines.shape
    pull, waiting = scratch(p), scratch(order.size)
    for step in range(order.size):
        best, gains[step] = -1, math.inf
        for i in range(order.size):
            gain = errors[i] * errors[i] / (1.0 + abs(leverages[i]))
            if waiting[i] == 0.0 and (gain < gains[step] or best < 0):
                best, gains[step] = i, gain
        order[step], waiting[best] = best, 1.0
        for j in range(p):
            pull[j] = 0.0
            for k in range(p):
                pull[j] += inverse[j, k] * lines[k, best]
        shrink = 1.0 / (1.0 + abs(leverages[best]))
        error = errors[best] * shrink
        for j in range(p):
            for k in range(p):
                inverse[j, k] -= pull[j] * pull[k] * shrink
        for i in range(0, wide, LANES):
            shared = splat(0.0)
            for j in range(p):
                shared += pull[j] * load(lines, j * wide + i)
            store(errors, i, load(errors, i) - shared * error)
            store(leverages, i, load(leverages, i) - shared * shared * shrink)
