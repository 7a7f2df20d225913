"""What the weights of a GLM stand for, and that the scale of sampling weights decides nothing."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastinfl as fi


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=400), rng.uniform(500, 1500, 400)
    yes, visits = rng.random(400) < 1 / (1 + np.exp(-0.2 * x)), rng.poisson(np.exp(0.1 * x))
    spread = rng.negative_binomial(2, 0.5, 400)
    data = {"x": x, "w": w, "g": np.arange(400) % 20}
    return pd.DataFrame(data | {"binomial": 1.0 * yes, "poisson": visits, "negbin": spread})


def fitted(survey, family, weights, **options):
    return fi.fit_formula(
        f"{family.removeprefix('quasi')} ~ x", survey, weights, family=family, **options
    )


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("binomial", {}),
        ("binomial", {"cluster": "g", "absorb": "g"}),
        ("quasibinomial", {"vcov": "HC3"}),
        ("poisson", {}),
        ("negbin", {"vcov": "HC0"}),
    ],
)
def test_no_verdict_depends_on_the_scale(survey, family, options):
    small, large = (fitted(survey, family, survey.w / by, **options) for by in (1e5, 1))
    assert_allclose(small.p_values, large.p_values, 1e-6)
    one, other = (fi.screen(fit, "cooks_d") for fit in (small, large))
    assert_allclose(one["cooks_d"], other["cooks_d"], 1e-6)
    assert one.counts == other.counts
    assert_allclose(*(fi.groups(fit, "g")["cooks_d"] for fit in (small, large)), 1e-5)
    said = [re.sub(r"\d+\.\d+", "", str(fi.report(fit).findings)) for fit in (small, large)]
    assert said[0] == said[1]


@pytest.mark.parametrize("family", ["binomial", "poisson", "negbin"])
def test_fractional_weights_get_robust_errors(survey, family):
    fit = fitted(survey, family, "w")
    assert "HC1" in repr(fit)
    assert fit.p_values[1] > 1e-4
    assert_allclose(fit.stderr, fitted(survey, family, "w", vcov="HC1").stderr)
    assert "HC1" in repr(fi.refit(fit, [0]))
    assert (fitted(survey, family, "w", vcov="classical").stderr < fit.stderr / 20).all()


def test_whole_weights_are_frequencies(survey):
    counts = np.arange(400) % 3 + 1
    repeated = fitted(survey.loc[survey.index.repeat(counts)], "binomial", None)
    assert_allclose(fitted(survey, "binomial", counts).stderr, repeated.stderr)
    with pytest.warns(fi.InfluenceWarning, match="taken for frequencies"):
        fitted(survey, "binomial", survey.w.round())
    robust = fitted(survey, "binomial", survey.w.round(), vcov="HC1")
    assert fi.influence(robust, "cooks_d")["cooks_d"].max() < 0.1


def test_trials_keep_their_scale(survey):
    shares = survey.assign(binomial=survey.poisson / 10)
    plain, robust = (fitted(shares, "binomial", np.full(400, 10), vcov=v) for v in (None, "HC1"))
    assert_allclose(plain.deviance, robust.deviance)


def test_a_file_gives_the_same(survey, tmp_path):
    survey.to_csv(tmp_path / "survey.csv", index=False)
    read = fi.fit_file(tmp_path / "survey.csv", "binomial", "x", "w", family="binomial")
    fit = fitted(survey, "binomial", "w")
    assert_allclose([*read.stderr, read.deviance], [*fit.stderr, fit.deviance])
    assert_allclose(*(fi.leave_out(one, "x")["p_value"] for one in (read, fit)), 1e-6)
