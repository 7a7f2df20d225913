"""Every kind of fit still gives the numbers that commit c3be068 gave.

`python tests/test_snapshot.py` prints the file, with the package of that commit on the path.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fastinfl as fi

STORED = Path(__file__).with_name("snapshot_c3be068.json")
MODELS = {
    "least squares": ("y ~ x + z", {}),
    "weights, HC3": ("y ~ x + z", {"weights": "w", "vcov": "HC3"}),
    "no intercept, CR1": ("y ~ 0 + x + z", {"cluster": "firm"}),
    "dummies, CR3": ("y ~ x + z + C(year)", {"cluster": "firm", "vcov": "CR3"}),
    "one effect, HC2": ("y ~ x + z | firm", {"vcov": "HC2"}),
    "two effects, CR3": ("y ~ x + z | firm + year", {"cluster": "firm", "vcov": "CR3"}),
    "logit": ("event ~ x + z", {"family": "binomial"}),
    "probit, HC1": ("event ~ x + z", {"family": "binomial", "link": "probit", "vcov": "HC1"}),
    "Poisson, CR3": ("count ~ x + z", {"family": "poisson", "cluster": "firm", "vcov": "CR3"}),
    "quasi-Poisson, effects": ("count ~ x + z | firm", {"family": "quasipoisson"}),
    "gamma": ("amount ~ x + z", {"family": "gamma", "link": "log"}),
}


def panel():
    rng, n = np.random.default_rng(17), 40
    x, z, firm = rng.normal(size=n), rng.normal(size=n), np.repeat(np.arange(8), 5)
    eta = 0.15 * x + 0.5 * z
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "firm": firm,
            "year": np.tile(np.arange(5), 8),
            "w": rng.uniform(0.5, 2, n),
            "y": eta + 0.2 * firm + rng.standard_t(4, n),
            "event": 1 * (rng.logistic(size=n) < eta),
            "count": rng.poisson(np.exp(1.5 + eta)),
            "amount": rng.gamma(3, np.exp(eta)),
        }
    )


def numbers_of(name):
    formula, options = MODELS[name]
    fit = fi.fit_formula(formula, panel(), **options)
    found = {"coef": fit.coef, "stderr": fit.stderr, "p_values": fit.p_values}
    tables = {
        "screen": fi.screen(fit, top=2),
        "joint": fi.joint(fit, [[0, 7, 21], [3, 4, 30]]),
        "groups": fi.groups(fit, np.arange(40) % 3),
        "scan": fi.scan(fit, 2, "cooks_d", top=2),
        "scan of x": fi.scan(fit, 2, "coef", top=2, coef="x"),
    }
    for title, table in tables.items():
        for column in table:
            if table[column].dtype.kind in "fiub" and not column.endswith(("_error", "_terms")):
                found[f"{title}: {column}"] = table[column]
    flip = fi.overturn(fit, "x", groups="firm", time_limit=60)
    found["overturn"] = [*flip.rows, flip.coef, flip.p_value, flip.lower_bound]
    return {key: np.ravel(values).astype(float).tolist() for key, values in found.items()}


@pytest.mark.parametrize("name", MODELS)
def test_results_are_those_of_the_release(name):
    found = numbers_of(name)
    for key, values in json.loads(STORED.read_text())[name].items():
        np.testing.assert_allclose(found[key], values, rtol=1e-6, atol=1e-9, err_msg=key)


if __name__ == "__main__":
    rounded = {
        name: {key: [float(f"{v:.9g}") for v in values] for key, values in numbers_of(name).items()}
        for name in MODELS
    }
    print("{" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rounded.items()) + "}")
