"""Plots of the measures of single rows."""

import math

import numpy as np

from ..errors import InputError
from ..fitting.fit import Fit, model_of
from ..measures.catalogue import CATALOGUE, select
from ..measures.influence import fit_cutoffs
from ..model.model import Model, Need
from .canvas import GREY, GUIDE, Axes, Label, RowScatter, across, key, prepare


def one_step(model: Model, name: str) -> str:
    """What follows a measure's name, where its values only approximate a refit."""
    is_short = model.estimator.by_one_step and CATALOGUE[name].deletion
    return f", {model.estimator.brief_shortcut}" if is_short else ""


def draw_index(ax: Axes, rows: RowScatter, name: str, values: np.ndarray, cutoff: float) -> None:
    """Draw one value a row, with the lines of a cut-off that may be NaN."""
    measure = CATALOGUE[name]
    lines = tuple(line for line in measure.bounds(cutoff) if math.isfinite(line))
    # A cut-off far beyond every row would flatten them; the legend still gives it.
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    near = tuple(at for at in lines if low - 2 * (high - low) <= at <= high + 2 * (high - low))
    positions = np.arange(len(values), dtype=float) + rows.model.source.first_row
    centre = float(measure.extreme == "far from 1" or name == "andrews_pregibon")
    rows.draw(ax, positions, values, measure.extremeness(values), (), near, centre)
    ax.locator_params(axis="x", integer=True, nbins=5)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    told = {"far from 0": "±", "far from 1": "1 ± "}.get(measure.extreme, "") + f"{cutoff:.3g}"
    told = f"cut-off {told}" if near else f"cut-off {told}, off the scale"
    for i, line in enumerate(lines):
        ax.axhline(line, label="" if i else told, **GUIDE)


def index(
    fit: Fit,
    measure: str = "cooks_d",
    *,
    rule: str = "standard",
    alpha: float = 0.05,
    label: Label = 5,
    ax: Axes = None,
) -> Axes:
    """Plot a measure against the position of the row, with its cut-off.

    Parameters
    ----------
    fit : Fit
    measure : str
        Any measure. Of ``dfbetas`` and ``dfbeta`` it shows each row's largest entry.
    rule, alpha
        As in `fastinfl.cutoffs`.
    label : int or sequence of int
        How many of the worst rows to mark and name, or the positions of the rows to mark. Of more
        than twelve positions, the first five are named.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastinfl as fi
    >>> ax = fi.plot.index(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]), "dffits")
    """
    model = model_of(fit)
    name, *others = select(measure, None, model)
    if others:
        raise InputError("An index plot shows one measure. Pass a single name.")
    cutoff = fit_cutoffs(model, rule, alpha).get(name, math.nan)
    rows, title = RowScatter(model, label), CATALOGUE[name].title
    [values] = rows.measure(name)
    if values.ndim == 2:
        largest = np.nan_to_num(np.abs(values), nan=-1.0).argmax(axis=1)
        values, title = values[np.arange(len(values)), largest], f"largest {title}"
    title = f"{title[0].upper()}{title[1:]} of each row"
    ax = prepare(ax, title, "row", name + one_step(model, name))
    draw_index(ax, rows, name, values, cutoff)
    key(ax)
    return ax


def residual_leverage(fit: Fit, *, label: Label = 5, ax: Axes = None) -> Axes:
    """Plot the studentized residual against leverage, with contours of Cook's distance.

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
    >>> ax = fi.plot.residual_leverage(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]))
    """
    rows = RowScatter(model := model_of(fit), label)
    h, r, cooks = rows.measure("leverage", "studentized_internal", "cooks_d")
    name = "standardized Pearson" if model.estimator.has_working_rows else "internally studentized"
    ax = prepare(ax, "Residual against leverage", "leverage", f"{name} residual")
    rows.draw(ax, h, r, cooks, x_include=(0.0,), y_include=(-2.0, 2.0))
    ax.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    if model.random_terms:  # Cook's distance then leaves out their part of the leverage
        return ax
    # The customary contours are out of sight in a large fit, so those follow its worst row.
    worst = np.fmax.reduce(cooks, initial=1e-300)
    top = 1.0 if worst > 0.25 else float(f"{worst:.0e}")
    at, how = across(ax), one_step(model, "cooks_d")
    at = at[(at > 0) & (at < 1)]
    for level, style in ((top / 2, ":"), (top, "--")):
        height = np.sqrt(level * model.rank * (1 - at) / at)
        x, y = np.r_[at, np.nan, at], np.r_[height, np.nan, -height]
        ax.plot(x, y, label=f"Cook's distance {level:g}{how}", **GUIDE | {"linestyle": style})
    key(ax)
    return ax


def potential_residual(fit: Fit, *, label: Label = 5, ax: Axes = None) -> Axes:
    """Plot the two parts of Hadi's measure: the potential h/(1 − h) against the residual's.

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
    >>> ax = fi.plot.potential_residual(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]))
    """
    rows = RowScatter(model_of(fit), label)
    rows.model.require("The potential-residual plot", Need.LEAST_SQUARES)
    h, gap, hadi = rows.measure("leverage", "leverage_gap", "hadi")
    names = "residual part of Hadi's measure", "potential, h/(1 − h)"
    ax = prepare(ax, "Potential against residual", *names)
    rows.draw(ax, np.maximum(hadi - h / gap, 0), h / gap, hadi, (0.0,), (0.0,))
    key(ax)
    return ax
