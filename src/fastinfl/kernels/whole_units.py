"""Deletes sets of whole units, with S⁻¹ in place of a column for each other level.

The words *unit* and *place* are those of ``level_graph.py``. Rows come one set after another, and
``places`` has a line for each other factor. A row's *scale* is √w, or 0 if its leverage is 1.
"""

from typing import NamedTuple

from .jit import IndexMatrix, Indices, Matrix, OutMatrix, OutVector, Vector, helper, kernel
from .sets import inverse_entry
from .simd import LANES, load, peek, prefetch, store
from .tiles import scratch


class LinkedRows(NamedTuple):
    """What each row has of the absorbed effects."""

    units: Indices
    places: IndexMatrix
    shares: Vector  # of its unit's weight
    scales: Vector


@helper
def _centre(rows: LinkedRows, first: int, r: int, m: OutVector, means: OutVector) -> None:
    """Take the weighted mean of its unit's lines off each line, and transpose."""
    for a in range(r):
        lead = 0
        while rows.units[first + lead] != rows.units[first + a]:
            lead += 1
        means[r * r + a], share = lead, rows.shares[first + a]
        for b in range(r):
            so_far = peek(means, lead * r + b) if lead < a else 0.0
            means.flat[lead * r + b] = so_far + share * peek(m, a * r + b)
    for a in range(r):
        own = int(means[r * r + a]) * r
        for b in range(a + 1):
            lower = peek(m, a * r + b) - peek(means, own + b)
            m.flat[a * r + b] = peek(m, b * r + a) - peek(means, int(means[r * r + b]) * r + a)
            m.flat[b * r + a] = lower


@helper
def _solve(m: OutVector, first: int, r: int, sides: OutMatrix) -> float:
    """Solve in place for each line of ``sides``, by LDL′. Returns the determinant, or 0."""
    determinant = 1.0
    for j in range(r):
        if not m[j * r + j] > 0.0:
            return 0.0
        determinant *= m[j * r + j]
        per = 1.0 / m[j * r + j]
        for a in range(j + 1, r):
            share = peek(m, a * r + j) * per
            for b in range(j + 1, a + 1):
                m.flat[a * r + b] = peek(m, a * r + b) - share * peek(m, b * r + j)
            for line in range(len(sides)):
                sides[line, first + a] -= share * sides[line, first + j]
    for line in range(len(sides)):
        for j in range(r - 1, -1, -1):
            value = sides[line, first + j]
            for a in range(j + 1, r):
                value -= peek(m, a * r + j) * peek(sides, line * sides.shape[1] + first + a)
            sides[line, first + j] = value / m[j * r + j]
    return determinant


@kernel
def solve_sets(
    rows: LinkedRows, q: Matrix, starts: Indices, most: int, inverse: Vector, lines: Indices,
    ends: Indices, sides: OutMatrix, gaps: OutVector,
) -> None:  # fmt: skip
    """Multiply each set's part of each line of ``sides`` by (I − H)⁻¹, where H lacks the units.

    ``gaps`` receives a lower bound on the least eigenvalue of I − H: zero for a singular set, and
    for one of more than ``most`` rows.
    """
    m, means, p = scratch(most * most), scratch(most * most + most), q.shape[1]
    for one in range(starts.size - 1):
        first, r, gaps[one] = starts[one], starts[one + 1] - starts[one], 0.0
        if r > most:
            continue
        for i in range(r * r):
            m.flat[i] = 0.0
        for own in range(len(rows.places)):
            for other in range(len(rows.places)):
                for a in range(r):
                    place = rows.places[own, first + a]
                    for b in range(a + 1):
                        at = rows.places[other, first + b]
                        m.flat[a * r + b] += inverse_entry(inverse, lines, ends, place, at)
                        m.flat[b * r + a] = peek(m, a * r + b)
        _centre(rows, first, r, m, means)
        _centre(rows, first, r, m, means)
        trace = 0.0
        for a in range(r):
            for b in range(a + 1):
                hat = peek(m, a * r + b) * rows.scales[first + a] * peek(rows.scales, first + b)
                for j in range(p):
                    hat += peek(q, (first + a) * p + j) * peek(q, (first + b) * p + j)
                m.flat[a * r + b] = -hat
            trace -= m[a * r + a]
            m[a * r + a] += 1.0
        determinant = _solve(m, first, r, sides)
        if determinant:
            gaps[one] = max(determinant, 1.0 - trace)


@kernel
def sum_scores(
    rows: LinkedRows, q: Matrix, e: Vector, owners: Indices, chosen: Indices, clusters: Indices,
    named: Matrix, by_place: Matrix, by_unit: Matrix, sums: OutMatrix,
) -> None:  # fmt: skip
    """Sum by cluster the rows' scores in the fits without the ``chosen`` sets, a column for each.

    The three tables give a row's effect on the coefficient in their left halves, and the change of
    its residual in their right. Halves are whole registers. Without ``clusters``, the first line
    of ``sums`` takes the squared scores.
    """
    half, p = sums.shape[1], q.shape[1]
    scores, width = scratch(half), 2 * half
    for i in range(e.size):
        unit, scale = rows.units[i] * width, rows.scales[i]
        prefetch(by_unit, rows.units[min(i + 16, e.size - 1)] * width)
        for j in range(0, half, LANES):
            effect, change = 0.0 - load(by_unit, unit + j), 0.0 - load(by_unit, unit + half + j)
            for factor in range(len(rows.places)):
                at = rows.places[factor, i] * width
                if at >= 0:
                    effect += load(by_place, at + j)
                    change += load(by_place, at + half + j)
            effect, change = scale * effect, scale * change
            for k in range(p):
                effect += peek(q, i * p + k) * load(named, k * width + j)
                change += peek(q, i * p + k) * load(named, k * width + half + j)
            store(scores, j, effect * (change + e[i]))
        for j in range(chosen.size):
            if chosen[j] == owners[i]:
                scores[j] = 0.0
        line = clusters[i] * half if clusters.size else 0
        for j in range(0, half, LANES):
            score = load(scores, j)
            store(
                sums, line + j, load(sums, line + j) + (score if clusters.size else score * score)
            )
