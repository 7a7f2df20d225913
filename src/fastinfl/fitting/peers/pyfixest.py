"""Reads a result of pyfixest's ``feols`` or ``fepois``, and fits its formula to its rows."""

from typing import Any

import numpy as np

from ...design.formula.source import formula_source
from ...design.formula.syntax import split_outside
from ...design.tables import find_table
from ...errors import InputError
from ...executor import Executor
from ...model.model import Model
from ...model.selection import Selection
from ...model.variance import CLUSTERS, NORMAL, RESIDUAL, ROWS, Correction
from ..method import estimate, read_method
from .peer import Peer, corrected, count, not_built, with_variance

_FAMILIES = {"Feols": None, "Feiv": None, "Fepois": "poisson"}
_NEEDED = {"fml", "na_index", "N_rows", "vcov_type_detail", "clustervar", "ssc_dict", "df_k"}
_CARRIED = {"iid": "classical", "hetero": "HC1", "CRV1": "CR1", "CRV3": "CR3"}
_CARRIED |= {kind: kind for kind in ("HC1", "HC2", "HC3")}


def _fields(result: Any) -> dict[str, Any]:
    """pyfixest has no public way to its formula, its options or its rows."""
    fields = {name.removeprefix("_"): value for name, value in vars(result).items()}
    kind = type(result).__name__
    if kind not in _FAMILIES or fields.get("method") not in ("feols", "fepois"):
        several = " Of several models, pass one, as from fetch_model(0)." if "Multi" in kind else ""
        kind = fields.get("method", kind) if kind in _FAMILIES else kind
        raise InputError(f"Of pyfixest, results of feols and fepois are read, not {kind}.{several}")
    if lacking := _NEEDED - fields.keys():
        raise InputError(
            f"This version of pyfixest keeps no {min(lacking)!r} in its results. Use fit_formula, "
            "which reads the same formula."
        )
    if fields.get("weights_name") and fields.get("weights_type") == "fweights":
        raise InputError("Weights here are not frequencies. Repeat the rows, or use 'aweights'.")
    return fields


def _rows(fields: dict[str, Any], data: Any) -> tuple[Any, np.ndarray]:
    """A table, and the positions in it that pyfixest is known to have dropped."""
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
        return data, dropped
    if own is None or not len(own):
        raise InputError("This result keeps no data, as with lean=True. Pass them to from_result.")
    # A copy of a row in use holds the place of each dropped one, so that positions stay.
    nearest = np.searchsorted(used, np.arange(len(used) + len(dropped))).clip(max=len(used) - 1)
    return own.iloc[nearest].reset_index(drop=True), dropped


def _unambiguous(formula: str) -> str:
    """In brackets, a regressor that is absorbed too does not look like one of ivreg's."""
    first, *after = split_outside(formula, "|")
    if formula.count("~") > 1 or not after:
        return formula
    return " | ".join([first.replace("~", "~ (") + ")", *after])


def _correction(fields: dict[str, Any], model: Model) -> Correction:
    """That of its ``ssc``. It counts absorbed levels by their number, and not by their rank."""
    ssc, kind, n = fields["ssc_dict"], fields["vcov_type_detail"], fields["N"]
    ways, is_poisson = len(model.variance.ways), fields["method"] == "fepois"
    counted: Any = "unnested" if ways and ssc["k_fixef"] == "nonnested" else "residual"
    left = count(model, "rows" if ssc["k_fixef"] == "none" else counted, n - fields["df_k"])
    top = count(model, "rows", n - 1 if ways or kind == "iid" else n)
    own = Correction(top, left) if ssc["k_adj"] else Correction(ROWS, ROWS)
    if kind == "iid" and not is_poisson:  # its RSS is over n − 1
        own = Correction(RESIDUAL, left if ssc["k_adj"] else top)
    return own._replace(
        power=int(bool(ways and ssc["G_adj"])),
        degrees=NORMAL if is_poisson else CLUSTERS if ways else left,
        each_way=ways > 1 and ssc["G_df"] == "conventional",
    )


def read_pyfixest(result: Any, data: Any, run: Executor) -> tuple[Model, Peer]:
    """The same model here, and what it is to agree with."""
    fields = _fields(result)
    (table, dropped), kind = _rows(fields, data), fields["vcov_type_detail"]
    if kind not in _CARRIED:
        raise not_built("pyfixest", kind)
    cluster = fields["clustervar"] if kind in ("CRV1", "CRV3") else None
    family, scope = _FAMILIES[type(result).__name__], fields.get("context") or {}
    method, cluster = read_method(_CARRIED[kind], cluster, family)
    given = fields.get("weights_name"), fields.get("offset_name"), scope, None, cluster, False
    source, intercept = formula_source(_unambiguous(fields["fml"]), table, *given)
    if data is None:  # pyfixest has replaced the user's labels by positions
        source.forget_labels()
    intercept &= not fields.get("drop_intercept")
    method = method._replace(selection=Selection(True, dropped))
    model = estimate(source, intercept, method, run, forced=intercept)
    residuals = result.resid() if "u_hat" in fields else None
    tests = result.coef(), result.se(), result.pvalue()
    peer = Peer("pyfixest", list(map(str, tests[0].index)), *tests, residuals)
    return with_variance(model, corrected(model, _correction(fields, model))), peer
