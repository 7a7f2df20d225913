"""Linear mixed models with V as an n × n matrix. It calls no product code."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize


@dataclass
class Mixed:
    """``terms`` has the labels and the columns of each factor. ``relative`` is each Γ over σ²."""

    X: np.ndarray
    y: np.ndarray
    terms: list
    w: np.ndarray
    reml: bool = True
    relative: list = None

    def V(self):
        pairs = zip(self.terms, self.relative, strict=True)
        return np.diag(1 / self.w) + sum((g[:, None] == g) * (z @ G @ z.T) for (g, z), G in pairs)

    def solve(self):
        """β, C = (X′V⁻¹X)⁻¹, y′Py and log det V."""
        lower = np.linalg.cholesky(self.V())
        X, y = (linalg.solve_triangular(lower, v, lower=True) for v in (self.X, self.y))
        C = np.linalg.inv(X.T @ X)
        beta = C @ X.T @ y
        return beta, C, np.sum((y - X @ beta) ** 2), 2 * np.log(lower.diagonal()).sum()

    @property
    def df(self):
        return len(self.y) - self.reml * self.X.shape[1]

    def criterion(self):
        _, C, rss, log_det = self.solve()
        profiled = self.df * (1 + np.log(2 * np.pi * rss / self.df))
        return log_det - self.reml * np.linalg.slogdet(C)[1] + profiled

    @property
    def coef(self):
        return self.solve()[0]

    @property
    def dispersion(self):
        return self.solve()[2] / self.df

    @property
    def stderr(self):
        return np.sqrt(self.solve()[1].diagonal() * self.dispersion)

    def residual_maker(self):
        """P, in weighted rows."""
        inverse = np.linalg.inv(self.V())
        P = inverse - inverse @ self.X @ self.solve()[1] @ self.X.T @ inverse
        return P / np.sqrt(np.outer(self.w, self.w))

    def without(self, rows):
        """With Γ held fixed."""
        keep = np.delete(np.arange(len(self.y)), rows)
        terms = [(g[keep], z[keep]) for g, z in self.terms]
        return replace(self, X=self.X[keep], y=self.y[keep], terms=terms, w=self.w[keep])

    def _at(self, parameters):
        relative, rest = [], list(parameters)
        for _, z in self.terms:
            root = np.zeros((z.shape[1],) * 2)
            for at in zip(*np.tril_indices(len(root)), strict=True):
                root[at] = rest.pop(0)
            relative.append(root @ root.T)
        return replace(self, relative=relative)

    def degrees(self):
        """Satterthwaite's at this Γ, by differences in its Cholesky factors and log σ²."""
        roots = [np.linalg.cholesky(G + 1e-14 * np.eye(len(G))) for G in self.relative]
        at = np.r_[*(root[np.tril_indices(len(root))] for root in roots), np.log(self.dispersion)]

        def deviance_and_variances(parameters):
            _, C, rss, log_det = self._at(parameters[:-1]).solve()
            value = log_det - self.reml * np.linalg.slogdet(C)[1] + self.df * parameters[-1]
            return np.r_[
                value + rss / np.exp(parameters[-1]), np.log(C.diagonal()) + parameters[-1]
            ]

        def derivative(f):
            return lambda x: np.array([f(x + h) - f(x - h) for h in 1e-3 * np.eye(len(x))]) / 2e-3

        first = derivative(deviance_and_variances)
        g, hessian = first(at)[:, 1:], derivative(first)(at)[..., 0]
        return 1 / (g * np.linalg.solve(hessian, g)).sum(axis=0)

    def estimated(self):
        """With Γ free, from lme4's start and by numerical derivatives."""
        sizes = [z.shape[1] for _, z in self.terms]
        start = np.concatenate([np.eye(k)[np.tril_indices(k)] for k in sizes])
        found = optimize.minimize(
            lambda parameters: self._at(parameters).criterion(), start, jac="3-point", tol=1e-8
        )
        return self._at(found.x)
