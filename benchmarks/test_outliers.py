"""The fit and `outliers` with all its columns, with p = 10 and a tenth of the rows bad."""

import shutil

import peers
import pytest
from robustbase import in_r, planted

import fastinfl as fi


def everything(X, y):
    found = fi.outliers(fi.fit(X, y))
    return [found[name] for name in found.columns], found.fit


@pytest.mark.quick
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_against_robustbase(race):
    X, y, _ = planted(0, 10**5, 10, 0.1)
    seconds = float(min(in_r([(X, y)], "time")[0])[0])
    peer = "the faster of `lmrob` and `ltsReg`"
    race("`outliers`, n = 100,000", lambda: everything(X, y), peer, seconds, at_least=10)


@pytest.mark.quick
def test_against_numpy(race):
    X, y, _ = planted(0, 10**6, 10, 0.1)
    race(
        "`outliers`, n = 1,000,000", lambda: everything(X, y),
        "NumPy", lambda: peers.numpy_baseline(X, y), at_most=1,
    )  # fmt: skip


def test_time_is_linear(race):
    (X, y, _), tenth = planted(0, 10**7, 10, 0.1), planted(0, 10**6, 10, 0.1)[:2]
    race(
        "`outliers`, n = 10,000,000", lambda: everything(X, y),
        "ten times a tenth", lambda: everything(*tenth), share=0.1, rounds=2,
    )  # fmt: skip


def test_a_small_report(benchmark, record):
    X, y, _ = planted(0, 50, 4, 0.1)
    benchmark.pedantic(lambda: str(fi.report(fi.fit(X, y))), rounds=10, warmup_rounds=1)
    record("`report`, n = 50, warm", benchmark.stats.stats.median, " s", 0.2)
