"""How the levels of the largest factor link those of the others, and the leverage that follows.

A *unit* is a level of the largest factor. A *link* joins a unit to one level of another factor,
and has that level's share of the unit's weight. docs/panels.md has the formulas.

S is kept as the upper triangles of dense blocks: the entry for the places p ≤ q lies at
``lines[p] + q``. A link of place −1 takes no part in it.
"""

from typing import NamedTuple

import numpy as np

from .jit import IndexMatrix, Indices, OutIndexMatrix, OutIndices, OutVector, Vector, inline, kernel
from .simd import peek
from .tiles import scratch


class Units(NamedTuple):
    """The rows in use, sorted by unit, and the links of each unit."""

    row_starts: Indices
    link_starts: Indices
    links: IndexMatrix  # for each other factor, the link of each sorted row
    w: Vector  # of the sorted rows
    totals: Vector  # the weight of each unit
    shares: Vector  # of each link


@kernel
def sort_rows(units: Indices, cursors: OutIndices, order: OutIndices) -> None:
    """Counting sort of the rows whose unit is not −1. ``cursors`` holds where each unit starts."""
    for row in range(units.size):
        if units[row] >= 0:
            order[cursors[units[row]]] = row
            cursors[units[row]] += 1


@kernel
def find_links(
    row_starts: Indices,
    links: OutIndexMatrix,
    w: Vector,
    last_links: OutIndices,
    link_starts: OutIndices,
    levels: OutIndices,
    weights: OutVector,
) -> None:
    """List each unit's distinct levels, factor by factor, with their weights.

    ``links`` comes with each sorted row's levels, and leaves with its links. ``last_links`` is
    room for a value for each level, and starts at −1.
    """
    count = 0
    for unit in range(row_starts.size - 1):
        first = count
        for factor in range(links.shape[0]):
            for i in range(row_starts[unit], row_starts[unit + 1]):
                level = links[factor, i]
                if last_links[level] < first:
                    last_links[level], levels[count], weights[count] = count, level, 0.0
                    count += 1
                links[factor, i] = last_links[level]
                weights[last_links[level]] += w[i]
        link_starts[unit + 1] = count


@inline
def _root(parents: OutIndices, level: int) -> int:
    while parents[level] != level:
        parents[level] = parents[parents[level]]
        level = parents[level]
    return level


@inline
def _join(parents: OutIndices, one: int, other: int) -> None:
    one, other = _root(parents, one), _root(parents, other)
    parents[max(one, other)] = min(one, other)


@kernel
def connect_levels(
    link_starts: Indices,
    levels: OutIndices,
    factors: Indices,
    within: OutIndices,
    across: OutIndices,
) -> None:
    """Give each level the first level of its connected set: ``within`` its factor, and ``across``.

    Both start as 0, 1, 2, …. A factor that is constant in a unit connects nothing there, and the
    link's entry in ``levels`` becomes −1.
    """
    for unit in range(link_starts.size - 1):
        link, stop, anchor = link_starts[unit], link_starts[unit + 1], -1
        while link < stop:
            first, end = levels[link], link + 1
            while end < stop and factors[levels[end]] == factors[first]:
                _join(within, first, levels[end])
                end += 1
            if end == link + 1:
                levels[link] = -1
            elif anchor < 0:
                anchor = first
            else:
                _join(across, anchor, first)
            link = end
    for level in range(within.size):
        within[level] = _root(within, level)
        _join(across, level, within[level])
    for level in range(across.size):
        across[level] = _root(across, level)


@inline
def _at(lines: Indices, p: int, q: int) -> int:
    # Unsigned, which spares the inner loops a test for negative indices.
    return np.uint64(lines[np.uint64(min(p, q))] + max(p, q))  # type: ignore[return-value]


@kernel
def add_cross_products(
    units: Units, places: Indices, lines: Indices, start: int, end: int, s: OutVector
) -> None:
    """Add Σw·dd′ of some units to S, where d is a row's dummies less its unit's shares."""
    links, shares = units.links, units.shares
    for unit in range(start, end):
        first, stop = np.uint64(units.link_starts[unit]), np.uint64(units.link_starts[unit + 1])
        for one in range(first, stop):
            p, weight = places[one], units.totals[unit] * shares[one]
            if p >= 0:
                s[_at(lines, p, p)] += weight * (1.0 - shares[one])
                for other in range(first, one):
                    if places[other] >= 0:
                        s[_at(lines, p, places[other])] -= weight * shares[other]
    for factor in range(1, links.shape[0]):
        for earlier in range(factor):
            for i in range(units.row_starts[start], units.row_starts[end]):
                p, q = places[links[factor, i]], places[links[earlier, i]]
                if p >= 0 and q >= 0:
                    s[_at(lines, p, q)] += units.w[i]


@kernel
def link_leverages(
    units: Units,
    places: Indices,
    lines: Indices,
    inverse: Vector,
    start: int,
    end: int,
    out: OutVector,
) -> None:
    """Write w·(1/W + d′S⁻¹d) for the sorted rows of the units from ``start`` to ``end``."""
    links, shares, starts = units.links, units.shares, units.link_starts
    most = 0
    for unit in range(start, end):
        most = max(most, starts[unit + 1] - starts[unit])
    pulls = scratch(most)  # S⁻¹ times the unit's shares, at its links
    for unit in range(start, end):
        first, stop = starts[unit], starts[unit + 1]
        for one in range(first, stop):
            p, pull = places[np.uint64(one)], 0.0
            if p >= 0:
                share = peek(shares, one)
                pull = inverse[_at(lines, p, p)] * share
                for other in range(first, one):
                    q = places[np.uint64(other)]
                    if q >= 0:
                        entry = inverse[_at(lines, p, q)]
                        pull += entry * peek(shares, other)
                        pulls[np.uint64(other - first)] += entry * share
            pulls[one - first] = pull
        common = 1.0 / units.totals[unit]
        for one in range(first, stop):
            common += shares[one] * pulls[one - first]
        for i in range(units.row_starts[unit], units.row_starts[unit + 1]):
            value = common
            for factor in range(links.shape[0]):
                p = places[links[factor, i]]
                if p >= 0:
                    value += inverse[lines[p] + p] - 2.0 * pulls[links[factor, i] - first]
                    for earlier in range(factor):
                        if places[links[earlier, i]] >= 0:
                            value += 2.0 * inverse[_at(lines, p, places[links[earlier, i]])]
            out[i] = units.w[i] * value


@kernel
def subtract_link_products(
    starts: Indices, places: Indices, left: Vector, right: Vector, lines: Indices, s: OutVector
) -> None:
    """Take left·right′ among each unit's links off S. Here every link has a place."""
    for unit in range(starts.size - 1):
        first, stop = np.uint64(starts[unit]), np.uint64(starts[unit + 1])
        for one in range(first, stop):
            p, value = places[one], left[one]
            s[_at(lines, p, p)] -= value * right[one]
            for other in range(one + np.uint64(1), stop):
                s[_at(lines, p, places[other])] -= value * right[other]


@kernel
def times_inverse(
    starts: Indices, places: Indices, values: Vector, lines: Indices, inverse: Vector,
    out: OutVector,
) -> None:  # fmt: skip
    """Add S⁻¹ times each unit's values, at that unit's own links."""
    for unit in range(starts.size - 1):
        first, stop = np.uint64(starts[unit]), np.uint64(starts[unit + 1])
        for one in range(first, stop):
            p, value = places[one], values[one]
            total = inverse[_at(lines, p, p)] * value
            for other in range(one + np.uint64(1), stop):
                entry = inverse[_at(lines, p, places[other])]
                total += entry * values[other]
                out[other] += entry * value
            out[one] += total
