"""The quick steps of a GLM with effects, against Newton's method with dummies."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import fastinfl as fi
from fastinfl.estimators.glm import approach, scoring

pytestmark = pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")


@pytest.fixture(scope="module", autouse=True)
def _small_data_are_sorted_too():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(approach, "FEWEST_ROWS", 0)
        patch.setattr(approach, "_PART_ROWS", 300)
        yield


def panel(seed, family, k=2, n=451):
    rng = np.random.default_rng(seed)
    unit, x = rng.integers(14, size=n), rng.normal(size=(n, k))
    data = pd.DataFrame(x + 1000 * np.eye(1, k), columns=[f"x{j}" for j in range(k)])
    data = data.assign(unit=unit, year=rng.integers(6, size=n), other=rng.integers(3, size=n))
    data = data.assign(w=rng.integers(1, 4, n) * 1.0, shift=rng.normal(size=n) / 5)
    eta = x[:, 0] / 3 + np.sin(unit) / 2 + data.year / 10
    if family == "binomial":
        return data.assign(y=rng.binomial(1, special.expit(eta)))
    return data.assign(y=rng.poisson(np.exp(1 + eta) * rng.gamma(4, 1 / 4, n)))


def naive(data, k, effects, family, theta):
    """The slopes and the leverages."""
    x = data[[f"x{j}" for j in range(k)]]
    X = np.c_[x - x.mean(), pd.get_dummies(data[effects].astype(str), dtype=float)]
    y, prior, offset = (data[name].to_numpy() for name in ("y", "w", "shift"))
    eta = np.zeros(len(y)) if family == "binomial" else np.log(y + 1)
    for _ in range(20):
        mean = special.expit(eta) if family == "binomial" else np.exp(eta)
        slope = mean * (1 - mean) if family == "binomial" else mean
        root = np.sqrt(prior * slope / (1 + mean / theta))
        inverse = np.linalg.pinv(X * root[:, None], 1e-10)
        coef = inverse @ (root * (eta - offset + (y - mean) / slope))
        eta = X @ coef + offset
    return coef[:k], np.einsum("ij,ji->i", X * root[:, None], inverse)


@pytest.mark.parametrize("effects", [["unit"], ["year", "unit"], ["unit", "year", "other"]])
@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6), k=st.sampled_from([1, 3, 4, 9]))
def test_fits_and_refits_are_those_with_dummies(family, effects, seed, k):
    data = panel(seed, family, k)
    data.loc[3, "x0"], data.loc[5, "w"], data.loc[8, "unit"] = np.nan, 0.0, np.nan
    formula = f"y ~ {' + '.join(data.columns[:k])} + offset(shift) | {' + '.join(effects)}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scoring._Scoring, "from_scratch", None)
        patch.setattr(scoring._Scoring, "from_known", None)
        fit = fi.fit_formula(formula, data, "w", "drop", family=family)
        gone = np.flatnonzero((data.unit == 2) | (data.year == 0))
        rest = fi.refit(fit, gone)
    for found, out in (fit, []), (rest, gone):
        used = np.setdiff1d(data.index, [3, 5, 8, *out])
        theta = found.theta if family == "negative_binomial" else np.inf
        coef, leverage = naive(data.iloc[used], k, effects, family, theta)
        assert_allclose(found.coef, coef, atol=1e-8)
        assert_allclose(fi.influence(found, "leverage")["leverage"][used], leverage, rtol=1e-6)


def test_one_general_step_is_enough_even_with_an_aliased_column(monkeypatch):
    data, steps, step = panel(1, "poisson"), [], scoring.absorbed_step
    monkeypatch.setattr(scoring, "absorbed_step", lambda *args: steps.append(1) or step(*args))
    formula = "y ~ x0 + I(unit / 7 + year) + x1 + offset(shift) | unit + year"
    fit = fi.fit_formula(formula, data, "w", family="poisson")
    assert len(steps) <= 1
    assert np.isnan(fit.coef[1])
    assert_allclose(fit.coef[::2], naive(data, 2, ["unit", "year"], "poisson", np.inf)[0])


def test_separation_is_still_found():
    data = panel(2, "poisson")
    data["x1"] = (data.y == 0) * (data.index < 200) * 1.0
    with pytest.raises(fi.InputError, match=r"partly separated.* by 'x1'"):
        fi.fit_formula("y ~ x0 + x1 | unit + year", data, family="poisson")


def test_workers_change_no_bit():
    data, formula = panel(3, "poisson", n=3000), "y ~ x0 + x1 | unit + year"
    one, three = (fi.fit_formula(formula, data, family="poisson", workers=n) for n in (1, 3))
    assert_array_equal(one.coef, three.coef)
