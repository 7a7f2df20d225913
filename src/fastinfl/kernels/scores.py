"""Sums the scores of rows by cluster, and finds the cells of two-way clusters.

A word of the table serves 32 keys. Its low half has a bit for each that is repeated. Its high half
has at first a bit for each that was seen, and later the count of the repeated keys before the word.
"""

from .jit import Indices, OutIndices, OutMatrix, OutVector, Strided, Vector, helper, inline, kernel
from .simd import LANES, gather, load, peek, prefetch, splat, store, where
from .tiles import AHEAD, STRIDE, TILE, fetch_rows, load_tile, new_tile, padded

KEYS_A_WORD = 32  # two bits each
_LOW = 2**32 - 1  # the low half of a word


@helper
def _to_scores(
    z: OutVector, width: int, slopes: Vector, scale: float, x: Strided, y: Vector, row: int
) -> None:
    """Multiply the lines of a data tile by the residuals. That of y marks the rows in use."""
    last = slopes.size - 1
    for i in range(0, width, LANES):
        fetch_rows(x, y, row + i)
        error = load(z, last * STRIDE + i)
        for j in range(last):
            error = error - load(z, j * STRIDE + i) * peek(slopes, j)
        error = error * scale
        store(z, last * STRIDE + i, where(load(z, i) > 0.0, splat(1.0), 0.0))
        for j in range(last):
            store(z, j * STRIDE + i, load(z, j * STRIDE + i) * error)


@inline
def _fetch_sums(sums: OutMatrix, code: int) -> None:
    wide = sums.shape[1]
    for j in range(0, wide + 7, 8):
        prefetch(sums, code * wide + (j if j < wide else wide - 1))


@helper
def _scatter(lines: OutMatrix, codes: Indices, start: int, count: int, sums: OutMatrix) -> None:
    wide = sums.shape[1]
    for i in range(count):
        if start + i + AHEAD < codes.size:
            _fetch_sums(sums, codes[start + i + AHEAD])
        at = codes[start + i] * wide
        if at >= 0:
            for j in range(0, wide, LANES):
                store(sums, at + j, load(sums, at + j) + gather(lines, j, i))


@kernel
def add_scores(
    x: Strided, y: Vector, w: Vector, shift: Vector, slopes: Vector, scale: float,
    first: Indices, second: Indices, cells: Indices,
    first_sums: OutMatrix, second_sums: OutMatrix, cell_sums: OutMatrix, alone: OutVector,
) -> None:  # fmt: skip
    """Add z·e·scale, with z = √w·([1, x] − shift), to the rows of the sums that the codes name.

    The next column counts the rows of some weight. Rows of sums are padded to whole registers.
    With one way of clustering, the arguments for the second and for the cells are empty. Where the
    cell is −1, ``alone`` gets the weight under which [1, x] − shift is the row's score.
    """
    wide = first_sums.shape[1]
    z = new_tile(wide)
    lines = z.reshape((z.size // STRIDE, STRIDE))
    for start in range(0, y.size, TILE):
        count = TILE if start + TILE < y.size else y.size - start
        load_tile(x, y, w, shift, start, count, z)
        _to_scores(z, padded(count), slopes, scale, x, y, start + TILE)
        if not second.size:
            _scatter(lines, first, start, count, first_sums)
            continue
        for i in range(count):
            row = start + i
            if row + AHEAD < y.size:
                _fetch_sums(first_sums, first[row + AHEAD])
                _fetch_sums(second_sums, second[row + AHEAD])
                _fetch_sums(cell_sums, max(cells[row + AHEAD], 0))
            one, other, cell = first[row] * wide, second[row] * wide, cells[row] * wide
            alone[row] = z[i] * z[i] * (cell < 0)
            if one < 0 or other < 0:
                continue
            for j in range(0, wide, LANES):
                score = gather(lines, j, i)  # the dearest step, and so made once for all three
                store(first_sums, one + j, load(first_sums, one + j) + score)
                store(second_sums, other + j, load(second_sums, other + j) + score)
                if cell >= 0:
                    store(cell_sums, cell + j, load(cell_sums, cell + j) + score)


@inline
def _ones(bits: int) -> int:
    """How many of 32 bits are set."""
    bits -= (bits >> 1) & 0x55555555
    bits = (bits & 0x33333333) + ((bits >> 2) & 0x33333333)
    return ((((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101) & _LOW) >> 24


@kernel
def mark_keys(keys: Indices, table: OutIndices) -> None:
    """Note some more keys in a table that started as zeros."""
    for i in range(keys.size):
        word, bit = table[keys[i] >> 5], 1 << (keys[i] & 31)
        table[keys[i] >> 5] = word | (bit << 32) | ((word >> 32) & bit)


@kernel
def count_repeated(table: OutIndices) -> int:
    """End the marking, and return how many keys are repeated."""
    count = 0
    for i in range(table.size):
        repeated = table[i] & _LOW
        table[i] = (count << 32) | repeated
        count += _ones(repeated)
    return count


@kernel
def number_repeated(table: Indices, keys: OutIndices) -> None:
    """Replace each key by its place among the repeated ones, or by −1."""
    for i in range(keys.size):
        word, bit = table[keys[i] >> 5], 1 << (keys[i] & 31)
        is_repeated = (word >> (keys[i] & 31)) & 1
        keys[i] = ((word >> 32) + _ones(word & (bit - 1)) + 1) * is_repeated - 1
