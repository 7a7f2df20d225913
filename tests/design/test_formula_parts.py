"""A formula fits what was typed, or is refused. Values are those of R's lm and of fixest."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastinfl as fi
from fastinfl.cli.main import main

TWELVE = pd.DataFrame(
    {
        "y": [1, 3, 2, 5, 4, 9, 7, 6, 12, 8, 11, 15],
        "x": [1, 2, 4, 3, 5, 8, 6, 9, 7, 12, 10, 11],
        "z": [2, 1, 4, 1, 5, 2, 6, 3, 8, 7, 9, 4],
        "g": list("abc") * 4,
        "firm": np.repeat(list("abc"), 4),
        "year": [1, 2, 3, 4] * 3,
        "t": range(1, 13),
    }
)
PANEL = ("firm", "year")


def near(values):
    return pytest.approx(values, abs=1e-6)


@pytest.fixture(params=["table", "file"])
def fit(request, tmp_path):
    def from_file(formula, data=TWELVE, **options):
        data.to_csv(tmp_path / "data.csv", index=False)
        return fi.fit_file(tmp_path / "data.csv", formula=formula, missing="raise", **options)

    def from_table(formula, data=TWELVE, **options):
        return fi.fit_formula(formula, data, **options)

    return from_file if request.param == "file" else from_table


def test_a_square_beside_effects(fit):
    found = fit("y ~ x + x^2 | firm")
    assert (found.names, found.coef) == (["x", "I(x^2)"], near([1.614105, -0.101426]))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("x + x^2", "x + I(x^2)"),
        ("x**3 + log(z)^2", "I(x^3) + I(log(z)^2)"),
        ("(x)^2 + z^-1 + t^0.5", "I(x^2) + I(1 / z) + sqrt(t)"),
        ("x:z^2", "x:I(z^2)"),
        ("(x + z + t)^2", "x + z + t + x:z + x:t + z:t"),
        ("(x + z)^1000000000", "x * z"),
        ("x + (z - 1)", "0 + x + z"),
        ("x + -1", "0 + x"),
        ("0 + x + 1", "x"),
        ("x + (z - x)", "x + z"),
        ("t | x^2 ~ z^2", "t | I(x^2) ~ I(z^2)"),
        ("t | x ~ z - t", "t | x ~ z"),
        ("t | x ~ z + t", "t | x ~ z"),
        ("t | x - 1 ~ z", "t | x ~ z"),
        ("0 + t | x ~ 1 + z", "0 + t | x ~ z"),
        ("t | 0 | (x ~ z)", "t | x ~ z"),
        ("[x ~ 0 + z] + t", "t | x ~ z"),
        (". - g - firm - year | x ~ z", "t | x ~ z"),
    ],
)
def test_what_a_spelling_means(fit, typed, meant):
    assert_allclose(fit(f"y ~ {typed}").coef, fit(f"y ~ {meant}").coef)


def test_instruments_leave_the_intercept_alone(fit):
    found = fit("y ~ t | x ~ 0 + z")
    assert found.names == ["Intercept", "x", "t"]
    assert found.coef == near([-0.841051, 1.907754, -0.714260])


@pytest.mark.filterwarnings("ignore:Aliased")
def test_an_instrument_does_not_recode_an_exogenous_term(fit):
    names = fit("y ~ g:t | x ~ z + t").names
    assert names == ["Intercept", "x", "g[a]:t", "g[b]:t", "g[c]:t"]


MANY = [f"v{j}" for j in range(40)]


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("x + t | z + t", r"write 'y ~ t \| x ~ z'"),
        ("x + log(t) | z + log(t)", r"write 'y ~ log\(t\) \| x ~ z'"),
        ("x | firm - g", "nothing can be taken away"),
        ("t | x ~ .", "A dot"),
        ("t | x ~ z + offset(t)", "offset"),
        ("g:(1 + x)", "1 is no term"),
        ("2:x", "2 is no term"),
        ("x - (z + 1)", "1 is no term"),
        ("(x:z)^2", "is no term"),
        ("x^z", "is no term"),
        ("x - offset(z)", "offset cannot be taken away"),
        ("I(x / var(x, z))", "1 positional argument"),
        ("I(x - mean(x, 0.2))", "1 positional argument"),
        ("I(x - mean(x, trim=0.2))", "trim"),
        ("sqrt(x, z)", "1 positional argument"),
        ("I((x > 3)^(z > 3))", "exclusive or"),
        ("factor(g, labels=c('u', 'u', 'v'))", "2 different labels"),
        ("factor(g, levels=c('a', 'a', 'b'))", "each once"),
        ("poly(cbind(x, z), 2)", "one variable"),
        ("poly(x, z, 2)", "positional argument"),
        ("lag(x) | firm", "Pass panel"),
        ("l(x)", "Pass panel"),
        (f"({' + '.join(MANY)})^5", "more than 2,000 terms"),
        ("*".join(MANY[:20]), "more than 2,000 terms"),
        ("I(x + 9^9^9)", "out of range"),
        ("bs(x, df=1e7)", "10,000,000 columns"),
        ("ns(x, 1e7)", "10,000,000 columns"),
        ("poly(x, 1e7)", "10,000,000 columns"),
        ("cut(x, 1e9)", "columns"),
        ("I(x %in% 1:1e10)", "too long"),
        ("I(x %in% 1:10000000000)", "too long"),
        ("x %in% 1:1e10", "is no term"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_refused(fit, terms, words):
    with pytest.raises(fi.InputError, match=words):
        fit(f"y ~ {terms}", TWELVE.assign(**dict.fromkeys(MANY, TWELVE.x)))


@pytest.mark.parametrize("order", [range(12), [7, 2, 11, 0, 5, 9, 3, 1, 10, 4, 8, 6]])
def test_lags_stay_within_a_firm(fit, order):
    data = TWELVE.iloc[list(order)]
    found = fit("y ~ l(x) | firm", data, panel=PANEL)
    assert (found.n, found.names, found.coef) == (9, ["l(x)"], near([0.484848]))
    gappy = fit("y ~ lag(x) | firm", data.assign(year=data.year.mask(data.t == 4, 6)), panel=PANEL)
    assert (gappy.n, gappy.coef) == (8, near([0.364486]))
    assert fit("d(y) ~ d(x)", data, panel=PANEL).coef == near([1.450237, -0.405213])


@pytest.mark.parametrize(
    ("formula", "coef"),
    [
        ("y ~ l(x, -1:1)", [1.6588542, -0.2317708, 0.4101562, 0.6510417]),
        ("y ~ f(x, 1:2)", [-1.9089440, 0.3731142, 0.7623922]),
        ("d(y) ~ d(x, 2)", [1.7058824, -0.5294118]),
        ("y ~ l(x, k=c(1, 2)):z", [2.6040188, -0.1095801, 0.3224619]),
        ("y ~ l(d(x))", [7.8969957, -0.1974249]),
        ("y ~ log(l(x))", [0.8648844, 4.0729081]),
    ],
)
def test_fixest_agrees_on_lags(fit, formula, coef):
    assert fit(formula, panel=PANEL).coef == near(coef)


@pytest.mark.parametrize(
    "times",
    [
        range(1950, 2010, 5),
        1957 + np.arange(12) / 4,
        np.round(1957 + np.arange(12) / 12, 3),
        pd.date_range("2023-01-31", periods=12, freq="ME"),
        pd.date_range("2023-01-01", periods=12, freq="QS").strftime("%Y-%m-%d"),
        pd.date_range("2024-03-25", periods=12, tz="Europe/Paris"),
    ],
    ids=["five years", "quarters", "months", "month ends", "text", "summer time"],
)
def test_one_series_on_any_calendar(fit, times):
    found = fit("y ~ l(x, 1:2)", TWELVE.assign(t=times).drop(5), panel="t")
    x, rows = TWELVE.x.to_numpy(), np.array([2, 3, 4, 8, 9, 10, 11])
    assert found.names == ["Intercept", "l(x, 1)", "l(x, 2)"]
    assert_allclose(found.coef, fi.fit(np.c_[x[rows - 1], x[rows - 2]], TWELVE.y[rows]).coef)


@given(st.integers(0, 999), st.integers(-2, 3))
def test_a_lag_is_a_lookup(seed, k):
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(rng.permutation(60)[:50], 10)
    x, y = rng.normal(size=(2, 50))
    known = dict(zip(zip(unit, time, strict=True), x, strict=True))
    lagged = [known.get((u, t - k), np.nan) for u, t in zip(unit, time, strict=True)]
    data = {"y": y, "x": x, "u": unit, "t": time}
    found = fi.fit_formula(f"y ~ l(x, {k})", data, panel=("u", "t"))
    assert_allclose(found.coef, fi.fit(lagged, y, missing="drop").coef)


def test_a_deleted_row_leaves_the_lag_that_another_took_from_it():
    found = fi.fit_formula("y ~ l(x)", TWELVE, panel=PANEL)
    lagged = fi.fit(TWELVE.groupby("firm").x.shift(), TWELVE.y, missing="drop")
    assert_allclose(fi.refit(pickle.loads(pickle.dumps(found)), [1]).coef, fi.refit(lagged, 1).coef)
    with pytest.raises(fi.InputError, match="depends on other rows"):
        found.predict(TWELVE)


@pytest.mark.parametrize(
    ("data", "formula", "panel", "words"),
    [
        (TWELVE, "y ~ l(x)", "year", "Rows 0 and 4, counted from 0, have the same year"),
        (TWELVE, "y ~ l(x)", ("year", "firm"), "the unit comes first"),
        (TWELVE, "y ~ l(x, 0.5)", PANEL, "whole number"),
        (TWELVE, "y ~ log(l(x, 1:2))", PANEL, "within a call"),
        (TWELVE.assign(t=[0, 1, 2.5, *range(4, 13)]), "y ~ l(x)", "t", "not evenly spaced"),
        (TWELVE.assign(x=TWELVE.x.mask(TWELVE.t == 2)), "y ~ l(x)", PANEL, "missing value"),
    ],
)
def test_what_is_no_panel(fit, data, formula, panel, words):
    with pytest.raises(fi.InputError, match=words):
        fit(formula, data, panel=panel)


@pytest.mark.parametrize("vcov", ["NW", "DK"])
def test_errors_that_allow_for_time_are_refused(vcov):
    with pytest.raises(fi.InputError, match="is not built"):
        fi.fit_formula("y ~ x", TWELVE, panel=PANEL, vcov=vcov)


def test_a_panel_on_the_command_line(tmp_path, capsys):
    TWELVE.to_csv(path := tmp_path / "data.csv", index=False)
    assert not main(["screen", str(path), "--formula", "y ~ l(x) | firm", "--panel", *PANEL])
    assert "n = 9" in capsys.readouterr().out


def short_panel():
    rng = np.random.default_rng(4)
    rows = pd.DataFrame({"unit": np.arange(60) // 10, "time": np.arange(60) % 10})
    rows = rows.assign(y=rng.normal(size=60), x=rng.normal(size=60), k=rng.integers(1, 4, 60))
    return rows.join(rows.groupby("unit")[["x", "k"]].shift().add_suffix("_before"))


@pytest.mark.parametrize(
    ("lagged", "by_hand"),
    [
        ("l(factor(k))", "factor(k_before)"),
        ("l(relevel(factor(k), '2'))", "relevel(factor(k_before), '2')"),
        ("l(cut(x, c(-9, -0.5, 0.5, 9)))", "cut(x_before, c(-9, -0.5, 0.5, 9))"),
        ("scale(l(x))", "scale(x_before)"),
        ("x + + l(x)", "x + x_before"),
        ("l(x) + I(x^2) - I(x ^ 2)", "x_before"),
    ],
)
@pytest.mark.parametrize("as_periods", [False, True])
def test_a_lag_is_the_column_that_one_would_make(lagged, by_hand, as_periods):
    rows = short_panel()
    expected = fi.fit_formula(f"y ~ {by_hand}", rows, missing="drop").coef
    if as_periods:
        rows["time"] = pd.period_range("2001Q1", periods=10, freq="Q")[rows.time]
    fit = fi.fit_formula(f"y ~ {lagged}", rows, panel=("unit", "time"))
    assert fit.coef == pytest.approx(expected)


def test_a_lag_that_no_row_has():
    with pytest.raises(fi.InputError, match="20 periods"):
        fi.fit_formula("y ~ l(x, 20)", short_panel(), panel=("unit", "time"))
