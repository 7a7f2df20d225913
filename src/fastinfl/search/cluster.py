"""Runs the tasks of a walk on a Dask cluster."""

from collections.abc import Generator
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.bounds import Candidates
from ..kernels.leaves import Threshold
from .tasks import Outcome, Task, run_task

_LONGER = 8  # tasks must outlast the scheduler's few milliseconds for each
_ATTEMPTS = 3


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


def _run(candidates: _Parcel, arguments: _Parcel) -> _Parcel:
    return _Parcel(*run_task(Candidates(*candidates.contents), *arguments.contents))


class Cluster:
    """Candidates that have been sent to every worker."""

    def __init__(self, client: Any, candidates: Candidates) -> None:
        self._client, self._parcel = client, _Parcel(*candidates)
        self._send()
        self.width = 4 * max(2, sum(client.nthreads().values()))

    def _send(self) -> None:
        [self._candidates] = self._client.scatter([self._parcel], broadcast=True, hash=False)

    def map(
        self, threshold: Threshold, budget: int, enough: int, tasks: list[Task]
    ) -> Generator[Outcome, None, None]:
        """Yield the outcomes in order. Dask reruns the tasks of a lost worker."""
        done = 0
        for attempt in range(1, _ATTEMPTS + 1):
            futures = [
                self._client.submit(
                    _run,
                    self._candidates,
                    _Parcel(threshold, budget * _LONGER, enough, task),
                    pure=False,
                )
                for task in tasks[done:]
            ]
            try:
                for future in futures:
                    outcome = Outcome(*future.result().contents)
                    done += 1
                    yield outcome
                return
            except CancelledError:  # every copy of the candidates was lost
                if attempt == _ATTEMPTS:
                    raise
                self._send()
            finally:
                if done < len(tasks):
                    self._client.cancel(futures)
