"""Formulas as R users type them, against R's lm. r_formulas.R makes the stored values."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastinfl as fi

R = json.loads(Path(__file__).with_name("r_formulas.json").read_text("utf-8"))
TABLE = pd.DataFrame(R["data"])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("r") / "table.csv"
    TABLE.to_csv(path, index=False, na_rep="NA")
    return path


@pytest.mark.parametrize("source", ["table", "file"])
@pytest.mark.parametrize("formula", R["fits"])
def test_the_fit_is_that_of_lm(formula, source, path):
    lm = R["fits"][formula]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*missing", fi.InfluenceWarning)
        if source == "table":
            fit = fi.fit_formula(formula, TABLE, missing="drop")
        else:
            fit = fi.fit_file(path, formula=formula)
    rows = fi.influence(fit, ["fitted", "cooks_d"])
    used = ~np.isnan(rows["cooks_d"])
    assert np.flatnonzero(~used).tolist() == lm["dropped"]
    assert (fit.rank, fit.sigma) == (lm["rank"], pytest.approx(lm["sigma"], rel=1e-8))
    for measure in ("fitted", "cooks_d"):
        assert_allclose(rows[measure][used][:3], lm[measure], rtol=1e-7)
    if lm["coef"]:
        assert_allclose(fit.coef, lm["coef"], rtol=1e-7)
