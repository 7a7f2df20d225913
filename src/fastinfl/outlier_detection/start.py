"""Least trimmed squares on a sample, and the path on which its other rows come back."""

import math

import numpy as np
from scipy import special

from ..executor import Executor
from ..kernels.trimming import put_rows_back
from ..model.model import Model
from .trimming import RIDGE, as_lines, best_half, whitening
from .wide import WIDE, factor, pieces, product

_L1_STEPS = 8


def _solve(x: np.ndarray, y: np.ndarray, run: Executor) -> tuple[np.ndarray, np.ndarray]:
    """Least squares and (X′X)⁻¹. A coefficient that the rows leave free stays at zero."""
    p = x.shape[1]
    rows = np.vstack([np.column_stack([x, y]), math.sqrt(RIDGE) * np.eye(p, p + 1)])
    upper = factor(rows, run)
    root = np.linalg.inv(upper[:p, :p])
    return root @ upper[:p, -1], root @ root.T


def _usual_size(errors: np.ndarray) -> float:
    sizes = np.abs(errors)
    return float(np.median(sizes) or sizes.mean() or 1.0)


def _least_absolute(x: np.ndarray, errors: np.ndarray, steps: int, run: Executor) -> np.ndarray:
    """Residuals of roughly least absolute deviations, which gives each level its median."""
    for _ in range(steps):
        weighted = x.T / np.maximum(np.abs(errors) / _usual_size(errors), 0.1)
        pairs = zip(pieces(weighted.T, run, 0.0), pieces(x, run), strict=True)
        gram = sum(left.T @ right for left, right in pairs) + RIDGE * np.eye(x.shape[1])
        errors = errors - x @ np.linalg.lstsq(gram, weighted @ errors)[0]
    return errors


class TrimmedFit:
    """The fit to the best half of a sample, given as z. ``near`` marks rows that are usual in X."""

    def __init__(self, model: Model, z: np.ndarray, near: np.ndarray, run: Executor) -> None:
        x = z[:, model.solution.basis]
        x = self._x = product(x, whitening(x, run), run)
        self._run = run
        plain = model.solution.residuals(z)
        errors = _least_absolute(x, plain, _L1_STEPS if x.shape[1] < WIDE else 2, run)
        guesses = [np.abs(errors) <= np.median(np.abs(errors)), near]
        rows = np.column_stack([x, errors / _usual_size(errors)])
        self.kept = best_half(rows, np.abs(plain), True, guesses, run)
        for _ in range(2):  # the second undoes what the ridge did to a large coefficient
            slopes, self._inverse = _solve(x[self.kept], errors[self.kept], run)
            errors = errors - x @ slopes
        self._errors = errors

    def fitting(self, least_variance: float) -> np.ndarray:
        """The rows within 2.5 robust standard deviations of it."""
        share = self.kept.mean()
        edge = special.ndtri((1 + share) / 2) ** 2
        variance = np.mean(self._errors[self.kept] ** 2) * share / special.chdtr(3, edge)
        leverages = np.einsum("ij,ij->i", product(self._x, self._inverse, self._run), self._x)
        limit = 2.5**2 * max(variance, least_variance) * (1 + leverages)
        return self.kept | (self._errors**2 <= limit)

    def path(self, gone: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The other rows, worst first; what each adds to the RSS; and the RSS without them all."""
        kept, others = self.kept & ~gone, np.flatnonzero(~self.kept & ~gone)
        slopes, inverse = _solve(self._x[kept], self._errors[kept], self._run)
        errors, x = self._errors - self._x @ slopes, self._x[others]
        leverages = np.einsum("ij,ij->i", x @ inverse, x)
        own_errors, own_leverages = as_lines(np.column_stack([errors[others], leverages]))
        order, gains = np.empty(len(others), np.int64), np.empty(len(others))
        put_rows_back(as_lines(x), inverse, own_errors, own_leverages, order, gains)
        return others[order[::-1]], gains[::-1], float(errors[kept] @ errors[kept])
