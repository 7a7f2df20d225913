import itertools

import matplotlib.pyplot as plt
import naive
import numpy as np
import pandas as pd
import pytest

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
