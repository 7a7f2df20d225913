"""Compiles slow kernels in other processes, since one process compiles one at a time."""

import contextlib
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .cache import KernelCache, announce_compiling
from .jit import UNDER_WAY

_PROGRAM = """
import importlib, sys
_, module, name, *sys.path = sys.argv
from fastinfl.kernels.jit import load_or_compile
load_or_compile(getattr(importlib.import_module(module), name).__wrapped__)
"""
_SEEN: set[Callable[..., Any]] = set()


@contextlib.contextmanager
def compiling_ahead(kernels: Sequence[Any]) -> Iterator[None]:
    """Start on those of the kernels that the cache lacks. No process outlives the block.

    The first call of such a kernel waits for its process, and compiles it if that failed.
    """
    with contextlib.ExitStack() as stack:
        for function in (kernel.__wrapped__ for kernel in kernels):
            if function not in _SEEN and _can_start_python():
                _SEEN.add(function)
                if KernelCache(function).awaits_file():
                    with contextlib.suppress(OSError):
                        _start(function, stack)
        yield


def _can_start_python() -> bool:
    return bool(sys.executable) and not getattr(sys, "frozen", False)


def _start(function: Callable[..., Any], stack: contextlib.ExitStack) -> None:
    announce_compiling()
    line = [sys.executable, "-c", _PROGRAM, function.__module__, function.__name__, *sys.path]
    nowhere = subprocess.DEVNULL
    process = stack.enter_context(
        subprocess.Popen(line, stdin=nowhere, stdout=nowhere, stderr=nowhere)
    )
    stack.callback(process.kill)
    UNDER_WAY[function] = process.wait
    stack.callback(UNDER_WAY.pop, function, None)
