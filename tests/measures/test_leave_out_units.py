"""`leave_out` of whole units of a panel, against regressions with dummies."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastinfl as fi

pytestmark = pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")


def panel(seed, n, units, days):
    """Unbalanced, with a unit of one row and a day of one row."""
    rng = np.random.default_rng(seed)
    unit, day = np.r_[units, rng.integers(units, size=n - 1)], rng.integers(days, size=n)
    x, day[1] = rng.standard_t(4, n), days
    data = {"x": x, "z": rng.lognormal(size=n), "unit": unit, "day": day, "state": unit // 3}
    more = {"other": rng.integers(5, size=n), "w": rng.uniform(0.5, 3, n)}
    return pd.DataFrame(data | more | {"y": x / 3 + np.sin(day) + rng.standard_t(3, n)})


def naive(data, effects, errors):
    """The slope of x and its error, from the regression with dummies."""
    root = np.sqrt(data.w.to_numpy())
    dummies = [pd.get_dummies(data[name]).to_numpy(float) for name in effects]
    X, y = np.column_stack([data.x, data.z, *dummies]) * root[:, None], data.y.to_numpy() * root
    inverse, n, k = np.linalg.pinv(X, 1e-10), len(y), np.linalg.matrix_rank(X)
    a, e = inverse[0], y - X @ (inverse @ y)
    if errors == "classical":
        return a @ y, np.sqrt(a @ a * (e @ e) / (n - k))
    if errors == "HC1":
        return a @ y, np.sqrt(np.sum((a * e) ** 2) * n / (n - k))
    crossing = [d for d, f in zip(dummies, effects, strict=True) if f not in {errors, "unit"}]
    crossing += [dummies[0]] * (errors == "other")
    k = 2 + np.linalg.matrix_rank(np.column_stack(crossing))
    scores = pd.Series(a * e).groupby(data[errors].to_numpy()).sum()
    factor = len(scores) / (len(scores) - 1) * (n - 1) / (n - k)
    return a @ y, np.sqrt(factor * (scores @ scores))


@pytest.mark.parametrize("groups", ["unit", "state"])
@pytest.mark.parametrize("errors", ["classical", "HC1", "unit", "state", "other"])
@pytest.mark.parametrize("effects", [["unit", "day"], ["unit", "day", "other"]])
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_entries_are_those_of_naive_refits(effects, errors, groups, seed):
    data = panel(seed, 150, 20, 9)
    data.loc[3, "x"], data.loc[5, "w"] = np.nan, 0.0
    options = {"cluster": errors} if errors in data else {"vcov": errors}
    fit = fi.fit_formula(f"y ~ x + z | {' + '.join(effects)}", data, "w", "drop", **options)
    found, used = fi.leave_out(fit, "x", groups), data.drop([3, 5])
    expected = [naive(used[used[groups] != group], effects, errors) for group in found["group"]]
    assert_allclose(np.c_[found["coef"], found["stderr"]], expected, rtol=1e-7)


@pytest.mark.parametrize("seconds", [10, 5e-4])
def test_all_estimates_are_exact_and_other_errors_say_so(seconds, monkeypatch):
    data, effects = panel(1, 900, 90, 12).drop(1), ["unit", "day"]
    fit = fi.fit_formula("y ~ x + z | unit + day", data, "w", cluster="unit")
    monkeypatch.setattr("fastinfl.measures.leave_out.SECONDS", seconds)
    monkeypatch.setattr("fastinfl.deletion.deleter.refit", None)
    found = fi.leave_out(fit, "x").to_pandas()
    assert (found.status == "ok").all() == (seconds == 10)
    assert set(found.status[:3]) == {"ok"}
    for entry in found[::5].itertuples():
        coef, stderr = naive(data[data.unit != entry.group], effects, "unit")
        assert entry.coef == pytest.approx(coef, 1e-9)
        assert entry.stderr == pytest.approx(stderr, 1e-9 if entry.status == "ok" else 0.01)


def test_sets_too_large_to_solve_are_refitted(monkeypatch):
    monkeypatch.setattr("fastinfl.deletion.deleter.HELD_CELLS", 14)
    data = panel(2, 150, 20, 9)
    found = fi.leave_out(fi.fit_formula("y ~ x + z | unit + day", data, "w"), "x", "unit")
    expected = [naive(data[data.unit != g], ["unit", "day"], "classical") for g in found["group"]]
    assert_allclose(np.c_[found["coef"], found["stderr"]], expected, rtol=1e-7)
