import io
import itertools

import matplotlib.pyplot as plt
import naive
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.nonparametric.smoothers_lowess import lowess

import fastinfl as fi
from fastinfl.plot.canvas import with_rows

NASTY = ["<script>alert(1)</script>", r"$\frac{$", "\x1b[2Jbell\a"]
ROW_PLOTS = {
    "index": {}, "residual_leverage": {}, "evidence": {}, "depth": {}, "potential_residual": {},
    "dfbetas": {"coef": 1}, "added_variable": {"coef": 1},
    "residual_fitted": {}, "qq": {}, "scale_location": {},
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


def draw(name, fit):
    return getattr(fi.plot, name)(fit, ax=plt.subplots()[1])


def names_in(ax):
    return [note.get_text() for note in ax.texts if note.get_text().isdigit()]


@pytest.mark.parametrize("name", ROW_PLOTS)
def test_exactly_the_given_rows_are_marked(name):
    fit = fi.fit(*naive.problem(6, 300, 2)[:2])
    for rows, named in (([], []), ([9, 2], [9, 2]), (range(250, 50, -1), range(250, 245, -1))):
        plot = with_rows(getattr(fi.plot, name), rows)
        ax = plot(fit, **ROW_PLOTS[name], ax=plt.subplots()[1])
        assert names_in(ax) == [str(row) for row in named]
        every, marked = (dots.get_offsets() for dots in ax.collections[:2])
        assert marked.tolist() == every[list(rows)].tolist()


@pytest.mark.parametrize("label", [[-1], [6], [0.5], ["a"], [[1]], [True], "3", -1, None])
def test_a_bad_label_is_refused(base, label):
    with pytest.raises(fi.InputError, match="label must be"):
        fi.plot.qq(fi.fit(*base[:2]), label=label)


@pytest.mark.parametrize("removed", [1, 5])
def test_labels_can_be_removed(nasty_fit, removed):
    ax = fi.plot.index(nasty_fit)
    for note in ax.texts[:removed]:
        note.remove()
    ax.figure.savefig(io.BytesIO())
    assert len(ax.texts) == 5 - removed
    ax.clear()
    ax.figure.savefig(io.BytesIO())


def test_omitted_panels_are_owned_up_to():
    fit = fi.fit(*naive.problem(7, 60, 11)[:2])
    assert "9 of 12 coefficients" in fi.plot.dfbetas(fit)[0].texts[-1].get_text()
    assert not fi.plot.dfbetas(fit, [1, 2], label=0)[0].texts


def test_residual_plots_show_the_right_numbers():
    X, y, _ = naive.problem(8, 45, 2)
    y += X[:, 0] ** 2
    fit, twin = fi.fit(X, y), naive.rows(X, y)
    fitted = y - twin["residual"]
    size = np.sqrt(np.abs(twin["studentized_internal"]))
    for name, values in (("residual_fitted", twin["residual"]), ("scale_location", size)):
        ax = draw(name, fit)
        np.testing.assert_allclose(ax.collections[0].get_offsets(), np.c_[fitted, values])
        curve = lowess(values, fitted, it=2)
        np.testing.assert_allclose(ax.lines[0].get_xydata(), curve, atol=1e-6)


@pytest.mark.parametrize("n", [30, 3000])
def test_qq_against_the_laws(n):
    X, y, _ = naive.problem(9, n, 2)
    fit = fi.fit(X, y)
    t, law = fi.influence(fit)["studentized_external"], stats.t(n - 4)
    ax = fi.plot.qq(fit)
    expected = law.ppf((stats.rankdata(t) - 0.5) / n)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), np.c_[expected, t], atol=1e-6)
    top = ax.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert law.cdf(top) ** n == pytest.approx(0.975)


@pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")
@pytest.mark.parametrize("name", ["residual_fitted", "qq", "scale_location", "outlier_map"])
def test_residual_plots_of_awkward_fits(name):
    X, y, _ = naive.problem(10, 40, 1)
    fits = {
        3: fi.fit([1, 2, 3], [1, 3, 2]),
        40: fi.fit(X, 2 * X[:, 0]),
        39: fi.fit(X > 0, y, weights=np.arange(40)),
        30: fi.fit(np.ones(30), y[:30]),
    }
    for n, fit in fits.items():
        ax = draw(name, fit)
        ax.figure.canvas.draw()
        owned_up = any("not drawn" in note.get_text() for note in ax.texts)
        assert len(ax.collections[0].get_offsets()) == n or owned_up


def test_the_outlier_map_colours_the_kinds():
    rng = np.random.default_rng(12)
    x = np.r_[rng.uniform(size=95), 9, 9.5, 10, 12, 13]
    y = x + 0.1 * rng.normal(size=100)
    y[[3, 4, 95, 96, 97]] -= 8
    fit = fi.fit(x, y)
    found = fi.outliers(fit)
    points = np.c_[found["robust_distance"], found["robust_residual"]]

    def coloured(ax):
        assert ax.collections[0].get_offsets().tolist() == points.tolist()
        return {dots.get_label(): dots.get_offsets().tolist() for dots in ax.collections[1:]}

    kinds = {"good leverage (2)": [98, 99], "outlier (2)": [3, 4], "bad leverage (3)": [95, 96, 97]}
    expected = {name: points[rows].tolist() for name, rows in kinds.items()}
    assert coloured(fi.plot.outlier_map(fit)) == coloured(fi.plot.outlier_map(found)) == expected
    ax = with_rows(fi.plot.outlier_map, [96])(found)
    assert (coloured(ax), names_in(ax)) == ({"bad leverage (1)": points[[96]].tolist()}, ["96"])
    assert not coloured(fi.plot.outlier_map(found, label=[]))
    with pytest.raises(fi.InputError):
        fi.plot.outlier_map(fi.influence(fit))


@pytest.mark.parametrize("absorbed", [False, True])
def test_groups_shows_the_coefficient_of_each_refit(absorbed):
    rng, firm = np.random.default_rng(0), np.repeat(list("abcdef"), 5)
    x, y = rng.normal(size=(2, 30))
    A = np.c_[x, firm[:, None] == np.unique(firm) if absorbed else np.ones(30)]
    slopes = np.array([np.linalg.lstsq(A[firm != f], y[firm != f])[0][0] for f in "abcdef"])
    fit = fi.fit(x, y, absorb=firm if absorbed else None)
    ax = fi.plot.groups(fit, firm, "x1", label=1)
    shares, drawn = ax.collections[0].get_offsets().T
    np.testing.assert_allclose(np.r_[drawn, shares.sum()], np.r_[slopes, 100])
    assert [t.get_text() for t in ax.texts] == ["abcdef"[np.abs(slopes - fit.coef[-1]).argmax()]]


def test_groups_names_those_that_it_cannot_draw():
    fit = fi.fit([0, 0, 0, 0, 0, 0, 1, 2], [1, 3, 2, 5, 4, 9, 0, 1])
    ax = fi.plot.groups(fit, list("aabbccdd"), "x1", label=0)
    assert [t.get_text() for t in ax.texts] == ["Cannot be estimated without: d"]


def test_long_labels_keep_the_ends_that_tell_them_apart():
    labels = [f"The District of Columbia in the year {year}" for year in range(1990, 2000)]
    y = pd.Series([1.1, 1.9, 3.2, 3.9, 5.0, 9.0, 7.1, 7.8, 9.1, 10.0], labels)
    fit = fi.fit(pd.DataFrame({"x": range(10)}, labels), y)
    ax = fi.plot.index(fit, "cooks_d", label=[0, 5])
    assert sorted(text.get_text()[-4:] for text in ax.texts) == ["1990", "1995"]
    assert "year 1995 lies" in fi.report(fit).findings[0]
