"""Takes over a result of statsmodels, and checks that it is the model that we fit."""

import sys
from typing import Any

import numpy as np

from ..data.builder import RESPONSE, WEIGHTS, Builder, Plain, Term
from ..data.columns import Numbers
from ..data.memory import MemorySource
from ..errors import InputError, warn
from .model import Model
from .selection import Status


def _check_kind(result: Any) -> None:
    linear = sys.modules.get("statsmodels.regression.linear_model")
    model: Any = getattr(result, "model", None)
    if linear is None or not isinstance(model, linear.WLS) or not hasattr(result, "params"):
        kind = type(result if model is None else model).__name__
        raise InputError(f"Expected the result of OLS(...).fit() or WLS(...).fit(), not {kind}.")
    if model.exog is None or model.endog is None:
        raise InputError("This result has had its data removed. Fit the model again.")
    if np.ndim(model.endog) > 1:
        raise InputError(
            f"This result has {model.endog.shape[1]} responses. Fit one response at a time."
        )


def _restore_labels(labels: Any, frame: Any, before: np.ndarray) -> Any:
    """Put dropped rows back among the labels; only a formula's result remembers their own."""
    if labels is None:
        return None
    if hasattr(frame, "index") and len(frame) == len(labels) + len(before):
        return frame.index
    return np.insert(np.asarray(labels, dtype=object), before, np.array(None))


def statsmodels_source(result: Any) -> MemorySource:
    """The rows of a result, with NaN in those that statsmodels dropped as missing."""
    _check_kind(result)
    model, labels = result.model, result.model.data.row_labels
    given = {"x": model.exog, RESPONSE: model.endog}
    if np.ndim(model.weights) and (model.weights != 1).any():
        given[WEIGHTS] = model.weights
    dropped = np.asarray(getattr(model.data, "missing_row_idx", ()), dtype=np.int64)
    if dropped.size:
        before = np.sort(dropped) - np.arange(dropped.size)
        given = {k: np.insert(np.asarray(v, float), before, np.nan, 0) for k, v in given.items()}
        labels = _restore_labels(labels, getattr(model.data, "frame", None), before)
    columns = {key: Numbers(np.asarray(values)) for key, values in given.items()}
    builder = Builder.of([Term([Plain("x", list(map(str, model.exog_names)))])], columns)
    return MemorySource(columns, builder, str(model.endog_names), labels)


def _same_fit(result: Any, model: Model) -> bool:
    """Compare predictions, which are unique even where collinear columns are aliased."""
    theirs, x = np.asarray(result.params, float), result.model.wexog
    gap = np.linalg.norm(x @ (theirs - np.nan_to_num(model.coef)))
    rounding = 1e-12 * model.solution.condition * np.linalg.norm(np.abs(x) @ np.abs(theirs))
    return bool(gap <= 1e-6 * model.solution.root_rss + rounding)


def check_agreement(result: Any, model: Model) -> None:
    """Refuse a result that is another model, and warn where only its errors differ."""
    if not _same_fit(result, model):
        raise InputError(
            "The coefficients of this result are not those of least squares on its data, as after "
            "fit_regularized, or where its columns are too nearly collinear for statsmodels. Pass "
            "the result of fit() on the columns that you keep, or use fastinfl.fit."
        )
    if getattr(result, "cov_type", "nonrobust") != "nonrobust":
        warn(
            f"The {result.cov_type} covariance is not carried over: standard errors are classical."
        )
    if idle := model.unused.get(Status.ZERO_WEIGHT):
        warn(
            f"statsmodels counts the {idle:,} rows of weight zero in its degrees of freedom, and "
            "fastinfl, like R, does not. So the standard errors here are larger than the result's."
        )
