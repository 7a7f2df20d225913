"""A report claims no more than it checked, and nothing that depends on a unit."""

import re

import numpy as np

import fastinfl as fi


def test_no_all_clear_when_the_time_ran_out():
    rng = np.random.default_rng(3)
    fit = fi.fit(rng.normal(size=(3000, 30)), rng.normal(size=3000))
    said = " ".join(fi.report(fit, time_limit=1e-6).findings)
    assert "Nothing stands out" not in said
    assert "time limit" in said


def test_a_robust_poisson_report_is_free_of_the_unit():
    rng = np.random.default_rng(2)
    x = rng.normal(size=300)
    euros = np.exp(20 + x + rng.normal(size=300) / 2)
    shown = []
    for unit in (1, 1e12):
        report = fi.report(fi.fit(x, euros / unit, family="poisson", vcov="HC1"))
        lines = [line for line in str(report).splitlines() if re.search("cooks_d|_residual", line)]
        shown.append((report.suspects.tolist(), [x for x in lines if x.startswith("  ")]))
    assert shown[0] == shown[1]
    assert shown[0][1]
