"""The wait for a first result: after an install, when compiling, and on the command line."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from problems import gaussian

ROOT = Path(__file__).parents[1]
STATSMODELS = """
import sys, pandas as pd, statsmodels.api as sm
data = pd.read_csv(sys.argv[1])
fit = sm.OLS(data["y"], sm.add_constant(data.drop(columns="y"))).fit()
print(fit.get_influence().summary_frame())
"""
R = "print(influence.measures(lm(y ~ ., read.csv(commandArgs(TRUE)[1]))))"
FIRST_RESULT = "import fastinfl as fi; fi.influence(fi.fit([1, 2, 3, 4], [1, 3, 2, 5]))"
ON_DASK = """
import dask.array as da, fastinfl as fi
from distributed import Client
with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"):
    values = da.random.default_rng(0).normal(size=(4000, 4), chunks=(1000, 4))
    print(fi.screen(fi.fit(values[:, 1:], values[:, 0])))
"""


@pytest.fixture(scope="module")
def csv(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "small.csv"
    x, y = gaussian(100)
    header = ",".join(["y", *(f"x{j}" for j in range(x.shape[1]))])
    np.savetxt(path, np.column_stack([y, x]), delimiter=",", header=header, comments="")
    return path


def run(*line, **env):
    """The seconds that a command takes, and whether it said that it compiled."""
    env = os.environ | {name: str(value) for name, value in env.items()}
    start = time.perf_counter()
    done = subprocess.run(line, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return time.perf_counter() - start, "fastinfl: compiling" in done.stderr


def report(csv, **env):
    return run(sys.executable, "-m", "fastinfl", "report", csv, "--response", "y", **env)


def install(source, folder):
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder, source)
    return folder


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    # Without isolation, so that it is built with the Numba that will load it.
    options = "--no-deps", "--no-build-isolation", "--wheel-dir", folder
    run(sys.executable, "-m", "pip", "wheel", *options, ROOT)
    (path,) = folder.glob("*.whl")
    assert not path.name.endswith("-any.whl")
    return path


@pytest.mark.parametrize("origin", ["wheel", "git URL"])
def test_first_report_after_an_install(origin, csv, record, request, tmp_path):
    source = request.getfixturevalue("wheel") if origin == "wheel" else f"git+{ROOT.as_uri()}"
    site, cache = install(source, tmp_path / "site"), tmp_path / "cache"
    times, compiled = zip(
        *(report(csv, PYTHONPATH=site, NUMBA_CACHE_DIR=cache) for _ in range(4)), strict=True
    )
    assert not any(compiled)
    ratio = times[0] / np.median(times[1:])
    record(f"first `report` after an install from a {origin}, over a later one", ratio, "×", 1.5)


def test_first_screen_on_dask_with_nowhere_to_write(wheel, record, tmp_path):
    site, blocked = install(wheel, tmp_path / "site"), tmp_path / "file"
    blocked.touch()  # a file in place of a folder stops root as well
    env = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    for folder in site.glob("fastinfl/kernels/*/"):
        folder.chmod(0o555)
    times, compiled = zip(
        *(run(sys.executable, "-c", ON_DASK, PYTHONPATH=site, **env) for _ in range(3)), strict=True
    )
    assert not any(compiled)
    ratio = times[0] / np.median(times[1:])
    record("first `screen` on Dask workers, read-only install, over a later one", ratio, "×", 1.5)


def test_first_report_when_compiling(csv, record, tmp_path):
    bare = shutil.ignore_patterns("__pycache__", "compiled")
    shutil.copytree(ROOT / "src" / "fastinfl", tmp_path / "fastinfl", ignore=bare)
    seconds, compiled = report(csv, PYTHONPATH=tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache")
    assert compiled
    record("first `report` with no kernels ready", seconds, " s", 17.5)


def test_first_result_beside_the_imports(race):
    def python(code):
        # An installed package has its bytecode. The wait is over before Python cleans up.
        run(sys.executable, "-c", f"{code}; import os; os._exit(0)", PYTHONDONTWRITEBYTECODE="")

    race(
        "first result of a new process", lambda: python(FIRST_RESULT),
        "importing NumPy and Numba", lambda: python("import numpy, numba"),
        at_most=1.8, rounds=9, budget=5,
    )  # fmt: skip


def test_report_beside_statsmodels(csv, race):
    def theirs():
        run(sys.executable, "-c", STATSMODELS, csv)

    job = "`fastinfl report`, 100 rows"
    race(job, lambda: report(csv), "a statsmodels script", theirs, at_most=0.6)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_report_beside_r(csv, race):
    job = "`fastinfl report`, 100 rows"
    race(job, lambda: report(csv), "an R script", lambda: run("Rscript", "-e", R, csv))
