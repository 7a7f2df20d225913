"""A slope and its test by plain refits, under any covariance. It calls no product code."""

from collections import namedtuple

import numpy as np
from scipy import stats

Slope = namedtuple("Slope", "coef stderr p_value")


def _solve(X, y, family):
    """The first coefficient, or NaN if it is not identified; the weighted rows and residuals."""
    root, z = np.ones(len(y)), y
    if family == "poisson":
        eta = np.log(y + 0.5)
        for _ in range(12):
            root, z = np.exp(eta / 2), eta + y / np.exp(eta) - 1
            eta = X @ np.linalg.lstsq(X * root[:, None], z * root, rcond=1e-10)[0]
    A, b = X * root[:, None], z * root
    inverse = np.linalg.pinv(A, rcond=1e-10)
    identified = abs((inverse @ A)[0, 0] - 1) < 1e-8
    return (inverse @ b)[0] if identified else np.nan, A, inverse, b - A @ inverse @ b


def first_slope(X, y, keep, family="gaussian", vcov="classical", clusters=None, absorbed=None):
    """On the rows ``keep``. X holds all dummies; ``absorbed`` says which factor counts as that."""
    X, y = X[keep], np.asarray(y, float)[keep]
    coef, A, inverse, e = _solve(X, y, family)
    h, a, n = np.einsum("ij,ji->i", A, inverse), inverse[0], len(y)
    df = n - round(h.sum())
    if vcov == "classical":
        variance = a @ a * (1 if family == "poisson" else e @ e / df)
    elif vcov.startswith("HC"):
        power, lone = {"HC2": 1, "HC3": 2}.get(vcov, 0), h > 1 - 1e-9
        variance = np.sum((a * e)[~lone] ** 2 / (1 - h[~lone]) ** power)
        variance *= n / df if vcov == "HC1" else 1
        variance = np.nan if power and (np.abs(a[lone]) > 1e-8).any() else variance
    else:
        clusters = np.asarray(clusters)[keep]
        each = [clusters == c for c in np.unique(clusters)]
        count = len(each)
        if vcov == "CR1":
            levels = () if absorbed is None else np.unique(absorbed[keep])
            nested = all(len(set(clusters[absorbed[keep] == level])) == 1 for level in levels)
            free = df + (len(levels) - 1 if len(levels) and nested else 0)
            variance = sum((a[c] @ e[c]) ** 2 for c in each) * count / (count - 1) * (n - 1) / free
        else:
            moves = np.array([_solve(X[~c], y[~c], family)[0] - coef for c in each])
            variance = moves @ moves * (count - 1) / count
        df = count - 1
    law = stats.norm if family == "poisson" else stats.t(df)
    return Slope(coef, np.sqrt(variance), 2 * law.sf(abs(coef) / np.sqrt(variance)))
