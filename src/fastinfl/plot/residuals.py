"""Plots that check the model: its shape, the spread of its errors, and their law."""

import numpy as np
from scipy import special

from ..model.fit import Fit, model_of
from .canvas import key, prepare, scatter, squeeze_beyond
from .diagnostics import measured
from .smooth import smooth
from .style import GREY, GUIDE, Axes, Label

_KNOTS = 2000


def _draw_smooth(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    places, heights = smooth(x, y)
    if len(places) > 1:
        ax.plot(places, heights, label="smooth", **GUIDE | {"linestyle": "-", "linewidth": 1.6})


def residual_fitted(fit: Fit, *, label: Label = 5, ax: Axes = None) -> Axes:
    """Plot the residual against the fitted value. A bent smooth means a missing term.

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
    model = model_of(fit)
    fitted, e, r, codes = measured(model, "fitted", "weighted_residual", "studentized_internal")
    name = "weighted residual" if model.source.sample().w.size else "residual"
    ax = prepare(ax, "Residual against fitted value", "fitted value", name)
    scatter(ax, model, fitted, e, np.abs(r), codes, label, y_include=(0.0,))
    _draw_smooth(ax, fitted, e)
    ax.axhline(0, color=GREY, linewidth=0.5, zorder=2)
    key(ax)
    return ax


def scale_location(fit: Fit, *, label: Label = 5, ax: Axes = None) -> Axes:
    """Plot the residual's size against the fitted value. A sloping smooth means unequal variance.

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
    model = model_of(fit)
    fitted, r, codes = measured(model, "fitted", "studentized_internal")
    size = np.sqrt(np.abs(r))
    ax = prepare(
        ax, "Spread against fitted value", "fitted value", "√|internally studentized residual|"
    )
    squeeze_beyond(ax, "y", size, 1.0)
    scatter(ax, model, fitted, size, size, codes, label, y_include=(0.0,))
    _draw_smooth(ax, fitted, size)
    key(ax)
    return ax


def _t_quantiles(df: int, shares: np.ndarray) -> np.ndarray:
    """Quantiles at ascending shares. Very many are interpolated, along the normal ones."""
    if len(shares) <= _KNOTS:
        return special.stdtrit(df, shares)
    z = special.ndtri(shares)
    knots = np.linspace(z[0], z[-1], _KNOTS)
    return np.interp(z, knots, special.stdtrit(df, special.ndtr(knots)))


def _draw_band(ax: Axes, df: int, expected: np.ndarray) -> None:
    """Shade where each of independent, ordered t values falls 95 times in 100."""
    n = len(expected)
    steps = np.linspace(expected[0], expected[-1], 300)
    at = np.arange(n) if n <= 300 else np.unique(np.searchsorted(expected, steps))
    low, high = (special.stdtrit(df, special.betaincinv(at + 1, n - at, q)) for q in (0.025, 0.975))
    ax.plot(expected[at], expected[at], label="normal errors", **GUIDE | {"zorder": 0.5})
    ax.fill_between(
        expected[at], low, high, color="#fdf0cf", linewidth=0, zorder=0, label="95% pointwise band"
    )


def qq(fit: Fit, *, label: Label = 5, ax: Axes = None) -> Axes:
    """Plot the ordered studentized residuals against the t quantiles that normal errors give.

    The band is for one row at a time, and ignores that residuals are correlated. It is no test.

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
    model = model_of(fit)
    t, codes = measured(model, "studentized_external")
    df, n = model.df_resid - 1, int((~np.isnan(t)).sum())
    expected, places = _t_quantiles(df, (np.arange(n) + 0.5) / n), np.full(len(t), np.nan)
    places[np.argsort(t)[:n]] = expected  # NaN sorts last
    ax = prepare(ax, "Q-Q plot", f"quantile of t with {df:,} df", "studentized residual")
    squeeze_beyond(ax, "y", t, 10.0)
    scatter(
        ax, model, places, t, np.abs(t), codes, label, y_include=(*expected[:1], *expected[-1:])
    )
    if n:
        _draw_band(ax, df, expected)
    key(ax)
    return ax
