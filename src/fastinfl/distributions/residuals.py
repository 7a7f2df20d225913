"""Two distributions for the internally studentized residual: the exact one, and a published one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..errors import InputError, check_count
from .generalized_f import as_floats


class _Symmetric(ABC):
    """A distribution that is symmetric about zero."""

    @abstractmethod
    def _density(self, size: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _tail(self, size: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _size(self, tail: np.ndarray) -> np.ndarray:
        """The inverse of ``_tail``, for tails of up to a half."""

    def pdf(self, r: Any) -> Any:
        """The density."""
        return self._density(np.abs(as_floats(r, "r")))[()]

    def sf(self, r: Any) -> Any:
        """P(R > r)."""
        r = as_floats(r, "r")
        tail = self._tail(np.abs(r))
        return np.where(r < 0, 1 - tail, tail)[()]

    def cdf(self, r: Any) -> Any:
        """P(R ≤ r)."""
        return self.sf(-as_floats(r, "r"))

    def ppf(self, q: Any) -> Any:
        """The r at which ``cdf`` is q."""
        q = as_floats(q, "q")
        if ((q < 0) | (q > 1)).any():
            raise InputError("q is a probability, and must lie between 0 and 1.")
        return (np.sign(q - 0.5) * self._size(np.minimum(q, 1 - q)))[()]

    def isf(self, q: Any) -> Any:
        """The r at which ``sf`` is q."""
        return 0.0 - self.ppf(q)


def _log_t_peak(df: float) -> float:
    """The log of Student's density at zero."""
    return math.log(special.poch(df / 2, 0.5) / math.sqrt(df * math.pi))


class StudentizedResidual(_Symmetric):
    """The exact distribution of the internally studentized residual: r²/(n − rank) is Beta.

    Parameters
    ----------
    n : int
        The rows in use, at least ``rank`` + 2.
    rank : int
        The coefficients, with the intercept.

    Examples
    --------
    >>> import fastinfl as fi
    >>> r = fi.StudentizedResidual(20, 3)
    >>> print(r.ppf(0.975).round(3), r.sf(17**0.5), r.var())
    1.931 0.0 1.0
    """

    def __init__(self, n: int, rank: int) -> None:
        self.rank = check_count("rank", rank)
        self.n = check_count("n", n, least=self.rank + 2)
        self._df = self.n - self.rank

    def _density(self, size: np.ndarray) -> np.ndarray:
        share = np.minimum(size, self._df) ** 2 / self._df
        log_peak = _log_t_peak(self._df - 1) + math.log1p(-1 / self._df) / 2
        inside = np.exp(log_peak + special.xlog1py((self._df - 3) / 2, -np.minimum(share, 1)))
        return np.where(share > 1, 0.0, inside)

    def _tail(self, size: np.ndarray) -> np.ndarray:
        share = np.minimum(np.minimum(size, self._df) ** 2 / self._df, 1.0)
        return special.betaincc(0.5, (self._df - 1) / 2, share) / 2

    def _size(self, tail: np.ndarray) -> np.ndarray:
        return np.sqrt(self._df * special.betainccinv(0.5, (self._df - 1) / 2, 2 * tail))

    def mean(self) -> float:
        """Zero."""
        return 0.0

    def var(self) -> float:
        """One."""
        return 1.0

    def __repr__(self) -> str:
        return f"StudentizedResidual(n={self.n}, rank={self.rank})"


class JayakumarSulthan(_Symmetric):
    """Jayakumar and Sulthan's (2016) distribution for the internally studentized residual.

    It is that of T/√(θ(n − 1)/n), with T Student's t and θ an independent Beta. It is not the
    residual's true distribution, which is `StudentizedResidual`; see docs/departures.md.

    Parameters
    ----------
    n : int
        The rows in use, at least ``predictors`` + 2.
    predictors : int
        Without the intercept.

    Examples
    --------
    >>> import fastinfl as fi
    >>> r = fi.JayakumarSulthan(20, 3)
    >>> print(r.ppf(0.975).round(3), round(r.var(), 3))
    2.318 1.363
    """

    def __init__(self, n: int, predictors: int) -> None:
        self.predictors = k = check_count("predictors", predictors)
        self.n = n = check_count("n", n, least=k + 2)
        self._df = n - k - 1
        self._log_peak = _log_t_peak(self._df)

    def _mix(self, size: np.ndarray, given: Callable[..., np.ndarray]) -> np.ndarray:
        """Average ``given(t, scale)`` over θ, by the trapezoid rule in log(θ/(1 − θ))."""
        shrink = math.sqrt(1 - 1 / self.n)
        size = np.minimum(size, 1e150)
        if self.predictors == 1:
            return given(size * shrink, shrink)
        a, b = (self.n - self.predictors) / 2, (self.predictors - 1) / 2
        width = math.sqrt(1 / a + 1 / b)
        # A far value comes from a small θ, so the grid reaches further down for it.
        far = float(np.log1p(np.nanmax(size, initial=0.0) ** 2 / self._df))
        step, centre = min(0.25, width / 3), math.log(a / b)
        z = np.arange(-(10 * width + 40 / a + far * (1 + a / (a + b))), 10 * width + 40 / b, step)
        if len(z) > 20_000:  # the result underflows that far out
            z = z[-20_000:]
        log_theta = special.log_expit(centre + z)
        log_mass = a * log_theta + b * special.log_expit(-centre - z)
        mass = np.exp(log_mass - log_mass.max())
        scales, mass = shrink * np.exp(log_theta / 2), mass / mass.sum()
        parts = np.array_split(size.ravel(), 1 + size.size * len(z) // 2**20)
        mixed = [given(part[:, None] * scales, scales) @ mass for part in parts]
        return np.concatenate(mixed).reshape(size.shape)

    def _density(self, size: np.ndarray) -> np.ndarray:
        def given(t: np.ndarray, scale: Any) -> np.ndarray:
            return scale * np.exp(self._log_peak - (self._df + 1) / 2 * np.log1p(t * t / self._df))

        return np.where(np.isinf(size), 0.0, self._mix(size, given))

    def _tail(self, size: np.ndarray) -> np.ndarray:
        tail = self._mix(size, lambda t, scale: special.stdtr(self._df, -t))
        return np.where(np.isinf(size), 0.0, tail)

    def _size(self, tail: np.ndarray) -> np.ndarray:
        from scipy.optimize.elementwise import bracket_root, find_root

        def miss(log_size: np.ndarray, goal: np.ndarray) -> np.ndarray:
            return np.log(np.maximum(self._tail(np.exp(log_size)), 1e-320) / goal)

        inside = (tail > 0) & (tail < 0.5)
        goal = np.where(inside, tail, 0.25)
        least = np.log(-special.stdtrit(self._df, goal))  # θ only widens the distribution
        around = bracket_root(miss, least - 0.1, least + 0.5, xmax=400.0, args=(goal,)).bracket
        root = find_root(miss, around, args=(goal,), tolerances={"xatol": 1e-14}).x
        return np.where(inside, np.exp(root), np.where(tail == 0, np.inf, 0 * tail))

    def mean(self) -> float:
        """Zero, or NaN where the tails are too heavy for a mean."""
        return 0.0 if self._df > 1 else math.nan

    def var(self) -> float:
        """The variance, which is finite from n = predictors + 4."""
        n, df = self.n, self._df
        if df <= 2:
            return math.inf if df == 2 else math.nan
        return n * (n - 3) * df / ((n - 1) * (df - 1) * (df - 2))

    def __repr__(self) -> str:
        return f"JayakumarSulthan(n={self.n}, predictors={self.predictors})"
