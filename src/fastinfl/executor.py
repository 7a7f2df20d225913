"""Runs serial kernels on threads, in order, with a progress bar, and with BLAS on one thread."""

import itertools
import os
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from .errors import check_count

_LIMIT = ExitStack()
_open_passes = 0
_original: Any = None  # kept until it is back, so that the next pass finishes what Ctrl-C cut short
_WORTH_THREADS = 2048  # the order of a matrix whose factor gains more than the spinning costs
S = TypeVar("S")
T = TypeVar("T")
_THREAD = threading.local()


@cache
def _libraries(has_scipy: bool) -> Any:
    """Finding them is slow, so it is done again only once SciPy has brought its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread(order: int = 0) -> Iterator[None]:
    """Unless the work between passes is on matrices of a large ``order``.

    The limit holds for the whole process, and only the thread that set it can lift it. So that is
    left to the main thread, whose passes may overlap and end in any order.
    """
    global _open_passes, _original
    if order > _WORTH_THREADS or threading.current_thread() is not threading.main_thread():
        yield
        return
    if not _open_passes:
        libraries = _libraries("scipy.special" in sys.modules)
        _original = _LIMIT.enter_context(_original or libraries.limit(limits=None))
        _LIMIT.enter_context(libraries.limit(limits=1))
    _open_passes += 1
    try:
        yield
    finally:
        _open_passes -= 1
        if not _open_passes:
            _LIMIT.close()
            _original = None


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def stop_if_abandoned() -> None:
    """For a long task to call now and then, since Ctrl-C reaches only the main thread."""
    if hasattr(_THREAD, "abandoned") and _THREAD.abandoned.is_set():
        raise CancelledError


class Lock:
    """A lock that lets its owner be pickled. The copy gets a new one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type["Lock"], tuple[()]]:
        return Lock, ()


class _Progress:
    """One bar for many steps, whose total work is an estimate."""

    def __init__(self, update: Callable[[float], object], total: float, each_pass: float) -> None:
        self._update, self._left, self.each_pass = update, total, each_pass

    def advance(self, work: float) -> None:
        work = min(work, self._left / 2)  # more steps than expected must not fill the bar
        self._left -= work
        self._update(work)


class Executor:
    """The ``workers`` and ``progress`` arguments of a call, put to work."""

    _job: "_Progress | None" = None

    def __init__(self, workers: int | None = None, progress: bool | None = None) -> None:
        self.workers = _available_cores() if workers is None else check_count("workers", workers)
        self.progress = progress

    def __reduce__(self) -> tuple[type["Executor"], tuple[int, bool | None]]:
        return Executor, (self.workers, self.progress)  # a bar stays where it is shown

    def map(self, function: Callable[[S], T], items: Iterable[S]) -> Generator[T, None, None]:
        """Yield results in order, reading only a little ahead of the caller."""
        rest = iter(items)
        head = list(itertools.islice(rest, 2))
        are_several = len(head) > 1
        rest = itertools.chain(iter(head), rest)
        del head
        # With one worker too, lest the last bits of a result depend on their number.
        with one_blas_thread() if are_several else nullcontext():
            is_threaded = are_several and self.workers > 1
            yield from self._on_threads(function, rest) if is_threaded else map(function, rest)

    def _on_threads(self, function: Callable[[S], T], items: Iterator[S]) -> Iterator[T]:
        # A pool for each call: there is no thread left over to go missing in a forked child.
        abandoned = threading.Event()
        mark_thread = setattr, (_THREAD, "abandoned", abandoned)
        pool = ThreadPoolExecutor(self.workers, "fastinfl", *mark_thread)
        pending: deque[Future[T]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * self.workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)

    def spread(self, function: Callable[[S], T], items: Sequence[S]) -> list[T]:
        """Apply a function to all items, with the threads working far apart.

        Each thread goes through a run of its own, and then takes from the end of the longest.
        """
        count = min(self.workers, len(items))
        cuts = [i * len(items) // max(count, 1) for i in range(count + 1)]
        runs = [deque(range(start, stop)) for start, stop in itertools.pairwise(cuts)]
        results: dict[int, T] = {}

        def work(own: deque[int]) -> None:
            while any(runs):
                try:
                    i = own.popleft() if own else max(runs, key=len).pop()
                except IndexError:  # another thread was quicker
                    continue
                results[i] = function(items[i])

        try:
            deque(self.map(work, runs), maxlen=0)
        except Exception:
            # Raise the first item's error, whichever thread met one first.
            return [results[i] if i in results else function(item) for i, item in enumerate(items)]
        return [results[i] for i in range(len(items))]

    def each_slice(self, function: Callable[[slice], object], length: int, step: int) -> None:
        """Call a function, for what it writes, on consecutive slices."""
        deque(self.map(function, (slice(i, i + step) for i in range(0, length, step))), maxlen=0)

    @contextmanager
    def job(self, title: str, total: float, each_pass: float) -> Iterator[None]:
        """Show one bar for many steps. They call `advance`, and their own bars count as passes."""
        with self.bar(title, total) as update:
            outer, self._job = self._job, _Progress(update, total, each_pass)
            try:
                yield
            finally:
                self._job = outer

    def advance(self, work: float) -> None:
        """Count work toward the job, if there is one."""
        if self._job:
            self._job.advance(work)

    @contextmanager
    def bar(self, title: str, total: float | None) -> Iterator[Callable[[float], object]]:
        """Give a function that advances the bar, which by default shows after a second."""
        if job := self._job:
            yield lambda amount: job.advance(job.each_pass * amount / total if total else 0.0)
            return
        if not (_watched() if self.progress is None else self.progress):
            yield lambda amount: None
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # notebooks without widgets get the text bar
            from tqdm.auto import tqdm

        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} to go" if total else None
        with tqdm(
            desc=title,
            total=total,
            unit=" rows",
            unit_scale=True,
            bar_format=layout,
            delay=0.0 if self.progress else 1.0,
            leave=False,
        ) as bar:
            yield bar.update
