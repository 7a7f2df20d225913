"""The compile cache, tried on the smallest kernel in a copy of the kernels alone."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fastinfl as fi

# Calls a kernel once for each line of input, and says whether that took compiling.
PROGRAM = """
import sys
import numpy as np
from numba.core import event
from fastinfl.kernels import jit, tiles

for _ in sys.stdin:
    marks = np.empty(3, np.uint8)
    with event.install_recorder("numba:compile") as compiling:
        kernel = jit.kernel(tiles.mark_nonfinite.__wrapped__)
        kernel(np.array([[1], [np.inf], [3]]), np.array([1, 2, np.nan]), marks)
    assert marks.tolist() == [0, 1, 1]
    print("compiled" if compiling.buffer else "loaded", flush=True)
"""


def install(folder):
    package, copy = Path(fi.__file__).parent, folder / "fastinfl"
    ignore = shutil.ignore_patterns("__pycache__", "compiled")
    shutil.copytree(package / "kernels", copy / "kernels", ignore=ignore, copy_function=shutil.copy)
    for name in ("errors.py", "text.py"):
        shutil.copy(package / name, copy)
    (copy / "__init__.py").touch()
    return copy / "kernels"


def start(folder, **env):
    settings = {"PYTHONPATH": folder, "NUMBA_CACHE_DIR": folder / "cache", "NUMBA_BOUNDSCHECK": 0}
    env = os.environ | {name: str(value) for name, value in (settings | env).items()}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", PROGRAM], env=env, text=True, **pipes)


def call(process):
    print(file=process.stdin, flush=True)
    return process.stdout.readline().strip()


def once(folder, **env):
    with start(folder, **env) as process:
        return call(process)


def files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def test_damaged_files_are_rebuilt(tmp_path):
    install(tmp_path)
    damages = {
        "emptied": lambda data: b"",
        "cut within the checksum": lambda data: data[:10],
        "cut short": lambda data: data[:-1],
        "one bit": lambda data: data[:999] + bytes([data[999] ^ 1]) + data[1000:],
        "zeros": lambda data: bytes(len(data)),
    }
    with start(tmp_path) as process:
        assert call(process) == "compiled"
        (path,) = files(tmp_path / "cache")
        for name, damage in damages.items():
            path.write_bytes(damage(path.read_bytes()))
            assert [call(process), call(process)] == ["compiled", "loaded"], name
        path.unlink()
        path.mkdir()  # can be neither read nor replaced
        assert call(process) == "compiled"
        assert not files(tmp_path / "cache")


def test_processes_fill_it_at_the_same_time(tmp_path):
    install(tmp_path)
    with start(tmp_path) as a, start(tmp_path) as b, start(tmp_path) as c:
        for process in (a, b, c):
            print(file=process.stdin, flush=True)
        for process in (a, b, c):
            assert process.stdout.readline().strip() in ("compiled", "loaded")
        assert [call(a), call(b), call(c)] == ["loaded"] * 3
    assert len(files(tmp_path / "cache")) == 1


def test_only_what_shapes_the_code_compiles_it_again(tmp_path):
    install(tmp_path)
    assert once(tmp_path) == "compiled"
    other, shared = tmp_path / "other", {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    kernels = install(other)
    (kernels / "beta.py").write_text("# The kernel does not import this.")
    assert once(other, **shared) == "loaded"
    assert once(other, **shared, NUMBA_BOUNDSCHECK=1) == "compiled"
    assert once(other, **shared, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="") == "compiled"
    with (kernels / "cache.py").open("a") as source:
        source.write("# The kernel imports this by way of another module.")
    assert once(other, **shared) == "compiled"


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is read on Linux")
def test_beside_the_package_or_else_in_the_users_folder(tmp_path):
    beside, personal = install(tmp_path) / "__pycache__", tmp_path / "personal"
    env = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": personal}
    assert once(tmp_path, **env) == "compiled"
    assert len(list(beside.glob("*.kernel"))) == 1
    assert not personal.exists()
    shutil.rmtree(beside)
    beside.touch()
    assert once(tmp_path, **env) == "compiled"
    assert len(files(personal)) == 1
