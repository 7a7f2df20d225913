"""The joint influence of given subsets, and the power to detect them."""

from typing import Any

import numpy as np

from ..deletion.deleter import confirmed, deleter_of
from ..deletion.deleting import delete
from ..deletion.deletions import Deletions
from ..deletion.groups import Groups
from ..deletion.rows import Rows
from ..deletion.single.passes import measure_some, warn_if_exact
from ..distributions.generalized_f import GeneralizedF, as_floats
from ..errors import InputError, check_choice, check_level
from ..executor import Executor
from ..fitting.fit import Fit, check_rows, model_of
from ..model.model import Model, Need
from ..model.selection import Status, in_use
from ..table import Table
from .columns import MATRICES, columns_of, log_subsets, shown_for_subsets


def check_size(model: Model, size: int) -> int:
    """Return a subset size that leaves the fit a residual degree of freedom."""
    most = model.df_resid - 1
    if not 1 <= size <= most:
        remedy = f"The size must be from 1 to {most:,}." if most else "Add rows to the fit."
        raise InputError(
            f"Subsets of {size:,} rows do not suit a fit with n = {model.n:,} and "
            f"rank {model.rank}. {remedy}"
        )
    return size


def _coordinates_of(model: Model, subsets: np.ndarray, run: Executor) -> Rows:
    """Check an (m, r) array of positions, and measure its rows."""
    if subsets.ndim != 2:
        raise InputError("rows must be one subset, or an array with one subset in each row.")
    check_size(model, subsets.shape[1])
    ordered = np.sort(subsets, axis=1)
    repeated = ordered[:, 1:][ordered[:, 1:] == ordered[:, :-1]]
    if repeated.size:
        raise InputError(f"Row {repeated[0]} appears twice in a subset. List each row once.")
    positions = np.unique(subsets)
    coordinates = Rows.of(model, run, positions)
    for at in np.flatnonzero(~in_use(coordinates.codes))[:1]:
        why = Status(coordinates.codes[at]).name.lower()
        raise InputError(f"Row {positions[at]} is not in the fit ({why}). Leave it out.")
    return coordinates


def joint_columns(
    coordinates: Rows, subsets: np.ndarray, run: Executor, found: Deletions | None = None
) -> dict[str, np.ndarray]:
    """The columns of a table of subsets of one size, whose exact deletions may be ``found``."""
    size, model, sets = subsets.shape[1], coordinates.model, Groups.of(subsets)
    deleter = deleter_of(model, run)
    rough = deleter.approximate(sets, coordinates)
    found = found or confirmed(deleter, rough, sets)[0]
    columns = columns_of(model, found, rough, log_subsets(model.n, size), run)
    if "canonical_leverages" in columns:
        zeros = size - found.leverages.shape[1]
        columns["canonical_leverages"] = np.pad(found.leverages, ((0, 0), (0, zeros)))
    else:
        rows = np.unique(subsets)
        h = measure_some(model, ["leverage"], rows, run)[0]["leverage"]
        columns = {"leverage": h[np.searchsorted(rows, subsets)].sum(axis=1)} | columns
    return {"rows": subsets} | columns


def joint(
    fit: Fit, rows: Any, *, workers: int | None = None, progress: bool | None = None
) -> Table:
    """Measure the influence of rows deleted together.

    Parameters
    ----------
    fit : Fit
    rows : sequence of int, or array of shape (m, r)
        One subset of row positions, or m subsets.
    workers, progress
        As in `fit`.

    Returns
    -------
    Table
        One entry for each subset: ``rows``, the statistics ``f``, ``d_full`` and ``d_kept`` with
        their exact p-values, ``cooks_d``, ``dfbeta`` and more; see docs/joint.md. A subset whose
        deletion lowers the rank has the status ``"singular"``, and NaN except in the ``dfbeta``
        of the coefficients that can still be estimated. If only absorbed effects are lost, the
        status is ``"level_emptied"``, and what does not need them is given. A GLM is refitted
        without each subset, and has no p-values. Its status may also be ``"separated"``, with
        the ``dfbeta`` of the coefficients that stay finite, or ``"not_converged"``. A mixed
        model is refitted too, and its ``one_step_`` columns hold the variances fixed.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 20, 20], [1, 3, 2, 5, 4, 9, 0, 0])
    >>> fi.joint(fit, [6, 7])["cooks_d"].round(3)
    array([76.065])
    """
    model = model_of(fit)
    subsets = np.sort(np.atleast_2d(check_rows(model, rows, "rows")), axis=-1)
    run = Executor(workers, progress)
    coordinates = _coordinates_of(model, subsets, run)
    warn_if_exact(model)
    return Table(
        joint_columns(coordinates, subsets, run),
        len(subsets),
        title="Joint influence, by refits" if model.estimator.by_one_step else "Joint influence",
        labels=lambda: model.source.labels(subsets),
        parts=dict.fromkeys(MATRICES, model.names),
        shown=shown_for_subsets(model),
    )


def _canonical_vectors(coordinates: Rows, rows: np.ndarray) -> np.ndarray:
    """The eigenvectors of a subset's block of H, by falling eigenvalue."""
    index = coordinates.index(rows)
    return np.linalg.eigh(coordinates.hat()[np.ix_(index, index)])[1][:, ::-1]


def power(fit: Fit, rows: Any, shift: Any, statistic: str = "f", alpha: float = 0.05) -> Any:
    """The chance that the test of a subset rejects when the means of its rows are shifted.

    Parameters
    ----------
    fit : Fit
    rows : sequence of int
        One subset, chosen before looking at y.
    shift : float or array of shape (..., r)
        The shift of each row, in the order of ``rows``, in its own error standard deviations.
    statistic : {"f", "d_full", "d_kept"}
    alpha : float
        The level of the test.

    Returns
    -------
    float or numpy.ndarray
        One value for each vector of shifts.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit(range(20), [i % 3 for i in range(20)])
    >>> print(fi.power(fit, [0, 1], shift=3).round(2))
    0.8
    """
    model = model_of(fit)
    model.require("The power of a test", Need.LEAST_SQUARES)
    check_choice("statistic", statistic, ("f", "d_full", "d_kept"))
    alpha, run = check_level("alpha", alpha), Executor()
    subset = np.atleast_2d(check_rows(model, rows, "rows"))
    coordinates, size = _coordinates_of(model, subset, run), subset.shape[1]
    shifts = as_floats(shift, "shift")
    if len(subset) != 1 or shifts.shape[-1:] not in ((), (size,)) or not np.isfinite(shifts).all():
        raise InputError("Pass one subset, and as shift a finite number or one for each row.")
    found = delete(coordinates, subset, run)
    if found.codes[0] == Status.SINGULAR or np.any(found.lost):
        raise InputError(
            "Deleting these rows lowers the rank, so they have no test. Choose others."
        )
    vectors = _canonical_vectors(coordinates, subset[0])
    odds = np.pad(found.odds[0], (0, size - found.odds.shape[1]))
    weights = {"f": np.ones(size), "d_full": odds, "d_kept": odds / (1 + odds)}[statistic]
    noncentrality = ((shifts * np.ones(size)) @ vectors) ** 2 / (1 + odds)
    df = model.df_resid - size
    return GeneralizedF(weights, df, noncentrality).sf(GeneralizedF(weights, df).isf(alpha))
