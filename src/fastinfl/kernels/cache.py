"""Compiled kernels on disk, one self-contained file each.

Numba's own cache watches the time and path of a single source file, and trusts what it reads.
Here a file is named for everything that shapes its code, starts with a checksum, and appears by
an atomic rename. So a damaged file is a miss, and any number of processes may share a folder.
"""

import ast
import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import config, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.misc.appdirs import AppDirs

_HERE = Path(__file__).parent
# Read at import, so that an upgrade under a running process cannot file old code under a new key.
_SOURCES = {path.stem: path.read_bytes() for path in _HERE.glob("[!.]*.py")}
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def _imports(module: str) -> set[str]:
    """The kernel modules that one imports directly."""
    names: set[str] = set()
    for node in ast.parse(_SOURCES[module]).body:
        if isinstance(node, ast.ImportFrom) and node.level == 1:
            names.update([node.module] if node.module else (alias.name for alias in node.names))
    return names & _SOURCES.keys()


def _with_imports(module: str) -> set[str]:
    return {module}.union(*map(_with_imports, _imports(module)))


def _key(module: str, name: str, target: Any) -> str:
    """Identify a kernel's machine code: its sources, the compiler and the processor."""
    sources = [(other, _SOURCES[other]) for other in sorted(_with_imports(module))]
    python = sys.implementation.cache_tag, sys.version_info[:3], getattr(sys, "abiflags", "")
    compiler = numba.__version__, llvmlite.__version__, int(config.OPT), bool(config.BOUNDSCHECK)
    parts = __package__, name, sources, python, compiler, target.magic_tuple()
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _folders() -> Iterator[Path]:
    """The places to look in, in order. The first that can be written to is the last."""
    chosen = [Path(config.CACHE_DIR, "fastinfl")] if config.CACHE_DIR else []
    personal = Path(AppDirs("fastinfl", appauthor=False).user_cache_dir)
    for folder in (*chosen, _HERE / "__pycache__", personal):
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        yield folder
        if os.path.isdir(folder) and os.access(folder, os.W_OK):
            return


def _checksum(path: Path, payload: bytes) -> bytes:
    """The name counts too, so that one kernel's file cannot pass for another's."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> bytes | None:
    """The payload of a file, or None if it is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return payload if checksum == _checksum(path, payload) else None


def _write(path: Path, payload: bytes) -> None:
    """Put a whole file in place, or nothing: a full disk must not stop a fit."""
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        with contextlib.suppress(OSError):
            draft.write_bytes(_checksum(path, payload) + payload)
            draft.replace(path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


class KernelCache(NullCache):
    """The cache of one kernel, in the form that Numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        package, _, self._module = function.__module__.rpartition(".")
        self._name = function.__name__
        self._has_source = package == __package__ and self._module in _SOURCES

    def _file_name(self, target: Any) -> str:
        return f"{self._module}.{self._name}-{_key(self._module, self._name, target)}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or None if it has to be compiled."""
        if not self._has_source:
            return None
        context.refresh()
        name = self._file_name(context.codegen())
        for folder in _folders():
            if payload := _read(folder / name):
                parts = pickle.loads(payload)
                return CompileResult._rebuild(context, *parts)  # noqa: SLF001 (as in Numba)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep a compiled kernel, unless it holds addresses that only this process knows."""
        if self._has_source and not compiled.library.has_dynamic_globals:
            *_, folder = _folders()
            payload = serialize.dumps(compiled._reduce())  # noqa: SLF001 (as in Numba)
            _write(folder / self._file_name(compiled.codegen), payload)
