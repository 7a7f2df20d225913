"""Reads a result of linearmodels' ``IV2SLS`` or ``PanelOLS``, and fits its own columns."""

from typing import Any

import numpy as np

from ...data.arguments import array_source
from ...errors import InputError, require
from ...executor import Executor
from ...model.model import Model
from ...model.selection import Selection
from ..instruments import Arguments
from ..method import estimate, read_method
from .peer import Peer

_PANEL_KINDS = {"Unadjusted": "unadjusted", "Robust": "robust", "Clustered": "clustered"}


class _Rows:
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


def _vcov(kind: str, is_debiased: bool) -> str | None:
    robust = "HC1" if is_debiased else "HC0"
    spelled = {"unadjusted": "classical", "homoskedastic": "classical", "clustered": "CR1"}
    return (spelled | {"robust": robust, "heteroskedastic": robust}).get(kind)


def _ways(clusters: Any, known: dict[str, Any]) -> dict[str, Any]:
    """Codes by name. Those of an entity or a time get its own labels."""
    ways = {}
    for k, codes in enumerate(np.asarray(clusters).reshape(len(clusters), -1).T, 1):
        alike = (
            (name, labels)
            for name, labels in known.items()
            if len({*zip(codes, labels, strict=True)}) == len({*codes}) == len({*labels})
        )
        name, labels = next(alike, ("cluster" + f" {k}" * (np.ndim(clusters) > 1), codes))
        ways[name] = labels
    return ways


def _instrumented(result: Any) -> tuple[_Rows, dict[str, Any], str, list[str]]:
    model, pandas = result.model, require("pandas", "formula")
    index = vars(model).get("_original_index", ())
    rows = _Rows(~np.asarray(model.isnull), len(model.dependent.pandas), index)
    clusters = result.cov_config.get("clusters") if result.cov_type == "clustered" else ()
    parts = {
        "X": pandas.concat([model.exog.pandas, model.endog.pandas], axis=1),
        "y": model.dependent.pandas,
        "weights": model.weights.pandas,
        "absorb": {},
        "cluster": _ways(clusters, {}) if clusters is not None and len(clusters) else {},
        "endogenous": list(map(str, model.endog.cols)),
        "instruments": model.instruments.pandas,
    }
    kind = "robust" if clusters is None else result.cov_type
    return (
        rows,
        parts,
        kind,
        ["it makes no correction for degrees of freedom"] * (not result.debiased),
    )


def _panel(result: Any) -> tuple[_Rows, dict[str, Any], str, list[str]]:
    model, fields, y = result.model, vars(result.model), result.model.dependent.dataframe
    rows = _Rows(np.asarray(model.not_null), len(y), fields.get("_original_index", ()))
    names = [name or usual for name, usual in zip(y.index.names, ("entity", "time"), strict=True)]
    known = {name: y.index.get_level_values(k).to_numpy() for k, name in enumerate(names)}
    has_effects = model.entity_effects, model.time_effects
    absorb = {name: known[name] for name, has in zip(names, has_effects, strict=True) if has}
    if model.other_effects:
        others = fields["_other_effect_cats"].dataframe
        absorb |= {str(name): others[name].to_numpy() for name in others}
    X, covariance = model.exog.dataframe, vars(vars(result)["_deferred_cov"].__self__)
    kind = _PANEL_KINDS.get(vars(result)["_cov_type"], vars(result)["_cov_type"])
    parts = {
        "X": X.loc[:, (X.nunique() > 1) | (not absorb)],
        "y": y,
        "weights": model.weights.dataframe,
        "absorb": absorb,
        "cluster": _ways(covariance["_clusters"], known) if kind == "clustered" else {},
        "endogenous": [],
    }
    causes = ["it makes no correction for degrees of freedom"] * (not covariance["_debiased"])
    if kind == "clustered":
        causes.append("it has other factors for the number of clusters and of effects")
    return rows, parts, kind, causes


def read_linearmodels(result: Any, data: Any, run: Executor) -> tuple[Model, Peer]:
    """The same model here, and what it is to agree with."""
    name = type(getattr(result, "model", result)).__name__
    if name not in ("IV2SLS", "PanelOLS") or not hasattr(result, "params"):
        raise InputError(
            f"Of linearmodels, the results of fit() on IV2SLS and PanelOLS are read, not {name}."
        )
    rows, parts, kind, causes = (_instrumented if name == "IV2SLS" else _panel)(result)
    is_debiased = getattr(result, "debiased", vars(result).get("_debiased"))
    cluster, vcov = rows.labels(parts["cluster"]), _vcov(kind, bool(is_debiased))
    method, instruments = read_method(vcov, cluster, None, None, "keep")[0], None
    if parts["endogenous"]:
        method = method._replace(instruments=Arguments(parts["endogenous"]))
        instruments = rows.frame(parts["instruments"])
    weights = rows.frame(parts["weights"]) if (parts["weights"].to_numpy() != 1).any() else None
    source = array_source(
        rows.frame(parts["X"]), rows.response(parts["y"]), weights, None, False,
        rows.labels(parts["absorb"]), cluster, False, instruments,
    )  # fmt: skip
    model = estimate(source, Selection(True), False, method, run)
    coef, stderr = (
        {str(k): v for k, v in own.items()} for own in (result.params, result.std_errors)
    )
    used, residuals = np.flatnonzero(rows.is_used), np.ravel(result.resids)
    return model, Peer(
        "linearmodels", coef, stderr, used, residuals, causes, None if vcov else kind
    )
