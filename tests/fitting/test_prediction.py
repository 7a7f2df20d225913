"""`Fit.predict` and `Fit.at`, against statsmodels and the fitted values."""

import math
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fastinfl as fi


def make(n, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(1, 5, n), "z": rng.normal(size=n)})
    data["g"], data["k"] = rng.choice(list("abc"), n), rng.integers(1, 5, n)
    data["t"] = rng.uniform(1, 3, n)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 99, n), "D")
    data["y"] = rng.poisson(np.exp(0.3 * data.x + 0.2 * data.z) * data.t) + 1
    data["won"] = (rng.random(n) < data.x / 6) * 1
    return data


DATA = make(120, 0)
NEW = make(9, 1).drop(columns=["y", "won"]).assign(x=np.linspace(1.5, 4, 9))
ROWS = [3, 17, 40]


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def fitted(fit):
    return fi.influence(fit, ["fitted"])["fitted"]


def estimate(fit, contrast):
    return sum(fit.coef[fit.names.index(name)] * weight for name, weight in contrast.items())


def aliased_fit(*args, **options):
    with pytest.warns(fi.InfluenceWarning):
        return fi.fit_formula(*args, **options)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x + I(x**2) + np.log(x) + g", "xg"),
        ("x * g + C(k)", "xgk"),
        ("0 + g + x:z", "gxz"),
        ("0 + x", "x"),
        ("C(g, Sum) + C(k, Poly)", "gk"),
        ("1", ""),
        ("bs(x, df=5) + center(z) * g", "xzg"),
        ("cr(x, df=4) + standardize(z) - 1", "xz"),
    ],
)
def test_a_formula_agrees_with_statsmodels(terms, names):
    fit = fi.fit_formula(f"y ~ {terms}", DATA, weights="t", cluster="k")
    expected = smf.wls(f"y ~ {terms}", DATA, weights=DATA.t).fit().predict(NEW)
    close(fit.predict(NEW[list(names)]), expected)
    close(estimate(fit, fit.at({name: NEW[name][4] for name in names})), expected[4])


@pytest.mark.parametrize(
    "terms",
    [
        "relevel(g, 'c') + day",
        "factor(g, labels=c('A', 'B', 'C')) + as.numeric(factor(k))",
        "cut(x, 3) + interaction(g, k)",
        "ifelse(g == 'a', x, 0) + I(day > '2020-02-01') + I(day.dt.month)",
        "poly(x, 2, raw=TRUE) + offset(z)",
        "poly(x, 3) + scale(z):g + I(scale(log(t))^2)",
        "I((x - mean(x))^2) + I(z / z.std()) + I(t > np.median(t)) + I(day - min(day))",
        "cut(x, quantile(x), include.lowest=TRUE) + offset(scale(z))",
    ],
)
def test_single_rows_are_coded_as_in_the_fit(terms):
    fit = fi.fit_formula(f"y ~ {terms}", DATA)
    close([fit.predict(DATA.iloc[[row]])[0] for row in ROWS], fitted(fit)[ROWS])


@pytest.mark.parametrize("term", ["rank(x)", "x.shift(1)", "x.shift(-1)", "x.cumsum()"])
def test_a_term_that_depends_on_other_rows_is_refused(term):
    with pytest.raises(fi.InputError, match="depends on other rows"):
        fi.fit_formula(f"y ~ {term}", DATA, missing="drop").predict(NEW)


def test_a_centre_is_kept_beside_missing_values():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 5))
    fit = fi.fit_formula("y ~ scale(x) + poly(z, 2)", data, missing="drop")
    close(fit.predict(data[3:8]), fitted(fit)[3:8])
    close(fit.at({"x": data.x.mean(), "z": 0})["scale(x)"], 0)


def test_a_vector_from_outside_the_data_is_refused():
    outside = DATA.z.to_numpy()  # noqa: F841
    with pytest.raises(fi.InputError, match="must become a column"):
        fi.fit_formula("y ~ x + outside", DATA).predict(DATA)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, lambda d: d.to_dict("list")])
def test_containers(convert):
    fit = fi.fit_formula("y ~ log(x) + g + factor(k) + day", DATA)
    close(fit.predict(convert(DATA.iloc[ROWS])), fitted(fit)[ROWS])
    assert fit.predict(convert(DATA[:0])).shape == (0,)


@pytest.mark.parametrize(
    ("response", "family", "link", "theirs"),
    [
        ("y", "poisson", None, sm.families.Poisson()),
        ("y", "gamma", "log", sm.families.Gamma(sm.families.links.Log())),
        ("won", "binomial", "probit", sm.families.Binomial(sm.families.links.Probit())),
        ("y", None, None, sm.families.Gaussian()),
    ],
)
def test_means_with_offsets(response, family, link, theirs):
    result = smf.glm(f"{response} ~ x + g", DATA, family=theirs, offset=np.log(DATA.t) + DATA.z)
    expected = result.fit(tol=1e-14).predict(NEW, offset=np.log(NEW.t) + NEW.z)
    text, how = f"{response} ~ x + g + offset(log(t))", {"family": family, "link": link}
    named = fi.fit_formula(text, DATA, offset="z", **how)
    assert_allclose(named.predict(NEW), expected, rtol=1e-6)
    apart = fi.fit_formula(text, DATA, offset=DATA.z, **how)
    close(apart.predict(NEW, offset=NEW.z), named.predict(NEW))
    close(apart.predict(NEW, offset=0), named.predict(NEW.assign(z=0)))
    assert named.at({"x": 2, "g": "b"}) == {"Intercept": 1, "x": 2, "g[T.b]": 1, "g[T.c]": 0}
    with pytest.raises(fi.InputError, match="not known for new rows"):
        apart.predict(NEW)


def test_arrays_and_frames():
    X, new = DATA[["x", "z"]], NEW[["x", "z"]]
    expected = smf.ols("y ~ x + z", DATA).fit().predict(NEW)
    for fit in (fi.fit(X, DATA.y), fi.fit(X.to_numpy(), DATA.y)):
        close(fit.predict(new), expected)
        close(fit.predict(new.to_numpy()), expected)
        with pytest.raises(fi.InputError, match="has 1 columns, and the fit has 2"):
            fit.predict([1.0, 2.0])
    close(fi.fit(X, DATA.y).predict(NEW[["z", "g", "x"]]), expected)
    assert fit.at({"x2": 5, "x1": 3}) == {"Intercept": 1, "x1": 3, "x2": 5}
    close(fi.fit([1, 2, 3, 4], [3, 5, 7, 9]).predict([5, 6]), [11, 13])


def test_dates_and_long_integers_lose_no_digits():
    stamps = 2**60 + np.arange(120)
    fit = fi.fit({"stamp": stamps, "day": DATA.day}, DATA.y)
    close(fit.predict({"stamp": stamps[ROWS], "day": DATA.day[ROWS]}), fitted(fit)[ROWS])
    assert fi.fit(DATA[["day"]], DATA.y).at({"day": "1970-01-11"})["day"] == 10


def test_times_keep_their_zone():
    data = DATA.assign(day=(DATA.day + pd.to_timedelta(DATA.k, "h")).dt.tz_localize("Asia/Tokyo"))
    fit = fi.fit_formula("y ~ I(day.dt.hour)", data)
    close(fit.predict(data.iloc[ROWS]), fitted(fit)[ROWS])


def test_absorbed_labels_of_arrays_go_by_name():
    fit = fi.fit(DATA.x.to_numpy(), DATA.y, absorb=[DATA.g, DATA.k.to_numpy()])
    close(fit.predict({"x1": DATA.x, "g": DATA.g, "factor2": DATA.k}), fitted(fit))
    with pytest.raises(fi.InputError, match="lacks 'g', 'factor2'"):
        fit.predict(DATA.x.to_numpy())


def test_dask():
    parts = dd.from_pandas(DATA, npartitions=3)
    fit = fi.fit(parts[["x", "g"]], parts.y)
    close(fit.predict(NEW), smf.ols("y ~ x + g", DATA).fit().predict(NEW))


@pytest.mark.parametrize(
    "model",
    [
        {"response": "y", "predictors": ["x", "g", "k", "day"], "categorical": "k"},
        {"formula": "y ~ log(X) + relevel(g, 'c') + factor(k) + offset(z)"},
        {"formula": "y ~ cut(x, 3) + g + poly(z, 2)"},
        {"formula": "y ~ x + factor(g, labels=c('b', 'c', 'a'))"},
        {"formula": "y ~ x | g:k + day", "family": "poisson"},
    ],
)
def test_files(tmp_path, model):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    fit = fi.fit_file(tmp_path / "data.csv", **model)
    close([fit.predict(DATA.iloc[[row]])[0] for row in ROWS], fitted(fit)[ROWS])


def test_a_files_offset_is_asked_for(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    fit = fi.fit_file(tmp_path / "data.csv", formula="y ~ x + offset(t)", offset="z")
    close(fit.predict(DATA, offset="z"), fitted(fit))
    with pytest.raises(fi.InputError, match="Pass offset"):
        fit.predict(DATA)


def test_a_result_of_statsmodels_takes_its_own_columns():
    result = sm.Poisson(DATA.y, sm.add_constant(DATA[["x", "z"]]), exposure=DATA.t).fit(disp=0)
    new = sm.add_constant(NEW[["x", "z"]]).assign(const=[1, 0, 2] * 3)
    found = fi.from_statsmodels(result).predict(new, offset=np.log(NEW.t))
    close(found, result.predict(new, exposure=NEW.t))
    with pytest.raises(fi.InputError, match=r"lacks 'Intercept', 'g\[T.b\]'.*from statsmodels"):
        fi.from_statsmodels(smf.ols("y ~ x + g", DATA).fit()).predict(NEW)


@pytest.mark.parametrize(
    ("y", "family", "factors"),
    [("y", None, "g"), ("y", None, "g + k"), ("y", "poisson", "g:k"), ("won", "binomial", "g + k")],
)
def test_absorbed_effects_are_added(y, family, factors):
    how = {"family": family, "weights": "k", "offset": "z"}
    fit = fi.fit_formula(f"{y} ~ x | {factors}", DATA, **how)
    dummies = fi.fit_formula(f"{y} ~ x + {factors.replace('k', 'C(k)')}", DATA, **how)
    far = NEW.assign(x=NEW.x * [1, 1, 1, 1, 1, 1, 1, 10, -10])
    assert_allclose(fit.predict(far), dummies.predict(far), rtol=1e-6)
    close(fit.predict(DATA), fitted(fit))
    with pytest.raises(fi.InputError, match="no contrast"):
        fit.at({"x": 1})
    with pytest.raises(fi.InputError, match="has not seen"):
        fit.predict(NEW.assign(g="q"))


def test_effects_that_the_rows_do_not_give():
    split = fi.fit_formula("y ~ x | g + k", DATA[(DATA.g == "a") == (DATA.k == 1)])
    emptied = fi.refit(fi.fit_formula("y ~ x | g", DATA), np.flatnonzero(DATA.g == "b"))
    for fit in (split, emptied):
        with pytest.warns(fi.InfluenceWarning, match="1 of the predictions, first in row 1"):
            found = fit.predict({"x": 2, "g": ["a", "b", "c"], "k": [1, 1, 2]})
        assert np.isnan(found).tolist() == [False, True, False]


@pytest.mark.parametrize("terms", ["x + z + {}", "0 + x + z + {}", "x + z + {} | g"])
def test_aliased_columns(terms):
    fit = aliased_fit("y ~ " + terms.format("both"), DATA.assign(both=DATA.x + DATA.z))
    expected = fi.fit_formula("y ~ " + terms.format("x"), DATA).predict(NEW)
    new = NEW.assign(both=NEW.x + NEW.z + 1e-3 * (NEW.index == 2))
    with pytest.warns(fi.InfluenceWarning, match="first in row 2"):
        close(fit.predict(new), np.where(NEW.index == 2, np.nan, expected))


def test_a_column_that_the_effects_explain():
    data = DATA.assign(size=np.log(DATA.k) * 1e3 / 7)
    fit = aliased_fit("y ~ x + size | g + k", data)
    close(fit.predict(data), fitted(fit))
    with pytest.warns(fi.InfluenceWarning, match="120 of the predictions"):
        assert np.isnan(fit.predict(data.assign(size=1.0))).all()


def test_a_contrast_beside_an_aliased_column():
    fit = aliased_fit("y ~ x + twice", DATA.assign(twice=2 * DATA.x))
    assert fit.at({"x": 3, "twice": 6}) == {"Intercept": 1, "x": 3}
    with pytest.raises(fi.InputError, match="aliased 'twice'"):
        fit.at({"x": 3, "twice": 5})


def test_a_missing_value_gives_nan():
    fit = fi.fit_formula("y ~ log(x) + g + day + offset(z) | k", DATA)
    new = NEW.copy()
    for row, name in enumerate(["x", "g", "day", "z", "k"]):
        new[name] = new[name].mask(new.index == row)
    close(fit.predict(new), np.r_[[np.nan] * 5, fit.predict(NEW)[5:]])
    assert np.isnan(fit.predict(NEW.assign(day=None, g=None))).all()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"x": 2}, "lacks 'g'"),
        ({"x": 2, "g": "a", "xx": 1}, "Unknown variable 'xx'"),
        ({"x": 2, "g": "q"}, "'g' is 'q' .* not seen. Choose from 'a', 'b', 'c'"),
        ({"x": None, "g": "a"}, "not missing"),
        ({"x": [1, 2], "g": "a"}, "one value"),
        ({"x": "two", "g": "a"}, "must hold numbers"),
        ({"x": "2020-01-01", "g": "a"}, "holds dates, and held numbers"),
        ({"x": -1, "g": "a"}, "undefined"),
        ({"x": 0, "g": "a"}, "infinite"),
        ([2, "a"], "must be a dict"),
    ],
)
def test_bad_values(values, message):
    with pytest.raises(fi.InputError, match=message):
        fi.fit_formula("y ~ log(x) + g", DATA).at(values)


def test_bad_data():
    data = DATA.assign(y=DATA.y.mask(DATA.g == "c"))
    fit = fi.fit_formula("y ~ x + g", data, missing="drop")
    with pytest.raises(fi.InputError, match="'g' is 'c' in row 1"):
        fit.predict({"x": 1, "g": ["a", "c"]})
    with pytest.raises(fi.InputError, match="must be a table"):
        fit.predict(np.ones((3, 2)))
    with pytest.raises(fi.InputError, match="Leave offset out"):
        fit.predict(NEW, offset=1)


def test_pickles():
    fit = fi.fit_formula("y ~ log(x) + g", DATA)
    close(pickle.loads(pickle.dumps(fit)).predict(NEW), fit.predict(NEW))
    fit = fi.fit_formula("y ~ I(x * math.pi)", DATA)
    assert fit.at({"x": 1})["I(x * math.pi)"] == math.pi
    copy = pickle.loads(pickle.dumps(fit))
    with pytest.raises(fi.InputError, match="could not be pickled"):
        copy.predict(NEW)
