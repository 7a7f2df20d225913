"""The one-step measures of generalized linear models."""

import naive
import numpy as np
import pytest
from cases import GLM_KINDS, SIX, glm_fit, glm_sample, with_constant
from numpy.testing import assert_allclose

import fastinfl as fi


def assert_same(table, expected, rows=slice(None), rtol=1e-6):
    for name, values in expected.items():
        assert_allclose(np.asarray(table[name])[rows], values, rtol=rtol, atol=1e-8, err_msg=name)


@pytest.mark.parametrize(("family", "link"), GLM_KINDS)
def test_measures_equal_deletions_from_the_working_problem(family, link):
    x, y, w, offset = glm_sample(family, link, 301 if link == "logit" else 61)
    fit = glm_fit(x, y, w, offset, family=family, link=link)
    expected = naive.glm_rows(with_constant(x), y, w, offset, family, link)
    assert_same(fi.influence(fit, list(expected)), expected)
    assert fi.influence(fit).columns == [*list(expected)[:-1], "status"]
    worst = fi.screen(fit, "studentized_external", 5, measures=list(expected))
    order = np.argsort(-np.abs(expected["studentized_external"]))[:5]
    assert_same(worst, {name: values[order] for name, values in expected.items()})


@pytest.mark.parametrize(("family", "link"), [GLM_KINDS[1], GLM_KINDS[3], GLM_KINDS[5]])
@pytest.mark.filterwarnings("ignore:The InversePower")
def test_statsmodels_agrees(family, link):
    sm = pytest.importorskip("statsmodels.api")
    x, y, _, offset = glm_sample(family, link)
    y = np.round(y) if family == "binomial" else y
    theirs = {
        "probit": sm.families.Binomial(sm.families.links.Probit()),
        "log": sm.families.Poisson(),
        "inverse": sm.families.Gamma(),
    }[link]
    result = sm.GLM(y, with_constant(x), theirs, offset=offset).fit(tol=1e-14)
    other = result.get_influence(observed=False)
    expected = {
        "leverage": other.hat_matrix_diag,
        "cooks_d": other.cooks_distance[0],
        "studentized_internal": other.resid_studentized,
        "pearson_residual": result.resid_pearson,
        "deviance_residual": result.resid_deviance,
    }
    if link != "inverse":  # under a falling link their move has the wrong sign
        expected["dfbeta"] = other.d_params
    fit = glm_fit(x, y, None, offset, family=family, link=link)
    assert_same(fi.influence(fit, list(expected)), expected, rtol=1e-5)


@pytest.mark.parametrize("family", ["binomial", "poisson", "quasipoisson"])
def test_absorbed_effects_equal_dummies(family):
    link = "logit" if family == "binomial" else "log"
    x, y, w, offset = glm_sample(family, link)
    level = np.arange(len(y)) % 5
    y = np.where(level == 4, 0, y)
    with pytest.warns(UserWarning, match="var"):
        fit = glm_fit(x, y, w, offset, family=family, absorb=level)
    used = level < 4
    full = np.column_stack([with_constant(x), level[:, None] == [1, 2, 3]])[used]
    expected = naive.glm_rows(full, y[used], w[used], offset[used], family, link)
    for name in ("dfbeta", "dfbetas"):
        expected[name] = expected[name][:, 1:3]
    rows = fi.influence(fit, list(expected))
    assert_same(rows, expected, used)
    assert set(rows["status"][~used]) == {"no_variation"}
    assert np.isnan(rows["fitted"][~used]).all()


@pytest.mark.parametrize("absorbed", [False, True])
def test_a_row_of_leverage_near_one(absorbed):
    x, y, _, offset = glm_sample("poisson", "log")
    w, level = np.ones(len(y)), np.arange(len(y)) % 2
    w[7] = 1e7
    fit = glm_fit(x, y, w, offset, family="quasipoisson", absorb=level if absorbed else None)
    full = with_constant(np.column_stack([x, level]) if absorbed else x)
    expected = naive.glm_rows(full, y, w, offset, "quasipoisson", "log")
    assert 1 - expected["leverage"][7] < 1e-5
    rows = fi.influence(fit, ["cooks_d", "dfbeta", "dffits"])
    assert_allclose(rows["dfbeta"][:, -2:], expected["dfbeta"][:, 1:3], rtol=1e-5, atol=1e-9)
    assert_same(rows, {name: expected[name] for name in ("cooks_d", "dffits")}, rtol=1e-5)


def test_a_dominant_pearson_residual():
    x, y, w, offset = glm_sample("poisson", "log")
    x[7], y[7] = (-30, 30), 1
    expected = naive.glm_rows(with_constant(x), y, 100.0 * w, offset, "quasipoisson", "log")
    squares = expected["pearson_residual"] ** 2
    assert squares[7] > (1 - 1e-6) * squares.sum()
    fit = glm_fit(x, y, 100.0 * w, offset, family="quasipoisson")
    assert_same(fi.influence(fit, list(expected)), expected, rtol=1e-5)


def test_a_known_dispersion_needs_no_spare_residuals():
    exact = fi.influence(fi.fit([0, 1, 2, 3], [1, 2, 4, 8], family="poisson"))
    assert_allclose(exact["cooks_d"], 0, atol=1e-12)
    three = fi.influence(fi.fit([0, 1, 2], [1, 5, 4], family="poisson"))
    assert np.isfinite(three["dfbetas"]).all()
    assert set(exact["status"]) == set(three["status"]) == {"ok"}


def test_files_and_dask_give_the_same(tmp_path):
    pl, da = pytest.importorskip("polars"), pytest.importorskip("dask.array")
    x, y, w, offset = glm_sample("poisson", "log")
    expected = naive.glm_rows(with_constant(x), y, 1 + 0 * w, 0 * offset, "poisson", "log")
    del expected["dfbeta"], expected["dfbetas"]
    lazy = fi.fit(da.from_array(x, (25, 2)), da.from_array(y, 25), family="poisson")
    assert_same(fi.influence(lazy), expected)
    pl.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": y}).write_csv(tmp_path / "in.csv")
    fit = fi.fit_file(tmp_path / "in.csv", "y", family="poisson")
    fi.write_influence(fit, tmp_path / "out.csv")
    assert_same(pl.read_csv(tmp_path / "out.csv"), expected)


def test_least_squares_has_both_residuals_on_request():
    w = np.array([1, 2, 1, 3, 1, 4.0])
    fit = fi.fit(SIX, [1, 3, 2, 5, 4, 9], weights=w)
    assert "pearson_residual" not in fi.influence(fit)
    rows = fi.influence(fit, ["residual", "pearson_residual", "deviance_residual"])
    for name in ("pearson_residual", "deviance_residual"):
        assert_allclose(rows[name], np.sqrt(w) * rows["residual"])


def test_no_normal_theory():
    fit = fi.fit(SIX, [0, 0, 1, 0, 1, 1], family="binomial")
    worst = fi.screen(fit)
    assert set(worst.counts) == set(worst.cutoffs) == {"leverage", "cooks_d", "dffits", "dfbetas"}
    assert "outlier_p" not in worst
    assert "studentized_external" not in fi.influence(fit).flags()
    assert worst["row"][0] in (2, 3)
    assert worst["cooks_d"][0] == pytest.approx(0.71087, abs=1e-5)
    for refused in (
        lambda: fi.influence(fit, "covratio"),
        lambda: fi.influence(fit, purpose="variance"),
        lambda: fi.screen(fit, "outlier_p"),
        lambda: fi.depth(fit),
        lambda: fi.evidence(fit),
        lambda: fi.detachment(fit, [0]),
        lambda: fi.outliers(fit),
        lambda: fi.power(fit, [0], 1),
    ):
        with pytest.raises(fi.InputError, match="rests on least squares"):
            refused()


def test_r_agrees():
    """R 4.2's rstudent, rstandard(type="pearson") and cooks.distance, of the first and last row."""
    y, ends = [1, 3, 2, 5, 4, 9], [0, -1]
    rows = fi.influence(fi.fit(SIX, y, family="poisson"))
    assert_allclose(rows["studentized_external"][ends], [-0.423965118, 0.54632025], rtol=1e-6)
    assert_allclose(rows["cooks_d"][ends], [0.045726214, 0.3214125], rtol=1e-6)
    rows = fi.influence(fi.fit(SIX, y, family="gamma"))
    assert_allclose(rows["studentized_internal"][ends], [-1.27165108, -0.063654758], rtol=1e-6)
    assert_allclose(rows["cooks_d"][ends], [0.34398005, 0.011958898], rtol=1e-6)
    # That version takes s₍ᵢ₎ from the deviance, where ours is Pearson's.
    pearson, h = rows["pearson_residual"], rows["leverage"]
    sigma = np.sqrt((pearson @ pearson - pearson**2 / (1 - h)) / 3)
    unscaled = np.multiply([-1.89868959, -0.054603325], [0.31345613, 0.477396643])
    assert_allclose((rows["studentized_external"] * sigma)[ends], unscaled, rtol=1e-6)
