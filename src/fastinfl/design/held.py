"""A copy in memory of rows that are slow to read, for work that passes over them many times."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..executor import Executor
from .memory import MemorySource
from .source import Block, Source

T = TypeVar("T")
_MOST_HELD = 2 * 10**7  # cells: 160 MB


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
