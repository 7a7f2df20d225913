"""The plots of GLMs, against statsmodels' residuals and SciPy's distributions."""

import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from scipy import special, stats

import fastinfl as fi

N = 400
RNG = np.random.default_rng(3)
X = RNG.normal(size=(N, 2))
MEAN, SHARE = np.exp(X[:, 0] / 2), special.expit(X[:, 0])
# The family, the response and the trials.
CASES = {
    "binary": ("binomial", 1.0 * (RNG.random(N) < SHARE), None),
    "grouped": ("binomial", RNG.binomial(25, SHARE) / 25, np.full(N, 25.0)),
    "sparse": ("poisson", RNG.poisson(MEAN / 2), None),
    "counts": ("poisson", RNG.poisson(20 * MEAN), None),
    "gamma": ("gamma", RNG.gamma(4, MEAN / 4), None),
}
OTHERS = {
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def both(case):
    family, y, w = CASES[case]
    fit = fi.fit(X, y, weights=w, family=family, link="log" if family == "gamma" else None)
    return fit, sm.GLM(y, sm.add_constant(X), OTHERS[family], var_weights=w).fit(tol=1e-13)


def drawn(plot, *arguments, **options):
    """The axes, and the x and y of its points."""
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    points = next(c for c in ax.collections if isinstance(c, PathCollection))
    return ax, *np.asarray(points.get_offsets()).T


@pytest.mark.parametrize("case", ["grouped", "counts", "gamma"])
def test_deviance_residuals(case):
    fit, other = both(case)
    ax, x, y = drawn(fi.plot.residual_fitted, fit)
    assert ax.get_ylabel() == "deviance residual"
    np.testing.assert_allclose([x, y], [other.mu, other.resid_deviance], atol=1e-5)
    gap = 1 - other.get_influence(observed=False).hat_matrix_diag
    sizes = np.abs(other.resid_deviance) / np.sqrt(other.scale * gap)
    np.testing.assert_allclose(drawn(fi.plot.scale_location, fit)[2] ** 2, sizes, atol=1e-5)


@pytest.mark.parametrize("case", ["binary", "sparse"])
def test_coarse_responses_are_binned(case):
    fit, other = both(case)
    _, x, y = drawn(fi.plot.residual_fitted, fit)
    bins = np.argsort(other.mu).reshape(20, 20)
    np.testing.assert_allclose(x, other.mu[bins].mean(axis=1), atol=1e-7)
    np.testing.assert_allclose(y, other.resid_response[bins].mean(axis=1), atol=1e-7)


def test_equal_means_share_a_bin():
    y = np.sort(CASES["binary"][1])
    fit = fi.fit(np.arange(N) % 3 == 0, y, family="binomial")
    np.testing.assert_allclose(drawn(fi.plot.residual_fitted, fit)[2], 0, atol=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_quantile_residuals_lie_in_the_step_of_the_law_and_are_normal(case):
    (fit, other), (family, y, w) = both(case), CASES[case]
    if family == "gamma":
        law, step = stats.gamma(1 / other.scale, scale=other.mu * other.scale), 0
    elif family == "poisson":
        law, step = stats.poisson(other.mu), 1
    else:
        trials = 1 if w is None else w
        law, y, step = stats.binom(trials, other.mu), np.rint(y * trials), 1
    residuals = drawn(fi.plot.qq, fit)[2]
    shares = special.ndtr(residuals)
    assert ((law.cdf(y - step) - 1e-6 <= shares) & (shares <= law.cdf(y) + 1e-6)).all()
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    np.testing.assert_array_equal(residuals, drawn(fi.plot.qq, fit)[2])


@pytest.mark.parametrize("case", ["binary", "gamma"])
def test_contours_are_those_of_cooks_distance(case):
    fit, other = both(case)
    ax, h, r = drawn(fi.plot.residual_leverage, fit)
    cooks = other.get_influence(observed=False).cooks_distance[0]
    np.testing.assert_allclose(r**2 * h / (1 - h) / 3, cooks, rtol=1e-3)
    contour = ax.lines[-1]
    h, r = (values[:5] for values in contour.get_data())
    level = float(contour.get_label().removesuffix(", one step").split()[-1])
    np.testing.assert_allclose(r**2 * h / (1 - h) / 3, level)


def test_the_added_variable_has_the_coefficient_for_its_slope():
    fit, other = both("binary")
    _, x, y = drawn(fi.plot.added_variable, fit, "x1")
    assert x @ y / (x @ x) == pytest.approx(other.params[1])


@pytest.mark.parametrize("plot", ["residual_fitted", "scale_location", "qq"])
@pytest.mark.parametrize("case", ["sparse", "counts"])
def test_rows_that_are_not_in_use(plot, case):
    x, y, plot = X.copy(), CASES[case][1], getattr(fi.plot, plot)
    x[-1] = np.nan
    gapped = fi.fit(x, y, weights=np.arange(N) != N - 2, family="poisson", missing="drop")
    short = fi.fit(X[:-2], y[:-2], family="poisson")
    np.testing.assert_allclose(drawn(plot, gapped)[1:], drawn(plot, short)[1:], atol=1e-6)


@pytest.mark.parametrize(
    ("plot", "family", "reason"),
    [
        ("scale_location", "binomial", "0/1"),
        ("qq", "quasipoisson", "has none"),
        ("potential_residual", "binomial", "least squares"),
        ("evidence", "binomial", "least squares"),
        ("depth", "binomial", "least squares"),
        ("outlier_map", "binomial", "least squares"),
    ],
)
def test_plots_without_a_meaning(plot, family, reason):
    with pytest.raises(fi.InputError, match=reason):
        getattr(fi.plot, plot)(fi.fit(X, CASES["binary"][1], family=family))
