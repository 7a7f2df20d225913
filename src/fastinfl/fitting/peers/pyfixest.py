"""Reads a result of pyfixest's ``feols`` or ``fepois``, and fits its formula to its rows."""

from typing import Any

import numpy as np

from ...data.formula.source import formula_source
from ...data.tables import find_table
from ...errors import InputError
from ...executor import Executor
from ...model.model import Model
from ...model.selection import Selection
from ..method import estimate, read_method
from .peer import Peer

_FAMILIES = {"Feols": None, "Feiv": None, "Fepois": "poisson"}
_USUAL_CORRECTIONS = {"k_adj": True, "k_fixef": "nonnested", "G_adj": True, "G_df": "min"}
_CARRIED = {"iid": "classical", "hetero": "HC1", "CRV1": "CR1", "CRV3": "CR3"}
_CARRIED |= {kind: kind for kind in ("HC1", "HC2", "HC3")}


def _fields(result: Any) -> dict[str, Any]:
    """pyfixest has no public way to its formula, its options or its rows."""
    fields = {name.removeprefix("_"): value for name, value in vars(result).items()}
    kind = type(result).__name__
    if kind not in _FAMILIES or fields.get("method") not in ("feols", "fepois"):
        several = " Of several models, pass one, as from fetch_model(0)." * ("Multi" in kind)
        kind = fields.get("method", kind) if kind in _FAMILIES else kind
        raise InputError(f"Of pyfixest, results of feols and fepois are read, not {kind}.{several}")
    if lacking := {"fml", "na_index", "N_rows", "vcov_type_detail", "clustervar"} - fields.keys():
        raise InputError(
            f"This version of pyfixest keeps no {min(lacking)!r} in its results. Use fit_formula, "
            "which reads the same formula."
        )
    if fields.get("weights_name") and fields.get("weights_type") == "fweights":
        raise InputError("Weights here are not frequencies. Repeat the rows, or use 'aweights'.")
    return fields


def _rows(fields: dict[str, Any], data: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """A table, and the positions in it that pyfixest used and dropped."""
    dropped, own = np.array(sorted(fields["na_index"]), np.int64), fields.get("data")
    every = np.arange(fields["N_rows"] + len(dropped) + fields.get("n_separation_na", 0))
    used = np.setdiff1d(every, dropped)
    if own is not None and len(own) < len(used) and np.isin(own.index, used).all():
        used = own.index.to_numpy()  # it has left out separated rows too
        dropped = np.setdiff1d(every, used)
    if data is not None:
        if not (table := find_table(data, "data")) or table.n_rows != len(used) + len(dropped):
            raise InputError(
                f"data must be the table of {len(used) + len(dropped):,} rows that this result was "
                "fitted to; of a split sample, that part of it."
            )
        return data, used, dropped
    if own is None or not len(own):
        raise InputError("This result keeps no data, as with lean=True. Pass them to from_result.")
    # A copy of a row in use holds the place of each dropped one, so that positions stay.
    nearest = np.searchsorted(used, np.arange(len(used) + len(dropped))).clip(max=len(used) - 1)
    return own.iloc[nearest].reset_index(drop=True), used, dropped


def _causes(fields: dict[str, Any]) -> list[str]:
    given, kind = fields.get("ssc_dict", {}), fields["vcov_type_detail"]
    causes = [
        f"it was fitted with ssc({name}={given[name]!r})"
        for name, usual in _USUAL_CORRECTIONS.items()
        if given.get(name, usual) != usual
    ]
    if fields["method"] == "fepois" and kind == "iid":
        causes.append("it multiplies the variance of a Poisson fit by (n − 1)/(n − k)")
    if kind in ("HC2", "HC3", "CRV3"):
        causes.append(f"it adds a factor for degrees of freedom to {kind}")
    return causes


def read_pyfixest(result: Any, data: Any, run: Executor) -> tuple[Model, Peer]:
    """The same model here, and what it is to agree with."""
    fields = _fields(result)
    (table, used, dropped), kind = _rows(fields, data), fields["vcov_type_detail"]
    cluster = fields["clustervar"] if kind in ("CRV1", "CRV3") else None
    family, scope = _FAMILIES[type(result).__name__], fields.get("context") or {}
    method, cluster = read_method(_CARRIED.get(kind), cluster, family, None, "keep")
    given = fields.get("weights_name"), fields.get("offset_name"), scope, None, cluster, False
    source, intercept = formula_source(fields["fml"], table, *given)
    if data is None:  # pyfixest has replaced the user's labels by positions
        source.forget_labels()
    intercept &= not fields.get("drop_intercept")
    model = estimate(source, Selection(True, dropped), intercept, method, run, forced=intercept)
    residuals = np.ravel(result.resid()) if "u_hat" in fields else None
    coef, stderr = ({str(k): v for k, v in own.items()} for own in (result.coef(), result.se()))
    lost = None if kind in _CARRIED else kind
    return model, Peer("pyfixest", coef, stderr, used, residuals, _causes(fields), lost)
