"""The generalized F distribution."""

from typing import Any, NamedTuple

import numpy as np

from ..design.containers import as_array
from ..design.reading import read_numbers
from ..errors import InputError, check_level
from ..executor import Executor
from .tails import LONG_SERIES, SHORT_SERIES, TOL, Bracket, Tails, bracket, tails

_CHUNK = 4096  # values for one thread: some milliseconds of work
_LARGEST_DF = 1e15  # stands for infinity, from which it differs only by rounding


class Series(NamedTuple):
    """The two tails, the error of ``sf``, the terms summed, and ``"series"`` or ``"contour"``."""

    cdf: Any
    sf: Any
    error: Any
    terms: Any
    method: Any


def as_floats(values: Any, name: str) -> np.ndarray:
    """A number or an array of numbers, as float64."""
    try:
        given = as_array(values) if isinstance(values, np.ndarray) else np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths. Pass a full array.") from error
    if given.dtype.kind in "biuf":
        return given.astype(float, copy=False)
    return read_numbers(given.ravel(), name).floats().reshape(given.shape)


def _broadcast(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        told = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"These shapes do not broadcast: {told}. Make them agree.") from None


class GeneralizedF:
    """The distribution of (Σαᵢ(Zᵢ + ωᵢ)²/r)/(χ²(df)/df), with r independent standard normal Zᵢ.

    Parameters
    ----------
    weights : array of shape (..., r)
        The αᵢ: none negative, and one at least positive. Zeros still count in r. The leading
        axes broadcast against the argument of each method.
    df : float or array
        The degrees of freedom of the denominator; ``inf`` is allowed.
    noncentrality : array of shape (..., r), optional
        The ωᵢ².
    workers : int, optional
        Threads, for long arrays.

    Examples
    --------
    >>> import fastinfl as fi
    >>> f = fi.GeneralizedF([1.263, 0.577], df=15)
    >>> print(f.sf(10.03).round(4), f.series(10.03).method, f.bracket(10.03).upper.round(4))
    0.0017 series 0.0044
    """

    def __init__(
        self, weights: Any, df: Any, noncentrality: Any = None, *, workers: int | None = None
    ) -> None:
        self.weights = np.array(as_floats(weights, "weights"), ndmin=1)
        self.df = as_floats(df, "df").copy()[()]
        shifts = as_floats(0.0 if noncentrality is None else noncentrality, "noncentrality")
        self.noncentrality = shifts.copy()
        for name, values in (("weights", self.weights), ("noncentrality", shifts)):
            if not ((values >= 0) & (values < np.inf)).all():
                raise InputError(f"{name} must be finite and not negative.")
        self._r = self.weights.shape[-1]
        if not (self.weights @ np.ones(self._r) > 0).all():
            raise InputError("Each vector of weights needs at least one that is positive.")
        if not np.all(self.df > 0):
            raise InputError(f"df must be positive, not {df!r}.")
        if shifts.any() and (shifts.shape[-1:] or (1,)) != (self._r,):
            raise InputError(f"noncentrality needs one value for each of the {self._r} weights.")
        whole = _broadcast(weights=self.weights.shape, noncentrality=shifts.shape)
        self._shape = _broadcast(weights=whole[:-1], df=np.shape(self.df))
        self._run = Executor(workers, False)

    def _spread(self, values: Any, name: str) -> tuple[tuple[int, ...], list[np.ndarray]]:
        """The common shape; and the values, weights, df and noncentrality, one row for each."""
        values = as_floats(values, name)
        shape = _broadcast(**{name: values.shape, "weights without their last axis": self._shape})
        df = np.minimum(self.df, _LARGEST_DF)
        values, df = (np.broadcast_to(v, shape).ravel() for v in (values, df))
        weights, shifts = (
            np.broadcast_to(v, (*shape, self._r)).reshape(-1, self._r)
            for v in (self.weights, self.noncentrality)
        )
        return shape, [values, weights, df, shifts]

    def _evaluate(self, flat: list[np.ndarray], budget: int, **options: Any) -> Tails:
        def part(start: int) -> Tails:
            w, weights, df, shifts = (array[start : start + step] for array in flat)
            with np.errstate(over="ignore"):
                return tails(w / df * self._r, weights, df, budget, shifts, **options)

        step = _CHUNK if budget == SHORT_SERIES else _CHUNK // 8
        parts = self._run.map(part, range(0, max(len(flat[0]), 1), step))
        return Tails(*map(np.concatenate, zip(*parts, strict=True)))

    def _tails(self, w: Any, budget: int = SHORT_SERIES, **options: Any) -> Tails:
        shape, flat = self._spread(w, "w")
        return Tails(*(v.reshape(shape)[()] for v in self._evaluate(flat, budget, **options)))

    def logsf(self, w: Any) -> Any:
        """log P(W > w), which stays accurate where the probability underflows."""
        return self._tails(w).log_sf

    def sf(self, w: Any) -> Any:
        """P(W > w), to about twelve significant digits however small it is."""
        return np.exp(self.logsf(w))

    def cdf(self, w: Any) -> Any:
        """P(W ≤ w), to about twelve significant digits however small it is."""
        return np.exp(self._tails(w).log_cdf)

    def pdf(self, w: Any) -> Any:
        """The density."""
        shape, flat = self._spread(w, "w")
        w, weights, df, _ = flat
        flat[0] = np.where(w == 0, 1e-100 * weights.max(axis=1), w)  # the limit from above
        density = np.exp(self._evaluate(flat, SHORT_SERIES, density=True).log_sf) * self._r / df
        count = (weights > 0).sum(axis=1)
        density = np.where((w == 0) & (count != 2), np.where(count < 2, np.inf, 0.0), density)
        return density.reshape(shape)[()]

    def series(self, w: Any, tol: float = TOL) -> Series:
        """Both tails with a bound on their error.

        Parameters
        ----------
        w : float or array
        tol : float
            The truncation error to allow, relative to the smaller tail.

        Returns
        -------
        Series
            ``cdf``, ``sf``, ``error``, ``terms`` and ``method``. With the method ``"series"``,
            ``error`` bounds truncation and rounding together. Where the series would be too
            long, the method is ``"contour"``, ``terms`` is 0 and ``error`` is an estimate.

        Examples
        --------
        >>> import fastinfl as fi
        >>> result = fi.GeneralizedF([3, 1], df=10).series(4.0, tol=1e-6)
        >>> bool(result.error < 1e-6), str(result.method)
        (True, 'series')
        """
        found = self._tails(w, LONG_SERIES, tol=check_level("tol", tol))
        method = np.where(found.terms > 0, "series", "contour")[()]
        return Series(np.exp(found.log_cdf), np.exp(found.log_sf), found.error, found.terms, method)

    def bracket(self, w: Any) -> Bracket:
        """``lower`` and ``upper`` bounds on the central ``sf``, and the quick estimate ``mean``."""
        if self.noncentrality.any():
            raise InputError("The bracket holds only without noncentrality. Use sf or series.")
        shape, (w, weights, df, _) = self._spread(w, "w")
        return Bracket(*(v.reshape(shape)[()] for v in bracket(w / df * self._r, weights, df)))

    def _quantile(self, q: Any, upper: bool) -> Any:
        from scipy.optimize.elementwise import find_root

        shape, (q, weights, df, shifts) = self._spread(q, "q")
        if ((q < 0) | (q > 1)).any():
            raise InputError("q is a probability, and must lie between 0 and 1.")
        uses_sf = (q <= 0.5) == upper
        with np.errstate(divide="ignore"):
            target = np.log(np.minimum(q, 1 - q))
        unit = weights.max(axis=1)
        weights = weights / unit[:, None]

        def miss(log_w: np.ndarray, at: np.ndarray) -> np.ndarray:
            at = at.astype(int)
            found = self._evaluate([np.exp(log_w), weights[at], df[at], shifts[at]], SHORT_SERIES)
            gap = np.where(uses_sf[at], found.log_sf, found.log_cdf) - target[at]
            return np.arcsinh(gap)

        at = np.flatnonzero(np.isfinite(target))
        w = np.where(np.isnan(q), np.nan, np.where(uses_sf, np.inf, 0.0))
        if at.size:
            root = find_root(miss, (-640.0, 640.0), args=(at,), tolerances={"xatol": 1e-14})
            w[at] = np.where(root.success, np.exp(root.x) * unit[at], w[at])
        return w.reshape(shape)[()]

    def ppf(self, q: Any) -> Any:
        """The w at which ``cdf`` is q."""
        return self._quantile(q, upper=False)

    def isf(self, q: Any) -> Any:
        """The w at which ``sf`` is q."""
        return self._quantile(q, upper=True)

    def rvs(self, size: Any = None, rng: Any = None) -> Any:
        """Random values, from a seed or a ``numpy.random.Generator``."""
        shape = self._shape if size is None else tuple(np.atleast_1d(size).tolist())
        if _broadcast(size=shape, weights=self._shape) != shape:
            raise InputError(f"size must end in the shape of the distribution, {self._shape}.")
        rng, df = np.random.default_rng(rng), np.minimum(self.df, _LARGEST_DF)
        z = rng.standard_normal((*shape, self._r)) + np.sqrt(self.noncentrality)
        return ((self.weights * z * z).mean(axis=-1) * df / rng.chisquare(df, shape))[()]

    def __repr__(self) -> str:
        shifts = f", noncentrality={self.noncentrality}" if self.noncentrality.any() else ""
        return f"GeneralizedF(weights={self.weights}, df={self.df}{shifts})"
