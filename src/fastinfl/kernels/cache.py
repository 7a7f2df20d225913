"""Compiled kernels on disk, one self-contained file each.

Numba's own cache watches the time and path of a single source file, and trusts what it reads.
Here a file is named for everything that shapes its code, starts with a checksum, and appears by
an atomic rename. So a damaged file is a miss, and any number of processes may share a folder.
The files that a wheel carries are of the same kind. A file is code, so its owner counts too.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding, ir
from numba.core import config, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.misc.appdirs import AppDirs

from . import target
from .compiler import code_generator, expose_allocator

_HERE = Path(__file__).parent
_SHIPPED = _HERE / "compiled"
# Read at import, so that an upgrade under a running process cannot file old code under a new key.
_SOURCES = {path.stem: path.read_bytes() for path in _HERE.glob("[!.]*.py")}
_INSTALLER = _HERE.stat().st_uid if _SOURCES else 0
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_SIBLING_IMPORT = re.compile(r"^from \.(\w*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _imports(module: str) -> set[str]:
    """The kernel modules that one imports directly. Parsing it whole would slow every start."""
    names: set[str] = set()
    for origin, imported in _SIBLING_IMPORT.findall(_SOURCES[module].decode()):
        names.update([origin] if origin else re.findall(r"\w+", imported))
    return names & _SOURCES.keys()


def _with_imports(module: str) -> set[str]:
    return {module}.union(*map(_with_imports, _imports(module)))


def _key(module: str, name: str) -> str:
    """Identify a kernel's machine code: its sources, Python, the compiler and the instructions."""
    sources = [(other, _SOURCES[other]) for other in sorted(_with_imports(module))]
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    compiler = numba.__version__, llvmlite.__version__
    settings = int(config.OPT), bool(config.BOUNDSCHECK), bool(config.USING_SVML)
    instructions = target.TRIPLE, target.PROCESSOR, target.FEATURES
    parts = __package__, name, sources, python, compiler, settings, instructions
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _places(name: str) -> Iterator[Path]:
    """Where the cache may hold a file, in order. The first that can be written is the last."""
    chosen = [Path(config.CACHE_DIR, "fastinfl")] if config.CACHE_DIR else []
    personal = Path(AppDirs("fastinfl", appauthor=False).user_cache_dir)
    for folder in (*chosen, _HERE / "__pycache__", personal):
        yield folder / name
        if _is_writable(folder / name):
            return


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[Path]:
    """A new file beside the path, for the length of the block."""
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(0o644)  # whatever the umask, others may not rewrite it
        yield draft
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _is_trusted(file: os.stat_result) -> bool:
    """Whether its owner could run code here anyway. On Windows every owner reads as 0."""
    return file.st_uid in (0, _INSTALLER) or file.st_uid == os.geteuid()


def _is_writable(path: Path) -> bool:
    """Found by trying, since on Windows `os.access` passes every folder. Others' files stay."""
    with contextlib.suppress(OSError), _draft(path):
        return not path.exists() or _is_trusted(path.stat())
    return False


def _checksum(path: Path, payload: bytes) -> bytes:
    """The name counts too, so that one kernel's file cannot pass for another's."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> bytes | None:
    """The payload of a file, or None if it is missing, damaged or another user's."""
    try:
        with path.open("rb") as file:
            content = file.read() if _is_trusted(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return payload if checksum == _checksum(path, payload) else None


def _write(path: Path, payload: bytes) -> None:
    """Put a whole file in place, or nothing: a full disk must not stop a fit."""
    with contextlib.suppress(OSError), _draft(path) as draft:
        draft.write_bytes(_checksum(path, payload) + payload)
        draft.replace(path)


@functools.cache
def announce_compiling() -> None:
    """Explain the wait, once in a process. The line is for the terminal, not a caller's log."""
    if _SHIPPED.is_dir():
        python = "{}.{}".format(*sys.version_info)
        setting = f"Python {python}, Numba {numba.__version__} and {target.PROCESSOR}"
        reason = f"the installed ones are damaged, or not for {setting}"
    else:
        reason = "this install has none ready"
    if sys.__stderr__:
        with contextlib.suppress(OSError, ValueError):  # closed
            print(f"fastinfl: compiling kernels for the cache, as {reason}.", file=sys.__stderr__)


def _essentials(compiled: Any) -> tuple[Any, ...]:
    """Numba's record of a compiled function, less the parts that only slow its loading."""
    bare = compiled._replace(type_annotation="")  # a listing of the source
    (name, kind, (machine_code, _)), *rest, environments = bare._reduce()  # noqa: SLF001 (as in Numba)
    # No kernel is linked into other code, so its intermediate code need only name the entry.
    outline = ir.Module()
    signature = ir.FunctionType(ir.VoidType(), [])
    entry = ir.Function(outline, signature, compiled.fndesc.llvm_cpython_wrapper_name)
    ir.IRBuilder(entry.append_basic_block()).ret_void()
    library = name, kind, (machine_code, binding.parse_assembly(str(outline)).as_bitcode())
    # To load a helper's environment imports its module, and machine code reads only the constants.
    return library, *rest, tuple(one for one in environments if one.consts)


class KernelCache(NullCache):
    """The cache of one kernel, in the form that Numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        package, _, self._module = function.__module__.rpartition(".")
        self._name = function.__name__
        self._has_source = package == __package__ and self._module in _SOURCES

    def _file_name(self) -> str:
        return f"{self._module}.{self._name}-{_key(self._module, self._name)}.kernel"

    def _find(self) -> bytes | None:
        name = self._file_name()
        paths = itertools.chain([_SHIPPED / name], _places(name))
        return next(filter(None, map(_read, paths)), None)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or None if it has to be compiled."""
        if not self._has_source:
            return None
        payload = self._find()
        if payload is None:
            announce_compiling()
            return None
        expose_allocator()
        ours = context.subtarget(_internal_codegen=code_generator())
        return CompileResult._rebuild(ours, *pickle.loads(payload))  # noqa: SLF001 (as in Numba)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep a compiled kernel, unless it holds addresses that only this process knows."""
        if self._has_source and not compiled.library.has_dynamic_globals:
            *_, path = _places(self._file_name())
            _write(path, serialize.dumps(_essentials(compiled)))
