"""Row blocks streamed from files."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import polars as pl

from ...executor import Executor
from ..convert import distinct_names
from ..source import NO_WEIGHTS, Block, Source, block_rows, check_width
from .cells import as_text
from .columns import Column, Factor, Numbers
from .dataset import Dataset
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
        self._cells = cells

    def __getitem__(self, rows: np.ndarray) -> "_Labels":
        return _Labels(self._cells.gather(rows))

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        labels = labels_of(self._cells)
        if labels.dtype.is_integer() and labels.has_nulls():
            return np.array(labels.to_list(), object)
        return labels.to_numpy()


class FileSource(Source):
    """Reads the files again for each pass, and holds a few batches at a time."""

    def __init__(
        self,
        data: Dataset,
        predictors: Sequence[Column],
        response: Numbers,
        weights: Numbers | None,
        labels: Sequence[str],
    ) -> None:
        self._data, self._labels = data, labels
        self._predictors, self._response, self._weights = predictors, response, weights
        self._columns = {c.name: c for c in (*predictors, response, weights) if c}
        self.names = tuple(distinct_names((n for c in predictors for n in c.names), "The model"))
        check_width(len(self.names))
        origins = [getattr(c, "origin", 0) for c in (*predictors, response) for _ in c.names]
        self.origin = np.array(origins, float)
        self.response, self.n_rows = response.name, 0
        self.streams_labels = bool(labels)

    def _frames(self) -> Iterator[pl.DataFrame]:
        """Batches with every cell converted."""
        names = list(dict.fromkeys([*self._columns, *self._labels]))
        plain = {
            n
            for n, c in self._columns.items()
            if isinstance(c, Numbers) and c.mark == "." and not c.origin
        }
        for batch in self._data.batches(names, plain - set(self._labels)):
            columns = {name: column.read(batch) for name, column in self._columns.items()}
            if self._labels:
                columns[_LABEL] = label_cells(batch, self._labels)
            yield pl.DataFrame(columns)

    def _pieces(self) -> Iterator[tuple[int, pl.DataFrame]]:
        """The rows in blocks of one size, so that how they are stored changes no result."""
        size, start = block_rows(len(self.names)), 0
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

    def _block(self, start: int, frame: pl.DataFrame) -> Block:
        x, j = np.empty((len(frame), len(self.names)), order="F"), 0
        for column in self._predictors:
            values = frame[column.name].to_numpy()
            if isinstance(column, Factor):
                dummies = x[:, j : j + len(column.levels) - 1]
                dummies[:] = values[:, None] == np.arange(1, len(column.levels))
                dummies[np.isnan(values)] = np.nan
                j += dummies.shape[1]
            else:
                x[:, j], j = values, j + 1
        w = (
            frame[self._weights.name].to_numpy() + self._weights.origin
            if self._weights
            else NO_WEIGHTS
        )
        labels = _Labels(frame[_LABEL]) if self._labels else None
        return Block(start, x, frame[self._response.name].to_numpy(), w, labels)

    def sample(self) -> Block:
        """From the first block that has a complete row."""
        for piece in self._pieces():
            block = self._block(*piece)
            if np.isfinite(block.y + block.x.sum(axis=1)).any():
                break
        return block

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        def apply(piece: tuple[int, pl.DataFrame]) -> tuple[int, T]:
            return len(piece[1]), function(self._block(*piece))

        with run.bar(title, self.n_rows or None) as advance:
            for rows, result in run.map(apply, self._pieces()):
                advance(rows)
                yield result
