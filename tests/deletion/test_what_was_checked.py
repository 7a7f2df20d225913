"""No verdict depends on the clock, and none clears what was not worked out."""

import itertools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import left_out
from numpy.testing import assert_allclose

import fastinfl as fi
from fastinfl.fitting.fit import Fit, model_of
from fastinfl.model.variance import Covariance, Variance

pytestmark = pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")


def sample(seed, n=40):
    rng = np.random.default_rng(seed)
    z, e = rng.normal(size=(2, n))
    x = z + rng.normal(size=n) / 2
    ways = {"a": rng.integers(10, size=n), "b": rng.integers(10, size=n)}
    return pd.DataFrame({"y": 0.4 * x + e, "x": x, "z": z, "hit": 1 * (e + x / 4 > 0)} | ways)


@pytest.mark.parametrize("options", [{"vcov": "HC3"}, {"family": "binomial", "cluster": "a"}])
def test_results_are_the_same_on_the_slowest_machine(options, monkeypatch):
    fit = fi.fit_formula("hit ~ x", sample(0, 200), **options)

    def results():
        reports = fi.report(fit), fi.report(fit, coef="x")
        return list(map(repr, [*reports, fi.leave_out(fit, "x"), fi.overturn(fit, "x")]))

    usual = results()
    monkeypatch.setattr("fastinfl.deletion.budget.clock", itertools.count(step=1e3).__next__)
    assert results() == usual


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 1 | x ~ z"])
def test_the_one_row_that_decides_a_two_way_jackknife_is_named(formula):
    def p_value(data):
        return fi.fit_formula(formula, data, cluster=["a", "b"], vcov="CR3").test("x").p_value

    named = 0
    for data in map(sample, range(12)):
        if not 0.06 < p_value(data) < 0.2:
            continue
        decisive = [row for row in range(40) if p_value(data.drop(row)) < 0.05]
        fit = fi.fit_formula(formula, data, cluster=["a", "b"], vcov="CR3")
        found = fi.report(fit)
        assert not decisive or "Nothing stands out" not in found.findings[0]
        if 0 < len(decisive) <= 3:
            assert set(decisive) <= set(found.rows["row"][found.rows["verdict"] != "no suspect"])
            named += 1
    assert named


def test_without_budget_nothing_is_cleared(monkeypatch):
    fit = fi.fit_formula("hit ~ x", sample(3, 300), family="binomial", vcov="HC1")
    monkeypatch.setattr("fastinfl.deletion.budget.Budget.affords", lambda *_: 0)
    monkeypatch.setattr("fastinfl.deletion.left_out.may_change", lambda *given: given[2] >= 0)
    monkeypatch.setattr("fastinfl.reporting.stability.may_change", lambda *given: given[2] >= 0)
    assert "That was not checked" in " ".join(fi.report(fit).findings)
    assert "is not settled" in fi.report(fit, coef="x", time_limit=0.5).findings[0]
    assert "Of those, 297 may change the conclusion" in " ".join(
        repr(fi.leave_out(fit, "x")).split()
    )


class Doubled(Variance):
    """It declares nothing."""

    name = "doubled"

    def of(self, model):
        count = len(model.coef)
        stderr = 2 * model.sigma * model.unit_errors
        return Covariance(stderr, lambda: np.eye(count), np.full(count, model.df_resid))


def test_a_variance_that_declares_nothing_gets_refits():
    data = sample(1)
    model = model_of(fi.fit_formula("y ~ x", data))
    fit = Fit(model.on_rows(replace(model.spec, variance=Doubled()), model.source))
    table, plain = fi.leave_out(fit, "x"), fi.leave_out(fi.fit_formula("y ~ x", data), "x")
    assert_allclose(table["stderr"], 2 * plain["stderr"])
    found = fi.overturn(fit, "x", "significance", time_limit=0.2)
    assert found.stderr == pytest.approx(
        2 * fi.fit_formula("y ~ x", data.drop(found.rows)).stderr[1]
    )
    assert np.isnan(found.p_typical)


def test_a_group_that_leaves_the_first_stage_too_few_rows():
    data = sample(2, 20).assign(g=[0] * 16 + [1, 2, 3, 4], z2=lambda d: d.z**2, z3=lambda d: d.z**3)
    table = fi.leave_out(fi.fit_formula("y ~ 1 | x ~ z + z2 + z3", data), "x", "g").to_pandas()
    assert table.set_index("group").status.to_dict() == {0: "no_spare_df"} | dict.fromkeys(
        range(1, 5), "ok"
    )


CAPPED = """
import resource, numpy as np, pandas as pd, fastinfl as fi
rng, n = np.random.default_rng(0), 600_000
data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.integers(500, size=n)})
fit = fi.fit_formula("y ~ x + C(g)", data.assign(y=data.x / 300 + rng.normal(size=n)))
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 1_200_000_000,) * 2)  # half of n × p
assert len(fi.leave_out(fit, "x", workers=1)) == n
assert fi.overturn(fit, "x", "significance", time_limit=0.1, workers=1).found
try:
    fi.influence(fit, ["dfbetas"], workers=1)
except fi.InputError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_one_coefficient_among_many_dummies_needs_little_memory():
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, check=False
    )
    assert "GB are free" in done.stdout, done.stderr


def test_a_row_that_moves_another_contrast_of_a_joint_test_is_within_reach():
    """The fit's own F is all in z, and the row hides an effect of x."""
    rng = np.random.default_rng(0)
    x, z, e = np.linalg.qr(np.c_[np.ones(400), rng.normal(size=(400, 3))])[0].T[1:] * 20
    y, x[0], z[0] = 0.16 * x + 0.05 * z + e, 10.0, 0.0
    y[0] = -(x[1:] @ y[1:]) / x[0]
    fit = fi.fit(np.c_[x, z], y)
    assert fit.test(["x1", "x2"]).p_value > 0.05 > fi.refit(fit, [0]).test(["x1", "x2"]).p_value
    found = left_out(fit, ["x1", "x2"], None, seconds=0.0)
    assert found.is_exact[0] or found.unchecked[0]
