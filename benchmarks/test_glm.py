"""Logistic and Poisson models beside statsmodels, R and glum, with n = 1e6 and p = 10."""

import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import fastinfl as fi

N = 10**6
FAMILIES = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}
TITLES = {"binomial": "logistic", "poisson": "Poisson"}
CHART = "Logistic regression and its influence measures, a million rows"
_R = """
a <- commandArgs(TRUE); v <- matrix(readBin(a[1], "double", file.size(a[1]) / 8), ncol = 10)
y <- v[, 1]; X <- v[, -1]
job <- function() { fit <- glm(y ~ X, family = a[2]); influence.measures(fit); rstudent(fit) }
cat(min(replicate(2, system.time(job())[["elapsed"]])))
"""


@pytest.fixture(scope="module", params=FAMILIES)
def problem(request):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 9))
    eta = X @ rng.normal(size=9) * 0.3
    binary = request.param == "binomial"
    y = eta + rng.logistic(size=N) > 0 if binary else rng.poisson(np.exp(eta))
    return request.param, X, y.astype(float)


def everything(family, X, y):
    return fi.influence(fi.fit(X, y, family=family))


@pytest.mark.quick
def test_beside_statsmodels(race, problem):
    family, X, y = problem
    design, theirs = sm.add_constant(X), {}

    def peer():
        found = sm.GLM(y, design, FAMILIES[family]()).fit().get_influence(observed=False)
        theirs.update(found.summary_frame())

    ours = race(
        f"{TITLES[family]} fit and default measures, n = {N:,}", lambda: everything(*problem),
        "statsmodels", peer, at_least=25,
        chart=CHART if family == "binomial" else None,
    )  # fmt: skip
    assert_allclose(ours["cooks_d"], theirs["cooks_d"], rtol=1e-4)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_beside_r(race, problem, tmp_path):
    family, X, y = problem
    np.c_[y, X].T.copy().tofile(data := tmp_path / "rows")
    (script := tmp_path / "glm.R").write_text(_R)
    seconds = float(subprocess.check_output(["Rscript", script, data, family], text=True))
    race(
        f"{TITLES[family]} fit and default measures, n = {N:,}", lambda: everything(*problem),
        "R `glm`, `influence.measures`, `rstudent`", seconds, at_least=25,
    )  # fmt: skip


def test_the_fit_beside_glum(race, problem):
    family, X, y = problem
    peer = pytest.importorskip("glum").GeneralizedLinearRegressor(family=family, alpha=0)
    ours = race(
        f"{TITLES[family]} fit alone, n = {N:,}", lambda: fi.fit(X, y, family=family),
        "glum", lambda: peer.fit(X, y), at_least=3, budget=3,
    )  # fmt: skip
    assert_allclose(ours.coef[1:], peer.coef_, atol=1e-4)  # the tolerance at which glum stops
