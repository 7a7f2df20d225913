"""The limit on the whole of `overturn`, on a clock that ticks each time that it is read."""

import itertools

import naive
import numpy as np
import pytest
from cases import weak_panel

import fastinfl as fi


@pytest.fixture
def ticks(monkeypatch):
    counter = itertools.count()
    monkeypatch.setattr("fastinfl.deletion.budget.clock", lambda: float(next(counter)))
    return counter


@pytest.mark.parametrize(("levels", "groups"), [([], None), ([6], None), ([], np.arange(300) // 3)])
def test_whenever_it_passes_what_is_said_is_true(ticks, levels, groups):
    X, y, w, factors = weak_panel(1, 300, levels, 4.0)
    fit, seen = fi.fit(X, y, w, absorb=factors or None), set()
    whole = fi.overturn(fit, "x1", groups=groups, time_limit=1e-9)
    assert (whole.found, whole.timed_out) == (True, False)
    needed = next(ticks)
    for timeout in np.geomspace(0.5, 0.9 * needed, 8):
        start = next(ticks)
        found = fi.overturn(fit, "x1", groups=groups, time_limit=1e-9, timeout=timeout)
        assert next(ticks) - start < timeout + 80  # it is read while the loops unwind
        assert found.lower_bound <= whole.lower_bound
        assert found.timed_out == ("timeout" in repr(found))
        assert found.found or (found.timed_out and "proved" not in repr(found))
        seen.add(found.found)
        if found.found:
            assert naive.panel_test(X, y, w, factors, 0, "classical", None, found.rows)[0] < 0
    assert seen == {False, True}


def test_it_caps_the_time_of_the_proof():
    X, y, _, _ = weak_panel(1, 300, [], 8.0)
    found = fi.overturn(fi.fit(X, y, vcov="HC1"), "x1", "significance", time_limit=1e9, timeout=0.5)
    assert not found.minimal


@pytest.mark.parametrize("timeout", [0, -1, "3", np.nan])
def test_a_bad_timeout(timeout):
    with pytest.raises(fi.InputError, match="timeout must be a number above 0"):
        fi.overturn(fi.fit([1, 2, 3, 4], [1, 3, 2, 5]), "x1", timeout=timeout)
