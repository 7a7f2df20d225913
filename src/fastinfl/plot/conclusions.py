"""Pictures of a conclusion without each group or row, and as ever more of them go."""

from typing import Any

import numpy as np

from .. import text
from ..deletion.conclusions import Tests, critical
from ..deletion.left_out import LeftOut
from ..errors import check_count, require
from ..executor import Executor
from ..fitting.fit import Fit, model_of
from ..measures.groups import group_table
from ..measures.leave_out import heading, leave_units_out
from ..model.model import Model
from ..model.quantities import Coefficient, read_linear
from ..search.overturn.account import counted, deed_of
from ..search.overturn.finding import MAX_FRACTION, Finding, investigate
from ..table import Table
from .canvas import BLUE, GREY, GUIDE, PLAIN, RED, Axes, dots, key, place_labels, prepare, subtitle

_MOST_LINES = 70  # that a new figure makes room for
_SMALLEST_FONT = 6  # points, that can still be read in print
_NAMED = 3  # at each end of a band
_MOST_MARKED = 2000  # intervals that are drawn over a band
_FIRST_NAMED = 8  # of the first deletions


def _names(found: LeftOut, at: np.ndarray) -> list[str]:
    return [text.abridged(name, 26) for name in found.names(at)]


def _font_size(ax: Axes, lines: int) -> float:
    """At which so many names fill the height."""
    return 61 * ax.get_position().height * ax.figure.get_figure().get_figheight() / max(lines, 1)


def _lines(
    ax: Axes, found: LeftOut, order: np.ndarray, reach: np.ndarray, marked: np.ndarray
) -> None:
    coef, places = found.values[order], np.arange(len(order))
    ax.hlines(places, coef - reach, coef + reach, np.where(marked, RED, BLUE), linewidth=1.2)
    dots(ax, coef[~marked], places[~marked], BLUE)
    size = min(9.0, _font_size(ax, len(order)))
    ax.set_yticks(places, _names(found, order), fontsize=size, **PLAIN)
    ax.tick_params(axis="y", length=0)
    for label, is_marked in zip(ax.get_yticklabels(), marked, strict=True):
        if is_marked:
            label.set(color=RED, fontweight="bold")


def _band(
    ax: Axes, found: LeftOut, order: np.ndarray, reach: np.ndarray, marked: np.ndarray
) -> None:
    coef, places = found.values[order], np.arange(len(order))
    low, high = coef - reach, coef + reach
    # Thinned, so that a vector graphic stays small. The ends, where the news is, are kept.
    kept = np.unique(np.r_[places[:: 1 + len(places) // 1000], places[:100], places[-100:]])
    ax.fill_betweenx(kept, low[kept], high[kept], color=BLUE, alpha=0.18, linewidth=0)
    ax.plot(coef[kept], kept, color=BLUE, linewidth=1.4)
    shown = places[marked][:: 1 + marked.sum() // _MOST_MARKED]
    ends = np.r_[places[:_NAMED], places[-_NAMED:]]
    for at, color in ((ends, BLUE), (shown, RED)):
        ax.hlines(at, low[at], high[at], color, linewidth=0.8, alpha=0.6)
    dots(ax, coef[ends], ends, BLUE)
    named = np.union1d(ends, shown[:_NAMED])
    place_labels(ax, coef[named], named, _names(found, order[named]), np.c_[coef[kept], kept])
    ax.set_ylabel(f"{len(order):,} {found.groups.noun}s, in order of the estimate")
    ax.set_yticks([])
    ax.margins(y=0.08)


def reach_of(tests: Tests, alpha: float) -> np.ndarray:
    """Half of each confidence interval. An F has none."""
    return np.where(np.isnan(tests.estimate), 0.0, tests.half_width(alpha))


def mark_of(whole: Tests, alpha: float) -> float:
    """What a conclusion turns on: zero, or the critical F."""
    is_joint = np.isnan(whole.estimate)
    return critical(alpha, whole.df, whole.rank) ** 2 / whole.rank if is_joint else 0.0


def draw_left_out(found: LeftOut, ax: Axes = None) -> Axes:
    """The picture of `leave_out`, for work that is done."""
    values, whole, alpha = found.values, found.before.value, found.alpha
    order, hidden = np.split(np.argsort(values, kind="stable"), [np.isfinite(values).sum()])
    marked = found.changes.any[order]
    if ax is None:
        height = np.clip(1.6 + 0.15 * len(order), 3, None) if len(order) <= _MOST_LINES else 4.8
        pyplot = require("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    shown = f"estimate and {100 * (1 - alpha):g}% interval"
    if found.quantity.is_joint:
        shown = f"F, with a line at its critical value for level {alpha:g}"
    ax = prepare(ax, heading(found), f"{shown} ({found.model.variance.name})", "")
    draw = _lines if _font_size(ax, len(order)) >= _SMALLEST_FONT else _band
    draw(ax, found, order, reach_of(found.after.pick(order), alpha), marked)
    news = f"changes sign or significance ({marked.sum():,})" if marked.any() else ""
    dots(ax, found.values[order][marked], np.flatnonzero(marked), RED, marker="D", label=news)
    ax.axvline(whole, label=f"all data: {text.cell(whole)}", **GUIDE)
    ax.axvline(mark_of(found.before, alpha), color=GREY, linewidth=0.8)
    ax.invert_yaxis()
    if rough := np.count_nonzero(~found.is_exact):
        subtitle(ax, f"The {rough:,} that matter least are approximate", GREY)
    if len(hidden):
        listed = text.listed(_names(found, hidden[:3]), len(hidden))
        subtitle(ax, f"Cannot be estimated without: {listed}", RED)
    key(ax)
    return ax


def leave_out(
    fit: Fit, coef: Coefficient, groups: Any = None, alpha: float = 0.05, *, ax: Axes = None
) -> Axes:
    """Plot a coefficient and its confidence interval without each group or row, in sorted order.

    Deletions that change its sign or significance are marked. Each gets a line and a name, if the
    axes have room; a new figure has it for 70. More form a band, and those at its ends are named.
    A joint test is shown by its F.

    Parameters
    ----------
    fit : Fit
    coef, groups, alpha
        As in `fastinfl.leave_out`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 20, 20], [1, 3, 2, 5, 4, 9, 0, 0])
    >>> ax = fi.plot.leave_out(fit, "x1", list("aabbccdd"))
    """
    model = model_of(fit)
    require("matplotlib", "plot")  # before the work, which may be long
    return draw_left_out(leave_units_out(model, coef, groups, alpha, Executor()), ax)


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
    model, j = read_linear(model, coef, "plot.groups")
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


def _name_steps(
    ax: Axes, finding: Finding, counts: np.ndarray, coef: np.ndarray, order: np.ndarray
) -> None:
    """At each point what was last deleted. Where points skip some, a line lists the first."""
    labels = finding.groups.labels(finding.model, order[:_FIRST_NAMED])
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
