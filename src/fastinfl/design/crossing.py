"""The cells of two-way clusters: the rows that share their cluster in both ways."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..executor import Executor
from ..kernels.cells import KEYS_A_WORD, count_repeated, mark_keys, number_repeated
from .columns import Categories
from .containers import distinct_cells
from .source import CLUSTER, SECOND_CLUSTER, Block, Grouping, Source

_FILTER = 2**22  # entries


def cell_keys(width: int, block: Block) -> np.ndarray:
    """A number for each row's cell. A label that is missing counts as one more level."""
    keys = np.multiply(block.further[CLUSTER], width, dtype=np.int64)
    keys += block.further[SECOND_CLUSTER]
    keys += width + 1
    return keys


def sides(source: Source) -> tuple[int, int]:
    """The shape of the table of all possible cells, in which `cell_keys` are flat positions."""
    height, width = (len(source.factors[way].levels) + 1 for way in source.ways)
    return height, width


def _twice_at_most(width: int, block: Block) -> np.ndarray:
    keys = np.sort(cell_keys(width, block))
    return np.r_[keys[:2], keys[2:][keys[2:] != keys[:-2]]]


def _all_alone(block: Block) -> np.ndarray:
    return np.full(len(block), -1)


def _in_table(table: np.ndarray, width: int, block: Block) -> np.ndarray:
    keys = cell_keys(width, block)
    number_repeated(table, keys)
    return keys


def _among(shared: np.ndarray, may_be: np.ndarray, width: int, block: Block) -> np.ndarray:
    keys, numbers = cell_keys(width, block), np.full(len(block), -1)
    rows = np.flatnonzero(may_be.take(keys & (len(may_be) - 1)))  # most rows need no search
    places = np.searchsorted(shared, keys[rows])
    numbers[rows] = np.where(shared.take(places, mode="clip") == keys[rows], places, -1)
    return numbers


def shared_cells(source: Source, run: Executor) -> tuple[int, Callable[[Block], np.ndarray]]:
    """How many cells have several rows, and what numbers them in a block. Other rows get −1."""
    (height, width), n = sides(source), source.n_rows
    read = partial(_twice_at_most if source.remote else cell_keys, width)
    parts = source.map(read, run, "Reading clusters")
    if (words := height * width // KEYS_A_WORD + 1) <= n:  # then no larger than the keys to sort
        table = np.zeros(words, np.int64)
        for keys in parts:
            mark_keys(keys, table)
        count = count_repeated(table)
        return count, partial(_in_table, table, width) if count else _all_alone
    keys = np.concatenate(list(parts))
    keys.sort()
    shared = keys[1:][keys[1:] == keys[:-1]]
    shared = shared[np.diff(shared, prepend=-1) > 0]
    may_be = np.zeros(min(_FILTER, 2 ** (32 * len(shared)).bit_length()), bool)
    may_be[shared & (len(may_be) - 1)] = True
    return len(shared), partial(_among, shared, may_be, width)


def _cells_in(keys: np.ndarray, width: int, block: Block) -> Categories:
    own = distinct_cells(cell_keys(width, block), "cluster")
    return Categories(own.codes, np.searchsorted(keys, own.levels))


def by_cell(source: Source, run: Executor) -> Grouping:
    """The cells, as a fit's groups. They are known by their numbers alone."""
    width = sides(source)[1]
    parts = source.map(partial(_twice_at_most, width), run, "Reading clusters")
    keys = np.unique(np.concatenate(list(parts)))
    spell = partial(Categories, levels=np.arange(len(keys)))
    return Grouping(source, partial(_cells_in, keys, width), spell, len(keys))
