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
        (smf.glm, "y", "weights", 1.314286),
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
