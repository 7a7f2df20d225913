"""The one place that decides how kernels are compiled."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import NDArray

from ..errors import InputError
from .cache import KernelCache
from .compiler import KernelCompiler, register_helper

F = TypeVar("F", bound=Callable[..., Any])

# An annotation doubles as the kernel's only signature. Writable and contiguous arrays convert to
# the read-only and strided types, so no input ever triggers a second compilation.
Vector = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C", readonly=True)]
Matrix = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C", readonly=True)]
Strided = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "A", readonly=True)]
Indices = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C", readonly=True)]
IndexMatrix = Annotated[NDArray[np.int64], types.Array(types.int64, 2, "C", readonly=True)]
OutVector = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C")]
OutMatrix = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C")]
OutIndices = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C")]
OutIndexMatrix = Annotated[NDArray[np.int64], types.Array(types.int64, 2, "C")]
OutSingles = Annotated[NDArray[np.float32], types.Array(types.float32, 1, "C")]
OutCodes = Annotated[NDArray[np.uint8], types.Array(types.uint8, 1, "C")]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
# Only fused multiply-add: NaN and inf keep their meaning, and sums keep their order.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
COMPILE_TIMES: list[float] = []  # which no time limit counts
# The plain function of every kernel whose module has been imported.
KERNELS: list[Callable[..., Any]] = []


def _numba_type(hint: Any) -> Any:
    if get_origin(hint) is Annotated:
        return get_args(hint)[1]
    if hint in _SCALARS:
        return _SCALARS[hint]
    # Numba converts nothing inside a named tuple, so its arrays are plain writable ones.
    fields = [t.copy(readonly=False) if hasattr(t, "ndim") else t for t in _field_types(hint)]
    return types.BaseTuple.from_types(fields, hint)


def _field_types(owner: Any) -> tuple[Any, ...]:
    hints = get_type_hints(owner, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def load_or_compile(function: Callable[..., Any]) -> Callable[..., Any]:
    """The machine code of a kernel's plain function."""
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but fastinfl's kernels use vector instructions and cannot "
            "run as plain Python. Unset NUMBA_DISABLE_JIT, or set it to 0, and start Python again."
        )
    dispatcher = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)  # noqa: SLF001 (Numba has no public way to set a cache)
    with global_compiler_lock:
        dispatcher.compile(_field_types(function))
    dispatcher.disable_compile()
    return dispatcher


def kernel(function: F) -> F:
    """Make an entry point: serial, free of the GIL, and loaded or compiled on its first call."""
    KERNELS.append(function)
    compiled: list[Callable[..., Any]] = []
    lock = threading.Lock()

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not compiled:
            with lock:
                if not compiled:
                    start = time.monotonic()
                    compiled.append(load_or_compile(function))
                    COMPILE_TIMES.append(time.monotonic() - start)
        return compiled[0](*args)

    return cast(F, call)


def allocator(function: F) -> F:
    """Make a function that returns a new array callable from kernels."""
    register_helper(function, _nrt=True, forceinline=False, **_OPTIONS)
    return function


def helper(function: F) -> F:
    """Make a function callable from kernels. It may neither allocate nor return an array.

    That frees it from counting references, whose atomic updates stall on every pending store.
    """
    register_helper(function, _nrt=False, forceinline=False, **_OPTIONS)
    return function


def inline(function: F) -> F:
    """Make a helper that is always inlined, for use in inner loops."""
    register_helper(function, _nrt=False, forceinline=True, **_OPTIONS)
    return function
