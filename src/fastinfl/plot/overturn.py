"""A picture of how a conclusion gives way as rows are deleted."""

from typing import Any

import numpy as np

from .. import text
from ..errors import require
from ..fitting.fit import Fit, model_of
from ..model.quantities import Coefficient
from ..search.overturn.account import counted, deed_of
from ..search.overturn.finding import MAX_FRACTION, Finding, investigate
from .canvas import BLUE, GREY, GUIDE, RED, Axes, dots, key, prepare, subtitle
from .leave_out import mark_of, reach_of

_NAMED = 8  # of the first deletions


def _name_steps(
    ax: Axes, finding: Finding, counts: np.ndarray, coef: np.ndarray, order: np.ndarray
) -> None:
    """At each point what was last deleted. Where points skip some, a line lists the first."""
    from .canvas import place_labels  # it needs Matplotlib, which is an extra

    labels = finding.groups.labels(finding.model, order[:_NAMED])
    names = [text.abridged(label, 18) for label in labels]
    if np.array_equal(counts[1 : len(names) + 1], np.arange(len(names)) + 1):
        at = slice(1, len(names) + 1)
        place_labels(ax, counts[at], coef[at], names, np.c_[counts, coef])
    elif names:
        subtitle(ax, f"Deleted: {text.listed(names[:4], len(order))}", GREY)


def draw_finding(finding: Finding, ax: Axes = None) -> Axes:
    """The picture of `overturn`, for a search that is done."""
    model, target, noun = finding.model, finding.target, finding.groups.noun
    quantity, (order, counts, tests) = finding.question.quantity, finding.path()
    title, shown = f"What {text.printable(quantity.name)} hangs on", "coefficient"
    if quantity.is_joint:
        shown = f"F, with a line at its critical value for level {target.alpha:g}"
    ax = prepare(ax, title, f"{noun}s deleted, strongest first", shown)
    coef, reach = tests.value, reach_of(tests, target.alpha)

    ax.axhline(mark_of(finding.question.before, target.alpha), **GUIDE)
    ax.plot(counts, coef, color=BLUE, marker="o", markersize=3, zorder=3.5)
    if (reach > 0).any():
        band = f"{100 * (1 - target.alpha):g}% interval ({model.variance.name})"
        low, high = coef - reach, coef + reach
        ax.fill_between(counts, low, high, color=BLUE, alpha=0.18, linewidth=0, label=band)
    if finding.bound > 1:
        proved = f"proved too few: up to {finding.bound - 1:,}"
        ax.axvspan(0, finding.bound - 0.5, color=GREY, alpha=0.15, linewidth=0, label=proved)
    if finding.gone is None:
        said = f"Found no deletion of up to {counted(finding.most, noun)} that {deed_of(finding)}"
    else:
        said = f"Deleting {counted(len(finding.gone), noun)} {deed_of(finding)}"
        dots(ax, counts[-1:], coef[-1:], RED)
    subtitle(ax, said, GREY)
    _name_steps(ax, finding, counts, coef, order)
    ax.xaxis.set_major_locator(require("matplotlib.ticker", "plot").MaxNLocator(integer=True))
    key(ax)
    return ax


def overturn(
    fit: Fit,
    coef: Coefficient,
    target: str = "sign",
    alpha: float = 0.05,
    max_fraction: float = MAX_FRACTION,
    time_limit: float | None = None,
    *,
    groups: Any = None,
    timeout: float | None = None,
    ax: Axes = None,
) -> Axes:
    """Plot a coefficient and its confidence interval against the number of rows deleted.

    The rows are those that `fastinfl.overturn` finds, the strongest first; if it finds none, the
    strongest of all. The first few are named, and each point is a real refit. The counts below
    ``lower_bound`` are shaded: no choice of so few rows overturns the conclusion.

    Parameters
    ----------
    fit : Fit
    coef, target, alpha, max_fraction, time_limit, groups, timeout
        As in `fastinfl.overturn`. Up to 30 refits follow, which ``timeout`` does not limit.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 20, 20], [1, 3, 2, 5, 4, 9, 0, 0])
    >>> ax = fi.plot.overturn(fit, "x1")
    """
    model = model_of(fit)
    require("matplotlib", "plot")  # before the search, which may be long
    found = investigate(model, coef, target, alpha, max_fraction, time_limit, groups, timeout)
    return draw_finding(found, ax)
