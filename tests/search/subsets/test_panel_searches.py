"""Scans, outliers, reports and plots of fits with absorbed effects, against dummies and refits."""

from itertools import combinations

import naive
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi
from fastinfl.deletion.downdate import largest_moves
from fastinfl.estimators import dummy_models as standins
from fastinfl.executor import Executor
from fastinfl.fitting.fit import Fit, model_of


@pytest.fixture(params=["few", "many"])
def few(request, monkeypatch):
    """Each way of searching, on the same small data."""
    if request.param == "many":
        monkeypatch.setattr(standins, "MOST_LEVELS", 0)
    return request.param == "few"


def balanced(seed, units=40, years=6):
    rng, (unit, year) = np.random.default_rng(seed), np.divmod(np.arange(units * years), years)
    X = rng.normal(size=(len(unit), 2)) + rng.normal(size=(units, 2))[unit]
    y = X @ [1, -1] + 5 * rng.normal(size=units)[unit] + np.sin(year) + rng.normal(size=len(unit))
    return X, y, unit, year


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([[7], [6, 3]]), st.booleans(), st.integers(1, 3))
def test_scan_of_a_coefficient_equals_refits_though_levels_empty(seed, levels, weighted, size):
    X, y, w, factors = naive.panel(seed, 18, 1, levels, weighted)
    A, b = naive.design(naive.with_dummies(X, factors), y, w, intercept=False)
    assume(A.shape[1] + size < 17)
    free = np.flatnonzero((np.linalg.qr(A[:, 1:])[0] ** 2).sum(axis=1) < 1 - 1e-9)
    slopes = [
        np.linalg.lstsq(np.delete(A, rows, 0), np.delete(b, rows), rcond=1e-10)[0][0]
        for rows in combinations(free, size)
    ]
    fit = fi.fit(X, y, w, absorb=factors)
    found = fi.scan(fit, size, "coef", top=40, coef=0, direction="decrease")
    assert (found.complete, found.total) == (True, len(slopes))
    assert_allclose(found["coef"], np.sort(slopes)[:40], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("by", ["f", "cooks_d", "p_kept", "andrews_pregibon"])
def test_scan_equals_that_with_dummies(by, few):
    X, y, unit, year = balanced(0, 12, 8)
    y[[8, 9]] += 6
    unit[-1], y[3] = 99, np.nan
    found = fi.scan(fi.fit(X, y, absorb=[unit, year], missing="drop"), 2, by, top=3, exclude=[0])
    dummies = fi.fit(naive.with_dummies(X, [unit, year]), y, intercept=False, missing="drop")
    expected = fi.scan(dummies, 2, by, top=3, exclude=[0, 95])
    assert_array_equal(found["rows"][0], expected["rows"][0])
    assert_allclose(found[by][: 3 if few else 1], expected[by][: 3 if few else 1], rtol=1e-6)
    assert (found.complete, found.total) == (few, expected.total)
    assert ("most extreme rows" in repr(found)) != few


@pytest.mark.parametrize("levels", [[9], [9, 4, 3]])
def test_local_model_deletes_as_the_real_one(levels):
    X, y, w, factors = naive.panel(1, 70, 2, levels, weighted=True)
    fit = fi.fit(X, y, w, absorb=factors)
    plain, rows = standins.local_model(model_of(fit), np.arange(30), Executor())
    for subset in ([0, 1, 2], [3, 9], range(12)):
        rest, real = fi.refit(Fit(plain), list(subset)), fi.refit(fit, rows[subset])
        assert_allclose(rest.coef[:2], real.coef)
        assert_allclose(rest.sigma**2 * rest.df_resid, real.sigma**2 * real.df_resid)


@pytest.mark.parametrize("fault", ["one level", "leverage", "many", "gross"])
def test_outliers_that_hide_each_other(fault, few):
    X, y, unit, year = balanced(2, 30, 8)
    bad = {"one level": [8, 9, 10], "gross": [5, 77]}.get(fault, list(range(3, 240, 11)))
    y[bad] += [1e9, 12] if fault == "gross" else 12
    if fault == "leverage":
        X[bad, 0] += 25
    fit = fi.fit(X, y, absorb=[unit, year])
    found = fi.outliers(fit)
    assert (found.rows.tolist(), found.complete) == (bad, few)
    assert_allclose(found.fit.coef, fi.refit(fit, bad).coef)
    assert set(found["kind"][bad]) <= {"bad leverage", *["outlier"] * (fault != "leverage")}
    kept = np.delete(np.arange(240), found.suspects)
    A = naive.with_dummies(X, [unit, year])
    errors = y - A @ np.linalg.lstsq(A[kept], y[kept])[0]
    sigma = np.sqrt(errors[kept] @ errors[kept] / (len(kept) - A.shape[1]))
    assert_allclose(found["robust_residual"], errors / sigma, rtol=1e-5, atol=1e-5)


def test_two_rows_of_a_level_cannot_be_told_apart(few):
    X, y, unit, _ = balanced(3)
    unit[:2], unit[2] = 98, 99
    y[[0, 2, 100]] += 30
    fit = fi.fit(X, y, absorb=unit)
    found, report = fi.outliers(fit), fi.report(fit)
    assert (found.rows.tolist(), found.suspects.tolist()) == ([100], [0, 1, 100])
    assert (found["status"][2], found["kind"][2]) == ("leverage_one", "regular")
    assert (report.suspects.tolist(), report.complete) == ([0, 1, 100], few)
    said = " ".join(report.findings)
    assert "rows 0 and 1 disagree" in said
    assert "the only link between levels: row 2." in said


def test_the_level_holds_with_short_levels(monkeypatch):
    monkeypatch.setattr(standins, "MOST_LEVELS", 0)
    panels = (balanced(seed, 60, 2 + seed % 2) for seed in range(30))
    assert sum(fi.outliers(fi.fit(X, y, absorb=[a, b])).p_value < 0.05 for X, y, a, b in panels) < 4


def test_report_names_a_pair_that_moves_a_slope(few, tmp_path):
    X, y, unit, year = balanced(4)
    X[[7, 50], 0] += 25
    y[[7, 50]] += 18
    report = fi.report(fi.fit(X, y, absorb=[unit, year]))
    assert report.suspects.tolist() == [7, 50]
    assert "(40 levels)" in repr(report).replace("\n", " ")
    if few:
        report.to_html(tmp_path / "page.html")
        assert "partial_cooks_d" in (tmp_path / "page.html").read_text()


def test_report_finds_a_curve_and_no_fault_in_noise():
    X, y, unit, year = balanced(5)
    assert fi.report(fi.fit(X, y, absorb=[unit, year])).findings[0].startswith("Nothing")
    curved = fi.report(fi.fit(X, y + X[:, 1] ** 2 / 3, absorb=[unit, year]))
    assert "misses a curve in x2" in curved.findings[0]


def test_partial_moves_equal_refits():
    X, y, _, factors = naive.panel(0, 12, 2, [2])
    A = np.c_[naive.with_dummies(X[:, :0], factors), X]
    q, upper = np.linalg.qr(A)
    beta, named = np.linalg.lstsq(A, y)[0], q[:, -2:]
    refits = [naive.solve(A, y, list(rows)) for rows in combinations(range(12), 3)]
    most = max(np.sum((upper @ (beta - fit[0]))[-2:] ** 2) for fit in refits if fit)
    found = largest_moves((q @ q.T)[None], (y - A @ beta)[None], 3, (named @ named.T)[None])
    assert_allclose(found, most)


def test_report_follows_the_kind_of_errors():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 5, 400)
    y = x + x * rng.normal(size=400)
    assert "use robust errors" in " ".join(fi.report(fi.fit(x, y)).findings)
    y[x.argmax()] += 200
    fit = fi.fit(x, y, vcov="HC3")
    report = fi.report(fit)
    said, rest = " ".join(report.findings), fi.refit(fit, report.suspects)
    assert "The HC3 standard errors allow for unequal variance" in said
    assert "HC3 errors" in said
    assert f"by {np.max(np.abs(rest.coef - fit.coef) / fit.stderr):.2g} standard errors" in said


def test_plots_are_right_or_refused():
    X, y, w, factors = naive.panel(0, 60, 1, [20, 3], weighted=True)
    fit = fi.fit(X, y, w, absorb=factors)
    dummies = fi.fit(naive.with_dummies(X, factors), y, w, intercept=False)
    for name in ("index", "residual_leverage", "residual_fitted", "qq", "added_variable"):
        more = [0] * (name == "added_variable")
        axes = (getattr(fi.plot, name)(each, *more) for each in (fit, dummies))
        assert_allclose(*(ax.collections[0].get_offsets() for ax in axes), atol=1e-8, err_msg=name)
    assert fi.plot.outlier_map(fit).collections
    pyplot.close("all")
    refused = (
        fi.depth,
        fi.evidence,
        fi.plot.depth,
        fi.plot.evidence,
        lambda f: fi.detachment(f, [0]),
    )
    for function in refused:
        with pytest.raises(fi.InputError, match="every column"):
            function(fit)


def test_a_scan_may_find_nothing(few):
    X, y, unit, year = balanced(0)
    assert len(fi.scan(fi.fit(X, y, absorb=[unit, year]), 2, max_p=1e-30)) == 0
