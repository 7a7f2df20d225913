"""Rows in Dask arrays and data frames, which stay on the workers."""

import copy
import functools
import io
import itertools
import operator
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..design.arguments import Arguments, read_arguments
from ..design.builder import (
    RESPONSE,
    Builder,
    categorical_columns,
    check_levels,
    further_key,
    used_levels,
)
from ..design.columns import Categories, Numbers
from ..design.factors import absorbs, cells_of, code_factors, code_labels, factor_names, read_roles
from ..design.grouping import crossed, misaligned, read_groups
from ..design.levels import Levels, united
from ..design.memory import MemorySource
from ..design.reading import too_many_outcomes
from ..design.source import (
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Block,
    Factor,
    Grouping,
    Source,
    join,
    pick,
    tree_reduce,
)
from ..design.tables import is_dask, pandas_index
from ..errors import InputError, require
from ..executor import Executor, Lock
from .partitions import align, argument_of, split_labels, unstable

# All that a job may ask of a source, such as that of a model which goes with it.
_DESCRIPTION = "names", "response", "n_rows", "origin", "further", "factors", "prepare", "remote"
T = TypeVar("T")
_FAN_IN = 8
_INLINE = 2**15  # bytes of a job that goes with each task, which saves workers a wait for it


def _leave_rows_behind(item: Any) -> Any:
    described = {name: getattr(item, name) for name in _DESCRIPTION}
    return object.__new__, (type(item),), described


class Parcel:
    """A job as bytes, so that Dask neither takes it apart nor hands the kernels read-only arrays.

    A worker opens it once for all of its partitions.
    """

    def __init__(self, packed: bytes) -> None:
        self._packed, self.size = packed, len(packed)
        self._job, self._lock = None, Lock()

    @classmethod
    def of(cls, job: Any) -> "Parcel":
        class Packer(require("cloudpickle", "dask").Pickler):  # type: ignore[misc]
            def reducer_override(self, item: Any) -> Any:
                if isinstance(item, Source) and item.remote:
                    return _leave_rows_behind(item)
                return super().reducer_override(item)

        Packer(packed := io.BytesIO(), protocol=4).dump(job)
        return cls(packed.getvalue())

    def open(self) -> Any:
        with self._lock:
            if self._job is None:
                self._job = pickle.loads(self._packed)
        return self._job

    def __reduce__(self) -> tuple[type["Parcel"], tuple[bytes]]:
        return Parcel, (self._packed,)

    def __sizeof__(self) -> int:
        """For Dask, which weighs it against a partition in choosing what to move."""
        return self.size


class _Layout(NamedTuple):
    """How every partition becomes blocks, with the same levels in each."""

    builder: Builder
    levels: dict[str, Levels]
    labelled: bool
    date_orders: dict[str, frozenset[str]]


class _Job(NamedTuple):
    """What to do to the blocks of a partition."""

    layout: _Layout
    prepare: Callable[[Block], Block]
    function: Callable[[Block], Any]
    finish: Callable[[Any], Any]


def _open(
    start: int, length: int, X: Any, y: Any, w: Any, offset: Any, factors: Any, binomial: bool
) -> Arguments:
    try:
        found = read_arguments(X, y, w, offset, binomial)
        shapes = {"the data": (len(found.columns[RESPONSE]), found.index)}
        found.add_factors(code_factors(factors, shapes))
    except InputError as error:
        raise InputError(f"In the partition from row {start:,}: {error}") from None
    if len(found.columns[RESPONSE]) != length:
        raise unstable()
    return found


def _first_look(*partition: Any) -> Arguments:
    found = _open(*partition)
    rows = np.arange(0, partition[1], -(-partition[1] // SAMPLE_ROWS))
    return replace(found, columns={k: c[rows] for k, c in found.columns.items()}, index=None)


def _levels_in(*partition: Any) -> dict[str, Categories]:
    """For each column of categories, its levels, with a row for each that is in use."""
    found = _open(*partition)
    columns, used = categorical_columns(found.columns), used_levels(found.columns)
    for key, own in used.items():
        if key == RESPONSE and own.sum() > MAX_COLUMNS:  # too many to send and list
            raise too_many_outcomes(found.response, columns[key].levels[own].tolist())
        check_levels(key, int(own.sum()))
    return {key: replace(own, codes=np.flatnonzero(used[key])) for key, own in columns.items()}


def _labels_in(factors: dict[str, list[Any]]) -> dict[str, Categories]:
    """The same for what is absorbed or clustered by. All count as in use."""
    cells = {r: crossed([code_labels(p, argument_of(r)) for p in factors[r]]) for r in factors}
    return {further_key(r): Categories(np.arange(0), own.levels) for r, own in cells.items()}


def _all_united(one: dict[str, Categories], other: dict[str, Categories]) -> dict[str, Categories]:
    return one | other | {key: united(one[key], other[key]) for key in one.keys() & other.keys()}


def _missing_in(row: int, *partition: Any) -> str | None:
    found = _open(*partition)
    lacking = (title for key, title in found.titles.items() if found.columns[key].missing()[row])
    return next(lacking, None)


def _on_common_levels(found: Arguments, levels: dict[str, Levels]) -> None:
    for key, column in found.columns.items():
        if key in levels and isinstance(column, Categories):
            coded = found.columns[key] = levels[key].code(column)
            if (coded.missing() != column.missing()).any():
                raise unstable()
        elif key in levels and column.missing().all():
            found.columns[key] = Categories(np.full(len(column), -1), levels[key].values)
        elif key in levels or isinstance(column, Categories):
            raise InputError(
                f"{found.titles[key]} holds numbers in some partitions and text in others. "
                "Give it one type."
            )


def _date_orders(found: Arguments) -> dict[str, frozenset[str]]:
    return {k: c.orders for k, c in found.columns.items() if isinstance(c, Numbers) and c.orders}


def _check_date_orders(found: Arguments, first: dict[str, frozenset[str]]) -> None:
    """Each partition reads its own text, so one could take the day first and another the month."""
    for key, orders in _date_orders(found).items():
        if not orders & first.get(key, orders):
            raise InputError(
                f"{found.titles[key]} holds dates that are written in one way in some partitions "
                "and in another way in others. Convert it with dask.dataframe.to_datetime."
            )


def _work(parcel: Parcel, groups: Any, start: int, length: int, *parts: Any) -> Any:
    job: _Job = parcel.open()
    found = _open(start, length, *parts)
    _on_common_levels(found, job.layout.levels)
    _check_date_orders(found, job.layout.date_orders)
    source = MemorySource(found.columns, job.layout.builder)
    index = found.index if job.layout.labelled else None
    if groups is not None:
        own = pandas_index(groups)
        if not (index is None or own is None or own.equals(index)):
            raise misaligned()
        index = read_groups(groups, "labels")

    def apply(block: Block) -> Any:
        labels = None if index is None else index[block.start : block.start + len(block)]
        return job.function(job.prepare(replace(block, start=start + block.start, labels=labels)))

    return job.finish(source.map(apply, Executor(1, False), ""))


def _merge_all(merge: Callable[[T, T], T], *items: T) -> T:
    return tree_reduce(items, merge)


def _side_by_side(arrays: Iterator[np.ndarray]) -> np.ndarray:
    return np.hstack(list(arrays))


def _spell(levels: np.ndarray) -> Categories:
    return read_groups(levels.tolist(), "labels")


class DaskSource(Source):
    """Runs on the current client, or without one on Dask's own threads."""

    remote = True

    def __init__(
        self,
        X: Any,
        y: Any,
        weights: Any,
        offset: Any,
        intercept: bool,
        absorb: Any,
        cluster: Any,
        binomial: bool,
    ) -> None:
        self._dask = require("dask", "dask")
        roles = read_roles(absorb, cluster, None)
        labels = {r: [cells_of(part, argument_of(r)) for part in roles[r]] for r in roles}
        given = {"X": X, "y": y, "weights": weights, "offset": offset}
        self._partitions, self.streams_labels = align(given, labels, binomial)
        self.n_rows = sum(partition.length for partition in self._partitions)
        look: Arguments = self._dask.delayed(_first_look)(*self._partitions[0]).compute()
        found = self._find_levels(look)
        levels, used = (
            {k: Levels(c.levels) for k, c in found.items()},
            {k: c.used() for k, c in found.items()},
        )
        names = factor_names(roles)
        self.factors = {r: Factor(n, found[further_key(r)].levels) for r, n in names.items()}
        _on_common_levels(look, levels)
        self.use_builder(builder := look.builder(used, self.n_rows, intercept or absorbs(roles)))
        self._layout = _Layout(builder, levels, self.streams_labels, _date_orders(look))
        self._sample = builder.block(0, look.columns)
        self._groups: dict[int, Any] = {}  # by first row: pieces that blocks get as their labels

    def _find_levels(self, look: Arguments) -> dict[str, Categories]:
        """That takes a pass over any labels, and one over all columns if some hold categories."""
        delayed, partitions = self._dask.delayed, self._partitions
        tasks = [delayed(_labels_in)(p.factors) for p in partitions if p.factors]
        # A column that starts out empty may hold text further on.
        if categorical_columns(look.columns) or any(
            c.missing().all() for c in look.columns.values()
        ):
            tasks += [delayed(_levels_in)(*partition) for partition in partitions]
        return self._merged(tasks, _all_united).compute() if tasks else {}

    def _merged(self, tasks: list[Any], merge: Callable[[T, T], T]) -> Any:
        merged = self._dask.delayed(functools.partial(_merge_all, merge))
        while len(tasks) > 1:
            tasks = [merged(*tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
        return tasks[0]

    def missing_in(self, row: int) -> str | None:
        holding = next(p for p in self._partitions if row < p.start + p.length)
        return self._dask.delayed(_missing_in)(row - holding.start, *holding).compute()

    def sample(self) -> Block:
        return self.prepare(self._sample)

    def grouping(self, labels: Any) -> Grouping | None:
        if not is_dask(labels):
            return None
        pieces, other = split_labels(labels, self._partitions), copy.copy(self)
        starts = [partition.start for partition in self._partitions]
        other._groups = dict(zip(starts, pieces, strict=True))  # noqa: SLF001 (a copy of itself)
        return Grouping(other, operator.attrgetter("labels"), _spell)

    def _tasks(
        self,
        function: Callable[[Block], Any],
        finish: Callable[[Any], Any],
        partitions: Sequence[Any],
    ) -> list[Any]:
        parcel = Parcel.of(_Job(self._layout, self.prepare, function, finish))
        job = parcel if parcel.size < _INLINE else self._dask.delayed(parcel, traverse=False)
        work = self._dask.delayed(_work)
        return [work(job, self._groups.get(part.start), *part) for part in partitions]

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
        return self._merged(tasks, merge).compute(num_workers=run.workers)

    def take(self, rows: np.ndarray, run: Executor) -> Block:
        holding = [
            p
            for p in self._partitions
            if np.ptp(np.searchsorted(rows, [p.start, p.start + p.length]))
        ]
        tasks = self._tasks(functools.partial(pick, rows), list, holding or self._partitions[:1])
        return join(list(itertools.chain(*self._dask.compute(*tasks, num_workers=run.workers))))

    def each_partition(
        self, function: Callable[[Block], Any], finish: Callable[[Iterator[Any]], T], run: Executor
    ) -> Sequence[T]:
        """Let the workers ``finish`` the results of each partition's blocks."""
        tasks = self._tasks(function, finish, self._partitions)
        return self._dask.compute(*tasks, num_workers=run.workers)

    def lazy(self, function: Callable[[Block], np.ndarray], height: int) -> Any:
        """A Dask array of what a function makes of each block: ``height`` values for each row."""
        arrays = require("dask.array", "dask")
        tasks = self._tasks(function, _side_by_side, self._partitions)
        shapes = [(height, partition.length) for partition in self._partitions]
        pieces = [arrays.from_delayed(*piece, float) for piece in zip(tasks, shapes, strict=True)]
        return arrays.concatenate(pieces, axis=1)
