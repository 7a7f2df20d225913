"""Absorbed effects and clustered errors beside fixest and pyfixest, with 9 predictors."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from peers import seconds_in_r
from processes import peak_megabytes

import fastinfl as fi

pyfixest = pytest.importorskip("pyfixest")
CHART = "Two fixed effects, clustered errors and measures, a million rows"
POISSON_CHART = "The same as a Poisson regression"
PREDICTORS = " + ".join(f"x{j}" for j in range(9))


def panel(n):
    """Rows in random order, n/10 firms, 1,000 days, and 50 states that cut across both."""
    rng = np.random.default_rng(0)
    firm, day = rng.integers(n // 10, size=n), rng.integers(1000, size=n)
    effect = rng.normal(size=n // 10)[firm] + rng.normal(size=1000)[day]
    columns = {f"x{j}": rng.normal(size=n) + effect for j in range(9)}
    y = sum(columns.values()) + effect + rng.normal(size=n)
    labels = {"firm": firm, "day": day, "state": rng.integers(50, size=n)}
    counts = rng.poisson(np.exp(0.5 + (columns["x0"] - effect / 2) / 4))
    return pd.DataFrame(columns | labels | {"y": y, "counts": counts})


def everything(formula, data, **options):
    fit = fi.fit_formula(formula, data, **options)
    return fit.stderr, fi.influence(fit)


def their_fit(formula, data, vcov):
    """Their quickest settings that keep singletons, as we do."""
    lean = "CRV3" not in vcov
    return pyfixest.feols(
        formula, data, vcov=vcov, fixef_rm="none", copy_data=False, store_data=not lean, lean=lean
    )


@pytest.fixture(scope="module")
def data():
    their_fit("y ~ x0 | firm + day", panel(10**4), {"CRV1": "firm"})
    return panel(10**6)


@pytest.mark.quick
@pytest.mark.parametrize("effects", ["firm", "firm + day"])
def test_fit_errors_and_measures(race, data, effects):
    formula, count = f"y ~ {PREDICTORS} | {effects}", effects.count("+") + 1
    race(
        f"fit, `CR1` and all measures, {count} absorbed, n = 1,000,000",
        lambda: everything(formula, data, cluster="firm"),
        "pyfixest, the fit alone", lambda: their_fit(formula, data, {"CRV1": "firm"}),
        at_least=5, budget=3,
    )  # fmt: skip


@pytest.mark.quick
def test_beside_feols(race, data, tmp_path):
    formula = f"y ~ {PREDICTORS} | firm + day"
    call = f"fixest::feols({formula}, d, lean = TRUE, nthreads = 0, notes = FALSE)"
    race(
        "fit, `CR1` and all measures, 2 absorbed, n = 1,000,000",
        lambda: everything(formula, data, cluster="firm"),
        "fixest, the fit alone", seconds_in_r("fixest", call, data, tmp_path),
        at_least=4, budget=3, chart=CHART,
    )  # fmt: skip


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")
def test_beside_fepois(race, data, tmp_path):
    formula = f"counts ~ {PREDICTORS} | firm + day"
    call = f"fixest::fepois({formula}, d, lean = TRUE, nthreads = 0, notes = FALSE)"
    race(
        "Poisson fit, `CR1` and all measures, 2 absorbed, n = 1,000,000",
        lambda: everything(formula, data, cluster="firm", family="poisson"),
        "fixest, the fit alone", seconds_in_r("fixest", call, data, tmp_path),
        at_least=3, budget=5, chart=POISSON_CHART,
    )  # fmt: skip


def test_leave_out(race, data):
    formula = f"y ~ {PREDICTORS} | firm + day"
    fit = fi.fit_formula(formula, data, cluster="firm")
    race(
        "`leave_out` of 100,000 firms, 2 absorbed, `CR1`", lambda: fi.leave_out(fit, "x0"),
        "the fit and all measures", lambda: everything(formula, data, cluster="firm"),
        at_most=4, budget=5,
    )  # fmt: skip


@pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")
@pytest.mark.parametrize(("response", "family"), [("y", None), ("counts", "poisson")])
def test_report(race, data, response, family):
    formula, options = f"{response} ~ {PREDICTORS} | firm + day", {"family": family}
    fit = fi.fit_formula(formula, data, cluster="firm", **options)
    race(
        f"`report` on the panel{', Poisson' * bool(family)}", lambda: str(fi.report(fit)),
        "the fit with all measures", lambda: everything(formula, data, cluster="firm", **options),
        at_most=4, rounds=2,
    )  # fmt: skip


def test_jackknife(race, data):
    formula = f"y ~ {PREDICTORS} | firm + day"
    race(
        "`CR3` over 50 clusters, 2 absorbed, n = 1,000,000",
        lambda: fi.fit_formula(formula, data, cluster="state", vcov="CR3").stderr,
        "pyfixest `CRV3`", lambda: their_fit(formula, data, {"CRV3": "state"}), at_least=20,
    )  # fmt: skip


@pytest.mark.skipif("FASTINFL_REFERENCE_DIR" not in os.environ, reason="needs workers_firms.csv.gz")
def test_workers_and_firms(race, data):
    wages = pd.read_csv(Path(os.environ["FASTINFL_REFERENCE_DIR"], "workers_firms.csv.gz"))
    formula = "log_wage ~ year | worker + firm"
    race(
        "exact leverage of 71,614 wages, workers and firms absorbed",
        lambda: fi.influence(fi.fit_formula(formula, wages), "leverage"),
        "pyfixest, the fit alone", lambda: their_fit(formula, wages, "iid"), at_most=3, budget=3,
    )  # fmt: skip


def test_time_is_linear(race, data):
    formula, large = f"y ~ {PREDICTORS} | firm + day", panel(10**7)
    race(
        "fit, `CR1` and all measures, 2 absorbed, n = 10,000,000",
        lambda: everything(formula, large, cluster="firm"),
        "ten times a tenth", lambda: everything(formula, data, cluster="firm"), share=0.1, rounds=2,
    )  # fmt: skip


@pytest.mark.parametrize("n", [10**6, 10**7])
def test_memory_is_linear(record, n):
    setup = f"""
rng = np.random.default_rng(0)
X, y = rng.random(({n}, 9)), rng.random({n})
firm, day = rng.integers({n // 10}, size={n}), rng.integers(1000, size={n})
"""
    job = "fi.screen(fi.fit(X, y, absorb=[firm, day], cluster=firm))"
    record(
        f"memory beyond the data, fit and `screen`, 2 absorbed, n = {n:,}",
        peak_megabytes(setup, job),
        " MB",
    )
