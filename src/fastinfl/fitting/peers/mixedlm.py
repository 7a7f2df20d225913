"""Reads a result of statsmodels' MixedLM."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...data.builder import RESPONSE, Builder, Plain, Term, further_key
from ...data.columns import Categories, Column, Numbers
from ...data.containers import is_from
from ...data.factors import code_labels
from ...data.memory import MemorySource
from ...data.source import Factor, absorbed_role
from ...data.tables import pandas_index
from ...errors import InputError, warn
from ...estimators.mixed.estimator import Mixed
from ...executor import Executor
from ...model.model import Model, Specification
from ...model.selection import Selection
from .statsmodels import restore_labels

# Its optimizers stop early: in standard errors of a coefficient, and as a share of such an error.
_SAME_COEF, _SAME_ERRORS = 0.01, 0.005


def is_mixed(result: Any) -> bool:
    return is_from("statsmodels.regression.mixed_linear_model", result, "MixedLMResultsWrapper")


def _component(model: Any, which: int) -> Categories:
    """A variance component whose columns are dummies, as a factor within the groups."""
    spec, labels = model.exog_vc, np.empty(len(model.endog), object)
    for group, dummies, names in zip(
        model.group_labels, spec.mats[which], spec.colnames[which], strict=True
    ):
        dummies = dummies.toarray() if hasattr(dummies, "toarray") else np.asarray(dummies)
        if not (np.isin(dummies, (0, 1)).all() and (dummies.sum(axis=1) == 1).all()):
            raise InputError(
                f"The variance component {spec.names[which]!r} is no set of dummies, and only "
                "random intercepts are built beside the groups' own effects. Put its terms in "
                "re_formula, or write it as '0 + C(factor)'."
            )
        named = np.array([f"{group}:{name}" for name in names], object)
        labels[model.row_indices[group]] = named[dummies.argmax(axis=1)]
    return code_labels(labels, spec.names[which])


def _factors(model: Any, name: str) -> dict[str, Categories]:
    """With the groups first, if they have effects of their own."""
    factors = {name: code_labels(model.groups, "groups")} if model.k_re else {}
    return factors | {name: _component(model, i) for i, name in enumerate(model.exog_vc.names)}


def _dropped(model: Any, data: Any) -> tuple[np.ndarray, Any]:
    """Before which of its rows others were dropped as missing, and the labels of all.

    A formula's result does not know, but the index of its data tells.
    """
    dropped, labels = np.sort(getattr(model.data, "missing_row_idx", [])), model.data.row_labels
    index = pandas_index(data)
    if labels is not None and index is not None and index.is_unique:
        is_kept = index.isin(labels)
        dropped = np.flatnonzero(~is_kept) if index[is_kept].equals(labels) else dropped
    before = dropped.astype(np.int64) - np.arange(len(dropped))
    return before, restore_labels(labels, data, before) if len(before) else labels


def _source(
    model: Any, data: Any, group: str, slopes: np.ndarray, names: list[str]
) -> MemorySource:
    """With NaN in the rows that were dropped."""
    (before, labels), factors = _dropped(model, data), _factors(model, group)
    given = {"x": model.exog, RESPONSE: model.endog} | ({"z": slopes} if names else {})
    columns: dict[str, Column] = {
        key: Numbers(np.insert(np.asarray(values, float), before, np.nan, axis=0))
        for key, values in given.items()
    }
    for i, cells in enumerate(factors.values()):
        columns[further_key(absorbed_role(i))] = replace(
            cells, codes=np.insert(cells.codes, before, -1)
        )
    terms = [Term([Plain("x", list(map(str, model.exog_names)))])]
    terms += [Term([Plain("z", names)], varies_by=group)] if names else []
    source = MemorySource(columns, Builder.of(str(model.endog_names), terms, columns, {}), labels)
    source.factors = {
        absorbed_role(i): Factor(name, cells.levels)
        for i, (name, cells) in enumerate(factors.items())
    }
    return source


def _compare(result: Any, model: Model) -> None:
    with np.errstate(invalid="ignore"):  # it takes the root of a negative variance
        coef, stderr = np.asarray(result.fe_params), np.asarray(result.bse_fe)
    gaps, ratios = np.abs(model.coef - coef) / model.stderr, model.stderr / stderr
    if (gaps > _SAME_COEF).any():
        j = int(np.nanargmax(gaps))
        warn(
            f"{model.names[j]!r} is {model.coef[j]:.5g} here, and {coef[j]:.5g} in the result. "
            "statsmodels stopped short of the maximum, found another, or was given a penalty."
        )
    elif (np.abs(ratios - 1) > _SAME_ERRORS).any():
        j = int(np.nanargmax(np.abs(ratios - 1)))
        warn(
            f"For {model.names[j]!r}, the standard error here is {ratios[j]:.4g} times the "
            "result's. As in lme4 it takes the variances as known, and statsmodels does not; its "
            "search for them may also have stopped early."
        )


def read_mixedlm(result: Any, data: Any, run: Executor) -> Model:
    """The same model, estimated again by the same criterion."""
    model = result.model
    if model.exog is None:
        raise InputError("This result has had its data removed. Fit the model again.")
    free = getattr(model, "_freepat", None)
    if free is not None and not all(map(np.all, (free.fe_params, free.cov_re, free.vcomp))):
        raise InputError(
            "This result holds some parameters fixed, and that is not built. Fit it without free."
        )
    z = np.asarray(model.exog_re, float) if model.k_re else np.ones((len(model.endog), 1))
    first = int(np.all(z[:, 0] == 1))
    known = getattr(result.cov_re, "columns", [f"z{j}" for j in range(z.shape[1])])
    names = list(map(str, known[first : z.shape[1]]))
    estimator = Mixed(None, names, bool(first), bool(model.reml))
    group = str(known[0]) if first and model.k_re and hasattr(result.cov_re, "columns") else "Group"
    group = group.removesuffix(" Var")  # as statsmodels names it without a formula
    source = _source(model, data, group, z[:, first:], names)
    spec = Specification(source, Selection(True), False, estimator, estimator.variance, run=run)
    _compare(result, found := spec.estimate(run))
    return found
