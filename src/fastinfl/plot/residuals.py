"""Plots that check the model: its shape, the spread of its errors, and their distribution."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ..design.source import Block
from ..errors import InputError
from ..estimators.glm.distributions import Kind, Responses
from ..executor import Executor
from ..fitting.fit import Fit, model_of
from ..lazy import cached_property
from ..model.estimator import OBSERVED, PRIOR
from . import canvas
from .canvas import Axes, Label, RowScatter, dots, key, prepare, squeeze_beyond

_MOST_BINS = 100  # more would be too narrow to see
_SAMPLE, _PLACES = 20_000, 60  # more of either would not change the curve visibly
_ROUNDS = 3  # of LOWESS: one fit, and two that weigh outliers down
_FEWEST = 8  # points; through fewer, a smooth is only noise
_KNOTS = 2000  # exact t quantiles, which are slow; between so many, interpolation cannot be seen
_FEWEST_BINNED = 16  # rows, for four bins of four


def _responses(block: Block) -> np.ndarray:
    return np.stack([block.further[OBSERVED], block.further[PRIOR]])


class GlmResiduals:
    """Of every row of the input; the ``mean`` is NaN where it is not in use."""

    def __init__(self, rows: RowScatter, responses: Responses) -> None:
        self._model = rows.model
        self.responses = responses
        self.distribution = responses.distribution
        mean, self.deviance, self._gap = rows.measure("fitted", "deviance_residual", "leverage_gap")
        self._y, self._w = np.hstack(list(rows.model.source.map(_responses, Executor(), "Reading")))
        self.mean = np.where(rows.used, mean, np.nan)
        self._used = ~np.isnan(self.mean)
        self._in_use = self._y[self._used], self.mean[self._used], self._w[self._used]

    @classmethod
    def of(cls, rows: RowScatter) -> "GlmResiduals | None":
        """None if the model is no GLM."""
        responses = rows.model.estimator.responses(rows.model, Executor())
        return cls(rows, responses) if responses else None

    @cached_property
    def are_coarse(self) -> bool:
        """Whether the responses are 0 and 1, or small counts."""
        return self.responses.are_coarse(*self._in_use)

    def standardized(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.deviance / (self._model.root_dispersion * np.sqrt(self._gap))

    def quantile(self) -> tuple[np.ndarray, str]:
        """Quantile residuals, which are normal if the distribution holds, and their name."""
        assert self.distribution
        values, name = np.full(len(self.mean), np.nan), "quantile residual"
        if self._model.root_dispersion:
            dispersion = self._model.sigma**2
            values[self._used] = self.distribution.quantile_residuals(*self._in_use, dispersion)
        return values, name if self.distribution.kind is Kind.GAMMA else f"randomized {name}"

    def binned(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For bins of about equal size: the mean, the mean residual and its standard error."""
        n = self._model.n
        order = np.argsort(self.mean)[:n]  # NaN sorts last
        mean, y, w = self.mean[order], self._y[order], self._w[order]
        count = min(int(np.sqrt(n)), _MOST_BINS)
        # Equal means stay together, or else the order of the input would split them.
        starts = np.unique(np.searchsorted(mean, mean[np.arange(count) * n // count] * (1 - 1e-10)))
        total = partial(np.add.reduceat, indices=starts)
        error = self._model.root_dispersion * np.sqrt(total(w * self.responses.variance(mean)))
        return total(w * mean) / total(w), total(w * (y - mean)) / total(w), error / total(w)


def _local_line(offset: np.ndarray, y: np.ndarray, trust: np.ndarray, neighbours: int) -> float:
    """The height, at offset zero, of a line fitted to the nearest points."""
    distance = np.abs(offset)
    radius = np.partition(distance, neighbours - 1)[neighbours - 1]
    near = distance < radius if radius else distance == 0
    u, y = offset[near] / (radius or 1.0), y[near]
    weights = trust[near] * (1 - np.abs(u * u * u)) ** 3
    if not weights.any():
        return float(np.median(y))
    u_mean, y_mean = np.average(u, weights=weights), np.average(y, weights=weights)
    spread = np.average((u - u_mean) ** 2, weights=weights)
    if spread < 1e-6:  # ties in x leave no slope
        return float(y_mean)
    return float(y_mean - u_mean * np.average((u - u_mean) * y, weights=weights) / spread)


def smooth(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places along x and the curve's height there; both empty if the points are too few."""
    usable = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(usable) < _FEWEST:
        return np.empty(0), np.empty(0)
    if len(usable) > _SAMPLE:
        usable = np.random.default_rng(0).choice(usable, _SAMPLE, replace=False)
    x, y = x[usable], y[usable]
    many = len(x) > 1000
    neighbours = int(len(x) * (0.2 if many else 2 / 3))
    edge = 0.001 if many else 0.0  # a line to one far row would be a guess
    places = np.unique(np.quantile(x, np.linspace(edge, 1 - edge, _PLACES), method="nearest"))
    trust = np.ones(len(x))
    for _ in range(_ROUNDS):
        heights = np.array([_local_line(x - place, y, trust, neighbours) for place in places])
        misses = np.abs(y - np.interp(x, places, heights))
        if not (limit := 6 * np.median(misses)):
            break
        trust = (1 - np.minimum(misses / limit, 1) ** 2) ** 2
    return places, heights


def draw_smooth(ax: Axes, x: np.ndarray, y: np.ndarray, logarithmic: bool = False) -> None:
    """Draw a LOWESS curve through the points, if there are enough."""
    places, heights = smooth(np.log(x) if logarithmic else x, y)
    if len(places) > 1:
        style = canvas.GUIDE | {"linestyle": "-", "linewidth": 1.6}
        ax.plot(np.exp(places) if logarithmic else places, heights, label="smooth", **style)


def draw_band(ax: Axes, quantile: Callable, expected: np.ndarray, name: str) -> None:
    """Shade the central 95% of each order statistic of an independent sample."""
    n = len(expected)
    steps = np.linspace(expected[0], expected[-1], 300)
    at = np.arange(n) if n <= 300 else np.unique(np.searchsorted(expected, steps))
    low, high = (quantile(special.betaincinv(at + 1, n - at, q)) for q in (0.025, 0.975))
    x = expected[at]
    ax.plot(x, x, label=name, **canvas.GUIDE | {"zorder": 0.5})
    ax.fill_between(
        x, low, high, color=canvas.BAND, linewidth=0, zorder=0, label="95% pointwise band"
    )


def _against_fitted(ax: Axes, glm: Any, title: str, ylabel: str, fitted: np.ndarray) -> Axes:
    """Name the axes. A GLM's means get a log scale if they span over two orders of magnitude."""
    title = title.format("mean" if glm else "value")
    if not glm or glm.responses.are_shares:
        return prepare(ax, title, "fitted probability" if glm else "fitted value", ylabel)
    ax = prepare(ax, title, "fitted mean", ylabel)
    if 0 < 100 * np.nanmin(fitted) < np.nanmax(fitted) < 1e12 * np.nanmin(fitted):
        ax.set_xscale("log")
    return ax


def _draw_bins(ax: Axes, glm: GlmResiduals, n: int) -> Axes:
    mean, residual, error = glm.binned()
    title = f"Binned residuals: {n:,} rows in {len(mean)} {'bins' if len(mean) > 1 else 'bin'}"
    ax = _against_fitted(ax, glm, title, "mean of observed − fitted", mean)
    shade, width = (ax.fill_between, 0) if len(mean) > 1 else (ax.vlines, 20)
    band = "± 2 standard errors"
    shade(mean, -2 * error, 2 * error, color=canvas.BAND, linewidth=width, zorder=0, label=band)
    dots(ax, mean, residual, canvas.BLUE)
    return ax


def residual_fitted(fit: Fit, *, label: Label = 5, ax: Axes = None) -> Axes:
    """Plot the residual against the fitted value. A bent smooth means a missing term.

    A GLM has deviance residuals. Those of 0/1 data and of small counts tell little one by one, so
    from 16 rows on it shows the mean of y − μ in bins of the fitted mean, and marks no row.

    Parameters
    ----------
    fit : Fit
        With weights, the residuals are multiplied by their square roots.
    label, ax
        As in `index`. The worst rows are those with the largest studentized residuals.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastinfl as fi
    >>> ax = fi.plot.residual_fitted(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]))
    """
    rows = RowScatter(model := model_of(fit), label)
    if glm := GlmResiduals.of(rows):
        fitted, e, r, name = glm.mean, glm.deviance, glm.deviance, "deviance residual"
    else:
        fitted, e, r = rows.measure("fitted", "weighted_residual", "studentized_internal")
        name = "weighted residual" if model.source.sample().w.size else "residual"
    if glm and glm.are_coarse and model.n >= _FEWEST_BINNED:
        ax = _draw_bins(ax, glm, model.n)
    else:
        ax = _against_fitted(ax, glm, "Residual against fitted {}", name, fitted)
        rows.draw(ax, fitted, e, np.abs(r), y_include=(0.0,))
        if not (glm and glm.are_coarse):
            draw_smooth(ax, fitted, e, bool(glm) and ax.get_xscale() == "log")
    ax.axhline(0, color=canvas.GREY, linewidth=0.5, zorder=2)
    key(ax)
    return ax


def scale_location(fit: Fit, *, label: Label = 5, ax: Axes = None) -> Axes:
    """Plot the residual's size against the fitted value. A sloping smooth means unequal variance.

    A GLM has deviance residuals, or quantile residuals for small counts. 0/1 data are refused.

    Parameters
    ----------
    fit : Fit
    label, ax
        As in `index`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastinfl as fi
    >>> ax = fi.plot.scale_location(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]))
    """
    rows = RowScatter(model_of(fit), label)
    if glm := GlmResiduals.of(rows):
        fitted, r, name = glm.mean, glm.standardized(), "standardized deviance residual"
    else:
        fitted, r = rows.measure("fitted", "studentized_internal")
        name = "internally studentized residual"
    badness = np.abs(r)
    if glm and glm.distribution and glm.distribution.kind is Kind.BINARY:
        raise InputError(
            "scale_location checks the variance, and that of a 0/1 response is fixed by its mean. "
            "Use residual_fitted, which bins the residuals."
        )
    if glm and glm.distribution and glm.are_coarse:
        r, name = glm.quantile()
    size = np.sqrt(np.abs(r))
    ax = _against_fitted(ax, glm, "Spread against fitted {}", f"√|{name}|", fitted)
    squeeze_beyond(ax, "y", size, 1.0)
    rows.draw(ax, fitted, size, badness, y_include=(0.0,))
    draw_smooth(ax, fitted, size, bool(glm) and ax.get_xscale() == "log")
    key(ax)
    return ax


def _t_quantiles(df: int, shares: np.ndarray) -> np.ndarray:
    """Quantiles at ascending shares. Very many are interpolated, along the normal ones."""
    if len(shares) <= _KNOTS:
        return special.stdtrit(df, shares)
    z = special.ndtri(shares)
    knots = np.linspace(z[0], z[-1], _KNOTS)
    return np.interp(z, knots, special.stdtrit(df, special.ndtr(knots)))


def qq(fit: Fit, *, label: Label = 5, ax: Axes = None) -> Axes:
    """Plot the ordered studentized residuals against the t quantiles that normal errors give.

    The band is for one row at a time, and ignores that residuals are correlated. It is no test.

    A GLM has seeded, randomized quantile residuals, which are normal if its family's
    distribution holds. The quasi families have none, and are refused.

    Parameters
    ----------
    fit : Fit
    label, ax
        As in `index`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastinfl as fi
    >>> ax = fi.plot.qq(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]))
    """
    rows = RowScatter(model := model_of(fit), label)
    if not (glm := GlmResiduals.of(rows)):
        [r], df = rows.measure("studentized_external"), model.df_resid - 1
        xlabel, name = f"quantile of t with {df:,} df", "studentized residual"
        quantile, reference, badness = partial(_t_quantiles, df), "normal errors", np.abs(r)
    elif glm.distribution:
        (r, name), xlabel, quantile = glm.quantile(), "normal quantile", special.ndtri
        # The worst rows are not left to the random part of the residual.
        reference, badness = f"{glm.distribution.kind.value} distribution", np.abs(glm.deviance)
    else:
        cause = "these responses are no whole counts" if model.fixes_dispersion else "it has none"
        raise InputError(
            f"A Q-Q plot needs the distribution of the response under the {model.estimator.family} "
            f"family, and {cause}. Use scale_location to check the variance."
        )
    n = int((~np.isnan(r)).sum())
    expected, places = quantile((np.arange(n) + 0.5) / n), np.full(len(r), np.nan)
    places[np.argsort(r)[:n]] = expected  # NaN sorts last
    ax = prepare(ax, "Q-Q plot", xlabel, name)
    squeeze_beyond(ax, "y", r, 10.0)
    rows.draw(ax, places, r, badness, y_include=(*expected[:1], *expected[-1:]))
    if n:
        draw_band(ax, quantile, expected, reference)
    key(ax)
    return ax
