"""Formulas as users of fixest and R type them: i(), varying slopes, splines and contrasts."""

import pickle
import warnings
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastinfl as fi
from fastinfl.fitting.fit import model_of
from fastinfl.io.source import FileSource
from fastinfl.reporting.coefficients import of_interest

PATH = Path(__file__).with_name("r_spellings.csv")
DATA = pd.read_csv(PATH)
FROM_R = [line.split("\t") for line in PATH.with_suffix(".tsv").read_text("utf-8").splitlines()]
TWELVE = {
    "y": [1, 3, 2, 5, 4, 9, 7, 6, 12, 8, 11, 15],
    "x": [1, 2, 4, 3, 5, 8, 6, 9, 7, 12, 10, 11],
    "g": list("abc") * 4,
    "k": np.repeat([-2, -1, 0, 1], 3),
}


def panel(seed=0):
    """Unbalanced, with calendar years, and with one state that has a single row."""
    rng = np.random.default_rng(seed)
    state, year = np.divmod(np.flatnonzero(rng.random(96) < 0.9), 8)
    data = pd.DataFrame({"state": np.r_[state, 12], "year": np.r_[year, 3] + 2000})
    data["x"], data["y"] = rng.normal(size=(2, len(data)))
    return data.assign(k=data.year - 2004, treated=data.state % 2)


def dummies(values):
    return pd.get_dummies(values).to_numpy(float)


@pytest.mark.filterwarnings("ignore:Ties put knots", "ignore:Aliased.*'z'")
@pytest.mark.parametrize("case", FROM_R, ids=lambda case: case[0])
def test_r_and_fixest_agree(case):
    formula, names = case[0], case[1].replace("(Intercept)", "Intercept").split(";")
    coef, errors, predicted = (
        np.array(text.split(";") if text else [], float) for text in case[2:]
    )
    cluster = None if len(predicted) else "g"
    in_memory = fi.fit_formula(formula, DATA, cluster=cluster)
    for fit in in_memory, fi.fit_file(PATH, formula=formula, cluster=cluster):
        own = [fit.names.index(name) for name in names] if cluster else slice(None)
        assert_allclose(fit.coef[own], coef, rtol=1e-6)
        assert_allclose(fit.stderr[own], errors, rtol=1e-6)
        assert len(fit.names) == len(names) or "[" in formula
        if not cluster:
            assert_allclose(fit.predict(DATA[:3].assign(x=[-4, 0.1, 5])), predicted, rtol=1e-6)


def test_twelve_rows():
    fit = fi.fit_formula("y ~ x + i(k, ref=-1) | g", TWELVE)
    assert fit.names == ["x", "k::-2", "k::0", "k::1"]
    assert_allclose(fit.coef, [-0.708333, -6.125, 3.75, 9.347222], atol=1e-6)
    natural, cubic = (fi.fit_formula(f, TWELVE) for f in ("y ~ ns(x, 3)", "y ~ bs(x, knots=6)"))
    assert_allclose(natural.coef, [1.6928, 8.8434, 10.9407, 7.3266], atol=1e-4)
    assert_allclose(cubic.coef, [1.5167, 1.5142, 4.3347, 11.8029, 8.2406], atol=1e-4)


@pytest.mark.parametrize(
    "terms", ["x + i(k, treated, ref=-1) | state + year", "i(k, ref=0) | state", "i(k, x)"]
)
def test_pyfixest_agrees(terms):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pyfixest, data = pytest.importorskip("pyfixest"), panel()[:-1]
        theirs = pyfixest.feols(f"y ~ {terms}", data, vcov={"CRV1": "state"})
    fit = fi.fit_formula(f"y ~ {terms}", data, cluster="state")
    assert_allclose(fit.coef, theirs.coef(), rtol=1e-5)
    assert_allclose(fit.stderr, theirs.se(), rtol=1e-5)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sets(st.integers(-4, 3), min_size=2, max_size=4))
def test_an_event_study_with_trends_is_least_squares_on_dummies(seed, refs):
    data, refs = panel(seed), sorted(refs)
    formula = f"y ~ x + i(k, treated, ref={refs}) | state[year] + year"
    fit = fi.fit_formula(formula, data)  # two slopes are redundant, and no warning says so
    periods = [k for k in range(-4, 4) if k not in refs]
    named = np.column_stack([data.x, *((data.k == k) * data.treated for k in periods)])
    states = dummies(data.state)
    A = np.hstack([named, states, states * data[["k"]].to_numpy(), dummies(data.year)])
    coef, _, rank, _ = np.linalg.lstsq(A, data.y, rcond=1e-10)
    own = [fit.names.index(name) for name in ["x", *(f"k::{k}:treated" for k in periods)]]
    assert_allclose(fit.coef[own], coef[: len(own)], atol=1e-8)
    assert fit.df_resid == len(data) - rank
    assert_allclose(
        pickle.loads(pickle.dumps(fit)).predict(data[::-1]), (A @ coef)[::-1], atol=1e-7
    )
    assert np.flatnonzero(of_interest(model_of(fit))).tolist() == own


def test_a_predictor_that_slopes_explain_is_the_one_that_is_aliased():
    with pytest.warns(UserWarning, match="absorbed effects .* explain them: 'k'. Their"):
        fi.fit_formula("y ~ k + x | state[year]", panel())


def test_slopes_are_kept_out_of_sight():
    fit = fi.fit_formula("y ~ x | h[t] + t", DATA)
    assert "Varying slopes: 2" in repr(fit)
    assert "h[u]" not in repr(fit)
    assert of_interest(model_of(fit)).tolist() == [False, False, True]
    fit = fi.fit_formula("y ~ x | g[t]", DATA, cluster="g", vcov="CR3")  # without a warning
    assert np.isnan(fit.stderr).tolist() == [True] * 5 + [False]


def test_a_dot_leaves_out_the_variables_of_slopes():
    fit = fi.fit_formula("y ~ . | h[[t]]", DATA[["y", "x", "h", "t"]])
    assert fit.names == ["Intercept", "h[u]:t", "h[v]:t", "x"]


def test_periods_can_be_named_in_contrasts():
    fit = fi.fit_formula("y ~ i(k, ref=-1) | state", panel())
    coef = dict(zip(fit.names, fit.coef, strict=True))
    for text, value in {
        "k::-2": coef["k::-2"],
        "k::-3-k::-2": coef["k::-3"] - coef["k::-2"],
        "(k::0 + k::1)/2 - 2*k::-4": (coef["k::0"] + coef["k::1"]) / 2 - 2 * coef["k::-4"],
    }.items():
        assert_allclose(fit.test(text).estimate, value)
    with pytest.raises(fi.InputError, match="Unknown coefficient"):
        fit.test("k::0 - k::-1")


def test_one_prediction():
    fit = fi.fit_formula("y ~ i(k, log(t), ref=-1)", DATA)
    assert_allclose(list(fit.at({"k": 0, "t": 5}).values()), [1, 0, np.log(5), 0])
    assert_allclose(list(fit.at({"k": -1, "t": 5}).values()), [1, 0, 0, 0])
    with pytest.raises(fi.InputError, match="has not seen"):
        fit.at({"k": 7, "t": 5})
    with pytest.raises(fi.InputError, match="depends on other rows"):
        fi.fit_formula("y ~ i(k, rank(x))", DATA).predict(DATA[:3])


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("i(gappy, ref=-1)", ["gappy::-2", "gappy::0", "gappy::1"]),
        ("i(h, gappy)", ["h::u:gappy", "h::v:gappy"]),
        ("i(late, ref=TRUE)", ["late::False"]),
        ("i(day, keep='2020-01-02')", ["day::2020-01-02"]),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_levels_of_any_type(terms, names, tmp_path):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.k, "D")
    data = DATA.assign(gappy=DATA.k.where(DATA.index > 2), late=DATA.t > 4, day=days)
    data.to_csv(path := tmp_path / "data.csv", index=False)
    fit = fi.fit_formula(f"y ~ {terms}", data, missing="drop")
    streamed = fi.fit_file(path, formula=f"y ~ {terms}")
    assert fit.names[1:] == streamed.names[1:] == names
    assert fit.n == streamed.n == len(data) - 3 * ("gappy" in terms)
    assert_allclose(fit.predict(data), streamed.predict(data))


@pytest.mark.parametrize(
    "terms",
    [
        "i(k, log(t), ref=-1) | g[x]",
        "i(k, h)",
        "ns(x, knots=0, Boundary.knots=c(-1, 1)) + C(g, sum)",
    ],
)
def test_streams(terms):
    assert isinstance(model_of(fi.fit_file(PATH, formula=f"y ~ {terms}")).spec.source, FileSource)


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, 5)",
        "bs(x, knots=[0], degree=2, lower_bound=-1, extrapolation='clip')",
        "0 + bs(x, df=5, include_intercept=True)",
        "C(k, contr.treatment(base=1))",
        "C(k, contr.treatment(1))",
        "C(g, contr.helmert(reverse=False, scale=True))",
        "C(g, contr.poly(scores=[1, 2, 4, 8, 9]))",
        "C(g, contr.diff)",
    ],
)
def test_formulaic_keeps_its_spellings(terms):
    A, fit = formulaic.model_matrix(terms, DATA), fi.fit_formula(f"y ~ {terms}", DATA)
    assert fit.names == list(A.columns)
    assert_allclose(fit.coef, np.linalg.lstsq(A.to_numpy(float), DATA.y, rcond=None)[0])


def test_the_callers_names_and_columns_keep_their_meaning():
    def i(values):
        return values**2

    assert fi.fit_formula("y ~ i(x)", DATA).names == ["Intercept", "i(x)"]
    fit = fi.fit_formula("y ~ C(h, treatment) + pmax(x, treatment)", DATA.assign(treatment=0))
    assert_allclose(fit.coef, fi.fit_formula("y ~ h + pmax(x, 0)", DATA).coef)
    with pytest.raises(fi.InputError, match="backticks"):
        fi.fit_formula("y ~ Mass(kg)", DATA.assign(**{"Mass(kg)": DATA.x}))


def test_a_reference_that_is_lacking_beside_others():
    with pytest.warns(UserWarning, match="no level -1000 to leave out"):
        assert len(fi.fit_formula("y ~ i(k, ref=c(-1, -1000))", DATA).names) == 4


def test_too_many_slopes(tmp_path):
    rows = np.arange(9000)
    data = pd.DataFrame({"y": np.sin(rows), "t": rows % 3, "id": [f"p{r // 3}" for r in rows]})
    data.to_csv(path := tmp_path / "data.csv", index=False)
    with pytest.raises(fi.InputError, match=r"id\[t\] asks for 3,000 varying slopes"):
        fi.fit_formula("y ~ 1 | id[t]", data)
    with pytest.raises(fi.InputError, match=r"id\[t\] asks for 3,000 varying slopes"):
        fi.fit_file(path, formula="y ~ 1 | id[t]")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("lgo(x)", "Unknown function 'lgo'.* Did you mean 'log'"),
        ("I(2 * np.sqr(t))", "Unknown function 'np.sqr'.* Did you mean 'np.sqrt'"),
        ("x.fillnaa(0)", "Did you mean 'x.fillna'"),
        ("is.finite(x)", "Unknown function 'is.finite'"),
        ("sunab(k, t)", "Unknown function 'sunab' in the formula. A function"),
        ("C(g, contr.summ)", "Did you mean 'contr.sum'"),
        ("log(i(k))", "a term of its own"),
        ("i(k, ref=2)", "no level 2 to leave out. Choose values from -2, -1, 0, 1"),
        ("i(k, reff=1)", "Did you mean 'ref'"),
        ("i(k, ref=min(k))", "uses a column"),
        ("i(k, ref=-2:1)", "leaves out every level"),
        ("i(k, t, ref2=1)", "write i.t"),
        ("i()", "cannot be read"),
        ("x | g[h]", "h must be one column of numbers"),
        ("x | g[]", "cannot be read as varying slopes"),
        ("x | g[t + z]", "ambiguous"),
        ("ns(x, 0)", "df of ns"),
        ("ns(x, knots=9)", "strictly between"),
        ("ns(x, 2, Boundary.knots=1)", "two different numbers"),
        ("ns(x, degree=2)", "degree"),
        ("bs(x, intercept=TRUE, lower_bound=0)", "beside formulaic's"),
        ("C(g, contr.sum(3))", "has 5 levels"),
        ("C(g, base=9)", "a position from 1 to 5"),
        ("C(g, sum, base=2)", "Only treatment"),
    ],
)
def test_bad_terms(terms, message):
    for call in fi.fit_formula, lambda formula, _: fi.fit_file(PATH, formula=formula):
        with pytest.raises(fi.InputError, match=message) as caught:
            call(f"y ~ {terms}", DATA)
        assert "backticks" not in str(caught.value)
