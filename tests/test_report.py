import html
import itertools

import matplotlib.pyplot as plt
import naive
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastinfl as fi

NASTY = ["<script>alert(1)</script>", r"$\frac{$", "\x1b[2Jbell\a"]
ROW_PLOTS = {
    "index": {}, "residual_leverage": {}, "evidence": {}, "depth": {}, "potential_residual": {},
    "dfbetas": {"coef": 1}, "added_variable": {"coef": 1},
}  # fmt: skip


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


@pytest.mark.parametrize("name", ROW_PLOTS)
def test_plots_name_the_worst_rows_without_overlap(nasty_fit, name):
    figure, ax = plt.subplots()
    assert getattr(fi.plot, name)(nasty_fit, **ROW_PLOTS[name], label=12, ax=ax) is ax
    figure.canvas.draw()
    assert NASTY[1] in [note.get_text() for note in ax.texts]
    boxes = [note.get_window_extent() for note in ax.texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_plots_show_the_right_numbers():
    X, y, _ = naive.problem(4, 30, 2)
    fit, twin = fi.fit(X, y), naive.rows(X, y)
    points = fi.plot.residual_leverage(fit).collections[0].get_offsets()
    np.testing.assert_allclose(points, np.c_[twin["leverage"], twin["studentized_internal"]])
    freed = [naive.rows(X[:, 1:], column)["residual"] for column in (X[:, 0], y)]
    points = fi.plot.added_variable(fit, "x1").collections[0].get_offsets()
    np.testing.assert_allclose(points.T, freed)
    assert fi.plot.index(fit, "leverage").lines[0].get_ydata()[0] == 2 * 3 / 30
    assert [ax.get_title("left") for ax in fi.plot.dfbetas(fit)] == fit.names


@pytest.mark.parametrize("name", ROW_PLOTS)
def test_the_bulk_of_many_rows_is_a_density(name):
    X, y, _ = naive.problem(5, 100_000, 2)
    X[77, 0], y[77] = 3000, -500
    ax = getattr(fi.plot, name)(fi.fit(X, y), **ROW_PLOTS[name], ax=plt.subplots()[1])
    ax.figure.canvas.draw()
    mesh, points = ax.collections[:2]
    assert mesh.get_array().sum() + len(points.get_offsets()) == 100_000
    assert len(points.get_offsets()) <= 4000
    assert "77" in [note.get_text() for note in ax.texts]


def test_rows_that_cannot_be_drawn_are_named(base):
    ax = fi.plot.index(fi.fit(base[0], [1, 2, 3, 4, 5, 9]), "studentized_external")
    assert ax.texts[-1].get_text().endswith("not drawn: 5")


def test_the_scan_picture_counts_recurring_rows(duncan):
    found = fi.scan(fi.fit_formula("prestige ~ income + education", duncan), 3, "cooks_d", top=10)
    ticks = [tick.get_text() for tick in fi.plot.scan(found).get_yticklabels()]
    assert ticks[:3] == ["minister (10)", "conductor (10)", "RR.engineer (1)"]
