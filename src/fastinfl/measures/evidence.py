"""The evidence plot of Jayakumar and Sulthan: outliers in y, in x, or in both."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..deletion.single.passes import measure_all, warn_if_exact
from ..distributions.tails import f_upper, studentized_upper, t_upper
from ..errors import InputError, check_choice, check_count, check_level
from ..executor import Executor
from ..fitting.fit import Fit, model_of
from ..model.selection import in_use, status_names
from ..table import Table
from .depth import check_classifiable

_QUADRANTS = np.array([3, 2, 4, 1])  # by y-outlier + 2·x-outlier


class EvidenceCutoffs(NamedTuple):
    """Critical values of |r|, of |U| where V is at its cut-off, and of V."""

    r: float
    u: float
    v: float


def evidence_cutoffs(
    n: int,
    predictors: int,
    alpha: float = 0.05,
    method: str = "exact",
    leverage_alpha: float | None = None,
) -> EvidenceCutoffs:
    """The boundaries of the evidence plot.

    Parameters
    ----------
    n : int
        The rows in use, at least ``predictors`` + 2. The published ``v`` exists for one fewer.
    predictors : int
        Without the intercept.
    alpha : float
        The level of each row's test.
    method : {"exact", "published"}
        The paper's cut-offs do not hold their level; see docs/departures.md.
    leverage_alpha : float, optional
        The level of the test of V, if it differs.

    Returns
    -------
    EvidenceCutoffs
        ``r``, ``u`` and ``v``, with u = r·v. A y-outlier has \\|U\\| above r·V by the exact
        method, and above u by the published one. An x-outlier has V below v.

    Examples
    --------
    >>> import fastinfl as fi
    >>> round(fi.evidence_cutoffs(5, 1, method="published").r, 5)
    3.55808
    """
    exact = check_choice("method", method, ("exact", "published")) == "exact"
    k = check_count("predictors", predictors)
    n, alpha = check_count("n", n, least=k + 1 + exact), check_level("alpha", alpha)
    level = alpha if leverage_alpha is None else check_level("leverage_alpha", leverage_alpha)
    top, bottom = (k, n - k - 1) if exact else (k - 1, n - k)
    v = math.sqrt((1 - 1 / n) / (1 + (f_upper(level, top, bottom) * top / bottom if top else 0.0)))
    if exact:
        r = studentized_upper(alpha, n - k - 1)
        return EvidenceCutoffs(r, r * v, v)
    u = t_upper(alpha / 2, n - k - 1)
    return EvidenceCutoffs(u / v, u, v)


def evidence(
    fit: Fit,
    alpha: float = 0.05,
    method: str = "exact",
    leverage_alpha: float | None = None,
    *,
    workers: int | None = None,
    progress: bool | None = None,
) -> Table:
    """Place each row in the evidence plot, and test it.

    Each test has the level ``alpha`` for one row, so that share of clean rows fails it.

    Parameters
    ----------
    fit : Fit
        With a constant and at least one predictor.
    alpha, method, leverage_alpha
        As in `evidence_cutoffs`.
    workers, progress
        As in `fit`.

    Returns
    -------
    Table
        ``u`` is e/s and ``v`` is √(1 − h). ``quadrant`` is 1 for an outlier in both, 2 in y only,
        3 in neither, 4 in x only, and 0 for a row not in the fit. ``joint`` says whether \\|r\\| is
        past its critical value, and ``weisberg`` whether ``outlier_p`` is under ``alpha``.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 30], [1, 2, 9, 4, 5, 7, 30])
    >>> fi.evidence(fit)["quadrant"]
    array([3, 3, 2, 3, 3, 3, 4])
    """
    model = model_of(fit)
    check_classifiable(model, "The evidence plot")
    if model.rank < 2:
        raise InputError("The evidence plot needs a predictor. For the mean alone, use influence.")
    limits = evidence_cutoffs(model.n, model.rank - 1, alpha, method, leverage_alpha)
    warn_if_exact(model)
    names = [
        "standardized_residual",
        "leverage_gap",
        "studentized_internal",
        "studentized_external",
    ]
    columns, codes = measure_all(model, names, Executor(workers, progress))
    u, gap, r, t = (columns[name] for name in names)
    v = np.sqrt(np.where(gap >= 0, gap, np.where(in_use(codes), 0.0, np.nan)))
    joint = np.abs(r) > limits.r
    in_y = joint if method == "exact" else np.abs(u) > limits.u
    return Table(
        {
            "u": u,
            "v": v,
            "quadrant": _QUADRANTS[in_y + 2 * (v < limits.v)] * in_use(codes),
            "joint": joint,
            "weisberg": np.abs(t) > t_upper(alpha / 2, model.df_resid - 1),
            "status": partial(status_names, codes),
        },
        len(u),
        title=f"Evidence ({method})",
        labels=model.source.labels,
    )
