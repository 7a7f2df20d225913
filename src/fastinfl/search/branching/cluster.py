"""Runs the tasks of a walk on a Dask cluster."""

import secrets
from collections import deque
from collections.abc import Generator
from typing import Any

import numpy as np

from ...errors import InputError, require
from ...kernels.bounds import Candidates
from ...kernels.leaves import Threshold
from .tasks import Outcome, Task, run_task

_LONGER = 8  # tasks must outlast the scheduler's few milliseconds for each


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
        self, threshold: Threshold, budget: int, enough: int, tasks: list[Task]
    ) -> Generator[Outcome, None, None]:
        """Yield the outcomes in order. Dask reruns the tasks of a lost worker."""
        parcels = [_Parcel(threshold, budget * _LONGER, enough, task) for task in tasks]
        futures = deque(self._client.submit(_run, self._name, p, pure=False) for p in parcels)
        try:
            while futures:
                yield Outcome(*futures.popleft().result().contents)
        finally:
            if futures:
                self._client.cancel(list(futures))
