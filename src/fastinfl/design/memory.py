"""Sources of rows in memory: the user's arrays, or a copy of rows that are slow to read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..executor import Executor
from .builder import MATRIX, RESPONSE, WEIGHTS, Builder, Plain, Term
from .columns import Column, Numbers, Rows
from .reading import read_stored
from .source import SAMPLE_ROWS, Block, Source, block_rows, tree_reduce

T = TypeVar("T")
_MOST_HELD = 2 * 10**7  # cells: 160 MB, a copy that any machine can spare


class MemorySource(Source):
    """Views of the caller's columns, converted to float64 a block at a time where needed."""

    inputs: Sequence[tuple[str, Any]] = ()  # with their titles, to say where a value is missing

    def __init__(self, columns: Mapping[str, Column], builder: Builder, labels: Any = None) -> None:
        self.use_builder(builder)
        self._columns, self._labels, self.n_rows = columns, labels, len(columns[RESPONSE])
        self._codes = builder.codes(columns)  # two bytes a factor, which spare each pass the work

    def _block(self, start: int, rows: Rows) -> Block:
        columns, codes = {key: column[rows] for key, column in self._columns.items()}, self._codes
        block = self.builder.block(start, columns, None, None if codes is None else codes[:, rows])
        return self.prepare(block if isinstance(rows, slice) else replace(block, taken=rows))

    def missing_in(self, row: int) -> str | None:
        lacking = (what for what, cells in self.inputs if read_stored(cells, what).missing()[row])
        return next(lacking, None)

    def sample(self) -> Block:
        return self._block(0, np.arange(0, self.n_rows, -(-self.n_rows // SAMPLE_ROWS)))

    def _on_block(self, function: Callable[[Block], T], size: int, start: int) -> T:
        return function(self._block(start, slice(start, start + size)))

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        size = self.builder.coded_rows or block_rows(len(self.names))
        starts = range(0, self.n_rows, size)
        with run.bar(title, len(starts)) as advance:
            for result in run.map(partial(self._on_block, function, size), starts):
                advance(1)
                yield result

    def reduce(
        self, function: Callable[[Block], T], merge: Callable[[T, T], T], run: Executor, title: str
    ) -> T:
        size = self.builder.coded_rows or block_rows(len(self.names))
        starts, apply = range(0, self.n_rows, size), partial(self._on_block, function, size)
        if len(starts) == 1:
            return apply(0)
        # Threads that work far apart do not both fault in, and clear, the same huge output page.
        most = min(2**21 // size, 2**20 // (len(self.names) + 2) ** 2, 48)
        step = max(most, 2) * run.workers

        def rounds() -> Iterator[T]:
            with run.bar(title, len(starts)) as advance:
                for i in range(0, len(starts), step):
                    yield from run.spread(apply, starts[i : i + step])
                    advance(len(starts[i : i + step]))

        return tree_reduce(rounds(), merge)

    def take(self, rows: np.ndarray, run: Executor) -> Block:
        return self._block(0, rows)

    def forget_labels(self) -> None:
        """Let the rows go by their positions."""
        self._labels = None

    def labels(self, rows: np.ndarray | None = None) -> Any:
        if self._labels is None:
            return self._numbers(rows)
        if rows is None:
            return self._labels
        picked = self._labels[rows.ravel()]
        return picked if rows.ndim == 1 else np.asarray(picked).reshape(rows.shape)

    def locate(self, row: int) -> str:
        if self.locator or self._labels is None:
            return super().locate(row)
        label = np.asarray(self._labels[[row]]).tolist()[0]
        return f"row {row}" + ("" if str(label) == str(row) else f" (label {label!r})")


def _unlabelled(block: Block) -> Block:
    return replace(block, labels=None)


class HeldSource(Source):
    """The blocks of another source, at the same positions. Labels are left to that source."""

    def __init__(self, source: Source, run: Executor) -> None:
        self._blocks = list(source.map(_unlabelled, run, "Reading"))
        self._sample, self.n_rows = _unlabelled(source.sample()), sum(map(len, self._blocks))
        self.names, self.response, self.origin = source.names, source.response, source.origin
        self.further, self.factors = source.further, source.factors
        self._source, self.locator = source, source.locate

    def labels(self, rows: np.ndarray | None = None) -> Any:
        return self._source.labels(rows)

    def sample(self) -> Block:
        return self.prepare(self._sample)

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        return run.map(lambda block: function(self.prepare(block)), self._blocks)


def fits_in_memory(source: Source) -> bool:
    """Whether rows that have been counted are in memory, or few enough to be put there."""
    cells = source.n_rows * (len(source.names) + len(source.further) + 3)
    return cells <= _MOST_HELD or isinstance(source, MemorySource)


def held_if_small(source: Source, run: Executor) -> Source:
    """A copy in memory if that is of use and affordable; otherwise the source itself."""
    needless = isinstance(source, MemorySource | HeldSource)
    return source if needless or not fits_in_memory(source) else HeldSource(source, run)


def _numbered_builder(width: int) -> Builder:
    names = tuple(f"x{j}" for j in range(width))
    terms = [Term([Plain(MATRIX, names)])]
    return Builder(terms, names, np.zeros(width + 1), (), "y", None, {}, {})


def block_source(block: Block) -> MemorySource:
    """The rows of one weighted block, with numbered columns."""
    columns = {MATRIX: Numbers(block.x), RESPONSE: Numbers(block.y), WEIGHTS: Numbers(block.w)}
    return MemorySource(columns, _numbered_builder(block.x.shape[1]))


def recast_source(source: Source, recast: Callable[[Block], Block], width: int) -> Source:
    """The same rows, to which ``recast`` gives ``width`` numbered columns and nothing else."""
    other = source.prepared(recast)
    other.use_builder(_numbered_builder(width))
    other.factors, other.streams_labels = {}, False
    return other
