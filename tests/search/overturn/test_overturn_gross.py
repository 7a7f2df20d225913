"""Gross values, such as codes for missing data, must not pass for rounding in a proof."""

import numpy as np
import pytest
from cases import question_on

import fastinfl as fi
from fastinfl.deletion.budget import Budget
from fastinfl.deletion.conclusions import Target
from fastinfl.search.overturn.proof import prove


def confounded(count, code, n=300):
    """A code in a few rows hides the control, without which x1 has the wrong sign."""
    rng = np.random.default_rng(0)
    control = rng.normal(size=n)
    x = control + rng.normal(size=n)
    y = 3 * control - x / 2 + rng.normal(size=n)
    control[:count] = code
    return np.c_[x, control], y


def bound_for_a_flip(fit, most):
    targets = [Target("flip", -1.0, 0.05)]
    return prove(question_on(fit, "x1"), targets, most, Budget(0.2), Budget())[0]


@pytest.mark.parametrize("absorb", [None, np.arange(300) % 6], ids=["plain", "absorbed"])
@pytest.mark.parametrize(("count", "code"), [(1, 1e10), (1, 1e30), (8, 1e12), (8, 1e30)])
def test_a_control_that_is_hidden_by_a_code(count, code, absorb):
    fit = fi.fit(*confounded(count, code), absorb=absorb)
    assert fit.coef[-2] > 0 > fi.refit(fit, without=np.arange(count)).coef[-2]
    assert bound_for_a_flip(fit, 20) <= count


def test_weights_that_leave_y_no_visible_spread():
    x, y = np.random.default_rng(0).normal(size=(2, 60))
    y, weights, levels = y + 0.6 * x, np.ones(60), np.arange(60) % 6
    x[:2], y[:2], weights[:2], levels[:2] = (3, -3), (-3, 3), 1e18, 0
    fit = fi.fit(x, y, weights, absorb=levels)
    assert fi.refit(fit, without=[0, 1]).coef[0] > 0 > fit.coef[0]
    assert fi.overturn(fit, "x1", time_limit=0.1).lower_bound <= 2


def test_a_code_in_a_row_that_outweighs_its_level():
    X, y = confounded(2, 1e10)
    levels, weights = np.arange(300) % 50, np.ones(300)
    weights[1] = 1e10
    fit = fi.fit(X, y, weights, absorb=levels)
    assert fit.coef[0] > 0 > fi.refit(fit, without=[0, 1]).coef[0]
    assert bound_for_a_flip(fit, 20) <= 2


@pytest.mark.parametrize("seed", [10, 12, 15])
def test_the_search_survives_putting_back_a_gross_row(seed):
    x, y = np.random.default_rng(seed).normal(size=(2, 60))
    y += x / 3
    x[:2] = y[:2] = 1e12
    kept = np.delete(
        np.arange(60), fi.overturn(fi.fit(x, y, intercept=False), "x1", time_limit=0.01).rows
    )
    assert x[kept] @ y[kept] < 0
