"""A copy in memory of rows that are slow to read, for work that passes over them many times."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

from ..executor import Executor
from .source import Block, Source

T = TypeVar("T")


def _unlabelled(block: Block) -> Block:
    return replace(block, labels=None)


class HeldSource(Source):
    """The blocks of another source, at the same positions but without labels."""

    def __init__(self, source: Source, run: Executor) -> None:
        self._blocks = list(source.map(_unlabelled, run, "Reading"))
        self._sample, self.n_rows = _unlabelled(source.sample()), sum(map(len, self._blocks))
        self.names, self.response, self.origin = source.names, source.response, source.origin
        self.further, self.factors = source.further, source.factors

    def sample(self) -> Block:
        return self.prepare(self._sample)

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        return run.map(lambda block: function(self.prepare(block)), self._blocks)
