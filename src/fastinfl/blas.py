"""Keeps BLAS on one thread while ours run. Its own would spin after each call, and take a core."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_LIMIT = ExitStack()
_open_passes = 0
_original: Any = None  # kept until it is back, so that the next pass mends what Ctrl-C cut short
_WORTH_THREADS = 2048  # the order of a matrix whose factor gains more than the spinning costs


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
