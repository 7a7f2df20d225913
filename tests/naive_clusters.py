"""Two-way and CR2 errors from n × n matrices and refits. It calls no product code."""

from collections import namedtuple

import numpy as np
from scipy import stats

Tests = namedtuple("Tests", "coef stderr df p_values")


def solve(X, y, w, family):
    """The coefficients, NaN if not identified; the weighted rows, their inverse and residuals."""
    root, z = np.sqrt(w), y
    if family == "poisson":
        eta = np.log(y + 0.5)
        for _ in range(12):
            root, z = np.sqrt(w * np.exp(eta)), eta + y / np.exp(eta) - 1
            eta = X @ np.linalg.lstsq(X * root[:, None], z * root, rcond=1e-10)[0]
    A, b = X * root[:, None], z * root
    inverse = np.linalg.pinv(A, rcond=1e-10)
    coef = np.where(np.abs(np.diag(inverse @ A) - 1) < 1e-8, inverse @ b, np.nan)
    return coef, A, inverse, b - A @ inverse @ b


def members(*ways):
    """A line for each cluster, or each cell, that tells its rows."""
    codes = np.unique(np.column_stack(ways), axis=0, return_inverse=True)[1].ravel()
    return codes == np.arange(codes.max() + 1)[:, None]


def cr1_factor(n, named, absorbed, ways):
    """``named`` counts the other columns. A factor within the clusters of a way counts as one."""
    free = [f for f in absorbed if all(len(members(f, way)) > len(members(f)) for way in ways)]
    dummies = np.vstack([np.ones((1, n)), *map(members, free)])
    k, count = named + np.linalg.matrix_rank(dummies), min(len(members(way)) for way in ways)
    return count / (count - 1) * (n - 1) / (n - k)


def _tests(coef, variance, df, is_z):
    law = stats.norm if is_z else stats.t(df)
    return Tests(coef, np.sqrt(variance), df, 2 * law.sf(np.abs(coef) / np.sqrt(variance)))


def _with_dummies(x, absorbed):
    return np.column_stack([x, np.ones(len(x)), *(members(f).T for f in absorbed)])


def two_way(x, y, w, ways, absorbed=(), vcov="CR1", family="gaussian"):
    """The slopes of x, beside a constant and the dummies of the factors ``absorbed``."""
    X, k = _with_dummies(x, absorbed), x.shape[1]
    coef, A, inverse, e = solve(X, y, w, family)
    parts = members(ways[0]), members(ways[1]), members(*ways)
    if vcov == "CR1":
        named = np.linalg.matrix_rank(A) - np.linalg.matrix_rank(X[:, k:])
        v = [np.square(part @ (inverse * e).T).sum(axis=0) for part in parts]
        both = (v[0] + v[1] - v[2]) * cr1_factor(len(y), named, absorbed, ways)
        each = [v[i] * cr1_factor(len(y), named, absorbed, [ways[i]]) for i in (0, 1)]
        variance = np.where(both > 1e-9 * v[2], both, np.maximum(*each))
    else:
        moves = [[solve(X[~c], y[~c], w[~c], family)[0] - coef for c in part] for part in parts]
        v = [np.square(own).sum(axis=0) * (len(own) - 1) / len(own) for own in moves]
        variance = np.max([v[0] + v[1] - v[2], v[0], v[1]], axis=0)
    return _tests(coef[:k], variance[:k], min(map(len, parts)) - 1, family == "poisson")


def cr2(x, y, w, clusters, absorbed=(), family="gaussian", contrasts=None):
    """The same, or ``contrasts`` of them, as Bell and McCaffrey write it."""
    coef, A, inverse, e = solve(_with_dummies(x, absorbed), y, w, family)
    k, maker = x.shape[1], np.eye(len(y)) - A @ inverse
    contrasts = np.eye(k) if contrasts is None else contrasts
    scores, columns = [], []
    for rows in members(clusters):
        values, axes = np.linalg.eigh(maker[np.ix_(rows, rows)])
        root = axes / np.sqrt(np.where(values > 1e-9, values, np.inf)) @ axes.T
        a = root @ (contrasts @ inverse[:k, rows]).T
        scores.append(e[rows] @ a)
        columns.append(maker[:, rows] @ a)
    eigenvalues = np.linalg.svd(np.transpose(columns), compute_uv=False) ** 2
    df = eigenvalues.sum(axis=1) ** 2 / np.square(eigenvalues).sum(axis=1)
    return _tests(contrasts @ coef[:k], np.square(scores).sum(axis=0), df, False)
