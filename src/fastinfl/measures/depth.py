"""Mahalanobis depth, and Kobylińska's kinds of untypical and of detached rows."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..deletion.budget import check_table
from ..deletion.single.passes import measure_all, warn_if_exact
from ..design.arguments import read_floats
from ..design.source import Block
from ..distributions.tails import beta_upper
from ..errors import InputError, check_count, check_level, check_number
from ..executor import Executor
from ..fitting.fit import Fit, check_rows, model_of
from ..model.model import Model, Need
from ..model.selection import Selection, Status, in_use, status_names
from ..table import Table

UNTYPICAL_RESIDUAL = 2.0  # standard deviations, as in her paper
_PER_ROW = 10  # numbers that a classification holds at once, with its temporaries
_KINDS = np.array(["typical", "distant", "untypical", None], dtype=object)


def check_classifiable(model: Model, what: str) -> None:
    """Refuse a model without a cloud of rows about a mean, or whose rows cannot all be held."""
    model.require(what, Need.LEAST_SQUARES, Need.CONSTANT, Need.ALL_COLUMNS)
    check_table(what, model.n_rows, _PER_ROW, "Use screen or outliers, which hold few rows.")


def _check_ddof(ddof: int, n: int) -> int:
    if check_count("ddof", ddof, least=0) >= n:
        raise InputError(f"ddof must be below the number of rows, {n}. Use 0 or 1.")
    return ddof


def shallow_depth(model: Model, alpha: float, ddof: int = 1) -> float:
    """The depth below which a row is shallow."""
    n, p = model.n, model.rank
    share = beta_upper(alpha, p / 2, (n - p - 1) / 2) if n - p > 1 else np.inf
    return 1 / (1 + share * (n - ddof) * (n - 1) / n)


def depth(
    fit: Fit,
    alpha: float = 0.10,
    ddof: int = 1,
    *,
    workers: int | None = None,
    progress: bool | None = None,
) -> Table:
    """How deep each row (x, y) lies in the cloud of all rows, and what kind of row that makes it.

    Parameters
    ----------
    fit : Fit
        With a constant, and any number of predictors.
    alpha : float
        The share of rows that count as shallow in a normal cloud.
    ddof : int
        The covariance matrix has the divisor n − ddof.
    workers, progress
        As in `fit`.

    Returns
    -------
    Table
        ``depth``, ``standardized_residual``, ``kind`` and ``status``. A shallow row is
        ``"untypical"`` if its residual is beyond 2 and otherwise ``"distant"``; the others are
        ``"typical"``. Rows not in the fit have the kind None.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 30], [1, 3, 2, 5, 4, 7, 30])
    >>> fi.depth(fit)["kind"][-2:]
    array(['typical', 'distant'], dtype=object)
    """
    model = model_of(fit)
    check_classifiable(model, "Depth")
    limit = shallow_depth(model, check_level("alpha", alpha), _check_ddof(ddof, model.n))
    warn_if_exact(model)
    names = ["joint_distance", "standardized_residual"]
    columns, codes = measure_all(model, names, Executor(workers, progress))
    depths, residuals = 1 / (1 + (model.n - ddof) * columns[names[0]]), columns[names[1]]
    kinds = np.where(
        in_use(codes), (depths < limit) * (1 + (abs(residuals) > UNTYPICAL_RESIDUAL)), 3
    )
    codes = np.where(codes > Status.EXCLUDED, (codes == Status.EXACT_FIT) * codes, codes)
    return Table(
        {
            "depth": depths,
            "standardized_residual": residuals,
            "kind": _KINDS[kinds],
            "status": partial(status_names, codes),
        },
        len(depths),
        title="Depth",
        labels=model.source.labels,
    )


def _matrix(data: Any, what: str) -> tuple[np.ndarray, list[str] | None]:
    values, names = read_floats(data, what)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"{what} holds {values[row, column]} in row {row}, column {column}. Remove that row."
        )
    return values, names


def mahalanobis_depth(points: Any, sample: Any, ddof: int = 1) -> np.ndarray:
    """The depth 1/(1 + D²) of points in a sample, with D the Mahalanobis distance from its mean.

    Parameters
    ----------
    points : array or table of shape (m, k), or one point of shape (k,)
    sample : array or table of shape (n, k)
        Where its covariance matrix is singular, the pseudo-inverse stands in.
    ddof : int
        The covariance matrix has the divisor n − ddof.

    Returns
    -------
    numpy.ndarray
        One depth in (0, 1] for each point.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fi.mahalanobis_depth([[0, 0], [1, 1]], [[1, 0], [-1, 0], [0, 1], [0, -1]])
    array([1.  , 0.25])
    """
    cloud, names = _matrix(sample, "sample")
    n, k = cloud.shape
    if k > 1 and np.ndim(points) == 1:
        points = read_floats(points, "points")[0].T
    given, own = _matrix(points, "points")
    if names and own and k > 1 and set(names) == set(own):
        given = given[:, [own.index(name) for name in names]]
    elif given.shape[1] != k or (names and own and k > 1):
        raise InputError(f"points must have the same {k} columns as sample. Pass those alone.")
    _check_ddof(ddof, n)
    given, cloud = given - cloud[0], cloud - cloud[0]
    given, cloud = given - cloud.mean(axis=0), cloud - cloud.mean(axis=0)
    # The rank is judged at unit scale, so that no column's units hide it.
    scale = np.abs(cloud).max(axis=0)
    varying = scale > 0
    given, cloud, scale = given[:, varying], cloud[:, varying], scale[varying]
    _, values, axes = np.linalg.svd(np.linalg.qr(cloud / scale, mode="r"), full_matrices=False)
    real = values > 1e-12 * values.max(initial=0.0)
    if real.sum() < len(scale):  # the pseudo-inverse sees only the part within the sample's span
        span = np.linalg.qr((axes[real] * scale).T)[0]
        given = given @ span @ span.T
    whitened = (given / scale) @ axes[real].T / values[real]
    return 1 / (1 + (n - ddof) * np.einsum("ij,ij->i", whitened, whitened))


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
    points, used = np.full((2, len(block)), np.nan), selection.used(block, inspect=True)
    points[:, used] = block.x[used, column], block.y[used]
    return points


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
    check_classifiable(model, "Detachment")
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
    kind = "".join(axis for axis, gaps in (("x", x_gaps), ("y", y_gaps)) if gaps.range > 0)
    rounding = line.root_noise / math.hypot(slope, 1.0)
    far = distances[chosen].min() >= max(d0, rounding)
    return Detachment(
        kind or ("geometric" if far else "none"), x_gaps, y_gaps, distances[chosen], d0
    )
