"""Plots that classify unusual rows: by evidence, by depth, and by robust residual and distance."""

import numpy as np

from ..fitting.fit import Fit, model_of
from ..measures.depth import UNTYPICAL_RESIDUAL, shallow_depth
from ..measures.depth import depth as depth_table
from ..measures.evidence import evidence as evidence_table
from ..measures.evidence import evidence_cutoffs
from .canvas import BAND, GREY, GUIDE, Axes, Label, RowScatter, key, prepare


def _corner(ax: Axes, words: str, right: bool, top: bool) -> None:
    ax.text(
        0.99 if right else 0.01, 0.99 if top else 0.01, words, transform=ax.transAxes, color=GREY,
        ha="right" if right else "left", va="top" if top else "bottom",
        fontsize="small", style="italic",
    )  # fmt: skip


def evidence(
    fit: Fit, alpha: float = 0.05, method: str = "exact", *, label: Label = 5, ax: Axes = None
) -> Axes:
    """Draw the evidence plot, whose quadrants tell outliers in y from outliers in x.

    Parameters
    ----------
    fit : Fit
    alpha, method
        As in `fastinfl.evidence_cutoffs`.
    label, ax
        As in `index`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastinfl as fi
    >>> ax = fi.plot.evidence(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]))
    """
    model = model_of(fit)
    table = evidence_table(fit, alpha, method)
    limits = evidence_cutoffs(model.n, model.rank - 1, alpha, method)
    u, v = np.abs(table["u"]), table["v"]
    title = f"Evidence plot ({method}, level {alpha:g})"
    ax = prepare(ax, title, "|U|, the standardized residual", "V = √(1 − h)")
    badness = np.fmax(*(size / np.fmax.reduce(size, initial=1e-300) for size in (u * u, 1 - v * v)))
    room = (1 - limits.v) / 3  # so that each quadrant can hold its name
    shown = (0.0, 1.35 * limits.u), (limits.v - room, 1.0)
    RowScatter(model, label, ~np.isnan(v)).draw(ax, u, v, badness, *shown, y_centre=1.0)
    ax.axhline(limits.v, **GUIDE)
    low, high = ax.get_ylim()
    heights = np.sort(np.r_[np.linspace(low, high, 40), 1 - np.logspace(-9, 0, 10)])
    ax.plot(limits.r * heights if method == "exact" else np.full(50, limits.u), heights, **GUIDE)
    _corner(ax, "1: both", right=True, top=False)
    _corner(ax, "2: y-outlier", right=True, top=True)
    _corner(ax, "3: neither", right=False, top=True)
    _corner(ax, "4: x-outlier", right=False, top=False)
    key(ax)
    return ax


def depth(fit: Fit, alpha: float = 0.10, *, label: Label = 5, ax: Axes = None) -> Axes:
    """Plot depth against the residual, with the regions of untypical and distant rows.

    Parameters
    ----------
    fit : Fit
    alpha : float
        As in `fastinfl.depth`.
    label, ax
        As in `index`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastinfl as fi
    >>> ax = fi.plot.depth(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]))
    """
    model = model_of(fit)
    table, limit = depth_table(fit, alpha), shallow_depth(model, alpha)
    residuals, depths, edge = table["standardized_residual"], table["depth"], UNTYPICAL_RESIDUAL
    ax = prepare(ax, "Depth against residual", "standardized residual", "Mahalanobis depth")
    wide = (-1.4 * edge, 1.4 * edge)
    if model.n > 1000:  # the shallow rows would lie in a sliver
        ax.set_yscale("log")
    rows = RowScatter(model, label, ~np.isnan(depths))
    rows.draw(ax, residuals, depths, -depths, wide, (limit / 2,))
    (left, right), bottom = ax.get_xlim(), ax.get_ylim()[0]
    ax.axhline(limit, label="shallow below", **GUIDE)
    for start, end, name in (left, -edge, "untypical"), (edge, right, ""), (-edge, edge, "distant"):
        color = BAND if name == "distant" else "#fbdcdc"
        ax.fill_between([start, end], bottom, limit, color=color, linewidth=0, label=name, zorder=0)
    key(ax)
    return ax
