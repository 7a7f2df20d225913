"""The ways to make a fit."""

import sys
from typing import Any

import numpy as np

from ..data.formula import formula_source
from ..data.memory import MemorySource
from ..errors import InputError, check_choice, warn
from ..executor import Executor
from .fit import Fit, check_fit, check_rows
from .selection import Selection


def _selection(missing: str) -> Selection:
    return Selection(check_choice("missing", missing, ("raise", "drop")) == "drop")


def fit(
    X: Any,
    y: Any,
    weights: Any = None,
    intercept: bool = True,
    missing: str = "raise",
    *,
    workers: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit y on the columns of X by least squares.

    Parameters
    ----------
    X : array, memory map, table or None
        The predictors, one row for each observation: NumPy, pandas, Polars, Arrow or Dask, of any
        numeric type. None fits the intercept alone.
    y : array or series
        The response.
    weights : array or series, optional
        Weights of at least zero, inversely proportional to the variance of each row.
    intercept : bool
        Put a constant first, unless X has one.
    missing : {"raise", "drop"}
        What to do with rows that hold NaN. Dropped rows keep their place in results.
    workers : int, optional
        Threads; by default the cores this process may use. Results do not depend on it.
    progress : bool, optional
        Show a bar; by default on a terminal or in a notebook, after a second.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        For values that are not finite numbers, lengths or pandas indexes that disagree,
        negative weights, too few rows, or more than 2,000 columns.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]).coef.round(3)
    array([-0.6  ,  1.314])
    """
    selection, run = _selection(missing), Executor(workers, progress)
    return Fit(MemorySource(X, y, weights), selection, bool(intercept), run)


def fit_formula(
    formula: str,
    data: Any,
    weights: Any = None,
    missing: str = "raise",
    *,
    workers: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model written as a formula. Needs the ``formula`` extra.

    Parameters
    ----------
    formula : str
        In formulaic's notation, such as ``"price ~ np.log(carat) + C(cut)"``. Its terms are
        Python code, and may use the caller's variables.
    data : table or dict of columns
        pandas, Polars or Arrow.
    weights : str, array or series, optional
        A column of ``data``, or the weights themselves.
    missing, workers, progress
        As in `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import fastinfl as fi
    >>> data = {"y": [1, 3, 2, 5, 4, 9], "x": [1, 2, 3, 4, 5, 6], "g": list("ababab")}
    >>> fi.fit_formula("y ~ x + g", data).names
    ['Intercept', 'x', 'g[T.b]']
    """
    selection, run = _selection(missing), Executor(workers, progress)
    caller = sys._getframe(1)
    context = {**caller.f_globals, **caller.f_locals}
    source = formula_source(formula, data, weights, selection.drop_missing, context)
    return Fit(source, selection, False, run)


def from_statsmodels(
    result: Any, *, workers: int | None = None, progress: bool | None = None
) -> Fit:
    """Take over an OLS or WLS result of statsmodels, with its names, labels and weights.

    Parameters
    ----------
    result : statsmodels regression result
        Rows that statsmodels dropped as missing keep their positions, with NaN measures.
    workers, progress
        As in `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import fastinfl as fi, statsmodels.api as sm
    >>> result = sm.OLS([1, 3, 2, 5, 4, 9], sm.add_constant([1, 2, 3, 4, 5, 6])).fit()
    >>> fi.from_statsmodels(result).names
    ['const', 'x1']
    """
    linear = sys.modules.get("statsmodels.regression.linear_model")
    model: Any = getattr(result, "model", None)
    if linear is None or not isinstance(model, linear.WLS) or not hasattr(result, "ssr"):
        kind = type(result if model is None else model).__name__
        raise InputError(f"Expected the result of OLS(...).fit() or WLS(...).fit(), not {kind}.")
    if model.exog is None or model.endog is None:
        raise InputError("This result has had its data removed. Fit the model again.")
    if getattr(result, "cov_type", "nonrobust") != "nonrobust":
        warn(
            f"The {result.cov_type} covariance is not carried over: standard errors are classical."
        )
    weights = None if isinstance(model, linear.OLS) else model.weights
    columns = [model.exog, model.endog, weights]
    labels = model.data.row_labels
    dropped = np.asarray(getattr(model.data, "missing_row_idx", ()), dtype=np.int64)
    if dropped.size:
        before = np.sort(dropped) - np.arange(dropped.size)
        columns = [
            None if c is None else np.insert(np.asarray(c, float), before, np.nan, axis=0)
            for c in columns
        ]
        labels = _restore_labels(labels, getattr(model.data, "frame", None), before)
    source = MemorySource(columns[0], columns[1], columns[2], labels)
    source.names, source.response = tuple(map(str, model.exog_names)), str(model.endog_names)
    return Fit(source, Selection(True), False, Executor(workers, progress))


def _restore_labels(labels: Any, frame: Any, before: np.ndarray) -> Any:
    """Put dropped rows back among the labels; only a formula's result remembers their own."""
    if labels is None:
        return None
    if hasattr(frame, "index") and len(frame) == len(labels) + len(before):
        return frame.index
    return np.insert(np.asarray(labels, dtype=object), before, np.array(None))


def refit(
    fit: Fit, without: Any, *, workers: int | None = None, progress: bool | None = None
) -> Fit:
    """Fit the same model again without some rows.

    Parameters
    ----------
    fit : Fit
    without : int or sequence of int
        Row positions, counted from 0. All positions stay as they were, and these rows get the
        status ``"excluded"``.
    workers, progress
        As in `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9])
    >>> fi.refit(fit, without=[5]).coef.round(3)
    array([0.6, 0.8])
    """
    rows = check_rows(check_fit(fit), without, "without")
    return fit._without(rows.ravel(), Executor(workers, progress), quiet=False)
