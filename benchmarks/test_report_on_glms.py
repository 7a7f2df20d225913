"""The report on GLMs: how often it suspects rows of clean data, and its time."""

import numpy as np
import pytest
from scipy import special

import fastinfl as fi

RUNS = 200
FAMILIES = ["binomial", "poisson"]


def clean_fit(family, n, seed, p=3):
    """Every other seed has a lognormal predictor, and so rows of high leverage."""
    rng = np.random.default_rng([seed, n, 1])
    X = rng.normal(size=(n, p))
    if seed % 2:
        X[:, 0] = rng.lognormal(size=n) / 2
    eta = X[:, :3] @ [0.7, -0.5, 0.3]
    if family == "binomial":
        return fi.fit(X, rng.random(n) < special.expit(eta), family=family)
    return fi.fit(X, rng.poisson(np.exp(0.5 + eta / 3)), family=family)


@pytest.mark.parametrize("n", [30, 100, 1000, 10_000])
@pytest.mark.parametrize("family", FAMILIES)
def test_false_alarms(record, family, n):
    alarms = []
    for seed in range(RUNS):
        try:
            fit = clean_fit(family, n, seed)
        except fi.InputError:  # a small sample may be separated
            continue
        report = fi.report(fit)
        faulted = report.findings[0].startswith("Check the model")
        alarms.append(len(report.suspects) > 0 or faulted)
    record(f"`report`, false alarms, {family}, n = {n:,}", 100 * np.mean(alarms), "%")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_large_report(benchmark, record, family):
    fit = clean_fit(family, 10**6, 0, p=10)
    benchmark.pedantic(lambda: str(fi.report(fit)), rounds=2, warmup_rounds=1)
    record(f"`report`, {family}, n = 1,000,000", benchmark.stats.stats.median, " s")
