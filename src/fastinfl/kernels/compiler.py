"""Numba's compiler, set to the instruction level and spared work that no kernel needs.

Left alone, Numba optimizes each helper and turns it into machine code, once for every kind of
caller, and then again inside each kernel. Here a helper is translated once, and only whole
kernels are optimized. Nothing changes for other users of Numba in the process.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import codegen, compiler
from numba.core.runtime import _nrt_python
from numba.core.typing import templates

from . import target


class _Codegen(codegen.JITCPUCodegen):
    """Makes and holds machine code for the chosen instruction set."""

    def _get_host_cpu_name(self) -> str:
        return target.PROCESSOR

    def _get_host_cpu_features(self) -> str:
        return target.FEATURES

    def set_env(self, name: str, environment: Any) -> None:
        # A helper has no machine code of its own, and so no place for its environment.
        if self._engine.get_global_value_address(name):
            super().set_env(name, environment)


@functools.cache
def code_generator() -> Any:
    """The one generator that all kernels share."""
    return _Codegen("fastinfl")


@functools.cache
def expose_allocator() -> None:
    """Let loaded machine code call Numba's allocator.

    Numba's own way also compiles the counting of references, which every kernel already holds.
    """
    for name, address in _nrt_python.c_helpers.items():
        binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


class _HelperLibrary(codegen.JITCodeLibrary):
    """Intermediate code that is only ever linked into a caller."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _HelperCompiler(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _HelperLibrary(code_generator(), function.__qualname__)
        return super().compile_extra(function)


class KernelCompiler(compiler.Compiler):
    """The pipeline of an entry point."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = code_generator().create_library(function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def register_helper(function: Callable[..., Any], **options: Any) -> None:
    """Let compiled code call a function, which stays a plain one for Python."""
    options |= {"nopython": True, "no_cpython_wrapper": True, "pipeline_class": _HelperCompiler}
    overload: Any = templates.make_overload_template(
        function, lambda *args, **keywords: function, options, strict=False, inline="never"
    )

    class Template(overload):
        def _get_impl(self, args: Any, keywords: Any) -> Any:
            # Numba's key also holds the caller's options. A helper states all of its own.
            key = args, tuple(keywords.items())
            return self._impl_cache.get(key) or self._build_impl(key, args, keywords)

    templates.infer_global(function, types.Function(Template))
