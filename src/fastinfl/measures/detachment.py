"""How a set of rows stands apart from the rest, in a fit with one predictor."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..design.source import Block
from ..errors import InputError, check_number
from ..executor import Executor
from ..fitting.fit import Fit, check_rows, model_of
from ..model.model import Need
from ..model.selection import Selection, Status


class Gaps(NamedTuple):
    """On one axis, the gaps between the two sets' ranges (0 if they overlap), means and medians."""

    range: float
    mean: float
    median: float


@dataclass(frozen=True)
class Detachment:
    """The result of `detachment`."""

    kind: str
    x_gaps: Gaps
    y_gaps: Gaps
    distances: np.ndarray
    d0: float


def _points(selection: Selection, column: int, block: Block) -> np.ndarray:
    codes = selection.apply(block, inspect=True)[1]
    used = True if codes is None else codes == Status.OK
    return np.where(used, [block.x[:, column], block.y], np.nan)


def _gaps(chosen: np.ndarray, rest: np.ndarray) -> Gaps:
    between = max(0.0, chosen.min() - rest.max(), rest.min() - chosen.max())
    centres = (abs(centre(chosen) - centre(rest)) for centre in (np.mean, np.median))
    return Gaps(float(between), *map(float, centres))


def detachment(fit: Fit, rows: Any, d0: float | None = None) -> Detachment:
    """Say in what way some rows are detached from the others, after Kobylińska (2011).

    Parameters
    ----------
    fit : Fit
        With an intercept and one predictor.
    rows : sequence of int
    d0 : float, optional
        The distance from the line that counts as detached. By default three times the root mean
        square of the other rows' own distances.

    Returns
    -------
    Detachment
        ``kind`` is ``"x"``, ``"y"`` or ``"xy"`` by the axes on which the ranges do not overlap;
        otherwise ``"geometric"`` if all the rows are at least ``d0`` from the line fitted to the
        others, and else ``"none"``. ``x_gaps`` and ``y_gaps`` each have ``range``, ``mean`` and
        ``median``. ``distances`` are at right angles to the line, in the order of ``rows``.

    Examples
    --------
    >>> import fastinfl as fi
    >>> found = fi.detachment(fi.fit([1, 2, 3, 4, 5, 20], [1, 3, 2, 5, 4, 3]), [5])
    >>> found.kind, found.x_gaps.range
    ('x', 15.0)
    """
    model = model_of(fit)
    model.require("Detachment", Need.LEAST_SQUARES, Need.ALL_COLUMNS)
    chosen, run = check_rows(model, rows, "rows").ravel(), Executor()
    varying = np.flatnonzero(model.solution.basis[1:-1])
    if len(varying) != 1 or not model.design.has_constant:
        raise InputError("Detachment needs an intercept and one predictor. For more, use depth.")
    if not len(chosen) or len(np.unique(chosen)) < len(chosen):
        raise InputError("rows must list at least one row, and each only once.")
    blocks = model.source.map(partial(_points, model.selection, int(varying[0])), run, "Reading")
    x, y = np.concatenate(list(blocks), axis=1)
    rest = ~np.isnan(y)
    for row in chosen[~rest[chosen]][:1]:
        raise InputError(f"Row {row} is not in the fit. Leave it out.")
    rest[chosen] = False
    if rest.sum() < 3 or np.ptp(x[rest]) == 0:
        raise InputError(
            "The other rows must be at least three, and differ in x. Choose fewer rows."
        )
    line, column = model.without(chosen, run).solution, varying[0] + 1
    slope = line.slopes[column]
    errors = (y - line.shift[-1]) - line.slopes[0] - slope * (x - line.shift[column])
    distances = np.abs(errors) / math.hypot(slope, 1.0)
    if d0 is None:
        d0 = 3 * float(np.sqrt(np.mean(distances[rest] ** 2)))
    else:
        d0 = check_number("d0", d0, math.inf)
    x_gaps, y_gaps = _gaps(x[chosen], x[rest]), _gaps(y[chosen], y[rest])
    kind = "x" * (x_gaps.range > 0) + "y" * (y_gaps.range > 0)
    rounding = line.root_noise / math.hypot(slope, 1.0)
    far = distances[chosen].min() >= max(d0, rounding)
    return Detachment(
        kind or ("geometric" if far else "none"), x_gaps, y_gaps, distances[chosen], d0
    )
