"""Plots of what rows and subsets do to the coefficients."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import text
from ..errors import InputError, check_count, require
from ..fitting.fit import Fit, model_of
from ..measures.influence import fit_cutoffs
from ..model.quantities import Coefficient, read_linear
from ..table import Table, layout_of
from .canvas import (
    BLUE,
    GREY,
    GUIDE,
    PLAIN,
    RED,
    Axes,
    Label,
    RowScatter,
    across,
    dots,
    key,
    prepare,
    subtitle,
)
from .diagnostics import draw_index, one_step

_MOST_PANELS = 9  # three by three is the most that a page shows legibly
_MOST_ROWS = 14  # as many names as fit beside axes of the usual height


def dfbetas(
    fit: Fit,
    coef: Coefficient | Sequence[Coefficient] | None = None,
    *,
    rule: str = "standard",
    label: Label = 3,
    ax: Any = None,
) -> Any:
    """Plot DFBETAS against the row, in one panel for each coefficient.

    Parameters
    ----------
    fit : Fit
    coef : str, int, dict or a sequence of them, optional
        Coefficients or contrasts. By default all; or those that rows move most, if there are more
        than nine or than ``ax``. The first panel then says so.
    rule, label
        As in `index`.
    ax : matplotlib.axes.Axes or an array of them, optional
        One for each coefficient.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        Or ``ax``, as it was given.

    Examples
    --------
    >>> import fastinfl as fi
    >>> len(fi.plot.dfbetas(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9])))
    2
    """
    rows = RowScatter(model := model_of(fit), label)
    cutoff = fit_cutoffs(model, rule, 0.05)["dfbetas"]
    [values] = rows.measure("dfbetas")
    estimated = np.flatnonzero(~np.isnan(model.coef))
    if coef is None:
        moves = np.fmax.reduce(np.abs(values), axis=0, initial=0.0)[estimated]
        most = _MOST_PANELS if ax is None else np.size(ax)
        chosen = [(model, j) for j in sorted(estimated[np.argsort(-moves, kind="stable")[:most]])]
    else:
        names = np.array(coef, dtype=object, ndmin=1)
        chosen = [read_linear(model, name, "A plot of DFBETAS") for name in names]
    if not chosen or (ax is not None and np.size(ax) < len(chosen)):
        raise InputError("Pass at least one coefficient, and as ax one axes for each.")
    if ax is None:
        wide = 2 if len(chosen) == 4 else min(3, len(chosen))
        down = math.ceil(len(chosen) / wide)
        pyplot = require("matplotlib.pyplot", "plot")
        figure = pyplot.figure(figsize=(4.2 * wide, 3.2 * down), layout="constrained")
        ax = np.array([figure.add_subplot(down, wide, i + 1) for i in range(len(chosen))])
    for panel, (own, j) in zip(np.ravel(ax), chosen, strict=False):
        line = (values if own is model else RowScatter(own, label).measure("dfbetas")[0])[:, j]
        prepare(panel, text.printable(own.names[j]), "row", "DFBETAS" + one_step(model, "dfbetas"))
        draw_index(panel, rows, "dfbetas", line, cutoff)
    if coef is None and len(chosen) < len(estimated):
        shown = f"Showing {len(chosen)} of {len(estimated)} coefficients: those most moved"
        subtitle(np.ravel(ax)[0], shown, GREY)
    key(np.ravel(ax)[len(chosen) - 1])
    return ax


def added_variable(fit: Fit, coef: Coefficient, *, label: Label = 5, ax: Axes = None) -> Axes:
    """Plot y against one column, both freed of the others. The slope is its coefficient.

    Parameters
    ----------
    fit : Fit
        With weights, both axes are multiplied by their square roots. A GLM shows the working
        response and weights of its last iteration. A mixed model has a further point for each
        random effect, which holds what is known from comparing levels.
    coef : str, int or dict
        A coefficient or contrast, as in `fastinfl.overturn`.
    label, ax
        As in `index`. The rows named are those that move this coefficient most.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastinfl as fi
    >>> ax = fi.plot.added_variable(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]), "x1")
    """
    model, j = read_linear(model_of(fit), coef, "An added-variable plot")
    rows = RowScatter(model, label)
    q, e, gap = rows.measure("q", "weighted_residual", "leverage_gap")
    to_x = model.coef_map[j] / model.unit_errors[j] / model.unit_errors[j]
    x, (prior_q, prior_e) = q @ to_x, model.prior_coordinates()
    name, response = text.printable(model.names[j]), text.printable(model.source.response)
    response = "working response" if model.estimator.has_working_rows else response
    rest = "given the other columns"
    ax = prepare(ax, f"Added variable: {name}", f"{name}, {rest}", f"{response}, {rest}")
    rows.draw(ax, x, e + model.coef[j] * x, np.abs(x * model.unit_errors[j] * e / gap))
    if len(between := prior_q @ to_x):
        y = prior_e + model.coef[j] * between
        dots(ax, between, y, GREY, marker="s", label="the levels' random effects")
    at, slope = across(ax), model.coef[j]
    ax.plot(at, slope * at, label=f"slope {text.cell(slope)}", **GUIDE | {"linestyle": "-"})
    key(ax)
    return ax


def scan(found: Table, *, top: int = 30, ax: Axes = None) -> Axes:
    """Show which rows recur in the leading subsets of a scan: a column of dots for each subset.

    Parameters
    ----------
    found : Table
        From `fastinfl.scan`.
    top : int
        How many subsets to show.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastinfl as fi
    >>> ax = fi.plot.scan(fi.scan(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]), size=2))
    """
    if not (isinstance(found, Table) and "rows" in found and len(found)):
        raise InputError("Expected the result of fastinfl.scan, with at least one subset.")
    subsets = found["rows"][: check_count("top", top)]
    _, first, back, counts = np.unique(
        subsets.ravel(), return_index=True, return_inverse=True, return_counts=True
    )
    order = np.lexsort((first, -counts))
    lines = np.minimum(np.argsort(order), _MOST_ROWS)[back].reshape(subsets.shape)
    labels = found.labels[: len(subsets)].ravel()[first]
    names = [f"{text.abridged(labels[i], 22)} ({counts[i]})" for i in order[:_MOST_ROWS]]
    if len(order) > _MOST_ROWS:
        names.append(f"{len(order) - _MOST_ROWS} more")

    ax = prepare(ax, layout_of(found).title, "subset, worst first", "row (subsets that hold it)")
    ranks = np.arange(1, len(subsets) + 1)
    ax.vlines(ranks, lines.min(axis=1), lines.max(axis=1), color=GREY, linewidth=0.8, zorder=2)
    colors = np.where(lines == _MOST_ROWS, GREY, np.where(ranks[:, None] == 1, RED, BLUE))
    ax.scatter(np.repeat(ranks, subsets.shape[1]), lines.ravel(), s=26, c=colors.ravel(), zorder=3)
    ax.set_yticks(range(len(names)), names, fontsize="small", **PLAIN)
    step = 1 if len(ranks) < 10 else 5 * (1 + len(ranks) // 51)
    ax.set_xticks(ranks[(ranks == 1) | (ranks % step == 0)])
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.grid(axis="y", color="#e6eaf0", zorder=0)
    return ax
