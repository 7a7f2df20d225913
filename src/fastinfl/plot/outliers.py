"""The outlier map of Rousseeuw and van Zomeren (1990)."""

import numpy as np

from ..fitting.fit import Fit
from ..outlier_detection.detection import Detection
from ..outlier_detection.outliers import OutlierTable, detection_of, outliers
from .canvas import GREY, GUIDE, RED, Axes, Label, RowScatter, dots, key, prepare, squeeze_beyond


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
            ("outlier", RED): shown & ~far,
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
    squeeze_beyond(ax, "x", x, 10.0)
    squeeze_beyond(ax, "y", y, 10.0)
    _ByKind(found, label, x).draw(ax, x, y, np.abs(y), (0.0, *cutoff), (-3.0, 3.0))
    ax.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    for line in cutoff:
        ax.axvline(line, label=f"cut-off {line:.3g}", **GUIDE)
    key(ax)
    return ax
