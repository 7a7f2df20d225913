"""Pieces of a walk: how one is run, split and continued, on threads or on a Dask cluster."""

import secrets
from collections import deque
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, require
from ...kernels.bounds import Candidates
from ...kernels.leaves import Found, Threshold
from ...kernels.walk import walk

_LONGER = 8  # tasks must outlast the scheduler's few milliseconds for each


class Task(NamedTuple):
    """The subsets that start with ``prefix`` and then one of the rows low, low + stride, ...."""

    prefix: tuple[int, ...]
    low: int
    stride: int
    share: float  # of the whole scan, for the progress bar
    spent: int = 0  # the work already done on this prefix at this level

    def halves(self) -> list["Task"]:
        """Deal the rows out in turn, since early rows hold most of the work."""
        half = self._replace(stride=2 * self.stride, share=self.share / 2)
        return [half, half._replace(low=self.low + self.stride)]


class Outcome(NamedTuple):
    """What a task reported and scored, and the tasks that it left."""

    subsets: np.ndarray
    scores: np.ndarray
    scored: int
    work: int  # in multiplications
    rest: list[Task]


def _rest(
    candidates: Candidates, task: Task, path: list[int], depth: int, closed: int, work: int
) -> list[Task]:
    """The tasks that finish each level of the path, deepest first."""
    rest, share, low = [], task.share, task.low
    for level in range(len(task.prefix), depth + 1):
        top = level == len(task.prefix)
        stride, more = task.stride if top else 1, candidates.size - level
        end = closed if top else candidates.n
        after = path[level] + (stride if level < depth else 0)
        # About this share of the subsets starts between a row and the end.
        whole, here, later = (
            max(
                0.0,
                ((candidates.n - min(row, end)) / (candidates.n - low)) ** more
                - ((candidates.n - end) / (candidates.n - low)) ** more,
            )
            for row in (low, path[level], after)
        )
        unit = share / whole if whole else 0.0
        if after < end:
            spent = task.spent + work if top else 0
            rest.append(Task(tuple(path[:level]), after, stride, unit * later, spent))
        share, low = unit * (here - later), path[level] + 1
        if low >= candidates.n:
            break
    return rest[::-1]


def run_task(
    candidates: Candidates, threshold: Threshold, steps: int, enough: int, task: Task
) -> Outcome:
    """Work on a task until it is done, its steps are spent, or enough subsets are reported."""
    path = np.zeros(candidates.size, np.int64)
    path[: len(task.prefix) + 1] = *task.prefix, task.low
    room = candidates.n + enough + 1
    found = Found(np.empty((room, candidates.size), np.int64), np.empty(room))
    count, scored, work, depth, closed = walk(
        candidates, threshold, path, len(task.prefix), task.stride, steps, enough, found
    )
    rest = _rest(candidates, task, path.tolist(), depth, closed, work)
    return Outcome(found.subsets[:count].copy(), found.scores[:count].copy(), scored, work, rest)


def check_client(client: Any) -> Any:
    """Return ``client`` if it is None or can run tasks."""
    if client is not None and not all(hasattr(client, name) for name in ("scatter", "nthreads")):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client is not None and client.status != "running":
        raise InputError(f"The client is {client.status}. Connect it to a cluster, or pass None.")
    return client


class _Parcel:
    """Keeps Dask from taking a tuple apart, and gives the kernel the writable arrays it takes."""

    def __init__(self, *contents: Any) -> None:
        self.contents: list[Any] = [
            np.require(item, requirements=["C", "A", "W"]) if isinstance(item, np.ndarray) else item
            for item in contents
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, tuple(self.contents)


def _run(name: str, arguments: _Parcel) -> _Parcel:
    candidates = require("distributed", "dask").get_worker().plugins[name].candidates
    return _Parcel(*run_task(Candidates(*candidates.contents), *arguments.contents))


def _keeper(candidates: Candidates) -> Any:
    """A worker plugin. Unlike scattered data, Dask never drops it, and gives it to new workers."""

    class Keeper(require("distributed", "dask").WorkerPlugin):  # type: ignore[misc]
        pass

    keeper = Keeper()
    keeper.candidates = _Parcel(*candidates)
    return keeper


class Cluster:
    """Candidates that every worker holds until `close`."""

    def __init__(self, client: Any, candidates: Candidates) -> None:
        self._client, self._name = client, f"fastinfl-{secrets.token_hex(8)}"
        client.register_plugin(_keeper(candidates), name=self._name)
        self.width = 4 * max(2, sum(client.nthreads().values()))

    def close(self) -> None:
        self._client.unregister_worker_plugin(self._name)

    def map(
        self, threshold: Threshold, steps: int, enough: int, tasks: list[Task]
    ) -> Generator[Outcome, None, None]:
        """Yield the outcomes in order. Dask reruns the tasks of a lost worker."""
        parcels = [_Parcel(threshold, steps * _LONGER, enough, task) for task in tasks]
        futures = deque(self._client.submit(_run, self._name, p, pure=False) for p in parcels)
        try:
            while futures:
                yield Outcome(*futures.popleft().result().contents)
        finally:
            if futures:
                self._client.cancel(list(futures))
