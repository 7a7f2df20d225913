"""Settles the intercept, and maps the shifted columns back to the user's coefficients."""

from dataclasses import dataclass

import numpy as np

from .solution import Regressions, Solution, regress


@dataclass(frozen=True)
class Design:
    """A solution, and how its slopes become coefficients: ``to_coef @ slopes + offset``."""

    solution: Solution
    to_coef: np.ndarray  # coefficients × len(z); a row of zeros is an aliased column
    offset: np.ndarray
    added_intercept: bool

    @property
    def has_constant(self) -> bool:
        """Whether the constant lies in the span of the columns."""
        return bool(self.solution.basis[0])

    @property
    def aliased(self) -> np.ndarray:
        return np.count_nonzero(self.to_coef, axis=1) == 0


def _constant_mix(
    found: Regressions, r: np.ndarray, centre: np.ndarray, plain_only: bool
) -> np.ndarray | None:
    """Find a mix of the user's columns that equals 1: a single column, if ``plain_only``."""
    for j in np.flatnonzero(~found.independent[1:-1]) + 1:
        mix = np.zeros(len(r))
        if np.linalg.norm(r[1:, j]) <= found.limit[j]:
            value = centre[j] + r[0, j] / r[0, 0]
        elif plain_only:
            continue
        else:
            # A slope that only rounding put there must not be multiplied by a large centre.
            mix[1:] = -found.real_slopes(int(j))[1:]
            value = centre[j] + found.slopes[j, 0] + mix @ centre
        doubt = found.limit[j] / r[0, 0] + 1e-10 * (np.abs(mix) @ np.abs(centre))
        if abs(value) > 16 * doubt:
            mix[j] = 1.0
            return mix / value
    return None


def settle(
    r: np.ndarray, shift: np.ndarray, origin: np.ndarray, intercept: bool, insist: bool
) -> Design:
    """Solve the model that the user asked for, from the factor of the shifted columns.

    With ``insist`` no constant is sought in X, so that a refit keeps its names and coordinates.
    """
    m = len(r)
    centre = shift + np.concatenate([[0.0], origin])
    found = regress(r, shift)
    constant = None if insist else _constant_mix(found, r, centre, plain_only=intercept)
    if not intercept and constant is None:
        # Without the constant the shift changes the model, so it is undone.
        unshifted = r.copy()
        unshifted[0] += r[0, 0] * centre
        raw = np.concatenate([[0.0], -origin])
        solution = Solution.of(regress(unshifted, np.zeros(m), np.arange(m) > 0), raw)
        return Design(solution, np.diag(solution.basis * 1.0)[1:-1], np.zeros(m - 2), False)

    solution = Solution.of(found, shift)
    to_coef = np.diag(solution.basis * 1.0)[:-1]
    to_coef[0, 1:] = -(centre * solution.basis)[1:]
    offset = np.zeros(m - 1)
    offset[0] = centre[-1]
    if constant is None:
        return Design(solution, to_coef, offset, True)
    mix = constant[1:-1]
    return Design(solution, to_coef[1:] + np.outer(mix, to_coef[0]), mix * offset[0], False)
