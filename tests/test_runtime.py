"""Threads, forks, imports and the compile cache."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import naive
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import fastinfl as fi
from fastinfl import executor as blas
from fastinfl.executor import Executor
from fastinfl.lazy import cached_property

FIRST_RESULT = (
    "import fastinfl as fi, numpy as np; v = np.random.default_rng(0).normal(size=(300, 7));"
    "print(fi.__file__, fi.influence(fi.fit(v[:, 1:], v[:, 0]))['ld_joint'][5])"
)


def dfbetas(workers):
    fit = fi.fit(*naive.problem(1, 250_000, 8, weighted=True), workers=workers)
    return fi.influence(fit, workers=workers)["dfbetas"]


def python(code, **env):
    return subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | env,
        text=True,
        stdout=subprocess.PIPE,
        check=True,
    ).stdout


def test_any_number_of_workers_and_callers_gives_the_same_bits():
    expected = dfbetas(1)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(dfbetas, [1, 2, 3, 7]):
            assert_array_equal(found, expected)


def test_blas_has_one_thread_during_passes_and_its_own_afterwards():
    def threads(_=None):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        before = threads()
        first, second = (Executor(workers).map(threads, range(6)) for workers in (1, 2))
        assert set().union(next(first), next(second), *first, *second) <= {1}
        with pytest.raises(ZeroDivisionError):
            list(Executor(2).map(lambda i: 1 / i, range(6)))
        assert threads() == before


def test_the_next_pass_gives_blas_back_the_threads_that_ctrl_c_kept(monkeypatch):
    def interrupted():
        blas._LIMIT.pop_all()
        raise KeyboardInterrupt

    with threadpool_limits(2):
        before = threadpool_info()
        with monkeypatch.context() as patch:
            patch.setattr(blas._LIMIT, "close", interrupted)
            with pytest.raises(KeyboardInterrupt):
                list(Executor(2).map(abs, range(3)))
        list(Executor(2).map(abs, range(3)))
        assert threadpool_info() == before


def test_two_objects_fill_a_cached_property_side_by_side():
    both_inside = threading.Barrier(2, timeout=30)

    class Refit:
        @cached_property
        def place(self):
            return both_inside.wait()

    refits = Refit(), Refit()
    places = list(Executor(2).map(lambda refit: refit.place, refits))
    assert sorted(places) == [0, 1]
    assert [refit.place for refit in refits] == places


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_after_a_fork():
    expected = dfbetas(2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(dfbetas, [2]).get(60), expected)


def test_install_with_nowhere_to_cache(tmp_path):
    """Files stand where the cache folders would go, which stops root as well."""
    copy = tmp_path / "fastinfl"
    shutil.copytree(Path(fi.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = copy / "kernels" / "__pycache__"
    blocked.touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    # A generic processor also exercises the kernels with narrow registers.
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    path, value = python(FIRST_RESULT, PYTHONPATH=str(tmp_path), **nowhere, **generic).split()
    assert Path(path).parent == copy
    v = np.random.default_rng(0).normal(size=(300, 7))
    assert float(value) == pytest.approx(naive.rows(v[:, 1:], v[:, 0], which=[5])["ld_joint"][0])


def test_disabled_compiler_is_named_at_the_first_kernel():
    code = (
        "import contextlib, sys, fastinfl as fi, fastinfl.cli.main as cli\n"
        "sys.argv[1:] = ['--help']\n"
        "with contextlib.suppress(SystemExit): cli.main()\n"
        "try: fi.fit([1, 2, 3, 4], [1, 3, 2, 5])\n"
        "except fi.InputError as error: print(error)"
    )
    printed = python(code, NUMBA_DISABLE_JIT="1")
    assert "usage" in printed.lower()
    assert "Unset NUMBA_DISABLE_JIT" in printed


def test_import_loads_no_extra():
    loaded = python("import sys, fastinfl, fastinfl.cli.main; print(*sys.modules)").split()
    heavy = {"scipy.stats", "pandas", "polars", "matplotlib", "dask", "formulaic", "jinja2"}
    assert not heavy & set(loaded)


def test_missing_extra_is_named(monkeypatch):
    for module in ["formulaic", *(name for name in sys.modules if name.startswith("formulaic."))]:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"\.\[formula\]"):
        fi.fit_formula("y ~ log(x)", {"x": [1, 2, 3], "y": [1, 3, 2]})


def test_progress_goes_to_stderr(capsys):
    fi.fit(np.arange(400_000) % 7, np.arange(400_000) % 5, progress=True)
    printed = capsys.readouterr()
    assert "Fitting" in printed.err
    assert not printed.out
