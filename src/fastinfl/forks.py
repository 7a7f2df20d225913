"""Refuses to run Polars in a forked child, where it would wait for threads that are gone."""

import contextlib
import functools
import os
import sys
import time
from pathlib import Path

from .errors import InputError

_TASKS = Path("/proc/self/task")
_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, among the flags that Linux keeps for a process
_polars_inherited = False


def _after_fork() -> None:
    global _polars_inherited
    _polars_inherited = "polars" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _forked() -> bool:
    """Whether Linux knows of a fork, which may have come before this module was imported."""
    try:
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
    except OSError:
        return False
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)


def _has_thread(prefix: bytes) -> bool:
    for task in _TASKS.iterdir():
        with contextlib.suppress(OSError):  # it has ended since
            if (task / "comm").read_bytes().startswith(prefix):
                return True
    return False


def _pool_is_here() -> bool:
    """Whether the threads of Polars run in this process. Asking for their number starts them."""
    before = set(_TASKS.iterdir())
    sys.modules["polars"].thread_pool_size()
    started = bool(set(_TASKS.iterdir()) - before)
    first = os.fsencode(os.environ.get("POLARS_THREAD_NAME", "polars") + "-0")[:15]
    deadline = time.monotonic() + (5 if started else 0.1)  # a new thread names itself
    while not _has_thread(first):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


@functools.cache
def _would_hang(process: int) -> bool:
    if not (_polars_inherited or _forked()):
        return False
    return not (_TASKS.is_dir() and _pool_is_here())


def check_polars() -> None:
    """Raise if Polars had been started in a process that this one was forked from."""
    if "polars" in sys.modules and _would_hang(os.getpid()):
        raise InputError(
            "This needs Polars, which hangs in a process forked from one that has used it. "
            "Start your processes with spawn: multiprocessing.get_context('spawn')."
        )
