"""Sorts rows into groups by labels of any type."""

import sys
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from .columns import Categories, objects
from .containers import as_array, distinct_cells, is_series
from .levels import level_names
from .reading import read_levels
from .source import CLUSTER, Block, Grouping, Source
from .tables import find_table, is_dask, pandas_index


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
    elif is_series(labels):
        columns = [labels]
    else:
        values = as_array(labels)
        if values.ndim not in (1, 2):
            raise InputError(f"{what} must hold one label for each row.")
        columns = [values] if values.ndim == 1 else list(values.T)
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
