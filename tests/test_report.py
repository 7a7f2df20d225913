import html

import matplotlib.pyplot as plt
import naive
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastinfl as fi

NASTY = ["<script>alert(1)</script>", r"$\frac{$", "\x1b[2Jbell\a"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def nasty_fit():
    X, y, _ = naive.problem(1, 30, 2)
    y[:3] += [60, -50, 55]
    index = NASTY + [f"r{i}" for i in range(27)]
    return fi.fit(pd.DataFrame(X, index, NASTY[1::-1]), pd.Series(y, index, name=NASTY[1]))


def test_duncan(duncan):
    report = fi.report(fi.fit_formula("prestige ~ income + education", duncan))
    assert report.findings[0].startswith("No outlier")
    assert "minister and conductor are the most influential pair" in report.findings[1]
    assert "1.90" in report.findings[1]
    assert (len(report.outliers), report.complete) == (0, True)
    assert len(str(report).splitlines()) < 40


@pytest.mark.parametrize(("n", "runs"), [(10, 300), (40, 300), (2000, 60)])
def test_clean_data_rarely_has_an_outlier(n, runs):
    rng = np.random.default_rng(n)
    fits = (fi.fit(rng.normal(size=(n, 2)), rng.normal(size=n)) for _ in range(runs))
    reports = [fi.report(fit, workers=1) for fit in fits]
    claims = sum(report.findings[0].startswith("Outlier") for report in reports)
    assert claims == sum(len(report.outliers) > 0 for report in reports)
    assert stats.binomtest(claims, runs, 0.05, "greater").pvalue > 0.05
    # Among ten rows, some three always move the fit far.
    assert n == 10 or any(r.findings[0].startswith("Nothing stands out") for r in reports)


def test_an_outlier_need_not_be_influential():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 2000))
    x[7], y[7] = 0, 9
    report = fi.report(fi.fit(x, y))
    assert report.outliers.tolist() == [7]
    assert report.findings[1].startswith("No single row moves the coefficients far")


def test_rows_that_hide_each_other_fail_the_test_together():
    x, y = np.r_[:20, 70, 70], np.r_[np.arange(20) + 0.1 * (-1) ** np.arange(20), 30, 30]
    report = fi.report(fi.fit(x, y))
    assert report.findings[0].startswith("Outliers together: rows 20 and 21")
    assert report.outliers.tolist() == [20, 21]


def test_what_was_dropped_aliased_or_cannot_be_judged():
    X, y, _ = naive.problem(2, 25, 1)
    y[3] = np.nan
    with pytest.warns(fi.InfluenceWarning):
        fit = fi.fit(np.column_stack([X, 2 * X, np.arange(25) == 9]), y, missing="drop")
    said = " ".join(str(fi.report(fit)).split())
    assert "1 missing" in said
    assert "Aliased: x2" in said
    assert "passes through row 9" in said
    assert "exact up to rounding" in str(fi.report(fi.fit(X, 3 * X)))


@pytest.mark.parametrize("n", [3, 4, 5])
def test_the_fewest_rows(n, tmp_path):
    report = fi.report(fi.fit(range(n), [1, 3, 2, 5, 4][:n]))
    report.to_html(tmp_path / "few.html")
    assert not len(report.outliers)
    assert f"n = {n}" in (tmp_path / "few.html").read_text()


def test_limits_are_stated(monkeypatch):
    fit = fi.fit(*naive.problem(3, 3000, 30))
    hurried = fi.report(fit, time_limit=1e-6)
    assert not hurried.complete
    assert "time limit of 1e-06 s" in hurried.findings[-1]
    whole = fi.report(fit)
    monkeypatch.setattr("fastinfl.present.survey._MOST_CELLS", 1000)
    monkeypatch.setattr("fastinfl.present.survey._CANDIDATES", 300)
    confined = fi.report(fit)
    assert "most extreme rows" in confined.findings[-1]
    assert str(confined).split("Subsets of")[1] == str(whole).split("Subsets of")[1]


def test_it_says_which_rows_it_means(duncan):
    fit = fi.fit_formula("prestige ~ income + education", duncan.set_axis(range(100, 145)))
    assert "Rows go by their labels" in " ".join(str(fi.report(fit)).split())
    assert "Without rows 105, 115 and 126," in fi.report(fit).findings[-1]
    assert "hold row 105 were not" in fi.report(fit, exclude=fit.positions(105)).findings[-1]
    assert repr(fi.scan(fit)).split("\n")[2].split()[:4] == ["105,", "115", "5,", "15"]


def test_labels_stay_text(nasty_fit, tmp_path):
    report = fi.report(nasty_fit)
    report.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page + report._repr_html_()
    assert html.escape("<script>alert(1)") in page
    assert page.count('src="data:image/png') == page.count("src=") == 4
    assert "\\x1b[2J" in str(report)
    assert str(report).replace("\n", "").isprintable()
