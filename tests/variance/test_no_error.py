"""An error that is only rounding is NaN, and one that cannot be had spoils no other."""

import naive_refits
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastinfl as fi

TWELVE = pd.DataFrame(
    {
        "y": [1, 3, 2, 5, 4, 9, 7, 6, 12, 8, 11, 15],
        "x": [1, 2, 4, 3, 5, 8, 6, 9, 7, 12, 10, 11],
        "g": list("abc" * 4),
        "h": list("uuuuuuvvvvvv"),
        "m": [1, 2, 3, 4, 5, 6] * 2,
        "after": [0, 0, 0, 1, 1, 1] * 2,
        "flat": [0.1, 0.7, 1.3] * 4,
    }
)


@pytest.mark.parametrize("copies", [1, 20_000])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | h + m", {"cluster": "h"}),
        ("y ~ h", {"cluster": "h"}),
        ("I(y + 1e9) ~ h", {"cluster": "h"}),
        ("y ~ h", {"cluster": "h", "family": "poisson"}),
        ("y ~ h * after", {"cluster": "h", "weights": "x"}),
        ("flat ~ x | g", {}),
        ("flat ~ g", {"vcov": "HC1"}),
        ("flat ~ x | g", {"cluster": "m", "vcov": "CR3"}),
    ],
)
def test_scores_that_cancel_give_no_error(formula, options, copies):
    with pytest.warns(fi.InfluenceWarning, match="no standard error.*only rounding"):
        fit = fi.fit_formula(formula, pd.concat([TWELVE] * copies), **options)
    assert np.isnan([fit.stderr, fit.p_values]).all()


def test_only_the_level_that_is_constant_has_no_error():
    data = TWELVE.assign(y=TWELVE.y.where(TWELVE.g != "a", 0.3))
    with pytest.warns(fi.InfluenceWarning, match="for 'Intercept': .*fitted exactly"):
        fit = fi.fit_formula("y ~ g", data, vcov="HC0")
    assert np.isnan(fit.stderr).tolist() == [True, False, False]


def test_an_exact_fit_calls_nothing_significant():
    with pytest.warns(fi.InfluenceWarning, match="for 'x': .*fit is exact"):
        fit = fi.fit_formula("flat ~ x + g", TWELVE)
    assert_allclose(fit.stderr, [0, np.nan, 0, 0])
    assert np.isnan(fit.p_values).all()


def test_a_small_error_that_is_real_stays():
    y = np.where(TWELVE.g == "a", 1e-9, 1) * TWELVE.y
    expected = 1e-9 * TWELVE.y[::3].std(ddof=0) / 2
    assert fi.fit_formula("y ~ g", TWELVE.assign(y=y), vcov="HC0").stderr[0] == pytest.approx(
        expected, rel=1e-5
    )


def test_overturn_counts_no_deletion_that_leaves_no_error():
    arms = pd.DataFrame({"arm": np.repeat([0, 0, 1], 4), "site": np.repeat([0, 1, 2], 4)})
    arms["y"] = np.array([1, 2, 3, 4, 9, 8, 9, 7, 5, 6, 5, 7]) / 10
    fit = fi.fit_formula("y ~ arm", arms, cluster="site")
    assert fit.p_values[1] > 0.05
    assert not fi.overturn(fit, "arm", "significance", groups="site").found


@pytest.mark.parametrize("lost", ["within one cluster", "with its only events in one"])
def test_a_glm_jackknife_loses_one_error_alone(lost):
    rng, clusters = np.random.default_rng(3), np.arange(48) % 8
    x, rows = rng.normal(size=48), [0, 8, 16] + [1, 2] * (lost != "within one cluster")
    y, dummy = rng.poisson(np.exp(1.5 + x / 2)) + 1, np.isin(np.arange(48), rows)
    y[[1, 2]] = 0
    with pytest.warns(fi.InfluenceWarning, match="CR3 errors are NaN for 'x2', "):
        fit = fi.fit(np.c_[x, dummy], y, family="poisson", vcov="CR3", cluster=clusters)
    X, every = np.c_[x, dummy, np.ones(48)], np.ones(48, bool)
    twin = naive_refits.first_slope(X, y, every, "poisson", "CR3", clusters)
    assert fit.stderr[1] == pytest.approx(twin.stderr, rel=1e-4)
    assert np.isnan(fit.stderr).tolist() == [False, False, True]


def test_workers_with_other_registers_send_no_padding(monkeypatch):
    from fastinfl.fitting.fit import model_of
    from fastinfl.variance import scores

    fit, real = fi.fit_formula("y ~ x", TWELVE, cluster="m"), scores._sum_block

    def on_a_wider_worker(*arguments):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(scores, "LANES", 2 * scores.LANES)
            return real(*arguments)

    monkeypatch.setattr(scores, "_sum_block", on_a_wider_worker)
    monkeypatch.setattr(model_of(fit).source, "remote", True)
    assert_allclose(model_of(fit).variance.of(model_of(fit)).stderr, fit.stderr)
