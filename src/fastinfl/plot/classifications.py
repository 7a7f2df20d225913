"""Plots that classify unusual rows: by evidence, by depth, and by robust residual and distance."""

import numpy as np

from ..fitting.fit import Fit, model_of
from ..measures.depth import UNTYPICAL_RESIDUAL, shallow_depth
from ..measures.depth import depth as depth_table
from ..measures.evidence import evidence as evidence_table
from ..measures.evidence import evidence_cutoffs
from ..outlier_detection.detection import Detection
from ..outlier_detection.outliers import OutlierTable, detection_of, outliers
from . import canvas
from .canvas import GREY, GUIDE, Axes, Label, RowScatter, dots, key, prepare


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
        color = canvas.BAND if name == "distant" else "#fbdcdc"
        ax.fill_between([start, end], bottom, limit, color=color, linewidth=0, label=name, zorder=0)
    key(ax)
    return ax


class _ByKind(RowScatter):
    """Colours the rows that are not regular, whether or not they are singled out by a count."""

    def __init__(self, found: Detection, label: Label, distances: np.ndarray) -> None:
        super().__init__(found.model, label, ~np.isnan(distances))
        shown, suspect = np.zeros((2, len(distances)), bool)
        shown[found.rows], suspect[found.suspects] = True, True
        far = distances > found.distance_cutoff
        self._kinds = {
            ("good leverage", "#2a9d8f"): far & ~suspect,
            ("doubtful", "#e0a100"): suspect & ~shown,
            ("outlier", canvas.RED): shown & ~far,
            ("bad leverage", "#6b2d8f"): shown & far,
        }

    def mark(self, ax: Axes, x: np.ndarray, y: np.ndarray, rows: np.ndarray, named: int) -> None:
        chosen = np.zeros(len(x), bool)
        chosen[rows] = True
        for (name, color), members in self._kinds.items():
            if (own := members & chosen if np.iterable(self.label) else members).any():
                dots(ax, x[own], y[own], color, label=f"{name} ({own.sum():,})")
        if (regular := chosen & ~np.any(list(self._kinds.values()), axis=0)).any():
            dots(ax, x[regular], y[regular], "black", label="regular")


def outlier_map(fit: Fit | OutlierTable, *, label: Label = 5, ax: Axes = None) -> Axes:
    """Plot the robust residual against the robust distance, with a colour for each kind of row.

    Parameters
    ----------
    fit : Fit or Table
        A fit, or the result of `fastinfl.outliers`, which saves the search and sets the level.
    label, ax
        As in `index`. If ``label`` gives positions, no other rows are coloured.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastinfl as fi
    >>> ax = fi.plot.outlier_map(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 90]))
    """
    table = fit if isinstance(fit, OutlierTable) else outliers(fit)
    found, x, y = detection_of(table), table["robust_distance"], table["robust_residual"]
    title = f"Outlier map (level {found.alpha:g})"
    ax = prepare(ax, title, "robust distance of the predictors", "robust residual")
    cutoff = (found.distance_cutoff,) if 0 < found.distance_cutoff < np.inf else ()
    canvas.squeeze_beyond(ax, "x", x, 10.0)
    canvas.squeeze_beyond(ax, "y", y, 10.0)
    _ByKind(found, label, x).draw(ax, x, y, np.abs(y), (0.0, *cutoff), (-3.0, 3.0))
    ax.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    for line in cutoff:
        ax.axvline(line, label=f"cut-off {line:.3g}", **GUIDE)
    key(ax)
    return ax
