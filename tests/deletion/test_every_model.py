"""Properties of the engine over every estimator and covariance, against fresh fits.

Each kind of fit has a seed of its own.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastinfl as fi

pytestmark = pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")
MODELS = {
    "least squares": ("y ~ x + z + k", {"weights": "w"}),
    "absorbed": ("y ~ x + z + k | t", {}),
    "instruments": ("y ~ z + k | x ~ i", {}),
    "absorbed instruments": ("y ~ z + k | t | x ~ i", {}),
    "logistic": ("b ~ x + z + k", {"family": "binomial"}),
    "absorbed Poisson": ("n ~ x + z + k | t", {"family": "poisson"}),
    "negative binomial": ("n ~ x + z + k", {"family": "negative_binomial"}),
}
ERRORS = {
    **{vcov: {"vcov": vcov} for vcov in ("classical", "HC0", "HC1", "HC2", "HC3")},
    **{vcov: {"vcov": vcov, "cluster": "s"} for vcov in ("CR1", "CR2", "CR3")},
    "two-way CR1": {"cluster": ["s", "u"]},
    "two-way CR3": {"cluster": ["s", "u"], "vcov": "CR3"},
}
KINDS = {
    f"{model}, {errors}": (formula, options | ERRORS[errors])
    for (model, (formula, options)), errors in itertools.product(MODELS.items(), ERRORS)
}
KINDS |= {
    "mixed": ("y ~ x + z + k + (1 | s)", {}),
    "crossed": ("y ~ x + z + k + (1|s) + (1|u)", {}),
}
QUANTITIES = ["x", "x - z", "exp(x) * z", "k", ["x", "z"], "ame(x)"]


def sample(seed, n, effect=0.3):
    """With long tails, and two columns of labels that overlap."""
    rng = np.random.default_rng(seed)
    sizes = {"s": 6, "u": 3, "t": 3, "m": 5, "from": 5, "to": 5}
    data = {name: rng.permutation(n) % size for name, size in sizes.items()}
    data |= {"i": rng.normal(size=n), "z": rng.normal(size=n), "w": rng.uniform(0.5, 2, n)}
    data |= {"x": data["i"] + rng.standard_t(4, n) / 2, "row": np.arange(n)}
    eta = effect * np.tanh(data["x"]) + rng.normal(0, 0.3, 6)[data["s"]]
    data |= {"y": eta + rng.standard_t(4, n) / 2, "b": 1 * (rng.logistic(size=n) < 3 * eta)}
    data |= {"n": rng.poisson(np.exp(2 + eta) * rng.gamma(5, 0.2, n))}
    return pd.DataFrame(data | {"k": np.array(list("abc"))[rng.permutation(n) % 3]})


def quantity_for(kind, place):
    """They take turns. Absorbed effects leave a GLM no marginal effect."""
    return QUANTITIES[place % (len(QUANTITIES) - kind.startswith("absorbed Poisson"))]


def fresh(kind, data):
    formula, options = KINDS[kind]
    with warnings.catch_warnings(action="ignore"):
        return fi.fit_formula(formula, data, **options)


def without(data, columns, labels):
    return data[~data[np.atleast_1d(columns)].isin(labels).any(axis=1)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("by_rows", [True, False], ids=["rows", "groups"])
def test_each_entry_of_leave_out_is_a_fresh_fit(kind, by_rows):
    place = list(KINDS).index(kind) + by_rows
    groups = "row" if by_rows else ["s", ["from", "to"], "m"][place % 3]
    data = sample(place, 40 if by_rows else 160)
    quantity = quantity_for(kind, place)
    found = fi.leave_out(fresh(kind, data), quantity, groups).to_pandas()
    assert (found.status == "ok").any() or np.isnan(found.p_value).all()
    for entry in found[found.status == "ok"].iloc[:: 1 + len(found) // 4].itertuples():
        rest = fresh(kind, without(data, groups, [entry.group]))
        test = rest.test(quantity)
        if "statistic" in found:
            assert_allclose([entry.statistic, entry.p_value], [test.statistic, test.p_value], 1e-4)
        else:
            ours = entry.coef, entry.stderr, entry.p_value
            assert_allclose(ours, [test.estimate, test.stderr, test.p_value], 1e-4, 1e-7)
        assert entry.n == rest.n


def is_changed(before, kind, data, quantity):
    try:
        p_value = fresh(kind, data).test(quantity).p_value
    except fi.InputError:  # it leaves no estimate
        return False
    return not np.isnan(p_value) and (p_value < 0.05) != (before < 0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_no_all_clear_of_a_report_is_contradicted(kind):
    data = sample(list(KINDS).index(kind), 40)
    try:
        fit = fresh(kind, data)
    except fi.InputError:  # so few rows can be separated
        return
    before, said = fit.test("x").p_value, " ".join(fi.report(fit).findings)
    if np.isnan(before):
        return
    told = "significance of x", "result for x is", "verdict on", "not checked"
    if "Nothing stands out" in said or not any(words in said for words in told):
        assert not any(is_changed(before, kind, data.drop(row), "x") for row in range(40))


@pytest.mark.parametrize("kind", list(KINDS)[::3])
def test_no_bound_of_overturn_is_contradicted(kind):
    place = list(KINDS).index(kind) // 3
    data, quantity = sample(place, 120, 0.5), quantity_for(kind, place)
    fit, groups = fresh(kind, data), ["from", "to"] if place % 2 else "s"
    if np.isnan(before := fit.test(quantity).p_value):
        return
    found = fi.overturn(fit, quantity, "significance", groups=groups)
    labels = np.unique(data[groups])
    for size in range(1, min(found.lower_bound, 3)):
        for gone in itertools.combinations(labels, size):
            assert not is_changed(before, kind, without(data, groups, gone), quantity)
    if found.found:
        assert is_changed(before, kind, without(data, groups, found.groups), quantity)
