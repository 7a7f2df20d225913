"""The one record of what is deleted: single rows, subsets, or groups that may overlap."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import text
from ..design.columns import Categories
from ..design.containers import distinct_cells
from ..design.grouping import (
    GroupsMet,
    by_cluster,
    group_rows,
    own_grouping,
    read_groups,
    read_labels,
    stream_labels,
)
from ..design.memory import MemorySource
from ..design.source import Block, Grouping
from ..design.tables import is_series
from ..errors import InputError
from ..executor import Executor
from ..lazy import cached_property
from ..model.fixed_effects import fixed
from ..model.model import Model
from ..model.selection import Selection


def _in_use(selection: Selection, block: Block) -> np.ndarray:
    return block.positions()[selection.used(block, inspect=True)]


def rows_in_use(model: Model, run: Executor) -> np.ndarray:
    """Their ascending positions."""
    if not model.unused:
        return np.arange(model.n_rows)
    parts = model.spec.source.map(partial(_in_use, model.selection), run, "Reading")
    return np.concatenate(list(parts))


def _labels_of_rows(model: Model, labels: Any, run: Executor) -> Categories:
    """The group of each input row, wherever the rows and the labels lie."""
    labels = own_grouping(model.source, labels) or labels
    if isinstance(model.source, MemorySource) and not isinstance(labels, Grouping):
        return read_labels(model.source, labels, model.n_rows)
    grouping = stream_labels(model.source, labels, model.n_rows)
    met, parts = GroupsMet(grouping), []
    for block in grouping.source.map(grouping.of_block, run, "Reading groups"):
        codes = np.where(block.missing(), -1, block.codes)
        parts.append(np.r_[met.number(block.levels), -1][codes])
    spelled = met.spelled()
    return Categories(np.r_[spelled.codes, -1][np.concatenate(parts)], spelled.levels)


def are_columns(model: Model, labels: Any) -> bool:
    """Whether ``labels`` lists columns or their names, and is not itself a label for each row."""
    if not isinstance(labels, list | tuple) or len(labels) in (0, model.n_rows):
        return False
    if all(isinstance(one, str) for one in labels):
        return len(set(labels)) == len(labels)
    return all(
        isinstance(one, str | np.ndarray) or is_series(one) or np.shape(one) == (model.n_rows,)
        for one in labels
    )


@dataclass(frozen=True)
class Groups:
    """The sets of positions ``rows[starts[i]:starts[i + 1]]``, which are deleted one at a time."""

    rows: np.ndarray
    starts: np.ndarray
    names: np.ndarray | None = None  # unless they go by their rows
    noun: str = "row"  # what sentences call one
    column: str | None = None  # that the names are from
    are_clusters: bool = False
    overlap: bool = False

    @classmethod
    def of(cls, subsets: np.ndarray) -> "Groups":
        """From an array with a subset in each row."""
        rows = np.ascontiguousarray(subsets, np.int64).ravel()
        return cls(rows, np.arange(len(subsets) + 1) * subsets.shape[1])

    @classmethod
    def labelled(cls, model: Model, labels: Any, run: Executor) -> "Groups":
        """The groups of the rows in use that ``labels`` gives, or without them those rows."""
        if labels is None:
            return cls.of(rows_in_use(model, run)[:, None])
        if are_columns(model, labels):
            return cls._across([cls.labelled(model, one, run) for one in labels])
        found = _labels_of_rows(model, labels, run)
        rows, starts = group_rows(model.source, found, rows_in_use(model, run))
        names = found.levels[found.codes[rows[starts[:-1]]]]
        return cls(rows, starts, names, "group", labels if isinstance(labels, str) else None)

    @classmethod
    def _across(cls, parts: Sequence["Groups"]) -> "Groups":
        """A label takes the rows that have it in any of several columns."""
        if len(parts) == 1:
            return parts[0]
        labels = [np.array(part.names, object) for part in parts]
        if len({isinstance(own[0], str) for own in labels}) > 1:
            raise InputError(
                "Some columns of groups hold numbers and others text, so a label in one would not "
                "match itself in another. Give them one type."
            )
        names = read_groups(np.concatenate(labels), "labels")
        codes = np.repeat(names.codes, np.concatenate([part.sizes for part in parts]))
        rows = np.concatenate([part.rows for part in parts])
        codes, rows = np.divmod(np.unique(codes * (rows.max() + 1) + rows), rows.max() + 1)
        starts = np.r_[np.flatnonzero(np.diff(codes, prepend=-1)), len(rows)]
        return cls(rows, starts, names.levels[codes[starts[:-1]]], "group", overlap=True)

    @classmethod
    def clusters(cls, model: Model, way: str, run: Executor) -> "Groups":
        """Those of one way of clustering, or the levels of a random factor."""
        name, are_clusters = model.source.factors[way].name, way in model.variance.ways
        noun = "group"
        if len(model.variance.ways if are_clusters else model.random_terms) > 1:
            noun = f"{text.printable(name, 30)} {'cluster' if are_clusters else 'group'}"
        found = cls.labelled(model, by_cluster(model.source, way), run)
        return replace(found, noun=noun, column=name, are_clusters=are_clusters)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def owners(self) -> np.ndarray:
        """The group of each of ``rows``."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @property
    def are_rows(self) -> bool:
        """Whether each is a single row, and goes by that row's name."""
        return self.names is None and len(self.rows) == len(self)

    @cached_property
    def codes(self) -> np.ndarray | None:
        """The group of each row, in the order of their positions; None for single rows."""
        return None if self.are_rows else self.owners[np.argsort(self.rows)]

    def each(self, which: Iterable[int]) -> Iterator[np.ndarray]:
        return (self.rows[self.starts[i] : self.starts[i + 1]] for i in which)

    def pick(self, at: np.ndarray) -> "Groups":
        """Some of them, without their names."""
        sizes = self.sizes[at]
        starts = np.r_[0, np.cumsum(sizes)]
        places = np.repeat(self.starts[at] - starts[:-1], sizes) + np.arange(starts[-1])
        return Groups(self.rows[places], starts)

    def unions(self, members: np.ndarray) -> "Groups":
        """A group for each line of ``members``, with the ascending rows of all that it lists."""
        parts, width = self.pick(members.ravel()), self.rows.max() + 1
        keys = np.unique(parts.owners // members.shape[1] * width + parts.rows)
        starts = np.searchsorted(keys, np.arange(len(members) + 1) * width)
        return Groups(keys % width, starts, overlap=True)

    def rows_of(self, at: np.ndarray) -> np.ndarray:
        """The ascending positions of the rows of some of them."""
        rows = np.sort(self.pick(at).rows)
        return rows[np.diff(rows, prepend=-1) > 0]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum a value for each of ``rows`` over each group."""
        return values if len(values) == len(self) else np.add.reduceat(values, self.starts[:-1])

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum a value for each input row over each group."""
        is_every_row = self.are_rows and len(values) == len(self) and self._ascend
        return values if is_every_row else self.totals(values[self.rows])

    @cached_property
    def _ascend(self) -> bool:
        return bool((self.rows[1:] > self.rows[:-1]).all())

    def labels(self, model: Model, at: np.ndarray) -> np.ndarray:
        """Rows without labels go by their positions."""
        labels = model.source.labels(self.rows[at]) if self.names is None else self.names[at]
        return self.rows[at] if labels is None else np.asarray(labels)


class Intersections(NamedTuple):
    """The cells in which groups meet the levels of a factor, and the cell of each of their rows."""

    of_row: np.ndarray
    owner: np.ndarray
    level: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, groups: Groups, codes: np.ndarray) -> "Intersections":
        """``codes`` has the level of each of the groups' rows."""
        width = int(codes.max()) + 1
        keys = groups.owners * width + codes
        order = np.argsort(keys, kind="stable")  # quick, since the rows come group after group
        keys, of_row = keys[order], np.empty(len(keys), np.int64)
        opens = np.r_[True, keys[1:] != keys[:-1]]
        of_row[order], firsts = np.cumsum(opens) - 1, np.flatnonzero(opens)
        owner, level = np.divmod(keys[firsts], width)
        return cls(of_row, owner, level, np.diff(firsts, append=len(keys)))


def _role_in(role: str, block: Block) -> np.ndarray:
    return block.further[role]


def cluster_codes(model: Model, ways: Sequence[str], run: Executor) -> np.ndarray:
    """The cluster of each input row; for two ways, its cell. Any factor's role will do."""
    parts = model.spec.source.map(partial(_role_in, ways[0]), run, "Reading clusters")
    codes = np.concatenate(list(parts)).astype(np.int64)
    if len(ways) == 1:
        return codes
    others = cluster_codes(model, ways[1:], run) + 1
    return distinct_cells(codes * (others.max() + 1) + others, "cluster").codes


class Clusters:
    """A fit's clusters and absorbed levels, each read once, and what deletions leave of them."""

    def __init__(self, model: Model, run: Executor) -> None:
        self._model, self._run = model, Executor(run.workers, False)
        self._known: dict[tuple[str, ...], tuple[np.ndarray, np.ndarray]] = {}
        self._nested: dict[tuple[str, ...], int] = {}

    def of(self, *ways: str) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each input row, 0 if it has none; and the rows in use in each cell."""
        if ways not in self._known:
            codes = np.maximum(cluster_codes(self._model, ways, self._run), 0)
            used = rows_in_use(self._model, self._run) if self._model.unused else slice(None)
            self._known[ways] = codes, np.bincount(codes[used], minlength=codes.max() + 1)
        return self._known[ways]

    def met_by(self, groups: Groups, *ways: str) -> tuple[Intersections, np.ndarray]:
        """Where the groups meet them, and which intersections hold all of their cluster."""
        codes, sizes = self.of(*ways)
        cells = Intersections.of(groups, codes[groups.rows])
        return cells, cells.size == sizes[cells.level]

    def count(self, *ways: str) -> int:
        return int(np.count_nonzero(self.of(*ways)[1]))

    def emptied(self, groups: Groups, *ways: str) -> np.ndarray:
        cells, is_whole = self.met_by(groups, *ways)
        return np.bincount(cells.owner, is_whole)

    def left(self, groups: Groups, *ways: str) -> np.ndarray:
        return self.count(*ways) - self.emptied(groups, *ways)

    def nested_parameters(self, groups: Groups, lost: np.ndarray, *ways: str) -> np.ndarray:
        """Those of the effects without each group, which takes ``lost`` of them with it.

        NaN where only a refit can tell.
        """
        if not self._model.effects:
            return np.zeros(len(groups))
        effects = fixed(self._model.effects)
        roles, within = np.array(effects.numbering.roles), effects.census.within(ways)
        if ways not in self._nested:
            self._nested[ways] = effects.nested_parameters(ways)
        nested, free = self._nested[ways] - lost * float(within.any()), roles[~within].tolist()
        if within.any() and len(free) == 1 and lost.any():
            nested += self.emptied(groups, *free)
        elif within.any() and len(free) > 1:  # the links between them may break
            units = self.emptied(groups, roles[effects.main]) if within[effects.main] else 0
            nested[lost > units] = np.nan
        for role, way in ((role, way) for role in free for way in ways):
            if groups.sizes.max() >= self.count(role, way) - self.count(role):
                becomes_nested = self.left(groups, role, way) == self.left(groups, role)
                nested[becomes_nested] = np.nan
        return nested
