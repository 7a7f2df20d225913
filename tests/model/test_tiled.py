"""The links of levels, factored and inverted in tiles, against the regression with dummies."""

import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastinfl as fi
from fastinfl.executor import Executor
from fastinfl.model import tiled

pytestmark = pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    monkeypatch.setattr(tiled, "SIDE", 7)
    monkeypatch.setattr(tiled, "WHOLE", 10)


def problem(days):
    rng = np.random.default_rng(days)
    x, y, unit = rng.normal(size=600), rng.normal(size=600), rng.integers(50, size=600)
    day = rng.integers(days, size=600)
    X = np.c_[x, np.eye(50)[unit], np.eye(days)[day]]
    inverse = np.linalg.pinv(X, 1e-10)
    return (x, y, [unit, day]), inverse[0] @ y, np.einsum("ij,ji->i", X, inverse)


@pytest.mark.parametrize("days", [11, 12, 15, 16, 40])
def test_slopes_and_leverages(days):
    (x, y, factors), slope, leverage = problem(days)
    fit = fi.fit(x, y, absorb=factors)
    assert_allclose(fit.coef, [slope])
    assert_allclose(fi.influence(fit, "leverage")["leverage"], leverage)


def test_a_matrix_that_is_not_positive_definite_raises():
    a = np.asfortranarray(np.diag(np.r_[np.ones(15), -1.0]))
    *sound, last = tiled.factoring(a)
    for tile in sound:
        a[tile.at] = tile.compute()
    with pytest.raises(np.linalg.LinAlgError):
        last.compute()


@pytest.mark.parametrize("step", ["_invert_factor", "_multiply"])
def test_a_fit_is_sound_after_an_interruption(step, monkeypatch):
    (x, y, factors), _, leverage = problem(40)
    calls, compute = iter(range(1000)), getattr(tiled, step)

    def interrupted(*args):
        if next(calls) == 8:
            raise KeyboardInterrupt
        return compute(*args)

    fit = fi.fit(x, y, absorb=factors)
    monkeypatch.setattr(tiled, step, interrupted)
    with pytest.raises(KeyboardInterrupt):
        fi.influence(fit, "leverage")
    assert_allclose(fi.influence(fit, "leverage")["leverage"], leverage)


def test_progress_shows(capsys):
    (x, y, factors), *_ = problem(40)
    fi.influence(fi.fit(x, y, absorb=factors, progress=True), "leverage", progress=True)
    said = capsys.readouterr().err
    assert "Linking levels" in said
    assert "Finding leverages" in said


def test_a_thread_stops_inverting_once_its_caller_has_left(monkeypatch):
    (x, y, factors), *_ = problem(40)
    fit, steps, has_begun = fi.fit(x, y, absorb=factors), [], threading.Event()

    def slowly(*args, compute=tiled._invert_factor):
        steps.append(args)
        has_begun.set()
        time.sleep(0.1)
        return compute(*args)

    def tasks():
        yield from range(2)
        has_begun.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr(tiled, "_invert_factor", slowly)
    with pytest.raises(KeyboardInterrupt):
        list(Executor(2).map(lambda _: fi.influence(fit, "leverage"), tasks()))
    assert 0 < len(steps) < 21


def test_links_summed_in_parts_do_not_depend_on_workers(monkeypatch):
    monkeypatch.setattr("fastinfl.model.level_graph._PAIRS", 500)
    (x, y, factors), slope, leverage = problem(12)
    one, two = (fi.fit(x, y, absorb=factors, workers=count) for count in (1, 2))
    assert one.coef == two.coef == pytest.approx(slope)
    assert_allclose(fi.influence(two, "leverage")["leverage"], leverage)
