"""A contrast is a coefficient in other coordinates, so each result has a twin to equal."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi
from fastinfl.cli.main import main


def oddly_named():
    y, *columns = np.random.default_rng(0).normal(size=(7, 20))
    names = ["a", "a.b", "I(a - 1)", "a:g[T.x-y]", "net income", "2"]
    x = pd.DataFrame(dict(zip(names, columns, strict=True))).assign(g=["w", "x-y"] * 10)
    with pytest.warns(fi.InfluenceWarning):
        return fi.fit(x.assign(copy=x.a), y)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 24))
    y = rng.poisson(np.exp(2 + 0.3 * a + 0.2 * b))
    return pd.DataFrame({"y": y, "a": a, "b": b, "both": a + b, "g": np.arange(24) % 6})


@pytest.mark.parametrize(
    ("coef", "weights"),
    [
        ("a - a.b", {"a": 1, "a.b": -1}),
        ("(a + I(a - 1))/2", {"a": 0.5, "I(a - 1)": 0.5}),
        ("2*a+a:g[T.x-y]*1e-2", {"a": 2, "a:g[T.x-y]": 0.01}),
        ("-g + net income", {"g[T.x-y]": -1, "net income": 1}),
        ("2 * `2`", {"2": 2}),
        (pd.Series({"a": 1, "a.b": 2}), {"a": 1, "a.b": 2}),
        ({"g": 3, 1: -1}, {"g[T.x-y]": 3, "a": -1}),
    ],
)
def test_spellings(coef, weights):
    fit = oddly_named()
    expected = sum(fit.coef[fit.names.index(name)] * w for name, w in weights.items())
    assert fit.test(coef).estimate == pytest.approx(expected)


@pytest.mark.parametrize(
    ("coef", "message"),
    [
        ("2 - 1", "no function of"),
        ("a / 0", "finite"),
        ("a - print(1)", "no function of"),
        ("log(-a^2)", "undefined at the estimates"),
        ([], "empty"),
        ([0, 1, 1, 0], "weights as a dict"),
        ("a - aa", "Unknown coefficient 'aa'"),
        ("a - a", "not zero"),
        ({"a": np.nan}, "finite"),
        ({"a": "1"}, "must be a number"),
        ("a + copy", "aliased"),
    ],
)
def test_what_is_no_contrast(coef, message):
    with pytest.raises(fi.InputError, match=message):
        oddly_named().test(coef)


@pytest.mark.parametrize("effects", ["", " | g"])
@pytest.mark.parametrize(
    "options", [{}, {"vcov": "HC3"}, {"cluster": "g", "vcov": "CR3"}, {"family": "poisson"}]
)
def test_it_equals_the_coefficient_of_other_columns(data, effects, options):
    fit = fi.fit_formula("y ~ a + b" + effects, data, **options)
    twin = fi.fit_formula("y ~ a + both" + effects, data, **options)  # whose a is a − b
    for how in ({}, {"target": "significance", "groups": "g"}):
        ours, theirs = (
            fi.overturn(f, coef, max_fraction=0.2, time_limit=0.2, **how)
            for f, coef in ((fit, "a - b"), (twin, "a"))
        )
        assert_array_equal(ours.rows, theirs.rows)
        assert_allclose([ours.coef, ours.p_value], [theirs.coef, theirs.p_value], rtol=1e-6)
        assert "a - b" in repr(ours)
    ours = fi.scan(fit, 2, "coef", top=3, coef={"a": 1, "b": -1})
    theirs = fi.scan(twin, 2, "coef", top=3, coef="a")
    assert_array_equal(ours["rows"], theirs["rows"])
    assert_allclose(ours["coef"], theirs["coef"], rtol=1e-6)
    assert_allclose(ours["dfbeta"], fi.joint(fit, ours["rows"])["dfbeta"], rtol=1e-6)


def test_a_contrast_outlives_its_terms(data):
    fit = fi.fit_formula("y ~ a + C(g)", data)
    without = fi.fit_formula("y ~ a + C(g)", data[data.g > 0])
    ax = fi.plot.groups(fit, "g", "C(g)[T.2] - C(g)[T.1]")
    heights = ax.collections[0].get_offsets()[:, 1]
    assert len(heights) == 4
    assert heights[0] == pytest.approx(without.coef[without.names.index("C(g)[T.2]")])


def test_a_prediction_is_a_contrast(data):
    fit = fi.fit_formula("y ~ a + I(a^2)", data)
    found = fi.scan(fit, 1, "coef", top=1, coef=fit.at({"a": 2}))
    assert found["coef"] == pytest.approx(fi.refit(fit, found["rows"][0]).predict({"a": [2]}))


def test_plots_and_the_command(data, tmp_path, capsys):
    fit, twin = fi.fit_formula("y ~ a + b", data), fi.fit_formula("y ~ a + both", data)
    for draw in (fi.plot.added_variable, lambda *given: fi.plot.dfbetas(*given)[0]):
        ours, theirs = (draw(*given).collections[0] for given in ((fit, "a - b"), (twin, "a")))
        assert_allclose(ours.get_offsets(), theirs.get_offsets(), atol=1e-9)
    data.to_csv(path := tmp_path / "data.csv", index=False)
    main(["overturn", str(path), "--formula", "y ~ a + b", "--coef", "a - b", "--format", "json"])
    said = json.loads(capsys.readouterr().out)
    assert said["coefficient"] == "a - b"
    assert said["p_value_before"] == pytest.approx(twin.p_values[1])
