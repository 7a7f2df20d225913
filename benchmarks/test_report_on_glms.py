"""The time of the report on a GLM."""

import pytest
from glm_false_alarms import FAMILIES, clean_fit

import fastinfl as fi


@pytest.mark.parametrize("family", FAMILIES)
def test_a_large_report(benchmark, record, family):
    fit = clean_fit(family, 10**6, 0, p=10)
    benchmark.pedantic(lambda: str(fi.report(fit)), rounds=2, warmup_rounds=1)
    record(f"`report`, {family}, n = 1,000,000", benchmark.stats.stats.median, " s")
