"""A picture of a scan."""

import numpy as np

from .. import text
from ..errors import InputError, check_count
from ..table import Table, layout_of
from .canvas import BLUE, GREY, PLAIN, RED, Axes, prepare

_MOST_ROWS = 14  # as many names as fit beside axes of the usual height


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
