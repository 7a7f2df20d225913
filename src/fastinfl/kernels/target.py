"""The instruction set that kernels are compiled for.

On x86-64 it is a level of the architecture, and not the processor's model, so that code compiled
on one machine serves every other of its level.
"""

import re

from llvmlite import binding
from numba.core import codegen, config

# What each level adds to the one before it, in LLVM's names.
_LEVELS = {
    "x86-64": "sse2",
    "x86-64-v2": "cx16 popcnt sahf sse3 ssse3 sse4.1 sse4.2",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512f avx512bw avx512cd avx512dq avx512vl",
}


def highest_level(features: str) -> str:
    """The best level of an x86-64 processor with features such as ``+avx,-avx512f``."""
    present = set(features.split(","))
    reached = "x86-64"
    for level, needed in _LEVELS.items():
        if any(f"+{feature}" not in present for feature in needed.split()):
            break
        reached = level
    return reached


def _choose() -> tuple[str, str]:
    """LLVM's processor name and further features. Numba's settings come before the machine."""
    name, features = config.CPU_NAME, config.CPU_FEATURES
    if name in _LEVELS:
        return name, features or ""
    host = codegen.get_host_cpu_features()
    if name is None and features is None and TRIPLE.startswith("x86_64"):
        return highest_level(host), ""
    return name or binding.get_host_cpu_name(), host if features is None else features


# Without the system's release, as in arm64-apple-darwin23.4.0, which every update changes.
TRIPLE = re.sub(r"\d+(\.\d+)+", "", binding.get_process_triple())
PROCESSOR, FEATURES = _choose()
HAS_AVX512 = PROCESSOR == "x86-64-v4" or "+avx512f" in FEATURES.split(",")
