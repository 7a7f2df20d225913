"""Results of pyfixest and linearmodels: the same fit, or a refusal."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, IVLIML, PanelOLS
from numpy.testing import assert_allclose

import fastinfl as fi

pytestmark = [
    pytest.mark.filterwarnings(f"ignore:::{package}") for package in ("pyfixest", "linearmodels")
]


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 240
    data = pd.DataFrame(
        rng.normal(size=(n, 4)), columns=["w", "z", "v", "u"], index=np.arange(n) + 1000
    )
    data["firm"], data["year"] = np.arange(n) // 8, np.arange(n) % 8
    data["x"], data["kind"] = data.z + data.v + data.u, rng.choice(list("abc"), n)
    data["y"], data["weight"] = data.x + data.w + data.u + rng.normal(size=n), rng.uniform(1, 3, n)
    data["count"] = rng.poisson(np.exp(data.w / 2)) * (data.firm != 3)
    data.loc[1005, "w"] = np.nan
    data.loc[1239, "firm"] = 99  # a singleton
    return data


def assert_same(fit, coef, stderr):
    assert sorted(fit.names) == sorted(coef.index)
    assert_allclose([fit.coef, fit.stderr], [coef[fit.names], stderr[fit.names]], rtol=2e-5)


@pytest.mark.parametrize(
    "vcov", ["iid", "hetero", {"CRV1": "firm"}, {"CRV1": "firm+year"}], ids=str
)
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + w + C(kind)",
        "y ~ w + i(year, x, ref=2) | firm + year",
        "y ~ w | firm + year^kind | x ~ z + v",
        "y ~ w | x ~ z",
    ],
)
def test_feols(data, formula, vcov):
    theirs = pf.feols(formula, data, vcov=vcov, weights="weight")
    if "i(" in formula and "+" in str(vcov):
        theirs = pf.feols("y ~ w + x | firm + year", data, vcov=vcov)  # no variance is negative
    fit = fi.from_result(theirs)
    assert_same(fit, theirs.coef(), theirs.se())
    status = fi.influence(fit)["status"]
    assert np.flatnonzero(status == "excluded").tolist() == [5] + [239] * ("firm" in formula)


def test_fepois(data):
    theirs = pf.fepois("count ~ w + x | firm", data, vcov={"CRV1": "firm"}, iwls_tol=1e-12)
    fit = fi.from_result(theirs, data)
    assert_same(fit, theirs.coef(), theirs.se())
    assert (fit.family, fit.n) == ("poisson", len(theirs.resid()))
    assert fi.influence(fit).labels[0] == 1000
    assert len(fi.leave_out(fit, "w", "kind")) == 3


def test_a_lean_result_needs_its_own_data(data):
    lean = pf.feols("y ~ x + w | firm", data, lean=True)
    assert_same(fi.from_result(lean, data), lean.coef(), lean.se())
    for given, words in [
        (None, "keeps no data"),
        (data[:50], "240 rows"),
        (data.assign(y=data.z), "cannot be reproduced"),
    ]:
        with pytest.raises(fi.InputError, match=words):
            fi.from_result(lean, given)


def test_what_is_not_read(data):
    whole = data.dropna()
    results = [
        (pf.feols("y + u ~ x", data), "fetch_model"),
        (pf.feglm("b ~ x", data.assign(b=1 * (data.y > 0)), family="logit"), "feols and fepois"),
        (pf.feols("y ~ x", data.assign(k=2), weights="k", weights_type="fweights"), "frequencies"),
        (IVLIML.from_formula("y ~ 1 + [x ~ z + v]", whole).fit(), "not IVLIML"),
        (data, "not DataFrame"),
    ]
    for result, words in results:
        with pytest.raises(fi.InputError, match=words):
            fi.from_result(result)


@pytest.mark.parametrize("kind", ["unadjusted", "robust", "clustered"])
@pytest.mark.parametrize("formula", ["y ~ 1 + w + [x ~ z + v]", "y ~ 1 + w + x"])
def test_iv2sls(data, formula, kind):
    model = IV2SLS.from_formula(formula, data, weights=data.weight)
    more = {"clusters": data.firm.drop(1005)} if kind == "clustered" else {}
    theirs = model.fit(cov_type=kind, debiased=True, **more)
    fit = fi.from_result(theirs)
    assert_same(fit, theirs.params, theirs.std_errors)
    rows = fi.influence(fit)
    assert (rows["status"][5], rows.labels[5]) == ("missing", 1005)


@pytest.mark.parametrize("kind", ["unadjusted", "robust"])
@pytest.mark.parametrize("effects", ["1", "EntityEffects", "EntityEffects + TimeEffects"])
def test_panel_ols(data, effects, kind):
    panel = data.set_index(["firm", "year"])
    model = PanelOLS.from_formula(f"y ~ x + w + {effects}", panel, weights=panel.weight)
    fit = fi.from_result(theirs := model.fit(cov_type=kind))
    assert_same(fit, theirs.params, theirs.std_errors)
    assert fi.influence(fit)["status"][5] == "missing"


def test_other_effects_stand_for_the_intercept(data):
    panel = data.set_index(["firm", "year"])
    model = PanelOLS.from_formula("y ~ 1 + x + w + EntityEffects", panel, other_effects=panel.kind)
    fit = fi.from_result(theirs := model.fit(cov_type="clustered", cluster_entity=True))
    ours = fi.fit_formula("y ~ x + w | firm + kind", data, missing="drop", cluster="firm")
    assert_same(fit, theirs.params[1:], theirs.std_errors[1:])
    assert fi.leave_out(fit, "x")["group"][0] == fi.leave_out(ours, "x")["group"][0]


def test_functions_take_a_result(data):
    ours = fi.fit_formula("y ~ x + w", data, missing="drop")
    results = [smf.ols("y ~ x + w", data).fit(), pf.feols("y ~ x + w", data, vcov="iid")]
    for result in [
        *results,
        IV2SLS.from_formula("y ~ 1 + x + w", data).fit(cov_type="unadjusted", debiased=True),
    ]:
        assert_allclose(fi.influence(result)["cooks_d"], fi.influence(ours)["cooks_d"])
        assert_allclose(fi.leave_out(result, "x")["p_value"], fi.leave_out(ours, "x")["p_value"])
        assert_allclose(fi.refit(result, [3]).coef, fi.refit(ours, [3]).coef)
    assert fi.refit(results[0], labels=1003).n == 238


def test_no_peer_is_imported():
    code = "import fastinfl, sys; assert not {'pyfixest', 'linearmodels'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_positions_are_not_passed_off_as_labels(data):
    shuffled = data.dropna().iloc[::-1]
    result = pf.feols("w ~ x", shuffled)
    alone, with_data = (fi.overturn(one, "x") for one in (result, fi.from_result(result, shuffled)))
    assert "Rows: " in " ".join(repr(alone).split())
    assert with_data.labels.tolist() == shuffled.index[alone.rows].tolist()


@pytest.mark.filterwarnings("ignore:Aliased")
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_coefficients_that_collinear_columns_leave_open_cannot_be_chosen(data, cov_type):
    theirs = smf.ols("y ~ x + C(firm)*year + C(year)", data[:-8]).fit(cov_type=cov_type)
    with pytest.warns(UserWarning, match="the data do not determine"):
        fit = fi.from_result(theirs)
    assert fit.coef[fit.names.index("x")] == pytest.approx(theirs.params["x"])
    fi.leave_out(fit, "x")
    with pytest.raises(fi.InputError, match=r"do not determine 'C\(year\)\[T.2\]'"):
        fi.leave_out(fit, "C(year)[T.2]")


@pytest.mark.filterwarnings("ignore")
def test_a_regressor_that_pyfixest_absorbs_too_is_no_instrument(data):
    theirs = pf.feols("y ~ x + year | firm + year", data)
    assert fi.from_result(theirs).coef[0] == pytest.approx(theirs.coef()["x"])


@pytest.mark.filterwarnings("ignore")
def test_a_square_that_pyfixest_did_not_fit_is_named(data):
    with pytest.raises(
        fi.InputError, match=r"gives 'I\(x ?\*\* ?2\)' here, which the result lacks"
    ):
        fi.from_result(pf.feols("y ~ x + x**2", data))
