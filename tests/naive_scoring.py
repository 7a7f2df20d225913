"""Generalized linear models from the textbook, with no product code."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

# For each link: the mean, and its derivative.
LINKS = {
    "logit": lambda eta: (special.expit(eta), special.expit(eta) * special.expit(-eta)),
    "probit": lambda eta: (special.ndtr(eta), stats.norm.pdf(eta)),
    "cloglog": lambda eta: (-np.expm1(-np.exp(eta)), np.exp(eta - np.exp(eta))),
    "log": lambda eta: (np.exp(eta), np.exp(eta)),
    "inverse": lambda eta: (1 / eta, -1 / eta**2),
    "identity": lambda eta: (eta, np.ones_like(eta)),
}
VARIANCES = {"binomial": lambda mu: mu * (1 - mu), "poisson": lambda mu: mu, "gamma": np.square}
MODELS = [
    ("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog"), ("poisson", "log"),
    ("gamma", "inverse"), ("gamma", "log"), ("gamma", "identity"),
]  # fmt: skip


def deviances(family, y, mu):
    if family == "gamma":
        return 2 * (y / mu - 1 - np.log(y / mu))
    return 2 * (
        special.kl_div(y, mu) + (special.kl_div(1 - y, 1 - mu) if family == "binomial" else 0)
    )


def working(family, link, y, w, eta):
    """The working residuals and weights, the means and the deviances."""
    mu, slope = LINKS[link](eta)
    return (y - mu) / slope, w * slope**2 / VARIANCES[family](mu), mu, w * deviances(family, y, mu)


def draw(seed, n, k, family, link, trials=False):
    """X, y, prior weights and an offset."""
    rng = np.random.default_rng(seed)
    X, offset = rng.uniform(-1, 1, (n, k)), rng.uniform(-0.2, 0.2, n)
    eta = X @ rng.uniform(-1, 1, k) / max(k, 1) + offset + 2 * (link in ("inverse", "identity"))
    mu, w = LINKS[link](eta)[0], rng.integers(1, 6, n) if trials else np.ones(n, int)
    y = {
        "binomial": lambda: rng.binomial(w, mu) / w,
        "poisson": lambda: rng.poisson(mu) * 1.0,
        "gamma": lambda: rng.gamma(8, mu / 8),
    }[family]()
    return X, y, w * 1.0, offset


def fit(A, y, family, link, w=1.0, offset=0.0):
    """The coefficients, their classical errors and the deviance. A starts with the constant."""
    coef = np.eye(A.shape[1])[0] * 2 * (link in ("inverse", "identity"))
    for _ in range(2000):
        residual, weight, _, deviance = working(family, link, y, w, A @ coef + offset)
        root = np.sqrt(weight)
        step = np.linalg.lstsq(A * root[:, None], residual * root, rcond=None)[0]
        if np.abs(step).max() < 1e-12:
            dispersion = (weight @ residual**2) / (len(y) - A.shape[1]) if family == "gamma" else 1
            errors = np.sqrt(dispersion * np.diag(np.linalg.inv(A.T * weight @ A)))
            return coef, errors, deviance.sum()
        coef = coef + step * min(1 if link in ("logit", "log") else 0.5, 0.5 / np.abs(step).max())
    raise ArithmeticError("no convergence")


class Counts(NamedTuple):
    theta: float
    coef: np.ndarray
    errors: np.ndarray
    deviance: float
    log_likelihood: float


def negative_binomial(A, y, w, offset, theta=None):
    """At one θ; or at the best, by a grid and then Brent's search. A starts with the constant."""
    if theta is None:

        def loss(log_theta):
            return -negative_binomial(A, y, w, offset, np.exp(log_theta)).log_likelihood

        best = min(np.arange(-5.0, 16), key=loss)
        found = optimize.minimize_scalar(loss, bounds=(best - 1, best + 1), options={"xatol": 1e-9})
        return negative_binomial(A, y, w, offset, np.exp(found.x) if best < 15 else np.inf)

    def log_mass(mu):
        if theta == np.inf:
            return stats.poisson.logpmf(y, mu)
        return stats.nbinom.logpmf(y, theta, theta / (theta + mu))

    coef = np.linalg.lstsq(A, np.log(y + 0.5) - offset, rcond=None)[0]
    for _ in range(2000):
        mu = np.exp(A @ coef + offset)
        curve = w * mu * (1 + y / theta) / (1 + mu / theta) ** 2
        step = np.linalg.solve(A.T * curve @ A, A.T @ (w * (y - mu) / (1 + mu / theta)))
        if np.abs(step).max() < 1e-11:
            errors = np.sqrt(np.diag(np.linalg.inv(A.T * (w * mu / (1 + mu / theta)) @ A)))
            own = w @ log_mass(mu)
            return Counts(theta, coef, errors, 2 * (w @ log_mass(y) - own), own)
        coef = coef + step * min(1, 0.5 / np.abs(step).max())
    raise ArithmeticError("no convergence")


def separated_zeros(A, y):
    """By a linear program: all zeros whose means can fall while no other count's mean moves."""
    zero, width = y == 0, A.shape[1]
    marks = np.eye(len(y))[:, zero]
    rows, cost = np.c_[A, marks], np.r_[np.zeros(width), -np.ones(zero.sum())]
    bounds = [(None, None)] * width + [(0, 1)] * zero.sum()
    found = optimize.linprog(cost, rows[zero], 0 * y[zero], rows[~zero], 0 * y[~zero], bounds)
    return np.flatnonzero(zero)[found.x[width:] > 0.5]


def is_separated(A, y, family):
    """By a linear program: can some rows move toward their responses while none moves away?"""
    sides = (y == 1) * (family == "binomial") - 1.0 * (y == 0)
    signed, inner = (A * sides[:, None])[sides != 0], A[sides == 0]
    found = optimize.linprog(
        -signed.sum(axis=0), -signed, np.zeros(len(signed)), inner, np.zeros(len(inner)), (-1, 1)
    )
    return -found.fun > 1e-7
