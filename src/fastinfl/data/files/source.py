"""Row blocks streamed from files."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl

from ...executor import Executor
from ..builder import Builder, categorical_columns, further_key, used_levels
from ..columns import Categories, Column
from ..containers import distinct_cells
from ..factors import Factors
from ..grouping import read_groups
from ..source import Block, Grouping, Source, block_rows
from ..tables import UserTable
from .cells import as_text
from .columns import FileColumn, NumberCells
from .dataset import Dataset, whole_or_text
from .factors import LabelCells, columns_of
from .reader import Batch

T = TypeVar("T")
_LABEL = "\0label"


def labels_of(cells: pl.Series) -> pl.Series:
    """Labels as the file spells them. Only whole numbers that are stored as such stay numbers."""
    return cells if cells.dtype.is_integer() else as_text(cells)


def label_cells(batch: Batch, names: Sequence[str]) -> pl.Series:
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
    cells = block.labels.cells
    if not cells.dtype.is_integer() or cells.has_nulls():
        return distinct_cells(data.label_text(cells), "labels")
    stored = distinct_cells(cells, "labels")  # so that only the few levels become text
    spelled = distinct_cells(data.label_text(pl.Series(stored.levels)), "labels")
    return spelled[stored.codes]


def _spell(levels: np.ndarray) -> Categories:
    return read_groups(whole_or_text(pl.Series(levels.tolist(), dtype=pl.String)), "labels")


class Recipe(NamedTuple):
    """How a model comes from the columns of a file."""

    variables: Callable[[UserTable], dict[str, Column]]
    builder: Callable[
        [Mapping[str, Column], Mapping[str, np.ndarray]], Builder
    ]  # given used levels


class FileSource(Source):
    """Reads the files again for each pass, and holds a few batches at a time."""

    def __init__(
        self,
        data: Dataset,
        columns: Mapping[str, FileColumn],
        recipe: Recipe,
        labels: Sequence[str],
        factors: Mapping[str, LabelCells],
    ) -> None:
        self._data, self._columns, self._recipe, self._labels = data, columns, recipe, labels
        self.n_rows, self.streams_labels = 0, bool(labels)
        example = UserTable({name: column.example() for name, column in columns.items()}, 1)
        self._factors = {further_key(role): factor for role, factor in factors.items()}
        found = Factors.of(
            {role: factor.names for role, factor in factors.items()},
            {role: factor.example() for role, factor in factors.items()},
        )
        self.factors, self._titles = found.by_role, found.titles
        self._example = recipe.variables(example) | found.columns
        dummies = categorical_columns(self._example)
        self._use_levels({key: np.ones(len(c.levels), bool) for key, c in dummies.items()})

    def _use_levels(self, used: Mapping[str, np.ndarray]) -> None:
        self._used, self._builder = used, self._recipe.builder(self._example, used)
        self.names, self.origin = self._builder.names, self._builder.origin
        self.further, self.response = self._builder.further, self._builder.response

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
        table = self._table(frame.slice(row - start, 1))
        lacking = [f"Column {n!r}" for n in table.names if table.column(n).missing()[0]]
        lacking += [title for key, title in self._titles.items() if frame[key][row - start] < 0]
        return next(iter(lacking), None)

    def _frames(self) -> Iterator[pl.DataFrame]:
        """Batches with every cell converted."""
        spelled = [*self._labels, *columns_of(self._factors.values())]
        names = list(dict.fromkeys([*self._columns, *spelled]))
        plain = {
            n
            for n, c in self._columns.items()
            if isinstance(c, NumberCells) and c.mark == "." and not c.origin
        }
        for batch in self._data.batches(names, plain - set(spelled)):
            columns = {name: column.read(batch) for name, column in self._columns.items()}
            codes = {factor: factor.read(batch) for factor in set(self._factors.values())}
            columns |= {key: codes[factor] for key, factor in self._factors.items()}
            if self._labels:
                columns[_LABEL] = label_cells(batch, self._labels)
            yield pl.DataFrame(columns)

    def _pieces(self) -> Iterator[tuple[int, pl.DataFrame]]:
        """The rows in blocks of one size, so that how they are stored changes no result."""
        size, start = self._builder.coded_rows or block_rows(len(self.names)), 0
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

    def _table(self, frame: pl.DataFrame) -> UserTable:
        return UserTable(
            {n: c.typed(frame.get_column(n)) for n, c in self._columns.items()}, len(frame)
        )

    def _variables(self, frame: pl.DataFrame) -> dict[str, Column]:
        codes = {key: factor.typed(frame[key]) for key, factor in self._factors.items()}
        return self._recipe.variables(self._table(frame)) | codes

    def _block(self, start: int, frame: pl.DataFrame) -> Block:
        labels = _Labels(frame[_LABEL]) if self._labels else None
        return self.prepare(self._builder.block(start, self._variables(frame), labels))

    def sample(self) -> Block:
        """From the first block that has a complete row."""
        for piece in self._pieces():
            block = self._block(*piece)
            if np.isfinite(block.y + block.numbers.sum(axis=1)).any():
                break
        return block

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        def apply(piece: tuple[int, pl.DataFrame]) -> tuple[int, T]:
            return len(piece[1]), function(self._block(*piece))

        with run.bar(title, self.n_rows or None) as advance:
            for rows, result in run.map(apply, self._pieces()):
                advance(rows)
                yield result
