"""Plots that check the model: its shape, the spread of its errors, and their law."""

from functools import partial

import numpy as np
from scipy import special

from ..executor import Executor
from ..fitting.fit import Fit, model_of
from . import glm
from .canvas import GREY, Axes, Label, key, prepare, scatter, squeeze_beyond
from .diagnostics import measured
from .guides import draw_band, draw_smooth

_KNOTS = 2000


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
    model = model_of(fit)
    if responses := model.estimator.responses(model, Executor()):
        return glm.residual_fitted(model, responses, label, ax)
    fitted, e, r, codes = measured(model, "fitted", "weighted_residual", "studentized_internal")
    name = "weighted residual" if model.source.sample().w.size else "residual"
    ax = prepare(ax, "Residual against fitted value", "fitted value", name)
    scatter(ax, model, fitted, e, np.abs(r), codes, label, y_include=(0.0,))
    draw_smooth(ax, fitted, e)
    ax.axhline(0, color=GREY, linewidth=0.5, zorder=2)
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
    model = model_of(fit)
    if responses := model.estimator.responses(model, Executor()):
        return glm.scale_location(model, responses, label, ax)
    fitted, r, codes = measured(model, "fitted", "studentized_internal")
    size = np.sqrt(np.abs(r))
    ax = prepare(
        ax, "Spread against fitted value", "fitted value", "√|internally studentized residual|"
    )
    squeeze_beyond(ax, "y", size, 1.0)
    scatter(ax, model, fitted, size, size, codes, label, y_include=(0.0,))
    draw_smooth(ax, fitted, size)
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

    A GLM has seeded, randomized quantile residuals, which are normal if its family's law holds.
    The quasi families have no law, and are refused.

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
    if responses := model.estimator.responses(model, Executor()):
        return glm.qq(model, responses, label, ax)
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
        draw_band(ax, partial(special.stdtrit, df), expected, "normal errors")
    key(ax)
    return ax
