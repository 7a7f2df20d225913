"""Row blocks streamed from files."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import polars as pl

from ..design.builder import categorical_columns, used_levels
from ..design.columns import Categories, Column, objects
from ..design.factors import Factors
from ..design.grouping import read_groups
from ..design.source import Block, Grouping, Source, block_rows
from ..design.tables import UserTable
from ..executor import Executor
from .cells import as_text, level_text, whole_or_text
from .choice import ColumnRoles
from .columns import Readers, read_batches
from .dataset import Dataset
from .reader import FileBatch

T = TypeVar("T")
_LABEL = "\0label"


def labels_of(cells: pl.Series) -> pl.Series:
    """Labels as the file spells them. Only whole numbers that are stored as such stay numbers."""
    return cells if cells.dtype.is_integer() else as_text(cells)


def label_cells(batch: FileBatch, names: Sequence[str]) -> pl.Series:
    """The column of labels, or several joined by spaces."""
    if len(names) == 1:
        return batch[names[0]]
    parts = [as_text(batch[name]) for name in names]
    return pl.select(pl.concat_str(parts, separator=" ", ignore_nulls=True)).to_series()


class _Labels:
    """Labels that are converted only where they are asked for."""

    def __init__(self, cells: pl.Series) -> None:
        self.cells = cells

    def __getitem__(self, rows: np.ndarray) -> "_Labels":
        return _Labels(self.cells.gather(rows))

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        labels = labels_of(self.cells)
        if labels.dtype.is_integer() and labels.has_nulls():
            return np.array(labels.to_list(), object)
        return labels.to_numpy()


def _groups_in(data: Dataset, block: Block) -> Categories:
    return data.missing.labels(block.labels.cells)


def _spell(levels: np.ndarray) -> Categories:
    return read_groups(whole_or_text(level_text(objects(levels.tolist()))), "labels")


class FileSource(Source):
    """Reads the files again for each pass, and holds a few batches at a time."""

    def __init__(
        self, choice: ColumnRoles, readers: Readers, labels: list[str], evaluate: Any, build: Any
    ) -> None:
        """``evaluate`` takes a table to the model's variables, and ``build`` those to a builder."""
        self._data, self._readers, self._labels = choice.data, readers, labels
        self._evaluate, self._build = evaluate, build
        self.n_rows, self.streams_labels = 0, bool(labels)
        example = {key: reader.example() for key, reader in readers.items()}
        factors = Factors.of(choice.roles, example)
        self.factors, self._titles = factors.by_role, factors.titles
        self._example = evaluate(UserTable(example, 1)) | factors.columns
        dummies = categorical_columns(self._example)
        self._use_levels({key: np.ones(len(c.levels), bool) for key, c in dummies.items()})

    def _use_levels(self, used: Mapping[str, np.ndarray]) -> None:
        self._used = used
        self.use_builder(self._build(self._example, used))

    def without_empty_levels(self, run: Executor) -> Source | None:
        used = {key: np.zeros_like(levels) for key, levels in self._used.items()}
        for frame in self._frames() if used else ():
            for key, seen in used_levels(self._variables(frame)).items():
                used[key] |= seen
        if all(levels.all() for levels in used.values()):
            return None
        other = copy.copy(self)
        FileSource._use_levels(other, used)
        return other

    def grouping(self, labels: Any) -> Grouping | None:
        if not isinstance(labels, str):
            return None
        other = copy.copy(self)
        other._labels = [self._data.find(labels)]  # noqa: SLF001 (a copy of itself)
        return Grouping(other, partial(_groups_in, self._data), _spell)

    def missing_in(self, row: int) -> str | None:
        start, frame = next(piece for piece in self._pieces() if piece[0] + len(piece[1]) > row)
        columns = self._typed(frame.slice(row - start, 1))
        lacking = (key for key, column in columns.items() if column.missing()[0])
        return next((self._titles.get(key, f"Column {key!r}") for key in lacking), None)

    def _frames(self) -> Iterator[pl.DataFrame]:
        """Batches with every cell converted."""
        for batch, columns in read_batches(self._data, self._readers, self._labels):
            labels = {_LABEL: label_cells(batch, self._labels)} if self._labels else {}
            yield pl.DataFrame(columns | labels)

    def _pieces(self) -> Iterator[tuple[int, pl.DataFrame]]:
        """The rows in blocks of one size, so that how they are stored changes no result."""
        size, start = self.builder.coded_rows or block_rows(len(self.names)), 0
        held: list[pl.DataFrame] = []
        for frame in itertools.chain(self._frames(), [None]):
            held += [] if frame is None else [frame]
            if frame is not None and sum(map(len, held)) < size:
                continue
            alike = all(part.dtypes == held[0].dtypes for part in held)  # labels may differ
            whole = pl.concat(held, how="vertical" if alike else "vertical_relaxed", rechunk=False)
            while len(whole) >= (1 if frame is None else size):
                yield start, whole[:size]
                start, whole = start + min(size, len(whole)), whole[size:]
            held = [whole]
        self.n_rows = start

    def _typed(self, frame: pl.DataFrame) -> dict[str, Column]:
        return {key: reader.typed(frame.get_column(key)) for key, reader in self._readers.items()}

    def _variables(self, frame: pl.DataFrame) -> dict[str, Column]:
        columns = self._typed(frame)
        factors = {key: columns[key] for key in self._titles}
        return self._evaluate(UserTable(columns, len(frame))) | factors

    def _block(self, start: int, frame: pl.DataFrame) -> Block:
        labels = _Labels(frame[_LABEL]) if self._labels else None
        return self.prepare(self.builder.block(start, self._variables(frame), labels))

    def sample(self) -> Block:
        """From the first block that has a complete row."""
        for piece in self._pieces():
            block = self._block(*piece)
            if np.isfinite(block.y + block.numbers.sum(axis=1)).any():
                break
        return block

    def map_with_inputs(
        self, function: Callable[[Block, Mapping[str, Column]], T], run: Executor, title: str
    ) -> Iterator[T]:
        """As `map`, for a function that also takes the file's columns behind each block."""
        return run.map(lambda p: function(self._block(*p), self._typed(p[1])), self._pieces())

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        def apply(piece: tuple[int, pl.DataFrame]) -> tuple[int, T]:
            return len(piece[1]), function(self._block(*piece))

        with run.bar(title, self.n_rows or None) as advance:
            for rows, result in run.map(apply, self._pieces()):
                advance(rows)
                yield result
