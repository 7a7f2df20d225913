"""What the plots share: axes, scales, and a scatter that turns into a density when crowded."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import text
from ..deletion.single.passes import measure_all, warn_if_exact
from ..errors import InputError, check_count, require
from ..executor import Executor
from ..model.model import Model
from ..model.selection import in_use

Axes = Any
Label = int | Sequence[int] | np.ndarray  # how many of the worst rows, or which positions
BLUE, RED, GREY, BAND = "#2b6cb0", "#c53030", "#5f6b7a", "#fdf0cf"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a $ in a name is a dollar
GUIDE: dict[str, Any] = {"color": "#dd7a14", "linewidth": 1.1, "linestyle": "--", "zorder": 3.2}
_MOST_POINTS = 4000  # more would overlap, and make a vector file large
_MOST_NAMES, _FEW_NAMES = 12, 5  # more than the first cannot be read, so only the second are named
_BINS = (150, 100)  # cells of a density, each about the size of a dot


def with_rows(plot: Callable[..., Any], rows: Sequence[int] | np.ndarray) -> Callable[..., Any]:
    """A row plot that marks exactly these positions, and of many labels the first few."""
    return partial(plot, label=np.asarray(rows, dtype=np.int64))


def place_labels(
    ax: Axes, x: np.ndarray, y: np.ndarray, names: Sequence[str], others: np.ndarray
) -> None:
    """Write names beside points, avoiding each other and, where possible, the ``others``."""
    from .labels import LabelPlacer  # it needs Matplotlib, which is an extra

    halo = require("matplotlib.patheffects", "plot").withStroke
    notes = [
        ax.annotate(
            name, point, (0, 8), textcoords="offset points", ha="center", va="center",
            fontsize="small", zorder=5, in_layout=False,
            path_effects=[halo(linewidth=2, foreground=ax.get_facecolor())], **PLAIN,
        )
        for name, point in zip(names, zip(x, y, strict=True), strict=True)
    ]  # fmt: skip
    if notes:
        ax.add_artist(LabelPlacer(notes, others))


def prepare(ax: Axes, title: str, xlabel: str, ylabel: str) -> Axes:
    """Name the given axes, or new ones."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", **PLAIN)
    ax.set_xlabel(xlabel, **PLAIN)
    ax.set_ylabel(ylabel, **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def key(ax: Axes) -> None:
    """Put the legend under the axes, where it can cover no row."""
    if ax.get_legend_handles_labels()[0]:
        transforms = require("matplotlib.transforms", "plot")
        below = transforms.offset_copy(ax.transAxes, ax.figure.get_figure(), y=-32, units="points")
        legend = ax.legend(
            loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=3,
            frameon=False, fontsize="small", handlelength=1.8, columnspacing=1.2,
        )  # fmt: skip
        for handle in legend.legend_handles:
            if hasattr(handle, "set_sizes"):  # the dots of a crowd are too small for a key
                handle.set_sizes([24])


def across(ax: Axes) -> np.ndarray:
    """Positions that are evenly spread over the x axis, whatever its scale."""
    scale = ax.xaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_xlim()))
    return scale.inverted().transform(np.linspace(low, high, 400))


def _stretch(ax: Axes, which: str, centre: float, linear: float, reach: float) -> None:
    """Make an axis linear near its centre and logarithmic beyond."""
    axis, set_scale = getattr(ax, f"{which}axis"), getattr(ax, f"set_{which}scale")
    decades = np.log10(reach / linear)
    set_scale("symlog", linthresh=linear, linscale=max(1, decades / 3))
    axis.get_major_locator().set_params(numticks=7)
    if centre:
        there, back = axis.get_transform(), axis.get_transform().inverted()
        functions = (lambda v: there.transform(v - centre), lambda v: back.transform(v) + centre)
        set_scale("function", functions=functions)
        steps = linear * 10.0 ** np.arange(0, decades + 1, 1 + decades // 5)
        ticks = centre + np.r_[-steps, 0, steps]
        axis.set_ticks(ticks, [f"{tick:.10g}" for tick in ticks])


def squeeze_beyond(ax: Axes, which: str, values: np.ndarray, linear: float) -> None:
    """If values lie far beyond ``linear``, keep the axis straight up to it and squeeze the rest."""
    reach = np.abs(values).max(initial=0.0, where=np.isfinite(values))
    if reach > 6 * linear:
        _stretch(ax, which, 0.0, linear, reach)


def _fit_axis(
    ax: Axes, which: str, values: np.ndarray, include: tuple[float, ...], centre: float = 0.0
) -> np.ndarray:
    """Set one axis's scale and limits; return the limits on its linear scale."""
    size = np.abs(values[:: max(1, len(values) // 20_000)] - centre)
    usual = np.quantile(size, 0.9) if len(size) else 0.0
    ends = np.array([values.min(initial=np.inf), values.max(initial=-np.inf)])
    ends = ends if len(values) else np.array([0.0, 1.0])
    reach = np.abs(ends - centre).max()
    if getattr(ax, f"get_{which}scale")() == "linear":
        ax.ticklabel_format(axis=which, useOffset=False, scilimits=(-4, 7))
        if reach > 60 * usual > 0:  # a few rows would flatten all the others
            _stretch(ax, which, centre, 10 ** np.ceil(np.log10(usual)), reach)
    scale = getattr(ax, f"{which}axis").get_transform()
    marks = scale.transform(np.array([*ends, *(v for v in include if np.isfinite(v))]))
    low, high = marks.min(), marks.max()
    margin = 0.07 * (high - low if high - low > 1e-12 * abs(high) else abs(high) or 1.0)
    limits = np.array([low - margin, high + margin])
    getattr(ax, f"set_{which}lim")(*scale.inverted().transform(limits))
    return limits


def _draw_density(ax: Axes, x: np.ndarray, y: np.ndarray, limits: list[np.ndarray]) -> np.ndarray:
    """Shade the crowded cells, and return which points lie outside them."""
    cells, edges = np.zeros(len(x), np.intp), []
    scales = ax.xaxis.get_transform(), ax.yaxis.get_transform()
    for scale, values, (low, high), bins in zip(scales, (x, y), limits, _BINS, strict=True):
        places = (scale.transform(values) - low) * (bins / (high - low))
        cells = cells * bins + places.astype(np.intp)
        edges.append(scale.inverted().transform(np.linspace(low, high, bins + 1)))
    counts = np.bincount(cells, minlength=_BINS[0] * _BINS[1])
    sparse = max(k for k in range(4) if counts[counts <= k].sum() <= _MOST_POINTS)
    colors = require("matplotlib.colors", "plot")
    shades = colors.LinearSegmentedColormap.from_list("density", ["#9dbfe3", "#0b2545"])
    ax.pcolormesh(
        *edges, np.ma.masked_less_equal(counts.reshape(_BINS).T, sparse), cmap=shades,
        norm=colors.LogNorm(1, max(counts.max(), 2)), rasterized=True, zorder=1,
    )  # fmt: skip
    return counts[cells] <= sparse


def subtitle(ax: Axes, words: str, color: str) -> None:
    """Add a small line between the title and the axes, above any that is there."""
    title = ax.get_title("left")
    ax.set_title(f"{title}\n", loc="left", fontsize="medium", fontweight="bold", **PLAIN)
    ax.annotate(
        words, (0, 1), (0, 3 + 12 * title.count("\n")), "axes fraction", "offset points",
        fontsize="small", color=color, va="bottom", **PLAIN,
    )  # fmt: skip


def _positions(label: Label, n_rows: int) -> np.ndarray:
    """The distinct positions in ``label``, in the order given."""
    rows = np.asarray(label)
    if not rows.size:
        return np.empty(0, np.intp)
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n_rows:
        raise InputError(
            f"label must be a count, or a list of positions from 0 to {n_rows - 1:,}. "
            "fit.positions(...) gives the positions of labelled rows."
        )
    return rows[np.sort(np.unique(rows, return_index=True)[1])].astype(np.intp)


def dots(ax: Axes, x: np.ndarray, y: np.ndarray, color: str, **style: Any) -> None:
    """Draw rows that stand out from the others: smaller, if there are many."""
    size = 24 if len(x) < 100 else 9
    style = {"linewidths": 0, "zorder": 4, "rasterized": len(x) > _MOST_POINTS} | style
    ax.scatter(x, y, s=size, color=color, **style)


class RowScatter:
    """Draws one point for each row of a model, and singles out those of ``label``."""

    def __init__(self, model: Model, label: Label, used: Any = None) -> None:
        """Which rows are ``used`` is otherwise found by `measure`."""
        self.model, self.label, self.used = model, label, used

    def measure(self, *names: str) -> list[np.ndarray]:
        """Some measures of every row."""
        warn_if_exact(self.model)
        columns, codes = measure_all(self.model, names, Executor())
        self.used = in_use(codes)
        return list(columns.values())

    def _singled_out(self, badness: np.ndarray, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the rows to mark, and of those to name."""
        if np.iterable(self.label) and not isinstance(self.label, str):
            marked = _positions(self.label, len(drawn))
            marked = marked[drawn[marked]]
            return marked, marked if len(marked) <= _MOST_NAMES else marked[:_FEW_NAMES]
        count, rows = check_count("label", self.label, least=0), np.flatnonzero(drawn)
        keys = -np.nan_to_num(badness[rows], nan=-np.inf)
        worst = np.argpartition(keys, count)[:count] if count < len(rows) else np.arange(len(rows))
        marked = rows[worst[np.argsort(keys[worst], kind="stable")]]
        return marked, marked

    def mark(self, ax: Axes, x: np.ndarray, y: np.ndarray, rows: np.ndarray, named: int) -> None:
        """Draw the rows that are singled out."""
        partly = f"{len(rows):,} rows, {named} of them labelled"
        dots(ax, x[rows], y[rows], RED, label=partly if named < len(rows) else "")

    def draw(
        self,
        ax: Axes,
        x: np.ndarray,
        y: np.ndarray,
        badness: np.ndarray,
        x_include: tuple[float, ...] = (),
        y_include: tuple[float, ...] = (),
        y_centre: float = 0.0,
    ) -> None:
        """Draw all rows, and say which have no finite place."""
        drawn = np.isfinite(x) & np.isfinite(y)
        marked, named = self._singled_out(badness, drawn)
        xs, ys = x[drawn], y[drawn]
        limits = [_fit_axis(ax, "x", xs, x_include), _fit_axis(ax, "y", ys, y_include, y_centre)]
        loose = _draw_density(ax, xs, ys, limits) if len(xs) > _MOST_POINTS else slice(None)
        size = 18 if len(xs) < 300 else 6
        ax.scatter(xs[loose], ys[loose], s=size, color=BLUE, alpha=0.7, linewidths=0, zorder=3)
        self.mark(ax, x, y, marked, len(named))

        hidden = np.flatnonzero(self.used & ~drawn)
        wanted = np.r_[named, hidden[:3]]
        given = self.model.source.labels(wanted) if len(wanted) else None
        names = [text.abridged(name, 22) for name in np.asarray(wanted if given is None else given)]
        place_labels(ax, x[named], y[named], names[: len(named)], np.c_[xs[loose], ys[loose]])
        if len(hidden):
            listed = ", ".join(names[len(named) :]) + text.and_more(len(hidden), 3)
            subtitle(ax, f"Undefined or infinite, so not drawn: {listed}", RED)
