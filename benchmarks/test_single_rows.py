"""The fit and the whole default set of measures, with DFBETAS."""

import io
import shutil
import time

import numpy as np
import peers
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from problems import gaussian, shared_gaussian
from processes import peak_megabytes, python

import fastinfl as fi
from fastinfl.executor import Executor

SHAPES = [(10**6, 10), (10**6, 50), (10**5, 200)]
ALL_MEASURES = "Least squares and its influence measures, a million rows"


def everything(X, y):
    rows = fi.influence(fi.fit(X, y))
    return {name: rows[name] for name in rows.columns}


@pytest.mark.quick
@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_against_numpy(race, n, p):
    (X, y), expected = shared_gaussian(n, p), {}

    def peer():
        found = peers.numpy_baseline(X, y)
        if not expected:
            expected.update(found)

    found = race(
        f"all measures, n = {n:,}, p = {p}", lambda: everything(X, y), "NumPy", peer,
        rounds=15, budget=2, chart=ALL_MEASURES if p == 10 else None,
    )  # fmt: skip
    for name, values in expected.items():
        np.testing.assert_allclose(found[name][::7], values[::7], rtol=1e-7, atol=1e-10)


@pytest.mark.quick
@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_against_the_floor(race, n, p):
    X, y = shared_gaussian(n, p)
    race(
        f"all measures, n = {n:,}, p = {p}", lambda: everything(X, y),
        "floor", peers.floor(X, 22 + p, Executor().workers), at_most=1.3, rounds=11, budget=2,
    )  # fmt: skip


@pytest.mark.quick
def test_against_statsmodels_summary_frame(race):
    X, y = gaussian(2000)
    race(
        "all measures, n = 2,000, p = 10", lambda: everything(X, y), "statsmodels `summary_frame`",
        lambda: sm.OLS(y, sm.add_constant(X)).fit().get_influence().summary_frame(), rounds=2,
    )  # fmt: skip


@pytest.mark.quick
def test_against_statsmodels_leverage_and_cook(race):
    X, y = shared_gaussian(10**6)
    race(
        "leverage and Cook, n = 1,000,000, p = 10",
        lambda: fi.influence(fi.fit(X, y), ["leverage", "cooks_d"]),
        "statsmodels", lambda: sm.OLS(y, sm.add_constant(X)).fit().get_influence().cooks_distance,
    )  # fmt: skip


@pytest.mark.quick
def test_against_polars_statistics(race):
    pytest.importorskip("polars_statistics")
    import polars as pl

    X, y = shared_gaussian(10**6)
    frame = pl.DataFrame(X).with_columns(y=y)
    found = race(
        "Cook from a Polars frame, n = 1,000,000, p = 10",
        lambda: fi.influence(fi.fit(frame.drop("y"), frame["y"]), "cooks_d")["cooks_d"],
        "`polars-statistics`", lambda: peers.polars_statistics_cook(frame),
    )  # fmt: skip
    np.testing.assert_allclose(found, peers.polars_statistics_cook(frame), rtol=1e-6, atol=1e-15)


@pytest.mark.quick
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_against_r(race, tmp_path):
    X, y = shared_gaussian(10**6)
    job = "all measures, n = 1,000,000, p = 10"
    seconds = peers.r_seconds(X, y, tmp_path)
    race(job, lambda: everything(X, y), "R", seconds, rounds=9, chart=ALL_MEASURES)


def test_time_is_linear(race):
    X, y = shared_gaussian(10**7)
    race(
        "all measures, n = 10,000,000, p = 10", lambda: everything(X, y),
        "ten times a tenth", lambda: everything(X[: 10**6], y[: 10**6]), share=0.1,
    )  # fmt: skip


@pytest.mark.quick
def test_screen(race):
    X, y = shared_gaussian(10**7)
    race(
        "fit and `screen`, n = 10,000,000, p = 10", lambda: fi.screen(fi.fit(X, y)),
        "NumPy", lambda: peers.numpy_baseline(X, y), at_least=20,
    )  # fmt: skip


@pytest.mark.parametrize(("call", "outputs"), [("influence", 32 * 80), ("screen", 0)])
def test_memory(record, call, outputs):
    setup = (
        "X = np.random.default_rng(0).standard_normal((10**7, 9)); y = X[:, 0] ** 2\n"
        f"fi.{call}(fi.fit(X[:999], y[:999]))"
    )
    extra = peak_megabytes(setup, f"fi.{call}(fi.fit(X, y))") - outputs
    record(f"memory of `{call}` beyond inputs and outputs, n = 10,000,000", extra, " MB", 64)


@pytest.mark.quick
def test_a_small_call(benchmark, record):
    X, y = gaussian(100)
    benchmark.pedantic(everything, (X, y), rounds=1000, warmup_rounds=5)
    record("all measures, n = 100, p = 10", 1e3 * benchmark.stats.stats.median, " ms", 1)


def test_the_first_result(record, tmp_path):
    code = "import time, fastinfl as fi; fi.influence(fi.fit([1, 2, 3, 4], [1, 3, 2, 5]))"
    # An installed package has its bytecode.
    env = {"PYTHONDONTWRITEBYTECODE": "", "NUMBA_CACHE_DIR": str(tmp_path)}

    def seconds():
        start = time.time()
        return float(python(code + "; print(time.time())", **env)) - start

    record("first result of a new process, compiling", seconds(), " s", 15)
    cached = np.median([seconds() for _ in range(3)])
    record("first result of a new process, from the compile cache", cached, " s", 1.5)


def test_the_slowest_plot(record):
    fit = fi.fit(*shared_gaussian(10**6))

    def seconds(name, **options):
        start, figure = time.perf_counter(), Figure()
        getattr(fi.plot, name)(fit, ax=figure.subplots(), **options)
        figure.savefig(io.BytesIO(), format="png")
        return time.perf_counter() - start

    seconds("index")
    names = ["index", "residual_leverage", "potential_residual", "evidence", "depth"]
    names += ["residual_fitted", "qq", "scale_location", "outlier_map"]
    times = [*map(seconds, names), seconds("dfbetas", coef=1), seconds("added_variable", coef=1)]
    record("the slowest plot, saved as PNG, n = 1,000,000", max(times), " s", 2)
