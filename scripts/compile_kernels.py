"""Compile every kernel of this source tree into the cache, one process for each core.

It needs Numba and nothing else, so that it can run while the package is being built.
"""

import importlib
import multiprocessing
import os
import pkgutil
import sys
import types
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).resolve().parents[1] / "src" / "fastinfl"
MOST_PROCESSES = 8  # each holds a few hundred MB, and the slowest kernel sets the time anyway


def find_kernels() -> list[Callable[..., Any]]:
    """Every function that is marked ``@kernel``, in the same order in every process."""
    # An empty package stands in for the real one, which would import every dependency.
    package = sys.modules.setdefault("fastinfl", types.ModuleType("fastinfl"))
    package.__path__ = [str(PACKAGE)]
    for module in pkgutil.iter_modules([str(PACKAGE / "kernels")]):
        importlib.import_module(f"fastinfl.kernels.{module.name}")
    return importlib.import_module("fastinfl.kernels.jit").KERNELS


def compile_kernel(position: int) -> None:
    function = find_kernels()[position]
    importlib.import_module("fastinfl.kernels.jit").load_or_compile(function)


def _silence() -> None:
    sys.__stderr__ = None  # type: ignore[misc]  # the wait needs no explaining here


def _source_size(function: Callable[..., Any]) -> int:
    return os.path.getsize(function.__code__.co_filename)


def main() -> None:
    kernels = find_kernels()
    # The kernels of long modules tend to be the slow ones, and so go first.
    order = sorted(range(len(kernels)), key=lambda position: -_source_size(kernels[position]))
    cores = importlib.import_module("numba").config.NUMBA_DEFAULT_NUM_THREADS
    fresh = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(cores, MOST_PROCESSES), fresh, _silence) as pool:
        jobs = [pool.submit(compile_kernel, position) for position in order]
    for job in jobs:  # only now, so that one failure does not cancel the rest
        job.result()


if __name__ == "__main__":
    main()
