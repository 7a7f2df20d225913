"""Row blocks, whose dummies may be kept as codes, and what every source of them can do."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from ..errors import InputError
from ..executor import Executor
from ..kernels.levels import in_registers, subtract_effects
from ..kernels.tiles import TILE
from ..lazy import cached_property
from .columns import Categories

T = TypeVar("T")

MAX_COLUMNS = 2000  # a triangular factor then takes 32 MB, and each block makes one
SAMPLE_ROWS = 255  # enough for a rough median, and within one tile
NO_WEIGHTS = np.empty(0)
# The roles in ``Block.further`` of the first way of clustering, and of any second.
WAYS = CLUSTER, SECOND_CLUSTER = "cluster", "second cluster"
_ABSORBED = "absorb"


@dataclass(frozen=True)
class CodedLayout:
    """Where the columns of a model are kept. Levels are numbered through all factors."""

    width: int  # of the model
    numeric: np.ndarray  # the columns that are kept as numbers
    columns: np.ndarray  # of each level; −1 for the last of each factor, which has no dummy

    @property
    def first_factor(self) -> slice:
        """The levels of the first factor, whose indicators add up to the constant."""
        return slice(int(np.argmax(self.columns < 0)) + 1)

    def of_levels(self, values: np.ndarray) -> np.ndarray:
        """From a row for each column to one for each level."""
        return np.concatenate([values, np.zeros_like(values[:1])])[self.columns]


@dataclass(frozen=True)
class Coded:
    """A design matrix whose dummies are stored as the codes of their levels."""

    layout: CodedLayout
    numbers: np.ndarray
    codes: np.ndarray  # a line for each factor

    @classmethod
    def joined(cls, parts: Sequence["Coded"]) -> "Coded":
        numbers = np.concatenate([part.numbers for part in parts])
        return cls(parts[0].layout, numbers, np.hstack([part.codes for part in parts]))

    def pick(self, rows: np.ndarray) -> "Coded":
        codes = np.ascontiguousarray(self.codes[:, rows])
        return replace(self, numbers=self.numbers[rows], codes=codes)

    def dense(self) -> np.ndarray:
        n, layout = len(self.numbers), self.layout
        x = np.zeros((layout.width + 1, n))  # the last line takes the levels without a dummy
        x[layout.numeric] = self.numbers.T
        x[layout.columns[self.codes], np.arange(n)] = 1.0
        return x[:-1].T

    def sum_of_levels(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of a value for each of its levels."""
        return sum((values.take(line) for line in self.codes[1:]), values.take(self.codes[0]))

    def of_dummies(self, slopes: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The dummies' part of (x − shift)·slopes."""
        values = self.layout.of_levels(slopes)
        values[self.layout.first_factor] -= values @ self.layout.of_levels(shift)
        return self.sum_of_levels(values)

    def less_effects(self, y: np.ndarray, centre: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """[numbers, y] less a centre, and less a row of ``effects`` for each level."""
        effects = in_registers(effects)
        out = np.empty((len(y), effects.shape[1]))
        subtract_effects(self.numbers, y, in_registers(centre), self.codes, effects, out)
        return out[:, : len(centre)]


def absorbed_role(position: int) -> str:
    """The role in ``Block.further`` of an absorbed factor."""
    return f"{_ABSORBED}{position}"


class Factor(NamedTuple):
    """Labels of rows. Blocks hold int64 positions among ``levels``, or −1; some may be unused."""

    name: str
    levels: np.ndarray


@dataclass(frozen=True)
class Block:
    """Consecutive rows as float64. ``w`` is empty if there are no weights."""

    start: int
    cells: np.ndarray | Coded  # of the predictors
    y: np.ndarray
    w: np.ndarray
    labels: Any = None  # only from sources that do not keep their labels in memory
    further: Mapping[str, np.ndarray] = field(default_factory=dict)  # by role, such as "offset"
    taken: np.ndarray | None = None  # the positions, of rows that are fetched and not yet prepared

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def x(self) -> np.ndarray:
        """The predictors as a matrix, which is made on first use if dummies are kept as codes."""
        return self.cells.dense() if isinstance(self.cells, Coded) else self.cells

    @property
    def coded(self) -> Coded | None:
        return self.cells if isinstance(self.cells, Coded) else None

    @property
    def numbers(self) -> np.ndarray:
        """The predictors that are not kept as codes, in the columns ``numeric``."""
        return self.cells.numbers if isinstance(self.cells, Coded) else self.cells

    @property
    def numeric(self) -> np.ndarray:
        return self.coded.layout.numeric if self.coded else np.arange(self.x.shape[1])

    def positions(self) -> np.ndarray:
        """Where the rows stand in the input, for a source's ``prepare``."""
        return np.arange(self.start, self.start + len(self)) if self.taken is None else self.taken

    def pick(self, rows: np.ndarray) -> "Block":
        """Copy some of the rows, counted from the start of the block."""
        labels = None if self.labels is None else np.asarray(self.labels[rows])
        w = self.w[rows] if self.w.size else self.w
        further = {role: values[rows] for role, values in self.further.items()}
        if self.coded:
            return Block(0, self.coded.pick(rows), self.y[rows], w, labels, further)
        x = self.x.take(rows, axis=0) if self.x.flags.c_contiguous else self.x[rows]  # the faster
        return Block(0, x, self.y[rows], w, labels, further)

    def within(self, rows: np.ndarray) -> slice:
        """The part of an ascending array of positions that falls in this block."""
        return slice(*np.searchsorted(rows, [self.start, self.start + len(self)]))


def join(blocks: Sequence[Block]) -> Block:
    """Stack blocks."""
    y, w = (np.concatenate([getattr(block, name) for block in blocks]) for name in "yw")
    coded = [block.coded for block in blocks if block.coded]
    x = Coded.joined(coded) if coded else np.concatenate([block.x for block in blocks])
    labels = None if blocks[0].labels is None else np.concatenate([b.labels for b in blocks])
    further = {r: np.concatenate([b.further[r] for b in blocks]) for r in blocks[0].further}
    return Block(0, x, y, w, labels, further)


def check_width(columns: int) -> None:
    """Refuse a design too wide for its factor to be small."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The model has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Use fewer "
            "predictors or merge rare categories, and check that X has one row per observation."
        )


def block_rows(columns: int) -> int:
    """Rows in a block: 4 MB of them, or more where merging factors would otherwise dominate."""
    m = columns + 2
    rows = max(2**19 // m, min(48 * m, 2**21 // m), 2 * m)
    return -(-rows // TILE) * TILE


def coded_block_rows(columns: int) -> int:
    """Rows in a block of codes: more, since its factor costs the same for any number."""
    rows = min(max(2**15, 32 * columns), 2**24 // columns)  # 128 MB, should they be needed dense
    return -(-rows // TILE) * TILE


def tree_reduce(items: Iterable[T], merge: Callable[[T, T], T]) -> T:
    """Merge neighbours pairwise as they come, so that rounding and memory grow as log n."""
    stack: list[T] = []
    for count, item in enumerate(items, 1):
        while count % 2 == 0:
            item, count = merge(stack.pop(), item), count // 2
        stack.append(item)
    while len(stack) > 1:
        stack[-2:] = [merge(*stack[-2:])]
    return stack[0]


def pick(rows: np.ndarray, block: Block) -> Block:
    """The rows of a block that are among some ascending positions."""
    return block.pick(rows[block.within(rows)] - block.start)


def _labels_of(block: Block) -> np.ndarray:
    return np.asarray(block.labels)


def _as_it_is(block: Block) -> Block:
    return block


def _in_turn(
    first: Callable[[Block], Block], second: Callable[[Block], Block], block: Block
) -> Block:
    return second(first(block))


class Grouping(NamedTuple):
    """The groups of rows, read a block at a time."""

    source: "Source"
    of_block: Callable[[Block], Categories]  # with levels of the block's own
    spell: Callable[[np.ndarray], Categories]  # takes the levels of all blocks to the groups
    numbered: int = 0  # how many groups there are, if the blocks' levels are their numbers


class Source(ABC):
    """The rows of a regression, readable any number of times in the same blocks."""

    names: tuple[str, ...]
    response: str
    n_rows: int  # zero until the first pass, for a source that cannot know sooner
    # Whole numbers already taken off each column and y, where float64 could not hold them:
    origin: np.ndarray
    further: Sequence[str] = ()  # the roles in each block's ``further``
    factors: Mapping[str, Factor] = {}  # those of them that are absorbed, and the clusters
    prepare: Callable[[Block], Block] = staticmethod(_as_it_is)  # applied to each block first
    streams_labels = False
    remote = False  # whether functions of blocks run in other processes
    paths: tuple[Path, ...] = ()  # the files read, which no output may replace
    label_name: str | None = None  # completes "Rows are ..."
    lookup: Callable[[str], Any] | None = None  # fetches any column of the table behind the rows
    locator: Callable[[int], str] | None = None  # names the line of a file that a row stands on
    first_row = 0  # what to call the first row where there are no labels
    offset_name: str | None = None  # the column that was named as the offset, where known
    # Where lags leave rows without a value, which is no error: the others that lack one.
    incomplete_rows: np.ndarray | None = None
    builder: Any = None  # the `Builder` of the blocks, if they come from the user's columns

    def use_builder(self, builder: Any) -> None:
        """Take the description of the columns from the `Builder` of the blocks."""
        self.builder, self.names, self.response = builder, builder.names, builder.response
        self.origin, self.further = builder.origin, builder.further

    @property
    def absorbed(self) -> list[str]:
        """The roles of the absorbed factors."""
        return [role for role in self.factors if role.startswith(_ABSORBED)]

    @property
    def ways(self) -> list[str]:
        """The roles of the factors by which errors are clustered."""
        return [role for role in WAYS if role in self.factors]

    @abstractmethod
    def sample(self) -> Block:
        """A few rows, to find a rough centre from."""

    @abstractmethod
    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        """Apply a function to every block, and yield the results in order."""

    def prepared(self, prepare: Callable[[Block], Block]) -> Self:
        """The same rows, as an estimator transforms them. ``prepare`` may go to other processes."""
        other = copy.copy(self)
        other.prepare = partial(_in_turn, self.prepare, prepare)
        return other

    def without_empty_levels(self, run: Executor) -> "Source | None":
        """The source without levels that only incomplete rows have; None if there are none."""
        return None

    def grouping(self, labels: Any) -> Grouping | None:
        """Stream labels that lie where the rows do; None if these must be read whole."""
        return None

    def missing_in(self, row: int) -> str | None:
        """The title of the first input that lacks a value in a row, where that is known."""
        return None

    def reduce(
        self, function: Callable[[Block], T], merge: Callable[[T, T], T], run: Executor, title: str
    ) -> T:
        """Apply a function to every block, and merge the results in a tree."""
        return tree_reduce(self.map(function, run, title), merge)

    def take(self, rows: np.ndarray, run: Executor) -> Block:
        """Fetch the rows at ascending positions."""
        return join(list(self.map(partial(pick, rows), run, "Fetching rows")))

    def labels(self, rows: np.ndarray | None = None) -> Any:
        """The labels of all rows, or of an array of positions; None if there are none."""
        if not self.streams_labels:
            return self._numbers(rows)
        if rows is None:
            return np.concatenate(list(self.map(_labels_of, Executor(), "Reading labels")))
        distinct, back = np.unique(rows, return_inverse=True)
        return self.take(distinct, Executor()).labels[back.reshape(rows.shape)]

    def _numbers(self, rows: np.ndarray | None) -> np.ndarray | None:
        if not self.first_row:
            return None
        return (np.arange(self.n_rows) if rows is None else rows) + self.first_row

    def locate(self, row: int) -> str:
        """Name a row in a message."""
        return self.locator(row) if self.locator else f"row {row}"
