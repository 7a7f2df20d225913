"""Rows that become those of another regression where they lie."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from ..executor import Executor
from .source import Block, Source

T = TypeVar("T")


class Recast(Source):
    """``recast`` gives each block ``width`` columns. They have no names, factors or labels."""

    def __init__(self, source: Source, recast: Callable[[Block], Block], width: int) -> None:
        self._rows, self.n_rows, self.remote = source.prepared(recast), source.n_rows, source.remote
        self.names, self.response = tuple(f"x{j}" for j in range(width)), "y"
        self.origin = np.zeros(width + 1)

    def prepared(self, prepare: Callable[[Block], Block]) -> "Recast":
        return Recast(self._rows, prepare, len(self.names))

    def sample(self) -> Block:
        return self._rows.sample()

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        return self._rows.map(function, run, title)

    def reduce(
        self, function: Callable[[Block], T], merge: Callable[[T, T], T], run: Executor, title: str
    ) -> T:
        return self._rows.reduce(function, merge, run, title)

    def take(self, rows: np.ndarray, run: Executor) -> Block:
        return self._rows.take(rows, run)
