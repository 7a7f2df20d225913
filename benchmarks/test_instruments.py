"""Two-stage least squares with 10 coefficients and two instruments, beside its peers."""

import numpy as np
import pandas as pd
import pytest
from peers import seconds_in_r

import fastinfl as fi

EXOGENOUS = " + ".join(f"w{j}" for j in range(8))
FORMULA = f"y ~ {EXOGENOUS} | x ~ z1 + z2"


def problem(n):
    rng = np.random.default_rng(0)
    names = [*(f"w{j}" for j in range(8)), "z1", "z2"]
    data, shared = {name: rng.normal(size=n) for name in names}, rng.normal(size=n)
    data["x"] = data["z1"] + data["z2"] + data["w0"] + shared
    data["y"] = data["x"] + data["w1"] + shared + rng.normal(size=n)
    return pd.DataFrame(data)


def everything(data, formula=FORMULA):
    return fi.influence(fi.fit_formula(formula, data))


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
