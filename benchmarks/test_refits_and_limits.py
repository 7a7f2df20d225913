"""Many refits of a GLM, and by how much time limits are overrun."""

import time
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastinfl as fi

LIMIT = 1.0


def counts(n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 9))
    return X, rng.poisson(np.exp(0.5 + X[:, 0] / 4)), rng.integers(1000, size=n)


def test_groups_of_a_glm(race):
    X, y, labels = counts(200_000)
    fit = fi.fit(X, y, family="poisson")
    found = fi.groups(fit, labels)
    assert found["refitted"].all()
    assert_allclose(fit.coef - found["dfbeta"][0], fi.refit(fit, np.flatnonzero(labels == 0)).coef)
    job, peer = "1,000 `groups`, Poisson, n = 200,000", lambda: fi.fit(X, y, family="poisson")
    race(job, lambda: fi.groups(fit, labels)["dfbeta"], "one fit", peer, at_most=75)


@pytest.mark.parametrize("vcov", ["classical", "CR1"])
def test_leave_out_of_a_glm(race, vcov):
    X, y, labels = counts(200_000)

    def peer():
        return fi.fit(X, y, family="poisson", cluster=labels if vcov == "CR1" else None)

    fit = peer()
    assert (fi.leave_out(fit, "x1", labels)["status"] == "ok").all()
    job = f"`leave_out` of 1,000 groups, Poisson, n = 200,000, {vcov}"
    race(job, lambda: fi.leave_out(fit, "x1", labels), "one fit", peer, at_most=75)


def with_instruments(X, y, labels):
    data = dict(zip("abcdefghi", X.T, strict=True)) | {"y": y, "z": X[:, 0] + np.roll(X[:, 1], 1)}
    return fi.fit_formula("y ~ b + c + d + e + f + g + h + i | a ~ z", data)


FITS = {
    "least squares": lambda X, y, labels: fi.fit(X, y, cluster=labels),
    "absorbed": lambda X, y, labels: fi.fit(X, y, absorb=labels),
    "instruments": with_instruments,
    "logistic": lambda X, y, labels: fi.fit(X, y > 1, family="binomial"),
    "Poisson": lambda X, y, labels: fi.fit(X, y, family="poisson"),
    "absorbed Poisson": lambda X, y, labels: fi.fit(X, y, family="poisson", absorb=labels),
    "negative binomial": lambda X, y, labels: fi.fit(X, y * (1 + labels % 3), family="negbin"),
}


def seconds(job):
    """Of a second run, so that nothing is compiled."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        job()
        start = time.perf_counter()
        job()
    return time.perf_counter() - start


@pytest.mark.parametrize("name", FITS)
def test_overruns(record, name):
    data = counts(10**6)
    fit, allowed = FITS[name](*data), 1 + seconds(lambda: FITS[name](*data))
    coef = fit.names[int(np.argmax(np.abs(fit.coef / fit.stderr)))]
    jobs = {
        "`scan`": lambda: fi.scan(fit, 5, "cooks_d", top=1000, time_limit=LIMIT),
        "`overturn`": lambda: fi.overturn(fit, coef, timeout=LIMIT),
        "`overturn` by groups": lambda: fi.overturn(fit, coef, groups=data[2], timeout=LIMIT),
    }
    for title, job in jobs.items():
        overrun = max(0.0, seconds(job) - LIMIT)
        record(
            f"overrun of {LIMIT:g} s by {title}, {name}", overrun, "s", at_most=round(allowed, 1)
        )
