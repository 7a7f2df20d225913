"""Singletons, and options as users of other packages type them."""

import json

import numpy as np
import pandas as pd
import pyfixest
import pytest
from numpy.testing import assert_allclose

import fastinfl as fi
from fastinfl.cli.main import main

TWELVE = pd.DataFrame(
    {
        "y": [1, 3, 2, 5, 4, 9, 7, 6, 12, 8, 11, 15],
        "x": [1, 2, 4, 3, 5, 8, 6, 9, 7, 12, 10, 11],
        "s": list("aaabbbccdefg"),
        "m": [1, 2, 3, 4, 5, 6] * 2,
    }
)


@pytest.mark.parametrize(("singletons", "stderr", "df"), [("keep", 0.3243, 6), ("drop", 0.3787, 2)])
def test_singletons_count_among_the_clusters_unless_dropped(singletons, stderr, df):
    fit = fi.fit_formula("y ~ x | s", TWELVE, vcov={"CRV1": "s"}, singletons=singletons)
    assert fit.stderr[0] == pytest.approx(stderr, abs=5e-5)
    assert f"t has {df} df" in repr(fit)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(3))
def test_singletons_are_dropped_in_turn_as_by_pyfixest(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.integers(60, size=170), "b": rng.integers(50, size=170)})
    data = data.assign(x=rng.normal(size=170), y=rng.poisson(2, 170))
    theirs = pyfixest.feols("y ~ x | a + b", data)
    fit = fi.fit(data.x, data.y, absorb=[data.a, data.b], singletons="drop")
    assert fit.n == len(theirs.resid()) < 170 - (data.a.value_counts() == 1).sum()
    counts = fi.fit_formula("y ~ x | a", data, family="poisson", singletons="drop")
    assert "leverage_one" not in fi.influence(counts)["status"]


def test_bad_options():
    for options, words in [
        ({"singletons": "remove"}, "Unknown singletons"),
        ({"vcov": {"CRV1": "s"}, "cluster": "m"}, "Pass the clusters once"),
    ]:
        with pytest.raises(fi.InputError, match=words):
            fi.fit_formula("y ~ x | s", TWELVE, **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "words",
    [
        "FILE --id s m --cluster s m",
        "FILE --id s,m --cluster s --cluster m",
    ],
)
def test_lists_of_columns_on_the_command_line(words, tmp_path, capsys):
    TWELVE.to_csv(path := tmp_path / "d.csv", index=False)
    given = [str(path) if word == "FILE" else word for word in words.split()]
    assert not main(["screen", *given, "--formula", "y ~ x", "--format", "json"])
    whole = json.loads(capsys.readouterr().out)
    assert whole["rows_are"] == "named by 's' and 'm'"
    expected = fi.fit_formula("y ~ x", TWELVE, cluster=["s", "m"]).stderr
    assert_allclose([*whole["fit"]["stderr"].values()], expected)


def test_singletons_on_the_command_line(tmp_path, capsys):
    TWELVE.to_csv(path := tmp_path / "d.csv", index=False)
    options = ["--formula", "y ~ x | s", "--singletons", "drop", "--format", "json"]
    assert main(["screen", "--id", "m", str(path), *options]) == 2
    assert "Name it right after the command" in capsys.readouterr().err
    assert not main(["screen", str(path), "--id", "m", *options])
    assert json.loads(capsys.readouterr().out)["fit"]["n"] == 8


def test_instruments_beside_an_event_study_and_varying_slopes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 4)), columns=["y", "x", "z", "w"])
    data = data.assign(g=np.arange(200) % 5, k=np.arange(200) // 50)
    typed = fi.fit_formula("y ~ i(k, ref=0) | g[w] | x ~ i(g, z)", data)
    plain = fi.fit_formula("y ~ C(k) + C(g):w | g | x ~ C(g):z", data)
    ours, theirs = (fit.to_pandas().loc["x"] for fit in (typed, plain))
    assert_allclose(ours, theirs)


@pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")
@pytest.mark.parametrize(
    "errors",
    [
        {"cluster": ["g", "t"]},
        {"cluster": ["g", "t"], "vcov": "CR3"},
        {"cluster": "g", "vcov": "CR2"},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ w | t | x ~ z", None), ("y ~ x + w | t", "negative_binomial")],
)
def test_the_newer_estimators_take_the_newer_covariances(formula, family, errors):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(120, 2)), columns=["z", "w"])
    data = data.assign(
        x=data.z + rng.normal(size=120), g=np.arange(120) % 5, t=np.arange(120) // 30
    )
    data["y"] = rng.poisson(rng.gamma(3, np.exp(data.x / 2)))
    fit = fi.fit_formula(formula, data, family=family, **errors)
    dummies = fi.fit_formula(formula.replace("| t", "+ C(t)"), data, family=family, **errors)
    at = dummies.names.index("x")
    assert fit.coef[0] == pytest.approx(dummies.coef[at], rel=1e-6)
    if errors.get("vcov") == "CR2":
        assert fit.p_values[0] == pytest.approx(dummies.p_values[at], rel=1e-5)
    found = fi.leave_out(fit, "x")
    rest = fi.fit_formula(formula, data[data.g != found["group"][0]], family=family, **errors)
    assert found["stderr"][0] == pytest.approx(rest.stderr[0], rel=1e-5)
    assert "x" in " ".join(fi.report(fit, coef="x", time_limit=0.1).findings)
