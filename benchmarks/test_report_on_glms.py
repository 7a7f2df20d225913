"""The time of the report on a GLM."""

import numpy as np
import pytest
from scipy import special

import fastinfl as fi


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_large_report(benchmark, record, family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10**6, 10))
    eta = X[:, :3] @ [0.7, -0.5, 0.3]
    is_binary = family == "binomial"
    y = rng.binomial(1, special.expit(eta)) if is_binary else rng.poisson(np.exp(0.5 + eta / 3))
    fit = fi.fit(X, y, family=family)
    benchmark.pedantic(lambda: str(fi.report(fit)), rounds=2, warmup_rounds=1)
    record(f"`report`, {family}, n = 1,000,000", benchmark.stats.stats.median, " s")
