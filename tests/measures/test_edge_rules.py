"""The cases that other tools get wrong, and numbers at the limits of float64."""

import mpmath
import naive
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastinfl as fi

UNITLESS = [
    "studentized_external",
    "leverage",
    "cooks_d",
    "covratio",
    "ld_sigma",
    "dfbetas",
    "wssd",
]


def last(fit, *names):
    rows = fi.influence(fit, names)
    return [rows[name][-1] for name in names]


def test_base_case(base):
    fit = fi.fit(*base)
    values = last(fit, "leverage", "studentized_external", "cooks_d", "outlier_p")
    assert values == pytest.approx([0.52381, 2.26779, 1.3895, 0.10815], rel=5e-5)
    assert last(fit, "dfbeta")[0] == pytest.approx([-1.2, 0.51429], rel=1e-5)


def test_weights_are_used(base):
    values = last(fi.fit(*base, [1, 1, 1, 1, 4, 4]), "leverage", "studentized_external", "cooks_d")
    assert values == pytest.approx([0.62366, 4.3795, 2.866], rel=2e-4)


@pytest.mark.parametrize("status", ["zero_weight", "missing"])
def test_unused_row_keeps_its_place(base, status):
    x, y = base
    if status == "missing":
        y[1] = np.nan
    fit = fi.fit(x, y, [1, status == "missing", 1, 1, 1, 1], missing="drop")
    rows = fi.influence(fit)
    assert (len(rows), fit.n, rows["status"][1]) == (6, 5, status)
    assert rows["cooks_d"][5] == pytest.approx(1.1391, rel=1e-4)
    assert all(np.isnan(rows[name][1]).all() for name in rows.columns[:-1])


def test_labels_follow_their_rows(base):
    frame = pd.DataFrame({"x": base[0], "y": base[1]}, index=list("abcdef"))
    rows = fi.influence(fi.fit(frame[["x"]], frame["y"])).to_pandas()
    assert list(rows["studentized_external"].abs().nlargest(2).index) == ["f", "e"]


def test_leverage_one(base):
    x, y = base
    rows = fi.influence(fi.fit(np.column_stack([x, x == 6]), y))
    assert (rows["leverage"][5], rows["status"][5]) == (1, "leverage_one")
    assert np.isnan(
        [rows["studentized_external"][5], rows["cooks_d"][5], *rows["dfbetas"][5]]
    ).all()
    assert rows["cooks_d"][4] == pytest.approx(0.375)
    for rule in ("standard", "sahinler_bek", "r"):
        assert rows.flags(rule)["leverage"][5]
        assert rows.flags(rule)["cooks_d"][5]


def test_collinear_column_is_named_and_not_counted(base):
    x, y = base
    with pytest.warns(fi.InfluenceWarning, match="'double'") as caught:
        fit = fi.fit(pd.DataFrame({"x": x, "double": 2 * x}), y)
    rows = fi.influence(fit)
    assert (len(caught), fit.rank, fit.aliased) == (1, 2, ["double"])
    assert rows["cooks_d"][5] == pytest.approx(1.3895, rel=1e-4)
    assert np.isnan([fit.coef[2], *rows["dfbetas"][:, 2]]).all()


def test_dummy_trap_is_found_in_a_million_rows():
    rng = np.random.default_rng(0)
    dummies = np.eye(4)[rng.integers(4, size=10**6)]
    X = np.column_stack([rng.normal(size=10**6), dummies])
    with pytest.warns(fi.InfluenceWarning, match="'x5'"):
        assert fi.fit(X, rng.normal(size=10**6)).rank == 5


def test_dummies_without_an_intercept_span_the_constant(base):
    x, y = base
    X = np.column_stack([x < 3, x >= 3, x])
    fit = fi.fit(X, y, intercept=False)
    assert_allclose(fit.coef, np.linalg.lstsq(X, y)[0])
    assert_allclose(
        fi.influence(fit)["dfbetas"], naive.rows(X, y, intercept=False)["dfbetas"], atol=1e-12
    )
    assert_allclose(fi.influence(fit)["mahalanobis"], naive.rows(X[:, 1:], y)["mahalanobis"])


@pytest.mark.parametrize("n", [6, 300_000])
def test_exact_fit_is_undefined_not_noise(n):
    x = np.arange(1.0, n + 1)
    with pytest.warns(fi.InfluenceWarning, match="exact") as caught:
        rows = fi.influence(fi.fit(x, 0.1 + 0.3 * x))
    assert len(caught) == 1
    assert set(rows["status"]) == {"exact_fit"}
    assert rows["leverage"].sum() == pytest.approx(2)
    for name in ("studentized_external", "cooks_d", "covratio", "ld_joint", "dfbetas", "hadi"):
        assert np.isnan(rows[name]).all()


def test_exact_once_the_row_is_gone(base):
    rows = fi.influence(fi.fit(base[0], [1, 2, 3, 4, 5, 9]))
    assert (rows["studentized_external"][5], rows["deleted_sigma"][5]) == (np.inf, 0)
    assert rows["status"][5] == "exact_without"


def test_one_spare_row():
    rows = fi.influence(fi.fit([1, 2, 4], [1, 3, 2]))
    assert np.isnan([rows["studentized_external"], rows["covratio"], rows["dffits"]]).all()
    assert_allclose(np.abs(rows["studentized_internal"]), 1)
    assert set(rows["status"]) == {"no_spare_df"}


@pytest.mark.parametrize("X", [None, np.empty((6, 0)), pd.DataFrame(index=range(6))])
def test_no_predictor(base, X):
    assert last(fi.fit(X, base[1]), "leverage", "cooks_d") == pytest.approx([1 / 6, 0.75])


def test_no_intercept(base):
    fit = fi.fit(*base, intercept=False)
    assert last(fit, "leverage", "cooks_d") == pytest.approx([0.3956, 2.011], rel=3e-4)
    assert "mahalanobis" not in fi.influence(fit)
    with pytest.raises(fi.InputError, match="needs a constant"):
        fi.influence(fit, "wssd")


def test_long_data_is_immediate(base):
    x, y = (np.resize(column, 100_000) for column in base)
    assert fi.influence(fi.fit(x, y), "leverage")["leverage"].sum() == pytest.approx(2, rel=1e-12)


@pytest.mark.parametrize("x_unit", [1e-120, 1, 1e120])
@pytest.mark.parametrize("y_unit", [1e-120, 1e-90, 1e120])
@pytest.mark.parametrize("n", [30, 5000])
def test_units_do_not_matter(x_unit, y_unit, n):
    X, y, w = naive.problem(5, n, 2, weighted=True)
    plain = fi.influence(fi.fit(X, y, w))
    scaled = fi.influence(fi.fit(X * [x_unit, 1 / x_unit], y * y_unit, w))
    for name in UNITLESS:
        assert_allclose(scaled[name], plain[name], rtol=1e-8, atol=1e-13, err_msg=name)


@pytest.mark.parametrize("offset", [1.7e9, 1_700_000_000_000_000_000])
def test_timestamps_lose_nothing(offset):
    ticks = np.arange(40) ** 2
    y = naive.problem(6, 40, 1)[1]
    rows = fi.influence(fi.fit(ticks + offset, y))
    assert_allclose(rows["cooks_d"], naive.rows(ticks[:, None] * 1.0, y)["cooks_d"], rtol=1e-10)


def precise_deletion(X, y, i):
    """s₍ᵢ₎, t and the change in the last slope, in 60 digits."""
    with mpmath.workdps(60):
        A, b = mpmath.matrix(np.column_stack([np.ones(len(y)), X])), mpmath.matrix(y)
        rest = mpmath.matrix(np.delete(np.column_stack([np.ones(len(y)), X]), i, axis=0))
        beta, norm = mpmath.qr_solve(rest, mpmath.matrix(np.delete(y, i)))
        sigma = norm / mpmath.sqrt(rest.rows - rest.cols)
        spread = mpmath.sqrt(1 + (A[i, :] * (rest.T * rest) ** -1 * A[i, :].T)[0])
        t = (b[i] - (A[i, :] * beta)[0]) / (sigma * spread)
        return [float(v) for v in (sigma, t, (mpmath.qr_solve(A, b)[0] - beta)[A.cols - 1])]


@pytest.mark.parametrize("place", ["y", "x"])
@pytest.mark.parametrize("sentinel", [9999.0, 999999999.0, -1e15])
def test_sentinel_values(place, sentinel):
    X, y, _ = naive.problem(7, 50, 2)
    (y if place == "y" else X[:, 1])[20] = sentinel
    rows = fi.influence(fi.fit(X, y), ["deleted_sigma", "studentized_external", "dfbeta"])
    for i in (20, 3):
        found = [rows["deleted_sigma"][i], rows["studentized_external"][i], rows["dfbeta"][i, -1]]
        assert_allclose(found, precise_deletion(X, y, i), rtol=1e-9)


def test_logarithmic_measures_at_ten_million_rows():
    n = 10**7
    y = np.random.default_rng(8).integers(-1000, 1000, n)
    rows = fi.influence(fi.fit(None, y), ["ld_sigma", "covratio", "ld_beta"])
    with mpmath.workdps(60):
        mean = mpmath.mpf(int(y.sum())) / n
        rss = int(y @ y) - n * mean**2
        for i in range(40):
            b = (int(y[i]) - mean) ** 2 / (rss * (n - 1) / n)
            exact = n * mpmath.log((1 - b) * n / (n - 1)) + b * (n - 1) / (1 - b) - 1
            assert rows["ld_sigma"][i] == pytest.approx(float(exact), rel=1e-9, abs=0)
            assert rows["ld_beta"][i] == pytest.approx(
                float(n * mpmath.log1p(b / (n - 1))), rel=1e-9, abs=0
            )
            assert rows["covratio"][i] == pytest.approx(float((1 - b) * n / (n - 2)), rel=1e-14)
