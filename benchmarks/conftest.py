"""Times the product and a peer in turns, and ends the run with a table of their ratios."""

import os
import platform
import re
import shutil
import statistics
import subprocess
import time
from importlib.metadata import version
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

_LINES = []
_REST = 0.15  # OpenBLAS's threads spin for a while after a call, and would take our cores
_PACKAGES = ("fastinfl", "numba", "numpy", "scipy", "statsmodels", "gx2", "polars", "dask")


def pytest_addoption(parser):
    parser.addoption("--reach", action="store_true", help="also find the largest sizes (slow)")


def _seconds(value):
    if value >= 100:
        return f"{value:,.0f} s"
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{value * scale:.3g} {unit}"


def _verdict(value, at_least, at_most, unit):
    if at_least is None and at_most is None:
        return ""
    met = value >= at_least if at_most is None else value <= at_most
    target = f"≥ {at_least:,}" if at_most is None else f"≤ {at_most:,}"
    return f"{target}{unit}" + ("" if met else " **missed**")


@pytest.fixture
def record():
    """Add a figure that has no peer to the table."""

    def add(job, value, unit="", at_most=None):
        shown = value if isinstance(value, str) else f"{value:.3g}{unit}"
        _LINES.append((job, shown, "", "", _verdict(value, None, at_most, unit)))

    return add


@pytest.fixture
def race(benchmark):
    """Add the ratio of two median times to the table.

    ``peer`` is a function or a time. ``share`` is the part of the job that it does.
    """

    def run(job, ours, name, peer, *, at_least=None, at_most=None, rounds=5, share=1.0):
        times = []

        def peers_turn():
            if callable(peer):
                start = time.perf_counter()
                peer()
                times.append(time.perf_counter() - start)
                time.sleep(_REST)

        result = benchmark.pedantic(ours, setup=peers_turn, rounds=rounds, warmup_rounds=1)
        mine = benchmark.stats.stats.median
        theirs = (statistics.median(times[1:]) if times else peer) / share
        benchmark.extra_info.update(peer=name, peer_seconds=theirs)
        faster = theirs >= mine if at_least is None and at_most is None else at_most is None
        ratio = theirs / mine if faster else mine / theirs
        shown = f"{ratio:,.{(ratio < 20) + (ratio < 2)}f}× {'faster' if faster else 'its time'}"
        _LINES.append((
            job, _seconds(mine), f"{name}: {_seconds(theirs)}",
            shown, _verdict(ratio, at_least, at_most, "×"),
        ))  # fmt: skip
        return result

    return run


def _machine():
    about = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", about)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    blas = {f"{p['internal_api']} {p.get('architecture', '')}" for p in threadpool_info()}
    versions = [f"Python {platform.python_version()}", *(f"{p} {version(p)}" for p in _PACKAGES)]
    if shutil.which("R"):
        versions.append("R " + subprocess.check_output(["R", "--version"], text=True).split()[2])
    return [
        f"{name[1] if name else platform.processor()}, {cores} cores, {platform.system()} "
        f"{platform.machine()}, {', '.join(sorted(blas))}",
        ", ".join(versions),
    ]


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter):
    if not _LINES:
        return
    rows = [("job", "fastinfl", "peer", "ratio", "target"), *_LINES]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    terminalreporter.section("ratios")
    for row in rows:
        terminalreporter.line("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    terminalreporter.line("\n" + "\n".join(_machine()))
