"""Rows in Dask arrays and data frames, which stay on the workers."""

import functools
import itertools
import math
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import InputError, require
from ..executor import Executor
from .convert import pandas_index
from .memory import MemorySource
from .source import Block, Source, check_width, join, pick, tree_reduce

T = TypeVar("T")
_FAN_IN = 8


def is_dask(data: Any) -> bool:
    """Whether this is a Dask collection, without importing Dask."""
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(data)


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
        raise InputError("A partition has changed in length. Persist the data, and fit again.")
    return source


def _first_look(length: int, *parts: Any) -> tuple[tuple[str, ...], str, np.ndarray, Block]:
    source = _open(0, length, *parts)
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


def _lengths(data: Any) -> tuple[int, ...]:
    if not hasattr(data, "chunks"):
        return tuple(map(int, data.map_partitions(len).compute()))
    if any(map(math.isnan, data.shape)):
        data.compute_chunk_sizes()
    return tuple(data.chunks[0])


def _split(data: Any, own: tuple[int, ...] | None, lengths: tuple[int, ...]) -> list[Any]:
    """One piece of an argument for each partition."""
    if data is None:
        return [None] * len(lengths)
    if own is None:
        rows = data.iloc if pandas_index(data) is not None else data
        edges = itertools.pairwise(itertools.accumulate(lengths, initial=0))
        delayed = require("dask", "dask").delayed
        return [delayed(rows[start:stop], traverse=False) for start, stop in edges]
    if not hasattr(data, "chunks"):
        if own == lengths:
            return list(data.to_delayed())
        data = data.to_dask_array(lengths=own)
    # Not optimized, so that X and y share the tasks that they have in common.
    return list(data.rechunk((lengths, *data.shape[1:])).to_delayed(optimize_graph=False).ravel())


def _has_labels(data: Any) -> bool:
    """An index of plain numbers that may start again in each partition names no row."""
    if not is_dask(data):
        return pandas_index(data) is not None
    if hasattr(data, "chunks"):
        return False
    return data.known_divisions or data.index.name is not None or data.index.dtype.kind not in "iu"


class DaskSource(Source):
    """Runs on the current client, or without one on Dask's own threads."""

    remote = True

    def __init__(self, X: Any, y: Any, weights: Any) -> None:
        self._dask = require("dask", "dask")
        given = {"X": X, "y": y, "weights": weights}
        for what, data in given.items():
            if is_dask(data) and getattr(data, "ndim", 0) not in (1, 2):
                raise InputError(f"{what} must be a Dask array or data frame of rows by columns.")
        own = {what: _lengths(data) for what, data in given.items() if is_dask(data)}
        if "X" in own and X.ndim == 2:
            check_width(X.shape[1])
        first, lengths = next(iter(own.items()))
        self.n_rows = sum(lengths)
        for what, data in given.items():
            if data is not None and (n := sum(own.get(what) or [len(data)])) != self.n_rows:
                raise InputError(
                    f"{first} has {self.n_rows:,} rows and {what} has {n:,}. "
                    "Pass one value for each row."
                )
        if not self.n_rows:
            raise InputError("There are no rows. Pass more rows than coefficients.")
        pieces = [_split(data, own.get(what), lengths) for what, data in given.items()]
        starts = itertools.accumulate(lengths, initial=0)
        self._partitions = [p for p in zip(starts, lengths, *pieces, strict=False) if p[1]]
        aligned = [data for what, data in given.items() if own.get(what, lengths) == lengths]
        self.streams_labels = any(map(_has_labels, aligned))
        look = self._dask.delayed(_first_look)(*self._partitions[0][1:]).compute()
        self.names, self.response, self.origin, self._sample = look
        if "y" in own and y.ndim == 1 and not hasattr(y, "chunks") and y.name is not None:
            self.response = str(y.name)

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
        holding = [p for p in self._partitions if np.ptp(np.searchsorted(rows, [p[0], sum(p[:2])]))]
        tasks = self._tasks(functools.partial(pick, rows), list, holding or self._partitions[:1])
        return join(list(itertools.chain(*self._dask.compute(*tasks, num_workers=run.workers))))

    def lazy(self, function: Callable[[Block], np.ndarray], height: int) -> Any:
        """A Dask array of what a function makes of each block: ``height`` values for each row."""
        arrays = require("dask.array", "dask")
        tasks = self._tasks(function, _side_by_side, self._partitions)
        shapes = [(height, partition[1]) for partition in self._partitions]
        pieces = [arrays.from_delayed(*piece, float) for piece in zip(tasks, shapes, strict=True)]
        return arrays.concatenate(pieces, axis=1)
