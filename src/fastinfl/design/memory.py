"""Rows held in memory or in a memory map."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..executor import Executor
from .builder import RESPONSE, Builder
from .columns import Column, Rows
from .reading import read_stored
from .source import SAMPLE_ROWS, Block, Source, block_rows, tree_reduce

T = TypeVar("T")


class MemorySource(Source):
    """Views of the caller's columns, converted to float64 a block at a time where needed."""

    inputs: Sequence[tuple[str, Any]] = ()  # with their titles, to say where a value is missing

    def __init__(self, columns: Mapping[str, Column], builder: Builder, labels: Any = None) -> None:
        self._columns, self._builder, self._labels = columns, builder, labels
        self.names, self.origin, self.further = builder.names, builder.origin, builder.further
        self.response, self.n_rows = builder.response, len(columns[RESPONSE])
        self._codes = builder.codes(columns)  # two bytes a factor, which spare each pass the work

    def _block(self, start: int, rows: Rows) -> Block:
        columns, codes = {key: column[rows] for key, column in self._columns.items()}, self._codes
        block = self._builder.block(start, columns, None, None if codes is None else codes[:, rows])
        return self.prepare(block if isinstance(rows, slice) else replace(block, taken=rows))

    def missing_in(self, row: int) -> str | None:
        lacking = (
            title for title, cells in self.inputs if read_stored(cells, title).missing()[row]
        )
        return next(lacking, None)

    def sample(self) -> Block:
        return self._block(0, np.arange(0, self.n_rows, -(-self.n_rows // SAMPLE_ROWS)))

    def _on_block(self, function: Callable[[Block], T], size: int, start: int) -> T:
        return function(self._block(start, slice(start, start + size)))

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        size = self._builder.coded_rows or block_rows(len(self.names))
        starts = range(0, self.n_rows, size)
        with run.bar(title, len(starts)) as advance:
            for result in run.map(partial(self._on_block, function, size), starts):
                advance(1)
                yield result

    def reduce(
        self, function: Callable[[Block], T], merge: Callable[[T, T], T], run: Executor, title: str
    ) -> T:
        size = self._builder.coded_rows or block_rows(len(self.names))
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
