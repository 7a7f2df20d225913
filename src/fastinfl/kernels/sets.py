"""What sets of rows hold of the absorbed effects. The words are those of ``level_graph.py``.

The links of unit i are ``link_starts[i]:link_starts[i + 1]``. Place −1 takes no part in S.
"""

import math

from .jit import (
    IndexMatrix,
    Indices,
    Matrix,
    OutIndices,
    OutMatrix,
    OutVector,
    Vector,
    inline,
    kernel,
)
from .simd import prefetch
from .tiles import scratch

WAITING = 64  # changes of S that wait for their entries to reach the cache


@inline
def inverse_entry(inverse: Vector, lines: Indices, ends: Indices, p: int, q: int) -> float:
    """Of S⁻¹, which is zero outside its blocks. ``ends`` tells where each place's block ends."""
    low, high = min(p, q), max(p, q)
    return inverse[lines[low] + high] if low >= 0 and high < ends[low] else 0.0


@kernel
def add_link_hats(
    units: IndexMatrix,
    own: IndexMatrix,
    link_starts: Indices,
    places: Indices,
    shares: Vector,
    inverse: Vector,
    lines: Indices,
    ends: Indices,
    met: OutIndices,
    hats: OutMatrix,
) -> None:
    """Add dᵢ′S⁻¹dⱼ for each pair of rows in each set. A row of ``units`` is a set.

    ``own`` has the rows' places, and ``hats`` a line, for the rows of one set after another.
    ``met`` is room for a value for each place.
    """
    count, size = units.shape
    marks, of_unit, pulls = scratch(ends.size), scratch(ends.size), scratch(ends.size)
    for i in range(count):
        touched = 0
        for a in range(size):
            for link in range(link_starts[units[i, a]], link_starts[units[i, a] + 1]):
                p = places[link]
                if p >= 0 and marks[p] != i + 1:
                    marks[p], met[touched] = i + 1, p
                    touched += 1
        for a in range(size):
            unit = units[i, a]
            for p in met[:touched]:
                if a == 0 or unit != units[i, a - 1]:
                    pull = 0.0
                    for link in range(link_starts[unit], link_starts[unit + 1]):
                        pull += shares[link] * inverse_entry(inverse, lines, ends, places[link], p)
                    of_unit[p] = pull
                pulls[p] = -of_unit[p]
                for factor in range(own.shape[0]):
                    pulls[p] += inverse_entry(inverse, lines, ends, own[factor, i * size + a], p)
            mean = 0.0
            for b in range(a + 1):
                if b == 0 or units[i, b] != units[i, b - 1]:
                    mean = 0.0
                    for link in range(link_starts[units[i, b]], link_starts[units[i, b] + 1]):
                        if places[link] >= 0:
                            mean += shares[link] * pulls[places[link]]
                value = -mean
                for factor in range(own.shape[0]):
                    if own[factor, i * size + b] >= 0:
                        value += pulls[own[factor, i * size + b]]
                hats[i * size + a, b] += value
                if b < a:
                    hats[i * size + b, a] += value


@kernel
def sum_cells(u: Matrix, w: Vector, starts: Indices, sums: OutMatrix, weights: OutVector) -> None:
    """Add up √w·u and w over each run of rows."""
    for cell in range(starts.size - 1):
        for i in range(starts[cell], starts[cell + 1]):
            root = math.sqrt(w[i])
            weights[cell] += w[i]
            for j in range(u.shape[1]):
                sums[cell, j] += root * u[i, j]


@kernel
def add_squares(rows: Matrix, weights: Vector, upper: OutMatrix) -> None:
    """Add the weighted cross products of rows to an upper triangle."""
    count, width = rows.shape
    for first in range(0, count, 64):
        for j in range(width):
            for k in range(j, width):
                total = 0.0
                for i in range(first, min(first + 64, count)):
                    total += weights[i] * rows[i, j] * rows[i, k]
                upper[j, k] += total


@kernel
def downdate_links(
    u: Matrix,
    w: Vector,
    own: IndexMatrix,
    starts: Indices,
    sums: Matrix,
    totals: Vector,
    staying: Vector,
    link_starts: Indices,
    places: Indices,
    shares: Vector,
    s: OutVector,
    b: OutMatrix,
    waiting: OutIndices,
) -> None:
    """Take runs of rows, each of one unit, off the upper triangle of S.

    ``b`` receives what the cross products of d and u lose. ``totals`` and ``staying`` are each
    unit's weight before and after, the latter infinite if the unit is emptied. ``s`` is flat, and
    ``waiting`` has WAITING zeros.
    """
    size, turn = len(b), 0
    gone, after, changes = scratch(size), scratch(size), scratch(WAITING)
    for cell in range(starts.size - 1):
        for i in range(starts[cell], starts[cell + 1]):
            root = math.sqrt(w[i])
            for factor in range(own.shape[0]):
                p = own[factor, i]
                if p >= 0:
                    gone[p] += w[i]
                    for j in range(u.shape[1]):
                        b[p, j] += root * u[i, j]
                    for earlier in range(factor + 1):
                        q = own[earlier, i]
                        if q >= 0:
                            s[min(p, q) * size + max(p, q)] -= w[i]
        for one in range(link_starts[cell], link_starts[cell + 1]):
            p = places[one]
            if p < 0:
                continue
            weight = totals[cell] * shares[one]
            stays = weight - gone[p]
            share = stays / staying[cell]
            after[p], gone[p] = share, 0.0
            for j in range(u.shape[1]):
                b[p, j] -= share * sums[cell, j]
            for other in range(link_starts[cell], one + 1):
                q = places[other]
                if q >= 0:
                    at = min(p, q) * size + max(p, q)
                    prefetch(s, at)
                    s[waiting[turn]] += changes[turn]
                    waiting[turn], changes[turn] = at, weight * shares[other] - stays * after[q]
                    turn = (turn + 1) & (WAITING - 1)
    for turn in range(WAITING):
        s[waiting[turn]] += changes[turn]
