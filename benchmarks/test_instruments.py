"""Two-stage least squares with 10 coefficients and two instruments, beside its peers."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import fastinfl as fi

EXOGENOUS = " + ".join(f"w{j}" for j in range(8))
FORMULA = f"y ~ {EXOGENOUS} | x ~ z1 + z2"
_R = """
arguments <- commandArgs(TRUE); v <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
d <- as.data.frame(matrix(v, ncol = 12)); names(d) <- c(paste0("w", 0:7), "z1", "z2", "x", "y")
job <- function() eval(parse(text = arguments[2]))
invisible(job()); cat(median(replicate(3, system.time(job())[["elapsed"]])))
"""


def problem(n):
    rng = np.random.default_rng(0)
    names = [*(f"w{j}" for j in range(8)), "z1", "z2"]
    data, shared = {name: rng.normal(size=n) for name in names}, rng.normal(size=n)
    data["x"] = data["z1"] + data["z2"] + data["w0"] + shared
    data["y"] = data["x"] + data["w1"] + shared + rng.normal(size=n)
    return pd.DataFrame(data)


def everything(data, formula=FORMULA):
    return fi.influence(fi.fit_formula(formula, data))


def seconds_in_r(package, call, data, folder):
    has_it = shutil.which("Rscript") and not subprocess.call(
        ["Rscript", "-e", f"library({package})"], stderr=subprocess.DEVNULL
    )
    if not has_it:
        pytest.skip(f"needs R with {package}")
    data.to_numpy().T.tofile(folder / "data")
    (folder / "peer.R").write_text(_R)
    return float(subprocess.check_output(["Rscript", folder / "peer.R", folder / "data", call]))


@pytest.fixture(scope="module")
def data():
    return problem(10**6)


def test_beside_least_squares(race, data):
    race(
        "2SLS and all its measures", lambda: everything(data),
        "least squares with its own", lambda: everything(data, f"y ~ x + {EXOGENOUS}"),
        at_most=2.5, rounds=9, budget=2,
    )  # fmt: skip


def test_beside_pyfixest(race, data):
    pyfixest = pytest.importorskip("pyfixest")
    race(
        "2SLS and all its measures", lambda: everything(data), "pyfixest, the fit alone",
        lambda: pyfixest.feols(FORMULA, data, vcov="iid", copy_data=False, lean=True), at_least=5,
    )  # fmt: skip


def test_beside_fixest(race, data, tmp_path):
    call = f"fixest::feols({FORMULA}, d, lean = TRUE, nthreads = 0)"
    peer = seconds_in_r("fixest", call, data, tmp_path)
    race(
        "2SLS and all its measures",
        lambda: everything(data),
        "fixest, the fit alone",
        peer,
        at_least=5,
    )


def test_beside_ivreg(race, tmp_path):
    data = problem(300_000)
    call = f"influence(ivreg::ivreg(y ~ {EXOGENOUS} | x | z1 + z2, data = d))"
    peer = seconds_in_r("ivreg", call, data, tmp_path)
    race(
        "2SLS and all its measures, n = 300,000", lambda: everything(data),
        "`ivreg` with `influence`", peer, at_least=100,
    )  # fmt: skip
