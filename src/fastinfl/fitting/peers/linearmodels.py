"""Reads a result of linearmodels' ``IV2SLS`` or ``PanelOLS``, and fits its own columns."""

import re
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from ...design.arguments import FitInputs, array_source
from ...errors import InputError, require
from ...executor import Executor
from ...model.model import Model
from ...model.variance import NORMAL, RESIDUAL, Correction, Count
from ..method import EndogenousColumns, estimate, read_method
from .peer import Peer, corrected, count, not_built, with_variance

# By the class of its estimator, which each of its many names for one leads to.
_KINDS = {"Homoskedastic": "classical", "Heteroskedastic": "HC0", "Clustered": "CR1"}


class _Restorer:
    """Puts the rows that a model dropped back among those that it used."""

    def __init__(self, is_used: np.ndarray, count: int, index: Any) -> None:
        is_known = is_used.sum() == count and len(index) == len(is_used)
        self.is_used = is_used if is_known else np.ones(count, bool)
        self._index = index if is_known else None
        self._nearest = (np.cumsum(self.is_used) - 1).clip(0)

    def frame(self, table: Any) -> Any:
        whole = table.iloc[self._nearest].reset_index(drop=True)
        return whole if self._index is None else whole.set_axis(self._index)

    def response(self, table: Any) -> Any:
        return self.frame(table).iloc[:, 0].where(self.is_used)

    def labels(self, codes: dict[str, Any]) -> Any:
        return self.frame(require("pandas", "formula").DataFrame(codes)) if codes else None


def _ways(clusters: Any, known: dict[str, Any]) -> dict[str, Any]:
    """Codes by name. Those of an entity or a time get its own labels."""
    if clusters is None:
        return {}
    ways = {}
    for k, codes in enumerate(np.asarray(clusters).reshape(len(clusters), -1).T, 1):
        alike = (
            (name, labels)
            for name, labels in known.items()
            if len({*zip(codes, labels, strict=True)}) == len({*codes}) == len({*labels})
        )
        name, labels = next(alike, (f"cluster {k}" if np.ndim(clusters) > 1 else "cluster", codes))
        ways[name] = labels
    return ways


def _instrumented(result: Any) -> tuple[_Restorer, dict[str, Any]]:
    model, pandas = result.model, require("pandas", "formula")
    index = vars(model).get("_original_index", ())
    rows = _Restorer(~np.asarray(model.isnull), len(model.dependent.pandas), index)
    parts = {
        "X": pandas.concat([model.exog.pandas, model.endog.pandas], axis=1),
        "y": model.dependent.pandas,
        "weights": model.weights.pandas,
        "absorb": {},
        "cluster": _ways(result.cov_config.get("clusters"), {}),
        "endogenous": list(map(str, model.endog.cols)),
        "instruments": model.instruments.pandas,
    }
    return rows, parts


def _panel(result: Any, options: dict[str, Any]) -> tuple[_Restorer, dict[str, Any]]:
    model, fields, y = result.model, vars(result.model), result.model.dependent.dataframe
    rows = _Restorer(np.asarray(model.not_null), len(y), fields.get("_original_index", ()))
    names = [name or usual for name, usual in zip(y.index.names, ("entity", "time"), strict=True)]
    known = {name: y.index.get_level_values(k).to_numpy() for k, name in enumerate(names)}
    has_effects = model.entity_effects, model.time_effects
    absorb = {name: known[name] for name, has in zip(names, has_effects, strict=True) if has}
    if model.other_effects:
        others = fields["_other_effect_cats"].dataframe
        absorb |= {str(name): others[name].to_numpy() for name in others}
    X, clusters = model.exog.dataframe, options.get("_clusters")
    parts = {
        "X": X.loc[:, (X.nunique() > 1) | (not absorb)],
        "y": y,
        "weights": model.weights.dataframe,
        "absorb": absorb,
        "cluster": _ways(clusters, known),
        "endogenous": [],
    }
    return rows, parts


def _correction(result: Any, fields: dict[str, Any], model: Model) -> Correction:
    """Variances are over n, unless it is debiased or, in a panel, counts the effects."""
    n, ways = int(result.nobs), len(model.variance.ways)
    is_debiased, effects = fields["_debiased"], fields.get("_extra_df", 0)
    left = fields.get("_nobs_eff", result.df_resid if is_debiased else n)
    falls_as: Any = "residual" if effects or (is_debiased and not model.absorbed) else "rows"
    by_clusters = bool(ways and fields.get("_group_debias", is_debiased))
    top = Count("rows", int(by_clusters))
    return Correction(
        RESIDUAL if model.variance.is_classical else top,
        count(model, falls_as, left),
        int(by_clusters),
        count(model, "residual", result.df_resid) if is_debiased else NORMAL,
        by_clusters and ways > 1,
    )


def read_linearmodels(result: Any, data: Any, run: Executor) -> tuple[Model, Peer]:
    """The same model here, and what it is to agree with."""
    name = type(getattr(result, "model", result)).__name__
    if name not in ("IV2SLS", "PanelOLS") or not hasattr(result, "params"):
        raise InputError(
            f"Of linearmodels, the results of fit() on IV2SLS and PanelOLS are read, not {name}."
        )
    if name == "IV2SLS":
        kind = sys.modules["linearmodels.iv.model"].COVARIANCE_ESTIMATORS[result.cov_type]
        options, (rows, parts) = {"_debiased": result.debiased}, _instrumented(result)
    else:
        covariance = vars(result)["_deferred_cov"].__self__
        kind, options = type(covariance), vars(covariance)
        rows, parts = _panel(result, options)
    if (vcov := _KINDS.get(kind.__name__.removesuffix("Covariance"))) is None:
        raise not_built("linearmodels", kind.__name__)
    cluster = rows.labels(parts["cluster"])
    if vcov != "classical" and cluster is None:
        vcov = "HC1" if options["_debiased"] else "HC0"
    method, instruments = read_method(vcov, cluster)[0], None
    if parts["endogenous"]:
        method = method._replace(instruments=EndogenousColumns(parts["endogenous"]))
        instruments = rows.frame(parts["instruments"])
    weights = rows.frame(parts["weights"]) if (parts["weights"].to_numpy() != 1).any() else None
    given = FitInputs(
        rows.frame(parts["X"]), rows.response(parts["y"]), weights, None, False,
        rows.labels(parts["absorb"]), cluster, False, instruments,
    )  # fmt: skip
    source = array_source(given)
    if result.model.formula:  # it keeps no record of the terms but formulaic's names of columns
        terms = {name: re.sub(r"\[[^\]]*\](?=:|$)", "", name) for name in source.names}
        source.use_builder(replace(source.builder, peer_terms=terms))
    model = estimate(source, False, method, run)
    tests = result.params, result.std_errors, result.pvalues
    peer = Peer("linearmodels", list(map(str, result.params.index)), *tests, result.resids)
    return with_variance(model, corrected(model, _correction(result, options, model))), peer
