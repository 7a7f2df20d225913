"""The top of each line of a matrix of inner products, which is never formed whole."""

import numpy as np

from .jit import Indices, Matrix, OutIndices, OutVector, Vector, helper, kernel
from .simd import LANES, bits, load, splat, store
from .tiles import SIDE, STRIDE, TILE, multiply_block, new_tile, scratch

_LINES = 16  # of the matrix, which share one pass over the vectors and so its cost in memory


@helper
def _keep_largest(
    values: OutVector, partners: OutIndices, start: int, length: int, count: int
) -> float:
    """Move the ``count`` largest of a list to its front, and return the least of those."""
    low, high, last = start, start + length - 1, start + count - 1
    while low < high:
        pivot, i, j = values[(low + high) // 2], low, high
        while i <= j:
            while values[i] > pivot:
                i += 1
            while values[j] < pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                partners[i], partners[j] = partners[j], partners[i]
                i, j = i + 1, j - 1
        if last <= j:
            high = j
        elif last >= i:
            low = i
        else:
            break
    return values[last]


@kernel
def top_partners(
    vectors: Matrix,
    bonus: Vector,
    squared: bool,
    items: Indices,
    count: int,
    sums: OutVector,
    weights: Vector,
    votes: OutVector,
) -> None:
    """For each item i, sum the ``count`` ≥ 1 largest positive values of vᵢ·vⱼ + bonusⱼ over j ≠ i.

    ``vectors`` has a column for each j, padded with zeros to whole panels, like ``bonus``. With
    ``squared``, (vᵢ·vⱼ)² takes the product's place. Unless ``weights`` is empty, each item adds
    its weight to the ``votes`` of those partners.
    """
    terms, width = vectors.shape
    room = 2 * count + TILE + LANES
    left, tile = scratch(_LINES * terms), new_tile(_LINES)
    values, partners = scratch(_LINES * room), np.empty(_LINES * room, np.int64)
    floors, lengths = scratch(_LINES), np.empty(_LINES, np.int64)
    for first in range(0, len(items), _LINES):
        lines = _LINES if first + _LINES < len(items) else len(items) - first
        for line in range(lines):
            floors[line], lengths[line] = 0.0, 0
            for j in range(terms):
                left[line * terms + j] = vectors[j, items[first + line]]
        for start in range(0, width, TILE):
            span = TILE if start + TILE < width else width - start
            for i in range(0, span, SIDE * LANES):
                for line in range(0, lines, 4):
                    to = line * STRIDE + i
                    multiply_block(
                        left, line * terms, terms, 1, vectors, start + i, width, terms, tile, to
                    )
            for line in range(lines):
                floor, end = floors[line], line * room + lengths[line]
                for i in range(0, span, LANES):
                    at = line * STRIDE + i
                    product = load(tile, at)
                    value = (product * product if squared else product) + load(bonus, start + i)
                    above = bits(value > splat(floor))
                    if above:
                        store(tile, at, value)
                        for lane in range(LANES):
                            other = start + i + lane
                            values[end], partners[end] = tile[at + lane], other
                            end += (above >> lane) & (other != items[first + line])
                lengths[line] = end - line * room
                if lengths[line] > (count if start + TILE >= width else 2 * count):
                    length, lengths[line] = lengths[line], count
                    floors[line] = _keep_largest(values, partners, line * room, length, count)
        for line in range(lines):
            sums[first + line] = 0.0
            for at in range(line * room, line * room + lengths[line]):
                sums[first + line] += values[at]
                if weights.size:
                    votes[partners[at]] += weights[first + line]
