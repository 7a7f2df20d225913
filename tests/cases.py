"""Data sets and checks that several test files share."""

import re

import naive
import naive_mixed
import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

import fastinfl as fi
from fastinfl.deletion.budget import Budget
from fastinfl.deletion.groups import Groups
from fastinfl.deletion.left_out import leave_each
from fastinfl.executor import Executor
from fastinfl.fitting.fit import model_of
from fastinfl.model.quantities import read_quantity
from fastinfl.search.overturn.question import Question

AWKWARD_KINDS = [
    "plain",
    "heavy",
    "duplicates",
    "dummies",
    "grid",
    "outlier",
    "sentinel",
    "wild_x",
    "exact",
]


def awkward(kind, seed, n, k=2):
    rng = np.random.default_rng(seed)
    X, y, w = naive.problem(seed, n, k, weighted=seed % 3 == 0)
    if kind == "heavy":
        X, y = rng.standard_cauchy((n, k)), rng.standard_cauchy(n)
    elif kind == "duplicates":
        copies = np.r_[: k + 3, rng.integers(n // 3, size=n - k - 3)]
        X, y, w = X[copies], y[copies], None
    elif kind == "dummies":
        level = rng.permutation(np.r_[0, 1, 1, 2, 2, 2, np.full(n - 6, 3)])
        X = np.column_stack([X, np.eye(4)[level][:, :3]])
    elif kind == "grid":
        X, y, w = (np.arange(n) % 4.0)[:, None], rng.integers(6, size=n) * 1.0, None
    elif kind in ("outlier", "sentinel"):
        y[rng.integers(n, size=1 + seed % 2)] += 3000 if kind == "outlier" else 1e8
    elif kind == "wild_x":
        X[rng.integers(n), 0] = 1e3 if seed % 2 else 1e8
    elif kind == "exact":
        y = X.sum(axis=1)
        y[rng.integers(n, size=2)] += [5, -3]
    return X, y, w


def assert_same_scan(a, b):
    assert a.complete
    assert b.complete
    assert_array_equal(a["rows"], b["rows"])
    assert (a.total, a.singular) == (b.total, b.singular)


GLM_KINDS = [
    ("binomial", "logit"), ("binomial", "probit"), ("quasibinomial", "cloglog"),
    ("poisson", "log"), ("quasipoisson", "log"), ("gamma", "inverse"), ("gamma", "log"),
]  # fmt: skip


SIX = np.arange(1.0, 7)


def glm_sample(family, link, n=61, seed=0):
    rng = np.random.default_rng(seed)
    x, w, offset = rng.uniform(-1, 1, (n, 2)), rng.integers(1, 5, n), rng.uniform(0, 0.2, n)
    eta = x @ [0.6, -0.4] + offset + (0 if "binomial" in family else 2)
    mean = naive.glm_moments(eta, family, link)[0]
    if "binomial" in family:
        return x, rng.binomial(w, mean) / w, w, offset
    return x, rng.gamma(9, mean / 9) if family == "gamma" else rng.poisson(mean), w, offset


def glm_fit(x, y, w, offset, **options):
    data = {"a": x[:, 0], "b": x[:, 1], "y": y, "o": offset}
    return fi.fit_formula("y ~ a + b + offset(o)", pd.DataFrame(data), weights=w, **options)


def with_constant(x):
    return np.column_stack([np.ones(len(x)), x])


def overturned(before, after, target):
    if after is None:
        return False
    if target == "sign":
        return np.sign(before[0]) * after[0] < -1e-12
    return after[1] == after[1] and (before[1] < 0.05) != (after[1] < 0.05)


def weak_panel(seed, n, levels, t, weighted=False):
    """Data in which the first slope has about this classical t."""
    X, y, w, factors = naive.panel(seed, n, 2, levels, weighted)
    fit = fi.fit(X, y, w, absorb=factors or None)
    j = fit.names.index("x1")
    return X, y + (t * fit.stderr[j] - fit.coef[j]) * X[:, 0], w, factors


MIXED = {
    "intercepts": "y ~ x + u + t + (1 | g)",
    "slopes": "y ~ x + u + t + (1 + x | g)",
    "two slopes": "y ~ x + u + t + (1 + x + u | g)",
    "slopes alone": "y ~ x + u + t + (0 + x | g)",
    "nested": "y ~ x + u + t + (1 | school) + (1 | g)",
    "crossed": "y ~ x + u + t + (1 | h) + (1 | g)",
    "crossed slopes": "y ~ x + u + t + (1 + x | g) + (1 | h)",
    "three factors": "y ~ x + u + t + (1 | g) + (0 + x | school) + (1 | h)",
}


def mixed_case(name, seed=0, n=150, spread=1.0, reml=True):
    """A weighted fit, its twin at the same variances, and the data. t is constant within g."""
    rng = np.random.default_rng(seed)
    g, h = np.sort(rng.integers(0, 15, n)), rng.integers(0, 7, n)
    g[-1] = 15  # alone in its level
    x, u, b = rng.normal(size=n), rng.normal(size=n), spread * rng.normal(size=(6, 16))
    t, w, school = rng.normal(size=16)[g], rng.uniform(0.5, 2, n), g // 4
    y = 1 + x - u / 2 + t + b[0, g] + b[1, h] + 2 * b[2, school] + rng.normal(size=n) / np.sqrt(w)
    y += x * (b[3, g] + b[4, school]) + u * b[5, g]
    data = pd.DataFrame({"y": y, "x": x, "u": u, "t": t, "g": g, "h": h, "school": school, "w": w})
    fit, terms = fi.fit_formula(MIXED[name], data, "w", reml=reml), {}
    for left, factor in re.findall(r"\((.*?) \| (\w+)\)", MIXED[name]):
        columns = [np.ones(n) if c == "1" else data[c] for c in left.split(" + ") if c != "0"]
        terms[factor] = data[factor].to_numpy(), np.column_stack(columns)
    relative = [covariance / fit.dispersion for covariance in fit.variances.values()]
    terms = [terms[factor] for factor in fit.variances]
    return fit, naive_mixed.Mixed(np.c_[np.ones(n), x, u, t], y, terms, w, reml, relative), data


def question_on(fit, coef, groups=None):
    """What `overturn` works on."""
    model, run = model_of(fit), Executor(1, False)
    return Question(model, read_quantity(model, coef), Groups.labelled(model, groups, run), run)


def left_out(fit, coef, groups, seconds):
    """The work of `leave_out`, on a budget."""
    question = question_on(fit, coef, groups)
    given = [question.quantity], question.groups, 0.05, Budget(seconds)
    return leave_each(question.deleter, *given)[0]


TWELVE = pd.DataFrame(
    {
        "y": [1, 3, 2, 5, 4, 9, 7, 6, 12, 8, 11, 15],
        "x": [1, 2, 4, 3, 5, 8, 6, 9, 7, 12, 10, 11],
        "z": [2, 1, 4, 1, 5, 2, 6, 3, 8, 7, 9, 4],
        "g": list("abc") * 4,
        "firm": np.repeat(list("abc"), 4),
    }
)
