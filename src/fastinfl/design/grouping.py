"""Groups of rows: by labels, by clusters, and by the cells of two-way clusters."""

import sys
import unicodedata
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..executor import Executor
from ..kernels.scores import KEYS_A_WORD, count_repeated, mark_keys, number_repeated
from .columns import Categories, objects
from .containers import as_array, distinct_cells, is_series
from .levels import level_names
from .reading import read_levels
from .source import CLUSTER, SECOND_CLUSTER, Block, Grouping, Source
from .tables import find_table, is_dask, pandas_index

_FILTER = 2**22  # entries of a hash filter, which must stay in the cache to beat a search


def crossed(factors: list[Categories]) -> Categories:
    """The combinations of levels that occur, named by tuples."""
    first, *others = factors
    if not others:
        return first
    codes, absent = first.codes.astype(np.int64), first.missing()
    for factor in others:
        absent |= factor.missing()
        codes = distinct_cells(codes * len(factor.levels) + factor.codes, "labels").codes
    pairs = distinct_cells(codes[~absent], "labels")
    codes = np.full(len(absent), -1)
    codes[~absent] = pairs.codes
    example = np.empty(len(pairs.levels), np.int64)
    example[pairs.codes] = np.flatnonzero(~absent)
    parts = [factor.levels[factor.codes[example]].tolist() for factor in factors]
    return Categories(codes, objects(list(zip(*parts, strict=True))), declared=True)


def read_groups(labels: Any, what: str) -> Categories:
    """Labels of any type, in sorted order. Several columns name a group together."""
    if isinstance(labels, Categories):
        return labels.in_order()
    if table := find_table(labels, what):
        columns = [table.column(name) for name in table.names]
    elif is_series(labels) or (labels := as_array(labels)).ndim == 1:
        columns = [labels]
    elif labels.ndim == 2:
        columns = list(labels.T)
    else:
        raise InputError(f"{what} must hold one label for each row.")
    factors = [read_levels(column, what) for column in columns]
    return crossed([factor.in_order() if factor.declared else factor for factor in factors])


def check_length(length: int, n_rows: int) -> None:
    """Refuse labels that are not one for each input row."""
    if length != n_rows:
        raise InputError(
            f"labels has {length:,} entries and the input had {n_rows:,} rows. "
            "Pass one label for each row, dropped rows too."
        )


def misaligned() -> InputError:
    """The error for labels whose index is not that of the rows."""
    return InputError(
        "The index of labels differs from that of the fit's rows. Align them, or pass an "
        "array to pair the rows by position."
    )


def read_labels(source: Source, labels: Any, n_rows: int) -> Categories:
    """The group of each input row, from the labels themselves or the name of their column."""
    if isinstance(labels, str):
        if source.lookup is None:
            raise InputError(
                f"This fit has no table in which to look up {labels!r}. Pass a label for each row."
            )
        return read_groups(source.lookup(labels), "labels")
    labels = labels.compute() if is_dask(labels) else labels
    groups = read_groups(labels, "labels")
    check_length(len(groups), n_rows)
    index = pandas_index(labels)
    own = None if index is None or source.locator else source.labels()
    if source.remote and own is not None:
        own = sys.modules["pandas"].Index(list(own))
    if hasattr(own, "equals") and not index.equals(own):
        raise misaligned()
    return groups


def renumbered(codes: np.ndarray) -> Categories:
    """A block's groups, with their codes among all groups as levels."""
    own = distinct_cells(codes, "labels")
    lacks = int(own.levels[0] < 0)
    return Categories(own.codes - lacks, own.levels[lacks:])


def _codes_in(codes: np.ndarray, block: Block) -> Categories:
    return renumbered(codes[block.start : block.start + len(block)])


def _clusters_in(way: str, block: Block) -> Categories:
    return renumbered(block.further[way])


def by_cluster(source: Source, way: str = CLUSTER) -> Grouping:
    """The clusters of one way, as a fit's groups."""
    levels = source.factors[way].levels
    spell = partial(Categories, levels=levels)
    return Grouping(source, partial(_clusters_in, way), spell, len(levels))


def own_grouping(source: Source, labels: Any) -> Grouping | None:
    """A factor of the fit by its name, if no column can have it: "a:b", or any without a table."""
    if not isinstance(labels, str):
        return None
    name = labels.replace("^", ":")
    roles = [role for role, factor in source.factors.items() if factor.name == name]
    return by_cluster(source, roles[0]) if roles and (":" in name or not source.lookup) else None


class GroupsMet:
    """Numbers the groups of a grouping, as one block after another brings them."""

    def __init__(self, grouping: Grouping) -> None:
        self._grouping = grouping
        self._numbers: dict[Any, int] = {}

    def __len__(self) -> int:
        return self._grouping.numbered or len(self._numbers)

    def number(self, levels: np.ndarray) -> np.ndarray:
        """The numbers of a block's own levels."""
        if self._grouping.numbered:
            return levels.astype(np.int64)
        numbers = self._numbers
        return np.array([numbers.setdefault(n, len(numbers)) for n in level_names(levels)], int)

    def spelled(self) -> Categories:
        """The group that each number stands for."""
        grouping = self._grouping
        met = np.arange(len(self)) if grouping.numbered else objects(list(self._numbers))
        return grouping.spell(met)


def stream_labels(source: Source, labels: Any, n_rows: int) -> Grouping:
    """As `read_labels`, but labels that lie in a file or on workers stay there."""
    if isinstance(labels, Grouping):
        return labels
    if streamed := own_grouping(source, labels) or source.grouping(labels):
        return streamed
    groups = read_labels(source, labels, n_rows)
    spell = partial(Categories, levels=groups.levels)
    return Grouping(source, partial(_codes_in, groups.codes), spell, len(groups.levels))


def missing_label(source: Source, row: int) -> InputError:
    """The error for a row of the fit that is in no group."""
    return InputError(
        f"The group's label is missing in {source.locate(row)}. Give every row of the fit a label."
    )


def sort_by_code(codes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort ascending positions by their codes; return them, and where each code starts and ends."""
    if not len(rows):
        return rows, np.zeros(1, np.int64)
    shift = int(rows[-1]).bit_length()  # a plain sort is several times faster than a stable argsort
    keys = codes.astype(np.int64) << shift
    keys |= rows
    keys.sort()
    ordered = keys >> shift
    keys &= 2**shift - 1
    return keys, np.r_[0, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1, len(rows)]


def group_rows(
    source: Source, groups: Categories, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sort ascending positions by group; return them, and where each group starts and ends."""
    codes = groups.codes if len(rows) == len(groups) else groups.codes[rows]
    if codes.min() < 0:
        raise missing_label(source, int(rows[codes.argmin()]))
    return sort_by_code(codes, rows)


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


def _text(label: Any) -> str:
    return unicodedata.normalize("NFC", str(label))


def _matches(wanted: Collection[str], labels: Any, start: int = 0) -> list[tuple[int, str]]:
    texts = map(_text, labels if hasattr(labels, "equals") else np.asarray(labels))
    return [(row, label) for row, label in enumerate(texts, start) if label in wanted]


def _in_block(wanted: Collection[str], block: Block) -> list[tuple[int, str]]:
    return _matches(wanted, block.labels, block.start)


def find_labels(source: Source, labels: Sequence[Any]) -> list[list[int]]:
    """For each label, the positions of the rows that have it."""
    rows: dict[str, list[int]] = {_text(label): [] for label in labels}
    if source.streams_labels:
        parts = source.map(partial(_in_block, set(rows)), Executor(1), "Finding rows")
    else:
        own = source.labels()
        parts = iter([_matches(rows, np.arange(source.n_rows) if own is None else own)])
    for part in parts:
        for row, label in part:
            rows[label].append(row)
    return [rows[_text(label)] for label in labels]
