"""The compile cache, tried on the smallest kernel in a copy of the kernels alone."""

import ast
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import llvmlite
import numba
import pytest

import fastinfl as fi
from fastinfl.kernels import cache, target, tiles

# Calls a kernel once for each line of input, and says whether that took compiling.
PROGRAM = """
import os, sys
exec(os.environ.get("BEFORE", ""))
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


# As on Windows, where a folder that takes no files passes os.access.
SEEMS_WRITABLE = """
os.access = lambda *args, **options: True
def refuse(event, args):
    if event == "open" and str(args[0]).startswith(os.environ["NUMBA_CACHE_DIR"]):
        raise PermissionError
sys.addaudithook(refuse)
"""


def test_a_folder_that_only_seems_writable_is_passed_over(tmp_path):
    beside = install(tmp_path) / "__pycache__"
    with start(tmp_path, BEFORE=SEEMS_WRITABLE) as process:
        assert [call(process), call(process)] == ["compiled", "loaded"]
    assert len(list(beside.glob("*.kernel"))) == 1


def ship(folder):
    """Compile into the place that a wheel fills, and leave the cache empty."""
    shipped = install(folder) / "compiled"
    assert once(folder) == "compiled"
    (folder / "cache" / "fastinfl").rename(shipped)
    return shipped


def test_shipped_kernels_serve_only_what_they_were_compiled_for(tmp_path, capfd):
    (path,) = files(ship(tmp_path))
    assert capfd.readouterr().err.count("fastinfl: compiling") == 1
    # On x86-64 the processor's model does not count.
    other_model = "from llvmlite import binding; binding.get_host_cpu_name = lambda: 'skylake'"
    by_level = target.PROCESSOR.startswith("x86-64")
    assert once(tmp_path, BEFORE=other_model if by_level else "") == "loaded"
    assert (capfd.readouterr().err, files(tmp_path / "cache")) == ("", [])

    assert once(tmp_path, BEFORE="import numba; numba.__version__ = '0.1'") == "compiled"
    (line,) = capfd.readouterr().err.splitlines()
    assert "Numba 0.1 " in line

    path.write_bytes(path.read_bytes()[:-1])
    with start(tmp_path) as process:
        assert [call(process), call(process)] == ["compiled", "loaded"]
    assert len(capfd.readouterr().err.splitlines()) == 1


as_root = pytest.mark.skipif(
    sys.platform == "win32" or os.geteuid() != 0, reason="only root can give files away"
)
AS_USER = "os.geteuid = lambda: {}".format


@as_root
def test_another_users_file_is_neither_loaded_nor_replaced(tmp_path):
    install(tmp_path)
    assert once(tmp_path, BEFORE="os.umask(0)") == "compiled"
    (path,) = files(tmp_path / "cache")
    assert path.stat().st_mode & 0o777 == 0o644
    os.chown(path, 1001, -1)
    assert once(tmp_path, BEFORE=AS_USER(1001)) == "loaded"
    with start(tmp_path, BEFORE=AS_USER(1002)) as process:
        assert [call(process), call(process)] == ["compiled", "loaded"]
    assert path.stat().st_uid == 1001


@as_root
def test_shipped_kernels_load_whoever_installed_them(tmp_path):
    (path,) = files(ship(tmp_path))
    assert once(tmp_path, BEFORE=AS_USER(1002)) == "loaded"
    for installed in (path, *path.parents[:3]):
        os.chown(installed, 1001, -1)
    assert once(tmp_path, BEFORE=AS_USER(1002)) == "loaded"


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (numba, "__version__", "0.1"),
        (llvmlite, "__version__", "0.1"),
        (sys.implementation, "cache_tag", "cpython-27"),
        (target, "TRIPLE", "riscv64-unknown-linux-gnu"),
        (target, "PROCESSOR", "x86-64-v9"),
        (target, "FEATURES", "+unheard-of"),
    ],
)
def test_the_name_of_a_file_depends_on(owner, name, value, monkeypatch):
    kept = cache.KernelCache(tiles.mark_nonfinite.__wrapped__)
    before = kept._file_name()
    monkeypatch.setattr(owner, name, value)
    assert kept._file_name() != before


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("arm64-apple-darwin23.4.0", "arm64-apple-darwin24.1.0", True),
        ("x86_64-unknown-freebsd14.0", "x86_64-unknown-freebsd14.1", True),
        ("arm64-apple-darwin23.4.0", "x86_64-apple-darwin23.4.0", False),
        ("i386-pc-windows-msvc", "i686-pc-windows-msvc", False),
    ],
)
def test_an_update_of_the_system_is_the_same_platform(first, second, same, monkeypatch):
    def platform(triple):
        monkeypatch.setattr(llvmlite.binding, "get_process_triple", lambda: triple)
        return runpy.run_path(target.__file__)["TRIPLE"]

    assert (platform(first) == platform(second)) == same


def test_the_key_sees_every_import_among_the_kernels():
    for module, source in cache._SOURCES.items():
        imported = set()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.level == 1:
                imported.update([node.module] if node.module else (a.name for a in node.names))
        assert cache._imports(module) == imported, module


V2 = "+sse2,+cx16,+popcnt,+sahf,+sse3,+ssse3,+sse4.1,+sse4.2"
V3 = V2 + ",+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
V4 = V3 + ",+avx512f,+avx512bw,+avx512cd,+avx512dq,+avx512vl"


@pytest.mark.parametrize(
    ("features", "level"),
    [
        ("", "x86-64"),
        (V2 + ",+avx", "x86-64-v2"),
        (V3 + ",+sha,+sse4a", "x86-64-v3"),
        (V3 + ",+avx512f,+avx512cd,-avx512bw", "x86-64-v3"),
        (V4 + ",+avx512vnni", "x86-64-v4"),
        (V4.replace("+fma", "-fma"), "x86-64-v2"),
    ],
)
def test_a_level_needs_all_its_instructions_and_those_below(features, level):
    assert target.highest_level(features) == level


def test_the_build_finds_a_new_kernel_and_survives_a_broken_one(tmp_path):
    pytest.importorskip("hatchling")
    shutil.copytree(Path(__file__).parents[2] / "scripts", tmp_path / "scripts")
    kernels = install(tmp_path / "src")
    for path in kernels.glob("*.py"):
        if path.stem not in {"__init__", *cache._with_imports("jit")}:
            path.unlink()
    new = "from .jit import kernel\n@kernel\ndef twice(x: float):\n    return 2 * x\n"
    (kernels / "new.py").write_text(new + "@kernel\ndef broken(x: float):\n    return x.nothing\n")
    hook_class = runpy.run_path(tmp_path / "scripts" / "hatch_build.py")["CompileKernels"]

    def build(version):
        hook = hook_class(str(tmp_path), {}, None, None, "", "wheel")
        data = {"force_include": {}, "pure_python": True}
        hook.initialize(version, data)
        hook.finalize(version, data, "")
        return data

    assert build("editable") == {"force_include": {}, "pure_python": True}
    wheel = build("standard")
    (place,) = wheel["force_include"].values()
    assert place.startswith("fastinfl/kernels/compiled/new.twice-")
    assert (wheel["pure_python"], wheel["infer_tag"]) == (False, True)
