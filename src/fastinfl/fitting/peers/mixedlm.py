"""Reads a result of statsmodels' MixedLM."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...design.builder import RESPONSE, Builder, Plain, Term, further_key
from ...design.columns import Categories, Column, Numbers
from ...design.containers import is_from
from ...design.factors import code_labels
from ...design.memory import MemorySource
from ...design.source import Factor, absorbed_role
from ...design.tables import pandas_index
from ...errors import InputError, require
from ...estimators.mixed.estimator import Mixed, WithEstimatedVariances
from ...executor import Executor
from ...model.model import Model, Specification
from ...model.selection import Selection
from .peer import Peer
from .statsmodels import restore_labels, terms_of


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

    A formula's result does not know, but it keeps the others, and equal rows share their fate.
    """
    dropped, labels = np.sort(getattr(model.data, "missing_row_idx", [])), model.data.row_labels
    kept: Any = getattr(model.data, "frame", None)
    if pandas_index(kept) is not None and pandas_index(data) is not None and len(kept) < len(data):
        names = [name for name in kept if name in data]
        marks = require("pandas", "formula").util.hash_pandas_object
        is_kept = marks(data[names]).isin(marks(kept[names])).to_numpy()
        if not data.index[is_kept].equals(labels):
            raise InputError("data must be the table that was fitted, with its rows in that order.")
        dropped = np.flatnonzero(~is_kept)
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
    builder = Builder.of(str(model.endog_names), terms, columns, {})
    source = MemorySource(columns, replace(builder, peer_terms=terms_of(model)), labels)
    source.factors = {
        absorbed_role(i): Factor(name, cells.levels)
        for i, (name, cells) in enumerate(factors.items())
    }
    return source


def read_mixedlm(result: Any, data: Any, run: Executor) -> tuple[Model, Peer]:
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
    spec = Specification(
        source, Selection(True), False, estimator, WithEstimatedVariances(), run=run
    )
    with np.errstate(invalid="ignore"):  # it takes the root of a negative variance
        tests = result.fe_params, result.bse_fe, result.pvalues[: len(result.fe_params)]
    return spec.estimate(run), Peer("statsmodels", list(map(str, model.exog_names)), *tests)
