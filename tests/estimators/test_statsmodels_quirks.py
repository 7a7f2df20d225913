"""Results of statsmodels that are not what their call seems to ask for."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fastinfl as fi


@pytest.fixture
def data(base):
    x, y = base
    return pd.DataFrame({"x": x, "y": y, "event": [0, 0, 1, 0, 1, 1], "w": [1.0, 1, 1, 1, 4, 4]})


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
@pytest.mark.parametrize(
    ("model", "response", "keyword", "slope"),
    [
        (smf.ols, "y", "weights", 1.314286),
        (smf.ols, "y", "offset", 1.314286),
        (smf.wls, "y", "offset", 1.314286),
        (smf.wls, "y", "freq_weights", 1.314286),
        (smf.logit, "event", "freq_weights", 1.214028),
        (smf.logit, "event", "exposure", 1.214028),
        (smf.poisson, "y", "var_weights", 0.353111),
    ],
)
def test_a_keyword_that_the_fit_ignored_is_ignored(data, model, response, keyword, slope):
    result = model(f"{response} ~ x", data, **{keyword: data.w}).fit(disp=0)
    fit = fi.from_statsmodels(result)
    assert fit.coef[1] == pytest.approx(slope, rel=1e-5)
    assert_allclose(fit.stderr, result.bse, rtol=1e-5)


CLUSTERS = {"groups": np.array([1, 1, 2, 2, 3, 3])}


def test_crv3_is_cr3(data):
    result = smf.ols("y ~ x", data).fit(cov_type="cluster-crv3", cov_kwds=CLUSTERS, use_t=True)
    assert fi.from_statsmodels(result).stderr[1] == pytest.approx(0.58798, abs=1e-5)
    result = smf.wls("y ~ x", data, weights=data.w).fit(
        cov_type="cluster-crv3", cov_kwds=CLUSTERS, use_t=True
    )
    assert_allclose(fi.from_statsmodels(result).stderr, result.bse)


def test_the_jackknife_about_the_mean_is_refused(data):
    result = smf.ols("y ~ x", data).fit(cov_type="cluster-jk", cov_kwds=CLUSTERS)
    with pytest.raises(fi.InputError, match="not built"):
        fi.from_statsmodels(result)


@pytest.mark.parametrize(
    ("response", "modelled"),
    [("B", "False"), ("text", "no"), ("ordered", "well"), ("C(event)", "0"), ("I(B | B)", "False")],
)
def test_a_categorical_response_warns_that_its_first_level_is_modelled(data, response, modelled):
    data["B"] = data.event == 1
    data["text"] = np.where(data.B, "yes", "no")
    data["ordered"] = pd.Categorical.from_codes(data.event, ["well", "ill [1]"])
    result = smf.glm(f"{response} ~ x", data, family=sm.families.Binomial()).fit()
    with pytest.warns(fi.InfluenceWarning, match=f"chance that .* is {modelled}, "):
        assert fi.from_statsmodels(result).coef[1] == pytest.approx(-1.21403, abs=1e-5)


@pytest.mark.parametrize(
    "response", ["event", "event + I(1 - event)", "np.c_[2 * event, 2 - 2 * event]"]
)
def test_numbers_and_counts_do_not_warn(data, response):
    result = smf.glm(f"{response} ~ x", data, family=sm.families.Binomial()).fit()
    assert fi.from_statsmodels(result).coef[1] == pytest.approx(1.21403, abs=1e-5)
