"""Rows in Dask arrays and data frames, cut into common partitions that stay on the workers."""

import bisect
import copy
import functools
import io
import itertools
import math
import operator
import pickle
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..design.arguments import FitInputs, InputColumns
from ..design.builder import RESPONSE, categorical_columns, check_levels, further_key, used_levels
from ..design.columns import Categories
from ..design.factors import Factors, Parts, argument_of, cells_of, code_labels, read_roles
from ..design.grouping import check_length, crossed, misaligned, read_groups
from ..design.levels import Levels, united
from ..design.memory import MemorySource
from ..design.reading import too_many_outcomes
from ..design.source import (
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Block,
    Grouping,
    Source,
    check_width,
    join,
    pick,
    tree_reduce,
)
from ..design.tables import common_index, is_dask, pandas_index
from ..errors import InputError, require
from ..executor import Executor, Lock

# All that a job may ask of a source, such as that of a model which goes with it.
_DESCRIPTION = "names", "response", "n_rows", "origin", "further", "factors", "prepare", "remote"
T = TypeVar("T")
_FAN_IN = 8  # results that one task merges, as in Dask's own reductions
_INLINE = 2**15  # bytes of a job that goes with each task, which saves workers a wait for it


class Partition(NamedTuple):
    """Consecutive rows, with a piece of each argument. The methods run on a worker.

    Tasks take the fields one by one, since Dask is slow to traverse a record.
    """

    start: int
    length: int
    intercept: bool
    binomial: bool
    factors: dict[str, list[Any]]  # by role, the parts of the absorbed and the cluster labels
    X: Any = None
    y: Any = None
    weights: Any = None
    offset: Any = None

    def read(self) -> InputColumns:
        data = self.X, self.y, self.weights, self.offset
        given = FitInputs(*data, self.intercept, None, None, self.binomial)
        try:
            found = InputColumns(given, {role: tuple(own) for role, own in self.factors.items()})
        except InputError as error:
            raise InputError(f"In the partition from row {self.start:,}: {error}") from None
        if found.n_rows != self.length:
            raise _unstable()
        return found

    def sample(self) -> InputColumns:
        found, rows = self.read(), np.arange(0, self.length, -(-self.length // SAMPLE_ROWS))
        found.columns = {key: column[rows] for key, column in found.columns.items()}
        found.index, found.factors = None, {}
        return found

    def levels(self) -> dict[str, Categories]:
        """For each column of categories, its levels, with a row for each that is in use."""
        found = self.read()
        columns, used = categorical_columns(found.columns), used_levels(found.columns)
        for key, own in used.items():
            if key == RESPONSE and own.sum() > MAX_COLUMNS:  # too many to send and list
                raise too_many_outcomes(found.response, columns[key].levels[own].tolist())
            check_levels(key, int(own.sum()))
        return {key: replace(own, codes=np.flatnonzero(used[key])) for key, own in columns.items()}

    def missing_in(self, row: int) -> str | None:
        found = self.read()
        lacking = (key for key in found.titles if found.columns[key].missing()[row - self.start])
        return next(map(found.titles.get, lacking), None)


def _on_partition(method: Callable[[Partition], T], *fields: Any) -> T:
    return method(Partition(*fields))


def _factor_levels(factors: dict[str, list[Any]]) -> dict[str, Categories]:
    """As `Partition.levels`, for what is absorbed or clustered by. All count as in use."""
    cells = {r: crossed([code_labels(p, argument_of(r)) for p in factors[r]]) for r in factors}
    return {further_key(r): Categories(np.arange(0), own.levels) for r, own in cells.items()}


def _unstable() -> InputError:
    """The error for a collection that does not compute to the same rows twice."""
    return InputError(
        "The rows of a partition differ from one pass to the next, as after a shuffle or a merge. "
        "Call persist() on the data, and fit again."
    )


def _fingerprint(part: Any) -> tuple[int, int]:
    """The length of a piece of a data frame, and a checksum of its first column in order."""
    first = part if part.ndim == 1 else part.iloc[:, :1]
    hashes = require("pandas", "dask").util.hash_pandas_object(first, index=False)
    return len(part), zlib.crc32(hashes.to_numpy().tobytes())


def _unchanged(part: Any, length: int, checksum: int) -> Any:
    if _fingerprint(part) != (length, checksum):
        raise _unstable()
    return part


def _rows_of(start: int, stop: int, *parts: Any) -> Any:
    return require("pandas", "dask").concat(parts).iloc[start:stop]


class _PartitionedInput:
    """One argument, with the lengths of its own partitions if it has any."""

    def __init__(self, what: str, data: Any) -> None:
        self.what, self._dask, self._data = what, require("dask", "dask"), data
        self.lengths: tuple[int, ...] | None = None
        self._pieces: list[Any] = []
        if not is_dask(data):
            if not hasattr(data, "__len__") or isinstance(data, str):
                raise InputError(f"{what} must hold one value for each row, not {data!r}.")
        elif not isinstance(getattr(data, "ndim", None), int) or data.ndim not in (1, 2):
            raise InputError(f"{what} must be a Dask array or data frame of rows by columns.")
        elif hasattr(data, "chunks"):
            if any(map(math.isnan, data.shape)):
                data = self._data = data.copy().compute_chunk_sizes()
            self.lengths = tuple(data.chunks[0])
        else:
            # Optimized one by one, X and y would each get a shuffle, and an order, of their own.
            pieces = data.to_delayed(optimize_graph=False)
            marks = self._dask.compute(*map(self._dask.delayed(_fingerprint), pieces))
            self.lengths = tuple(length for length, _ in marks)
            check = self._dask.delayed(_unchanged)
            self._pieces = [check(piece, *mark) for piece, mark in zip(pieces, marks, strict=True)]
        self.n_rows = len(data) if self.lengths is None else sum(self.lengths)

    @property
    def has_labels(self) -> bool:
        """An index of plain numbers that may start again in each partition names no row."""
        data = self._data
        if not self._pieces:
            return pandas_index(data) is not None
        plain = data.index.name is None and data.index.dtype.kind in "iu"
        return data.known_divisions or not plain

    def split(self, lengths: tuple[int, ...]) -> list[Any]:
        """One piece for each partition."""
        data, delayed = self._data, self._dask.delayed
        spans = list(itertools.pairwise(itertools.accumulate(lengths, initial=0)))
        if self.lengths is None:
            rows = data if pandas_index(data) is None else data.iloc
            return [delayed(rows[start:stop], traverse=False) for start, stop in spans]
        if not self._pieces:
            cut = data.rechunk((lengths, *data.shape[1:]))
            return list(cut.to_delayed(optimize_graph=False).ravel())
        if self.lengths == lengths:
            return self._pieces
        edges, pieces = list(itertools.accumulate(self.lengths, initial=0)), []
        for start, stop in spans:
            first, last = bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop)
            offset, spanned = edges[first], self._pieces[first:last]
            pieces.append(delayed(_rows_of)(start - offset, stop - offset, *spanned))
        return pieces


def _split_labels(labels: Any, partitions: list[Partition]) -> list[Any]:
    """A piece of the labels for each partition."""
    argument, lengths = _PartitionedInput("labels", labels), tuple(p.length for p in partitions)
    check_length(argument.n_rows, sum(lengths))
    return argument.split(lengths)


def _align(given: FitInputs, roles: dict[str, Parts]) -> tuple[list[Partition], bool]:
    """The partitions that have rows, cut as the first Dask argument is; and if rows have labels."""
    cells = {role: [cells_of(part, argument_of(role)) for part in roles[role]] for role in roles}
    if is_dask(given.X) and getattr(given.X, "ndim", None) == 2:
        check_width(given.X.shape[1])
    data = zip(given._fields[:4], given, strict=False)
    inputs = {w: _PartitionedInput(w, own) for w, own in data if own is not None or w == "y"}
    first, lengths = next((w, a.lengths) for w, a in inputs.items() if a.lengths is not None)
    labels = {r: [_PartitionedInput(argument_of(r), part) for part in cells[r]] for r in roles}
    for own in itertools.chain(inputs.values(), *labels.values()):
        common_index({first: (sum(lengths), None), own.what: (own.n_rows, None)})
    if not sum(lengths):
        raise InputError("There are no rows. Pass more rows than coefficients.")
    pieces = {what: own.split(lengths) for what, own in inputs.items()}
    parts = {role: [part.split(lengths) for part in own] for role, own in labels.items()}
    partitions, starts = [], list(itertools.accumulate(lengths, initial=0))
    for i in (i for i, length in enumerate(lengths) if length):
        factors = {role: [part[i] for part in own] for role, own in parts.items()}
        about = starts[i], lengths[i], given.intercept, given.binomial, factors
        partitions.append(Partition(*about, **{what: pieces[what][i] for what in pieces}))
    return partitions, any(own.has_labels for own in inputs.values())


class PickledJob:
    """A job as bytes, so that Dask neither takes it apart nor hands the kernels read-only arrays.

    A worker opens it once for all of its partitions. Sources in it leave their rows behind.
    """

    def __init__(self, packed: bytes) -> None:
        self._packed, self._job, self._lock = packed, None, Lock()

    @classmethod
    def of(cls, job: Any) -> "PickledJob":
        class Packer(require("cloudpickle", "dask").Pickler):  # type: ignore[misc]
            def reducer_override(self, item: Any) -> Any:
                if isinstance(item, Source) and item.remote:
                    described = {name: getattr(item, name) for name in _DESCRIPTION}
                    return object.__new__, (type(item),), described
                return super().reducer_override(item)

        Packer(packed := io.BytesIO(), protocol=4).dump(job)
        return cls(packed.getvalue())

    def open(self) -> Any:
        with self._lock:
            if self._job is None:
                self._job = pickle.loads(self._packed)
        return self._job

    def __reduce__(self) -> tuple[type["PickledJob"], tuple[bytes]]:
        return PickledJob, (self._packed,)

    def __sizeof__(self) -> int:
        """For Dask, which weighs it against a partition in choosing what to move."""
        return len(self._packed)


class _CommonCoding:
    """Gives every partition the same levels, and the ``first`` one's order of day and month."""

    def __init__(self, first: InputColumns, levels: dict[str, Categories]) -> None:
        self._levels = {key: Levels(own.levels) for key, own in levels.items()}
        self._orders = {key: getattr(own, "orders", None) for key, own in first.columns.items()}

    def apply(self, found: InputColumns) -> None:
        for key, column in found.columns.items():
            levels = self._levels.get(key)
            if levels and isinstance(column, Categories):
                coded = found.columns[key] = levels.code(column)
                if (coded.missing() != column.missing()).any():
                    raise _unstable()
            elif levels and column.missing().all():
                found.columns[key] = Categories(np.full(len(column), -1), levels.values)
            elif levels or isinstance(column, Categories):
                raise InputError(
                    f"{found.titles[key]} holds numbers in some partitions and text in others. "
                    "Give it one type."
                )
            elif column.orders and not column.orders & (self._orders.get(key) or column.orders):
                raise InputError(
                    f"{found.titles[key]} holds dates that are written in one way in some "
                    "partitions and in another way in others. Convert it with "
                    "dask.dataframe.to_datetime."
                )


def _all_united(one: dict[str, Categories], other: dict[str, Categories]) -> dict[str, Categories]:
    return one | other | {key: united(one[key], other[key]) for key in one.keys() & other.keys()}


def _work(job: PickledJob, groups: Any, *fields: Any) -> Any:
    coding, builder, labelled, prepare, function, finish = job.open()
    partition = Partition(*fields)
    coding.apply(found := partition.read())
    index = found.index if labelled else None
    if groups is not None:
        own = pandas_index(groups)
        if not (index is None or own is None or own.equals(index)):
            raise misaligned()
        index = read_groups(groups, "labels")

    def apply(block: Block) -> Any:
        labels = None if index is None else index[block.start : block.start + len(block)]
        return function(prepare(replace(block, start=partition.start + block.start, labels=labels)))

    return finish(MemorySource(found.columns, builder).map(apply, Executor(1, False), ""))


def _side_by_side(arrays: Iterator[np.ndarray]) -> np.ndarray:
    return np.hstack(list(arrays))


def _spell(levels: np.ndarray) -> Categories:
    return read_groups(levels.tolist(), "labels")


class DaskSource(Source):
    """Runs on the current client, or without one on Dask's own threads."""

    remote = True

    def __init__(self, given: FitInputs) -> None:
        self._dask, roles = require("dask", "dask"), read_roles(given.absorb, given.cluster, None)
        self._partitions, self.streams_labels = _align(given, roles)
        self.n_rows = sum(partition.length for partition in self._partitions)
        first = self._dask.delayed(_on_partition)(Partition.sample, *self._partitions[0]).compute()
        levels = self._find_levels(first)
        self.factors, coding = Factors.of(roles, levels).by_role, _CommonCoding(first, levels)
        coding.apply(first)
        self.use_builder(first.builder({k: own.used() for k, own in levels.items()}, self.n_rows))
        self._reading = coding, self.builder, self.streams_labels  # the same for each pass
        self._sample = self.builder.block(0, first.columns)
        self._groups: dict[int, Any] = {}  # by first row: pieces that blocks get as their labels

    def _find_levels(self, first: InputColumns) -> dict[str, Categories]:
        """That takes a pass over any labels, and one over all columns if some hold categories."""
        delayed, partitions = self._dask.delayed, self._partitions
        tasks = [delayed(_factor_levels)(p.factors) for p in partitions if p.factors]
        starts_empty = any(c.missing().all() for c in first.columns.values())  # text may follow
        if starts_empty or categorical_columns(first.columns):
            tasks += [delayed(_on_partition)(Partition.levels, *p) for p in partitions]
        return self._merged(tasks, _all_united).compute() if tasks else {}

    def _merged(self, tasks: list[Any], merge: Callable[[T, T], T]) -> Any:
        merged = self._dask.delayed(functools.partial(tree_reduce, merge=merge))
        while len(tasks) > 1:
            tasks = [merged(tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
        return tasks[0]

    def missing_in(self, row: int) -> str | None:
        holding = next(p for p in self._partitions if row < p.start + p.length)
        find = operator.methodcaller("missing_in", row)
        return self._dask.delayed(_on_partition)(find, *holding).compute()

    def sample(self) -> Block:
        return self.prepare(self._sample)

    def grouping(self, labels: Any) -> Grouping | None:
        if not is_dask(labels):
            return None
        pieces, other = _split_labels(labels, self._partitions), copy.copy(self)
        starts = [partition.start for partition in self._partitions]
        other._groups = dict(zip(starts, pieces, strict=True))  # noqa: SLF001 (a copy of itself)
        return Grouping(other, operator.attrgetter("labels"), _spell)

    def _tasks(self, function: Callable, finish: Callable, only: Sequence[Any] = ()) -> list[Any]:
        """For each partition, or ``only`` some: ``finish`` the function's results on its blocks."""
        job = PickledJob.of((*self._reading, self.prepare, function, finish))
        job = job if job.__sizeof__() < _INLINE else self._dask.delayed(job, traverse=False)
        work = self._dask.delayed(_work)
        return [work(job, self._groups.get(p.start), *p) for p in only or self._partitions]

    def _threads(self, run: Executor) -> int:
        client: Any = getattr(self._dask.base.get_scheduler(), "__self__", None)
        return sum(client.nthreads().values()) if hasattr(client, "nthreads") else run.workers

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        tasks, step = self._tasks(function, list), 2 * max(self._threads(run), 1)
        with run.bar(title, len(tasks)) as advance:
            for i in range(0, len(tasks), step):  # in waves, so that results do not pile up here
                for results in self._dask.compute(*tasks[i : i + step], num_workers=run.workers):
                    advance(1)
                    yield from results

    def reduce(
        self, function: Callable[[Block], T], merge: Callable[[T, T], T], run: Executor, title: str
    ) -> T:
        tasks = self._tasks(function, functools.partial(tree_reduce, merge=merge))
        return self._merged(tasks, merge).compute(num_workers=run.workers)

    def take(self, rows: np.ndarray, run: Executor) -> Block:
        counts = np.diff(np.searchsorted(rows, [*(p.start for p in self._partitions), self.n_rows]))
        holding = list(itertools.compress(self._partitions, counts))
        tasks = self._tasks(functools.partial(pick, rows), list, holding or self._partitions[:1])
        return join(list(itertools.chain(*self._dask.compute(*tasks, num_workers=run.workers))))

    def each_partition(
        self, function: Callable[[Block], Any], finish: Callable[[Iterator[Any]], T], run: Executor
    ) -> Sequence[T]:
        """Let the workers ``finish`` the results of each partition's blocks."""
        return self._dask.compute(*self._tasks(function, finish), num_workers=run.workers)

    def lazy(self, function: Callable[[Block], np.ndarray], height: int) -> Any:
        """A Dask array of what a function makes of each block: ``height`` values for each row."""
        arrays = require("dask.array", "dask")
        tasks = self._tasks(function, _side_by_side)
        shapes = [(height, partition.length) for partition in self._partitions]
        pieces = [arrays.from_delayed(*piece, float) for piece in zip(tasks, shapes, strict=True)]
        return arrays.concatenate(pieces, axis=1)
