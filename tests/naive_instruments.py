"""Two-stage least squares by the textbook, with dummies and plain refits. No product code."""

import numpy as np


class TwoStages:
    """X and Z hold any constant and dummies. ``keep`` is a mask of the rows."""

    def __init__(self, X, Z, y, w=None, keep=None):
        root = np.sqrt(np.ones(len(y)) if w is None else np.asarray(w, float))
        self.whole = X, Z, y, w
        X, Z, y = (np.asarray(v, float) for v in (X, Z, y))
        self.all_x, self.all_y = X * root[:, None], y * root
        keep = np.ones(len(y), bool) if keep is None else keep
        X, Z, y = self.all_x[keep], (Z * root[:, None])[keep], self.all_y[keep]
        self.fitted_x = Z @ np.linalg.pinv(Z, 1e-11) @ X
        self.effects = np.linalg.pinv(self.fitted_x, 1e-11)
        self.bread, self.coef = self.effects @ self.effects.T, self.effects @ y
        self.e, self.h = y - X @ self.coef, np.einsum("ij,ji->i", self.fitted_x, self.effects)
        self.rank = round(self.h.sum())
        self.sigma = np.sqrt(self.e @ self.e / (len(y) - self.rank))

    def without(self, rows):
        return TwoStages(*self.whole, ~np.isin(np.arange(len(self.all_y)), rows))

    def cooks_d(self, rest):
        return np.square(self.fitted_x @ (self.coef - rest.coef)).sum() / self.rank / self.sigma**2

    def row(self, i):
        rest, x = self.without([i]), self.all_x[i]
        move = self.coef - rest.coef
        return {
            "leverage": self.h[i],
            "studentized_internal": self.e[i] / self.sigma / np.sqrt(1 - self.h[i]),
            "studentized_external": self.e[i] / rest.sigma / np.sqrt(1 - self.h[i]),
            "deleted_sigma": rest.sigma,
            "cooks_d": self.cooks_d(rest),
            "dffits": x @ move / rest.sigma / np.sqrt(x @ self.bread @ x),
            "dfbeta": move,
            "dfbetas": move / rest.sigma / np.sqrt(np.diag(self.bread)),
        }
