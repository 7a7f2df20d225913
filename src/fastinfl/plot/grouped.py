"""A picture of what deleting each group does to a coefficient."""

from typing import Any

import numpy as np

from .. import text
from ..errors import check_count
from ..executor import Executor
from ..fitting.fit import Fit, model_of
from ..measures.groups import group_table
from ..model.model import Model
from ..model.quantities import Coefficient
from ..table import Table
from .canvas import dots, key, prepare, subtitle
from .style import BLUE, GREY, GUIDE, RED, Axes


def groups(fit: Fit, labels: Any, coef: Coefficient, *, label: int = 3, ax: Axes = None) -> Axes:
    """Plot a coefficient without each group, against the group's share of the information on it.

    A band reaches one standard error, of the fit's own kind, to each side of the coefficient.

    Parameters
    ----------
    fit : Fit
    labels : sequence or str
        As in `fastinfl.groups`.
    coef : str, int or dict
        A coefficient or contrast, as in `fastinfl.overturn`.
    label : int
        How many groups to name: those that move the coefficient most.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 20, 20], [1, 3, 2, 5, 4, 9, 0, 0])
    >>> ax = fi.plot.groups(fit, list("aabbccdd"), "x1")
    """
    model, count = model_of(fit), check_count("label", label, least=0)
    model, j = model.about(coef)
    return draw_groups(model, group_table(model, labels, Executor()), j, count, ax)


def draw_groups(model: Model, found: Table, j: int, count: int, ax: Axes = None) -> Axes:
    """The same, from the table of `groups`."""
    name, whole, error = text.printable(model.names[j]), model.coef[j], model.stderr[j]
    shares, moves = 100 * found["partial_leverage"][:, j], found["dfbeta"][:, j]
    drawn, hidden = np.flatnonzero(np.isfinite(moves)), np.flatnonzero(~np.isfinite(moves))
    worst = drawn[np.argsort(-np.abs(moves[drawn]), kind="stable")[:count]]

    ax = prepare(
        ax, f"Without each group: {name}", "the group's share of the information, %", "coefficient"
    )
    from .labels import place_labels  # it needs Matplotlib, which is an extra

    points = np.column_stack([shares, whole - moves])
    dots(ax, shares[drawn], points[drawn, 1], BLUE, alpha=0.7)
    dots(ax, shares[worst], points[worst, 1], RED)
    ax.axhline(whole, label=f"all groups: {text.cell(whole)}", **GUIDE)
    if np.isfinite(error):
        band = f"± 1 standard error ({model.variance.name})"
        ax.axhspan(whole - error, whole + error, color=GREY, alpha=0.12, linewidth=0, label=band)
    ax.margins(0.07)
    names = [text.abridged(group, 22) for group in found["group"][worst]]
    place_labels(ax, shares[worst], points[worst, 1], names, points[drawn])
    if len(hidden):
        listed = ", ".join(text.abridged(group, 22) for group in found["group"][hidden[:3]])
        subtitle(ax, f"Cannot be estimated without: {listed}{text.and_more(len(hidden), 3)}", RED)
    key(ax)
    return ax
