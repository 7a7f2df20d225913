"""Rows in Dask arrays and data frames, which stay on the workers."""

import functools
import itertools
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import InputError, require
from ..executor import Executor
from .memory import MemorySource
from .partitions import align, unstable
from .source import Block, Source, join, pick, tree_reduce

T = TypeVar("T")
_FAN_IN = 8


class _Job(NamedTuple):
    """What to do to the blocks of a partition."""

    function: Callable[[Block], Any]
    finish: Callable[[Any], Any]
    origin: np.ndarray
    labelled: bool


def _open(start: int, length: int, *parts: Any) -> MemorySource:
    try:
        source = MemorySource(*parts)
    except InputError as error:
        raise InputError(f"In the partition from row {start:,}: {error}") from None
    if source.n_rows != length:
        raise unstable()
    return source


def _first_look(*partition: Any) -> tuple[tuple[str, ...], str, np.ndarray, Block]:
    source = _open(*partition)
    return source.names, source.response, source.origin, source.sample()


def _work(packed: bytes, start: int, length: int, *parts: Any) -> Any:
    job: _Job = pickle.loads(packed)
    source = _open(start, length, *parts)
    source.origin, index = job.origin, source.labels() if job.labelled else None

    def apply(block: Block) -> Any:
        labels = None if index is None else index[block.start : block.start + len(block)]
        return job.function(replace(block, start=start + block.start, labels=labels))

    return job.finish(source.map(apply, Executor(1, False), ""))


def _merge_all(merge: Callable[[T, T], T], *items: T) -> T:
    return tree_reduce(items, merge)


def _side_by_side(arrays: Iterator[np.ndarray]) -> np.ndarray:
    return np.hstack(list(arrays))


class DaskSource(Source):
    """Runs on the current client, or without one on Dask's own threads."""

    remote = True

    def __init__(self, X: Any, y: Any, weights: Any) -> None:
        self._dask = require("dask", "dask")
        self._partitions, self.streams_labels = align({"X": X, "y": y, "weights": weights})
        self.n_rows = sum(partition.length for partition in self._partitions)
        look = self._dask.delayed(_first_look)(*self._partitions[0]).compute()
        self.names, self.response, self.origin, self._sample = look

    def sample(self) -> Block:
        return self._sample

    def _tasks(
        self,
        function: Callable[[Block], Any],
        finish: Callable[[Any], Any],
        partitions: Sequence[Any],
    ) -> list[Any]:
        # As bytes, Dask neither takes the job apart nor hands the kernels read-only arrays.
        packed = pickle.dumps(_Job(function, finish, self.origin, self.streams_labels), protocol=4)
        job = self._dask.delayed(packed, traverse=False)
        return [self._dask.delayed(_work)(job, *partition) for partition in partitions]

    def _threads(self, run: Executor) -> int:
        client: Any = getattr(self._dask.base.get_scheduler(), "__self__", None)
        return sum(client.nthreads().values()) if hasattr(client, "nthreads") else run.workers

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        tasks, step = self._tasks(function, list, self._partitions), 2 * max(self._threads(run), 1)
        with run.bar(title, len(tasks)) as advance:
            for i in range(0, len(tasks), step):  # in waves, so that results do not pile up here
                for results in self._dask.compute(*tasks[i : i + step], num_workers=run.workers):
                    advance(1)
                    yield from results

    def reduce(
        self, function: Callable[[Block], T], merge: Callable[[T, T], T], run: Executor, title: str
    ) -> T:
        tasks = self._tasks(function, functools.partial(tree_reduce, merge=merge), self._partitions)
        merged = self._dask.delayed(functools.partial(_merge_all, merge))
        while len(tasks) > 1:
            tasks = [merged(*tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
        return tasks[0].compute(num_workers=run.workers)

    def take(self, rows: np.ndarray, run: Executor) -> Block:
        holding = [
            p
            for p in self._partitions
            if np.ptp(np.searchsorted(rows, [p.start, p.start + p.length]))
        ]
        tasks = self._tasks(functools.partial(pick, rows), list, holding or self._partitions[:1])
        return join(list(itertools.chain(*self._dask.compute(*tasks, num_workers=run.workers))))

    def lazy(self, function: Callable[[Block], np.ndarray], height: int) -> Any:
        """A Dask array of what a function makes of each block: ``height`` values for each row."""
        arrays = require("dask.array", "dask")
        tasks = self._tasks(function, _side_by_side, self._partitions)
        shapes = [(height, partition.length) for partition in self._partitions]
        pieces = [arrays.from_delayed(*piece, float) for piece in zip(tasks, shapes, strict=True)]
        return arrays.concatenate(pieces, axis=1)
