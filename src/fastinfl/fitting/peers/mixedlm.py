"""Reads a result of statsmodels' MixedLM."""

from typing import Any

import numpy as np

from ...design.builder import Plain, Term
from ...design.columns import Categories
from ...design.containers import is_from
from ...design.factors import code_labels
from ...design.source import absorbed_role
from ...design.tables import pandas_index
from ...errors import InputError, require
from ...estimators.mixed.estimator import Mixed, WithEstimatedVariances
from ...executor import Executor
from ...model.model import Model, Specification
from ...model.selection import Selection
from .peer import Peer
from .statsmodels import dropped_rows, source_of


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


def _factors(model: Any, group: str) -> dict[str, tuple[str, Categories]]:
    """By role, with the groups first if they have effects of their own."""
    factors = [(group, code_labels(model.groups, "groups"))] if model.k_re else []
    factors += [(name, _component(model, i)) for i, name in enumerate(model.exog_vc.names)]
    return {absorbed_role(i): factor for i, factor in enumerate(factors)}


def _dropped(model: Any, data: Any) -> np.ndarray:
    """A formula's result keeps only the other rows, but equal rows share their fate."""
    kept: Any = getattr(model.data, "frame", None)
    if pandas_index(kept) is None or pandas_index(data) is None or len(kept) >= len(data):
        return dropped_rows(model)
    names = [name for name in kept if name in data]
    marks = require("pandas", "formula").util.hash_pandas_object
    is_kept = marks(data[names]).isin(marks(kept[names])).to_numpy()
    if not data.index[is_kept].equals(model.data.row_labels):
        raise InputError("data must be the table that was fitted, with its rows in that order.")
    return np.flatnonzero(~is_kept)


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
    slopes = {"z": z[:, first:]} if names else {}
    terms = [Term([Plain(key, names)], varies_by=group) for key in slopes]
    source = source_of(model, slopes, _factors(model, group), _dropped(model, data), data, terms)
    spec = Specification(
        source, Selection(True), False, estimator, WithEstimatedVariances(), run=run
    )
    with np.errstate(invalid="ignore"):  # it takes the root of a negative variance
        tests = result.fe_params, result.bse_fe, result.pvalues[: len(result.fe_params)]
    return spec.estimate(run), Peer("statsmodels", list(map(str, model.exog_names)), *tests)
