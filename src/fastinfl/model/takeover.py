"""Takes over a result of statsmodels, and checks that it is the model that we fit."""

import sys
from typing import Any

import numpy as np

from ..data.builder import RESPONSE, WEIGHTS, Builder, Plain, Term, further_key
from ..data.columns import Categories, Column, Numbers
from ..data.factors import code_labels
from ..data.memory import MemorySource
from ..data.source import CLUSTER, Factor
from ..errors import InputError, listing, warn
from .model import Model
from .selection import Status

_LEVELS = (0.01, 0.05, 0.1)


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


def _groups(result: Any) -> np.ndarray | None:
    """The labels of a result that is clustered in one way."""
    if getattr(result, "cov_type", "").lower() != "cluster":
        return None
    groups = np.squeeze(np.asarray(result.cov_kwds["groups"]))
    return groups if groups.ndim == 1 else None


def carried_over(result: Any) -> str:
    """Our name for the covariance of a result; "classical" if we have none."""
    kind = getattr(result, "cov_type", "").upper()
    if kind in ("HC0", "HC1", "HC2", "HC3"):
        return kind
    return "classical" if _groups(result) is None else "CR1"


def statsmodels_source(result: Any) -> MemorySource:
    """The rows of a result, with NaN in those that statsmodels dropped as missing."""
    _check_kind(result)
    model, labels = result.model, result.model.data.row_labels
    given = {"x": model.exog, RESPONSE: model.endog}
    if np.ndim(model.weights) and (model.weights != 1).any():
        given[WEIGHTS] = model.weights
    dropped = np.asarray(getattr(model.data, "missing_row_idx", ()), dtype=np.int64)
    before = np.sort(dropped) - np.arange(dropped.size)
    if dropped.size:
        given = {k: np.insert(np.asarray(v, float), before, np.nan, 0) for k, v in given.items()}
        labels = _restore_labels(labels, getattr(model.data, "frame", None), before)
    columns: dict[str, Column] = {key: Numbers(np.asarray(own)) for key, own in given.items()}
    factors = {}
    if (groups := _groups(result)) is not None:
        cells = code_labels(groups, "groups")
        columns[further_key(CLUSTER)] = Categories(np.insert(cells.codes, before, -1), cells.levels)
        factors[CLUSTER] = Factor(CLUSTER, cells.levels)
    builder = Builder.of(
        str(model.endog_names), [Term([Plain("x", list(map(str, model.exog_names)))])], columns, {}
    )
    source = MemorySource(columns, builder, labels)
    source.factors = factors
    return source


def _same_fit(result: Any, model: Model) -> bool:
    """Compare predictions, which are unique even where collinear columns are aliased."""
    theirs, x = np.asarray(result.params, float), result.model.wexog
    gap = np.linalg.norm(x @ (theirs - np.nan_to_num(model.coef)))
    rounding = 1e-12 * model.solution.condition * np.linalg.norm(np.abs(x) @ np.abs(theirs))
    return bool(gap <= 1e-6 * model.solution.root_rss + rounding)


def _compare_tests(result: Any, model: Model) -> None:
    """Warn where a robust covariance was carried over, and yet its options give other answers."""
    theirs, kind = np.asarray(result.bse, float), model.covariance.kind
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = model.stderr / theirs
    if (odd := np.abs(ratios - 1) > 1e-4).any():
        warn(
            f"The {kind} errors here are {ratios[odd][0]:.4g} times the result's, whose options, "
            "such as use_correction, are not carried over."
        )
        return
    ours, given = (np.searchsorted(_LEVELS, p) for p in (model.p_values, result.pvalues))
    if changed := [model.names[j] for j in np.flatnonzero((ours != given) & ~np.isnan(ratios))]:
        warn(
            f"Tests here use t with {model.covariance.df:,} degrees of freedom, and the result's "
            f"do not. So p-values cross a usual level for {listing(changed)}."
        )


def check_agreement(result: Any, model: Model) -> None:
    """Refuse a result that is another model, and warn where only its errors differ."""
    if not _same_fit(result, model):
        raise InputError(
            "The coefficients of this result are not those of least squares on its data, as after "
            "fit_regularized, or where its columns are too nearly collinear for statsmodels. Pass "
            "the result of fit() on the columns that you keep, or use fastinfl.fit."
        )
    kind, idle = getattr(result, "cov_type", "nonrobust"), model.unused.get(Status.ZERO_WEIGHT)
    if model.covariance.kind == "classical" and kind != "nonrobust":
        kind = "two-way cluster" if kind == "cluster" else kind
        warn(f"The {kind} covariance is not carried over: standard errors are classical.")
    elif kind != "nonrobust" and model.sigma and not (idle or model.aliased):
        _compare_tests(result, model)
    if idle:
        warn(
            f"statsmodels counts the {idle:,} rows of weight zero in its degrees of freedom, and "
            "fastinfl, like R, does not. So the standard errors here may exceed the result's."
        )
