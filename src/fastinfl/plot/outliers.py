"""The outlier map of Rousseeuw and van Zomeren (1990)."""

import numpy as np

from ..fitting.fit import Fit
from ..model.selection import Status
from ..outlier_detection.detection import Detection
from ..outlier_detection.outliers import OutlierTable, detection_of, outliers
from .canvas import GREY, GUIDE, RED, Axes, Label, dots, key, prepare, scatter, squeeze_beyond

_COLORS = {
    "good leverage": "#2a9d8f",
    "doubtful": "#e0a100",
    "outlier": RED,
    "bad leverage": "#6b2d8f",
}


def _kinds(found: Detection, distances: np.ndarray) -> dict[str, np.ndarray]:
    """For each kind but the regular, which rows are of it."""
    shown, suspect = np.zeros((2, len(distances)), bool)
    shown[found.rows], suspect[found.suspects] = True, True
    far = distances > found.distance_cutoff
    return {
        "good leverage": far & ~suspect,
        "doubtful": suspect & ~shown,
        "outlier": shown & ~far,
        "bad leverage": shown & far,
    }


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

    def mark(marked: np.ndarray) -> None:
        chosen, kinds = np.zeros(len(x), bool), _kinds(found, x)
        chosen[marked] = True
        for name, members in kinds.items():
            rows = members & chosen if np.iterable(label) else members
            if rows.any():
                dots(ax, x[rows], y[rows], _COLORS[name], label=f"{name} ({rows.sum():,})")
        regular = chosen & ~np.any(list(kinds.values()), axis=0)
        if regular.any():
            dots(ax, x[regular], y[regular], "black", label="regular")

    cutoff = (found.distance_cutoff,) if 0 < found.distance_cutoff < np.inf else ()
    codes = np.where(np.isnan(x), Status.MISSING, Status.OK)
    squeeze_beyond(ax, "x", x, 10.0)
    squeeze_beyond(ax, "y", y, 10.0)
    scatter(ax, found.model, x, y, np.abs(y), codes, label, (0.0, *cutoff), (-3.0, 3.0), mark=mark)
    ax.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    for line in cutoff:
        ax.axvline(line, label=f"cut-off {line:.3g}", **GUIDE)
    key(ax)
    return ax
