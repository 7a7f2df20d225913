"""Rows held in memory or in a memory map."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from ..executor import Executor
from .convert import (
    Input,
    common_index,
    origin_of,
    read_matrix,
    read_vector,
    stack_floats,
    to_floats,
)
from .source import NO_WEIGHTS, SAMPLE_ROWS, Block, Source, block_rows, tree_reduce

T = TypeVar("T")


class MemorySource(Source):
    """Views of the caller's arrays, converted to float64 a block at a time where needed."""

    def __init__(self, X: Any, y: Any, weights: Any = None, labels: Any = None) -> None:
        design = None if X is None else read_matrix(X, "X")
        response = read_vector(y, "y")
        if design is None or (isinstance(design.values, list) and not design.values):
            design = Input(np.empty((response.n_rows, 0)), response.n_rows)
        given = {"X": design, "y": response}
        if weights is not None:
            given["weights"] = read_vector(weights, "weights")
        index = common_index(given)
        if not response.n_rows:
            raise InputError("There are no rows. Pass more rows than coefficients.")
        self._x = design.values
        self._y = np.asarray(response.values)
        self._w = None if weights is None else np.asarray(given["weights"].values)
        self._labels = index if labels is None else labels
        columns = self._x if isinstance(self._x, list) else self._x.T
        self.origin = np.array([origin_of(column) for column in (*columns, self._y)])
        self.names = tuple(design.names or (f"x{j + 1}" for j in range(len(columns))))
        self.response = response.names[0] if response.names else "y"
        self.n_rows = response.n_rows
        mapped = [data.filename for data in (X, y, weights) if isinstance(data, np.memmap)]
        self.paths = tuple(Path(name) for name in mapped if name)

    def _block(self, start: int, rows: slice | np.ndarray) -> Block:
        x = [column[rows] for column in self._x] if isinstance(self._x, list) else self._x[rows]
        y = to_floats(self._y[rows], self.origin[-1])
        w = NO_WEIGHTS if self._w is None else to_floats(self._w[rows], 0.0)
        return Block(start, stack_floats(x, self.origin[:-1], len(y)), y, w)

    def sample(self) -> Block:
        return self._block(0, slice(None, None, -(-self.n_rows // SAMPLE_ROWS)))

    def _on_block(self, function: Callable[[Block], T], size: int, start: int) -> T:
        return function(self._block(start, slice(start, start + size)))

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        size = block_rows(len(self.names))
        starts = range(0, self.n_rows, size)
        with run.bar(title, len(starts)) as advance:
            for result in run.map(partial(self._on_block, function, size), starts):
                advance(1)
                yield result

    def reduce(
        self, function: Callable[[Block], T], merge: Callable[[T, T], T], run: Executor, title: str
    ) -> T:
        size = block_rows(len(self.names))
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
