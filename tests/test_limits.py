"""Time limits, progress and room for Ctrl-C, on clocks that count work and not seconds."""

import pickle
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import tqdm.auto
from cases import question_on
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi
from fastinfl.deletion.budget import Budget, clock
from fastinfl.design.memory import MemorySource
from fastinfl.executor import Executor
from fastinfl.outlier_detection import trimming
from fastinfl.outlier_detection import trimming as wide
from fastinfl.search.overturn import chance
from fastinfl.search.subsets import confirming, proposing

RNG = np.random.default_rng(0)
X, LEVELS = RNG.normal(size=(2000, 3)), np.arange(2000) % 40
Y = X[:, 0] / 4 + RNG.normal(size=2000)
COUNTS = RNG.poisson(np.exp(X[:, 0] / 4) * RNG.gamma(2, 0.5, 2000))
FITS = {
    "least squares": lambda: fi.fit(X, Y, cluster=LEVELS),
    "absorbed": lambda: fi.fit(X, Y, absorb=LEVELS),
    "instruments": lambda: fi.fit_formula(
        "y ~ b | a ~ z", {"y": Y, "a": X[:, 0], "b": X[:, 1], "z": X[:, 0] + X[:, 2]}
    ),
    "Poisson": lambda: fi.fit(X, COUNTS, family="poisson"),
    "absorbed Poisson": lambda: fi.fit(X, COUNTS, family="poisson", absorb=LEVELS),
    "negative binomial": lambda: fi.fit(X, COUNTS, family="negative_binomial"),
}
A_PASS = 0.04  # seconds, as for a million rows


class Clock:
    now = 0.0

    def charging(self, function, seconds):
        def charged(*given):
            self.now += seconds
            return function(*given)

        return charged


@pytest.fixture
def time(monkeypatch):
    """It moves with each pass over the rows."""
    fake = Clock()
    for name, module in list(sys.modules.items()):
        if name.startswith("fastinfl.") and getattr(module, "clock", None) is clock:
            monkeypatch.setattr(module, "clock", lambda: fake.now)
    monkeypatch.setattr(MemorySource, "_on_block", fake.charging(MemorySource._on_block, A_PASS))
    return fake


@pytest.mark.filterwarnings("ignore:The scan stopped")
@pytest.mark.parametrize("name", list(FITS)[3:])
def test_a_scan_by_refits_overruns_by_a_second_and_a_fit(time, name):
    fit = FITS[name]()
    one_fit, time.now = time.now, 0.0
    found = fi.scan(fit, method="exhaustive", time_limit=1, workers=1)
    assert 1 < time.now < 2 + one_fit
    assert len(found)
    assert not found.complete


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("groups", [None, LEVELS], ids=["rows", "groups"])
def test_overturn_overruns_by_a_second_and_a_fit(time, name, groups):
    fit = FITS[name]()
    one_fit, time.now = time.now, 0.0
    coef = "a" if name == "instruments" else "x1"
    fi.overturn(fit, coef, groups=groups, timeout=0.1, workers=1)
    assert time.now < 1.1 + one_fit


def test_no_refit_is_awaited_after_the_deadline(time):
    question = question_on(FITS["least squares"](), "x1", LEVELS)
    late = Budget(time_limit=-1)
    is_exact = question.deleter.by_refits(question.groups.pick(np.arange(40)), late)[1]
    assert is_exact.tolist() == [True] + [False] * 39


def test_overturn_begins_no_bound_that_would_end_late(time, monkeypatch):
    fit = fi.fit(X, Y)
    assert fi.overturn(fit, "x1", time_limit=1e-9, timeout=time.now + 50).lower_bound > 1
    monkeypatch.setattr("fastinfl.deletion.budget._PER_CELL", 1.0)
    hurried = fi.overturn(fit, "x1", time_limit=1e-9, timeout=50)
    assert (hurried.found, hurried.lower_bound, hurried.timed_out) == (True, 1, True)


def test_the_comparison_with_chance_ends_with_the_timeout(time, monkeypatch):
    monkeypatch.setattr(chance, "_CELLS", 1)
    monkeypatch.setattr(chance._QuickRule, "counts", time.charging(chance._QuickRule.counts, 0.3))
    found = fi.overturn(fi.fit(X, Y), "x3", time_limit=1e-9, timeout=3, workers=1)
    assert found.found
    assert 3 < time.now < 4
    assert np.isnan(found.p_typical)


def test_a_scan_with_no_time_to_lay_out_all_rows_keeps_to_the_extremes(time, monkeypatch):
    monkeypatch.setattr(proposing, "layout_cost", lambda *sizes: 1e4)
    monkeypatch.setattr(proposing, "_HURRIED", 20)
    fit = fi.fit(X, Y)
    best = fi.scan(fit, top=3, exclude=[np.abs(Y).argmax()])
    with pytest.warns(UserWarning, match="stopped at its time limit"):
        found = fi.scan(fit, top=3, exclude=[np.abs(Y).argmax()], time_limit=1)
    assert (best.complete, found.complete, found.total) == (True, False, best.total)
    assert found.evaluated < 2000
    assert_array_equal(found["rows"], best["rows"])
    assert_allclose(found["p_bonferroni"], best["p_bonferroni"])


@pytest.fixture
def bars(monkeypatch):
    """The title of each bar, and the shares by which it advanced."""
    shown = []

    @contextmanager
    def bar(desc, total, **_):
        shown.append((desc, steps := []))
        yield type("Bar", (), {"update": staticmethod(lambda work: steps.append(work / total))})

    monkeypatch.setattr(tqdm.auto, "tqdm", bar)
    return shown


def test_the_jackknife_of_a_glm_shows_one_bar(bars):
    fi.fit(X, COUNTS, family="poisson", cluster=np.arange(2000), vcov="CR3", progress=True)
    [steps] = [steps for title, steps in bars if title == "Refitting"]
    assert sum(steps) == pytest.approx(1)
    assert max(steps) < 0.2


def test_outliers_among_many_columns_show_one_bar_in_small_steps(bars, monkeypatch):
    monkeypatch.setattr(wide, "_PIECE", 1)
    rng = np.random.default_rng(1)
    fit = fi.fit(rng.normal(size=(2100, 200)), rng.normal(size=2100) + 20 * (np.arange(2100) < 3))
    found = fi.outliers(fit, progress=True)
    [(title, steps)] = bars
    assert (title, found.rows.tolist()) == ("Finding outliers", [0, 1, 2])
    assert 0.6 < sum(steps) <= 1
    assert max(steps) < 0.03
    assert_array_equal(pickle.loads(pickle.dumps(found.fit)).coef, found.fit.coef)


@pytest.mark.parametrize("regression", [False, True])
def test_concentration_in_pieces_keeps_the_rows_that_the_kernel_keeps(regression, monkeypatch):
    rows = np.random.default_rng(2).standard_t(3, (700, 6))
    given = rows, rows[:, 0], regression, [np.arange(700) < 400], Executor(1)
    whole = trimming.best_half(*given)
    monkeypatch.setattr(wide, "_PIECE", 1)
    monkeypatch.setattr(trimming, "concentrate", None)
    monkeypatch.setattr(trimming, "_is_wide", lambda rows: True)
    assert_array_equal(trimming.best_half(*given), whole)


def test_a_scan_proposes_no_more_than_it_could_refit(time, monkeypatch):
    asked, proposals = [], confirming._proposals
    monkeypatch.setattr(confirming, "_proposals", lambda *a: asked.append(a[2]) or proposals(*a))
    with pytest.warns(UserWarning, match="stopped at its time limit"):
        fi.scan(FITS["Poisson"](), top=200_000, time_limit=0.05, workers=1)
    assert asked[0] < 5000
