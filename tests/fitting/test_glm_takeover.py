"""GLM, Logit, Probit and Poisson results of statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod.families import Binomial, Gamma, Gaussian, Poisson, links

import fastinfl as fi

pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")
rng = np.random.default_rng(5)
N = 120
X = sm.add_constant(rng.uniform(-1, 1, (N, 2)))
ETA, T, W = X @ [0.3, 0.8, -0.5], rng.uniform(1, 2, N), rng.integers(1, 4, N)
HIT, COUNT = rng.binomial(1, 1 / (1 + np.exp(-ETA))), rng.poisson(T * np.exp(ETA))
SIZE, GROUPS = rng.gamma(8, (3 + ETA) / 8), np.arange(N) % 20
PAIRS = np.column_stack([COUNT, W])
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}}

AGREEING = {
    "binomial logit": lambda: sm.GLM(HIT, X, Binomial(), offset=T).fit(),
    "binomial probit": lambda: sm.GLM(HIT, X, Binomial(links.Probit())).fit(),
    "binomial cloglog": lambda: sm.GLM(HIT, X, Binomial(links.CLogLog())).fit(),
    "binomial logit pairs": lambda: sm.GLM(PAIRS, X, Binomial(), var_weights=W).fit(),
    "binomial logit discrete": lambda: sm.Logit(HIT, X, offset=T).fit(disp=0),
    "binomial logit bfgs": lambda: sm.Logit(HIT, X).fit(method="bfgs", disp=0),
    "binomial logit clustered": lambda: sm.Logit(HIT, X).fit(disp=0, **CLUSTERED),
    "quasibinomial logit": lambda: sm.GLM(HIT, X, Binomial()).fit(scale="X2", use_t=True),
    "binomial probit discrete": lambda: sm.Probit(HIT, X).fit(disp=0),
    "binomial logit HC3": lambda: sm.Logit(HIT, X).fit(disp=0, cov_type="HC3"),
    "gamma log HC0": lambda: sm.GLM(SIZE, X, Gamma(links.Log())).fit(cov_type="HC0"),
    "poisson log HC1": lambda: sm.GLM(COUNT, X, Poisson()).fit(cov_type="HC1"),
    "poisson log": lambda: sm.GLM(COUNT, X, Poisson(), offset=T / 9, exposure=T).fit(),
    "poisson log discrete": lambda: sm.Poisson(COUNT, X, offset=T / 9, exposure=T).fit(disp=0),
    "poisson log HC0": lambda: sm.GLM(COUNT, X, Poisson(), var_weights=W).fit(cov_type="HC0"),
    "poisson log clustered": lambda: sm.GLM(COUNT, X, Poisson()).fit(**CLUSTERED),
    "poisson log zero weights": lambda: sm.GLM(COUNT, X, Poisson(), var_weights=W - 1).fit(),
    "quasipoisson log": lambda: sm.GLM(COUNT, X, Poisson()).fit(scale="X2", use_t=True),
    "gamma inverse": lambda: sm.GLM(SIZE, X, Gamma(), var_weights=W).fit(use_t=True),
    "gamma log": lambda: sm.GLM(SIZE, X, Gamma(links.Log())).fit(use_t=True),
    "gamma identity": lambda: sm.GLM(SIZE, X, Gamma(links.Identity())).fit(use_t=True),
    "gaussian identity": lambda: sm.GLM(SIZE, X, offset=T, var_weights=W).fit(use_t=True),
}


@pytest.mark.parametrize("case", AGREEING)
def test_the_same_model_without_a_warning(case):
    result = AGREEING[case]()
    fit = fi.from_statsmodels(result)
    assert [fit.family, fit.link] == case.split()[:2]
    assert_allclose([fit.coef, fit.stderr], [result.params, result.bse], rtol=1e-3)
    assert_allclose(fit.p_values, result.pvalues, atol=1e-3)


@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning:statsmodels")
@pytest.mark.filterwarnings("ignore:Maximum Likelihood", "ignore:Perfect sep", "ignore:Elastic")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.GLM(HIT, X, Binomial()).fit_regularized(alpha=1e-3), "fit_regularized"),
        (lambda: sm.Logit(HIT, X).fit_regularized(alpha=0.1, disp=0), "fit_regularized"),
        (lambda: sm.GLM(COUNT, X, Poisson()).fit_constrained("x1 = 0"), "fit_constrained"),
        (lambda: sm.GLM(COUNT, X, Poisson()).fit(maxiter=1), "did not converge"),
        (lambda: sm.Logit(HIT, X).fit(maxiter=1, disp=0), "did not converge"),
        (lambda: sm.GLM(COUNT, X, Poisson()).fit(tol=1e3), "stopped early"),
        (lambda: sm.GLM(1.0 * (ETA > 0), X, Binomial()).fit(), "completely separated"),
        (lambda: sm.GLM(HIT, X, Binomial(links.Cauchy())).fit(), "the Cauchy link is not built"),
        (lambda: sm.GLM(SIZE, X, Gaussian(links.Log())).fit(), "Gaussian family with the Log"),
        (lambda: sm.GLM(SIZE, X, sm.families.InverseGaussian()).fit(), "InverseGaussian family"),
        (lambda: sm.GEE(COUNT, X, GROUPS, family=Poisson()).fit(), "not GEE"),
        (lambda: sm.NegativeBinomial(COUNT, X).fit(disp=0), "not NegativeBinomial"),
        (lambda: sm.Logit(HIT, X), "not Logit"),
        (lambda: sm.GLM(PAIRS, X, Binomial()).fit(scale="X2"), "another test"),
        (lambda: sm.Logit(HIT, X).fit(disp=0, cov_type="HAC", cov_kwds={"maxlags": 1}), "HAC"),
        (lambda: sm.GLM(SIZE, X, Gamma(), freq_weights=W).fit(), "freq_weights"),
    ],
)
def test_other_models_are_refused(make, message):
    result = make()
    with pytest.raises(fi.InputError, match=message):
        fi.from_statsmodels(result)


def test_a_row_with_a_frequency_goes_with_all_its_copies():
    with pytest.warns(fi.InfluenceWarning, match="all its copies"):
        fit = fi.from_statsmodels(sm.GLM(HIT, X, Binomial(), freq_weights=W).fit())
    rows = np.repeat(np.arange(1, N), W[1:])
    rest, result = fi.refit(fit, [0]), sm.Logit(HIT[rows], X[rows]).fit(disp=0)
    assert_allclose([rest.coef, rest.stderr], [result.params, result.bse], rtol=1e-6)


@pytest.mark.parametrize("kind", ["glm", "pairs", "poisson"])
def test_dropped_rows_keep_their_places(kind):
    data = pd.DataFrame({"y": COUNT, "w": W, "x": X[:, 1], "t": T}, [f"r{i}" for i in range(N)])
    data.loc[["r3", "r50"], "x"] = np.nan
    if kind == "pairs":
        result = smf.glm("y + w ~ x", data, family=Binomial()).fit()
        own = fi.fit_formula("cbind(y, w) ~ x", data, missing="drop", family="binomial")
    else:
        options = {"family": Poisson()} if kind == "glm" else {}
        result = getattr(smf, kind)("y ~ x", data, exposure=data["t"], **options).fit(disp=0)
        own = fi.fit_formula("y ~ x + offset(log(t))", data, missing="drop", family="poisson")
    fit = fi.from_statsmodels(result)
    assert repr(fit) == repr(own)
    rows = fi.influence(fit)
    assert list(rows.labels[rows["status"] == "missing"]) == ["r3", "r50"]
    assert_allclose(rows["cooks_d"], fi.influence(own)["cooks_d"], rtol=1e-6)
