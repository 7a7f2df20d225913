"""The test against the data's own tail: its level, and its power."""

import numpy as np
import pytest
from scipy import stats

import fastinfl as fi
from fastinfl.outlier_detection.outlying import tail_p_values


@pytest.mark.parametrize("index", [1, 3])
def test_the_level_holds_for_pareto_tails(index):
    sizes = 5 * (1 + np.random.default_rng(index).pareto(index, (2000, 400)))
    claims = sum(tail_p_values(line, 0.0, 400, None, 0).min() < 0.05 for line in sizes)
    assert claims > 0
    assert stats.binomtest(claims, 2000, 0.05, "greater").pvalue > 0.05


def test_a_p_value_is_that_of_the_formula():
    sizes = np.r_[90.0, 80.0, 6 / np.sqrt(np.arange(1, 99))]
    spacings = np.arange(1, 100) * np.log(sizes[:-1] / sizes[1:])
    p = 2 * 3 * 3 * (1 + 2 * np.log(sizes[1] / sizes[3]) / spacings[3:23].sum()) ** -20
    assert tail_p_values(sizes[::-1], 0.0, 100, None, 0)[::-1][:3] == pytest.approx([p, p, 1.0])


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("errors", ["t", "lognormal", "fanning", "counts"])
def test_gross_values_and_no_others(errors, effects):
    claims = 0
    for seed in range(10):
        rng, n = np.random.default_rng(seed), 2000
        x, levels = rng.normal(size=n), np.arange(n) // 5 if effects else None
        y = {
            "t": x + rng.standard_t(3, n),
            "lognormal": x + rng.lognormal(size=n),
            "fanning": x + np.exp(x / 2) * rng.normal(size=n),
            "counts": 1.0 * rng.poisson(rng.gamma(2, np.exp(2 + x / 2))),
        }[errors]
        options = {"absorb": levels, "family": "poisson" if errors == "counts" else None}
        claims += bool(len(fi.report(fi.fit(x, y, **options), time_limit=0.1).outliers))
    assert claims <= 1
    y[[3, 500, 1234]] += 30 * np.ptp(y)
    named = fi.report(fi.fit(x, y, **options), time_limit=0.1).outliers
    assert {3, 500, 1234} <= set(named)
    assert len(named) <= 4


@pytest.mark.parametrize("family", [None, "quasipoisson"])
def test_rare_events_are_no_outliers(family):
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    report = fi.report(fi.fit(x, rng.poisson(np.exp(x / 2 - 3)), family=family))
    assert not len(report.suspects)


def test_two_populations_are_a_fault_of_the_model():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    report = fi.report(fi.fit(x, x + rng.normal(size=1000) + 20 * (np.arange(1000) < 450)))
    assert not len(report.suspects)
    assert "55% of the rows follow a much closer fit" in " ".join(report.findings)
