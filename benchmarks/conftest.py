"""Times the product and a peer in turns, and ends the run with a table of their ratios."""

import contextlib
import platform
import re
import shutil
import statistics
import subprocess
import time
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import pytest
from results import Figure, Race, Target, draw_chart, table
from threadpoolctl import threadpool_info

from fastinfl.deletion.budget import clock
from fastinfl.executor import Executor

_RESULTS = []
_CORES = Executor().workers
_REST = 0.15  # OpenBLAS's threads spin for a while after a call, and would take our cores
_BUDGET = 1.0  # seconds of timed rounds for each side of a race, though each gets at least one
_LONG = 2.5  # a peer's first run counts if it takes this long, since warming up is little of that
_PACKAGES = (
    "fastinfl", "numba", "numpy", "scipy", "statsmodels", "gx2", "polars", "dask",
    "polars-statistics", "pyfixest", "glum",
)  # fmt: skip


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only the main jobs: a few minutes")
    parser.addoption("--reach", action="store_true", help="also find the largest sizes (slow)")
    parser.addoption("--chart", metavar="PATH", help="draw the main comparisons to an image file")


def pytest_configure(config):
    config.addinivalue_line("markers", "quick: a benchmark that --quick runs")
    chart = config.getoption("--chart", None)
    if chart and not Path(chart).parent.is_dir():
        raise pytest.UsageError(f"The folder of --chart {chart} does not exist. Make it first.")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick", False):
        others = [item for item in items if not item.get_closest_marker("quick")]
        config.hook.pytest_deselected(items=others)
        items[:] = [item for item in items if item not in others]


@pytest.fixture
def record():
    """Add a figure that has no peer to the table."""

    def add(job, value, unit="", at_most=None):
        _RESULTS.append(Figure(job, value, unit, Target(at_most=at_most)))

    return add


class _Peer:
    """Takes a turn before each of our rounds, until its time is spent."""

    def __init__(self, job, budget):
        self._job, self._budget = job, budget
        first = self._run()
        self.times = [first] if first > _LONG else []

    def _run(self):
        start = time.perf_counter()
        self._job()
        seconds = time.perf_counter() - start
        time.sleep(_REST)
        return seconds

    def take_turn(self):
        if sum(self.times) + _REST * len(self.times) < self._budget:
            self.times.append(self._run())


@pytest.fixture
def race(benchmark):
    """Add the ratio of two median times to the table.

    ``peer`` is a function or a time; warm up beforehand one that compiles. ``share`` is the part
    of the job that it does. There are at most ``rounds`` rounds, and fewer of a side that takes
    more than ``budget`` seconds for them. ``chart`` is the job's title in the chart.
    """

    def run(
        job, ours, name, peer, *,
        at_least=None, at_most=None, rounds=5, share=1.0, budget=_BUDGET, chart=None,
    ):  # fmt: skip
        start = clock()
        ours()
        rounds = max(1, min(rounds, round(budget / max(clock() - start, 1e-6))))
        rival = _Peer(peer, budget) if callable(peer) else None
        result = benchmark.pedantic(ours, setup=rival and rival.take_turn, rounds=rounds)
        theirs = (statistics.median(rival.times) if rival else peer) / share
        benchmark.extra_info.update(peer=name, peer_seconds=theirs)
        target = Target(at_least, at_most)
        _RESULTS.append(Race(job, benchmark.stats.stats.median, name, theirs, target, chart))
        return result

    return run


def _versions():
    for package in _PACKAGES:
        with contextlib.suppress(PackageNotFoundError):
            yield f"{package} {version(package)}"


def _machine():
    about = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", about)
    blas = {f"{p['internal_api']} {p.get('architecture', '')}" for p in threadpool_info()}
    versions = [f"Python {platform.python_version()}", *_versions()]
    if shutil.which("R"):
        versions.append("R " + subprocess.check_output(["R", "--version"], text=True).split()[2])
    return [
        f"{name[1] if name else platform.processor()}, {_CORES} cores, {platform.system()} "
        f"{platform.machine()}, {', '.join(sorted(blas))}",
        ", ".join(versions),
    ]


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter, config):
    outcome = yield  # so that the table comes after all other summaries
    if _RESULTS:
        terminalreporter.section("ratios")
        terminalreporter.line("\n".join([*_machine(), "", *table(_RESULTS), ""]))
    chart = config.getoption("--chart", None)
    if chart and not draw_chart(_RESULTS, chart, _CORES):
        terminalreporter.line("No chart was drawn, since none of its jobs ran. Try --quick.")
    return outcome
