"""The build hook that puts compiled kernels into a wheel."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# Settings for debugging, which would give kernels that no ordinary process asks for.
_IGNORED = ("NUMBA_BOUNDSCHECK", "NUMBA_DISABLE_JIT", "NUMBA_OPT")


class CompileKernels(BuildHookInterface):
    """Never fails a build: whatever a wheel lacks is compiled on first use."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if version == "editable":
            return
        for path in self._compile(Path(self._scratch.name)):
            build_data["force_include"][str(path)] = f"fastinfl/kernels/compiled/{path.name}"
            # Machine code ties the wheel to this Python and platform.
            build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()

    def _compile(self, cache: Path) -> list[Path]:
        env = {name: value for name, value in os.environ.items() if name not in _IGNORED}
        env["NUMBA_CACHE_DIR"] = str(cache)
        script = Path(self.root, "scripts", "compile_kernels.py")
        if subprocess.run([sys.executable, script], env=env, check=False).returncode:
            self.app.display_warning("Not all kernels compiled. The rest will on first use.")
        return sorted(cache.rglob("*.kernel"))
