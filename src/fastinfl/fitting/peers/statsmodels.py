"""Reads a result of statsmodels: its rows, its family and its covariance."""

from typing import Any

import numpy as np

from ...data.builder import OFFSET_KEY, RESPONSE, WEIGHTS, Builder, Plain, Term, further_key
from ...data.columns import Categories, Column, Numbers
from ...data.containers import is_from
from ...data.factors import code_labels
from ...data.memory import MemorySource
from ...data.source import WAYS, Factor
from ...errors import InputError
from ...estimators.glm.family import Family, choose_family

# By the names of their classes, since subclasses such as GEE and Cauchy are other models.
_DISCRETE = {
    "Logit": choose_family("binomial", "logit"),
    "Probit": choose_family("binomial", "probit"),
    "Poisson": choose_family("poisson", "log"),
}
# A model keeps any keyword as an attribute, but its fit uses these alone.
_USED = {
    "OLS": (),
    "WLS": ("weights",),
    "GLM": ("var_weights", "freq_weights", "n_trials", "offset", "exposure"),
    "Logit": ("offset",),
    "Probit": ("offset",),
    "Poisson": ("offset", "exposure"),
}
_CLUSTERED = {"CLUSTER": "CR1", "CLUSTER-CRV3": "CR3", "CLUSTER-JK": "CR3"}
_POWERS: dict[Any, str] = {1: "identity", -1: "inverse"}


def _kind(thing: Any) -> str:
    """The name of a class of statsmodels, and the full name of any other."""
    kind = type(thing)
    own = kind.__module__.startswith("statsmodels.")
    return kind.__name__ if own else f"{kind.__module__}.{kind.__name__}".removeprefix("builtins.")


def is_linear(result: Any) -> bool:
    """Whether it comes from OLS or WLS."""
    return is_from("statsmodels.regression.linear_model", getattr(result, "model", None), "WLS")


def check_kind(result: Any) -> None:
    """Refuse all but the results that we can take over."""
    model: Any = getattr(result, "model", None)
    known = is_linear(result) or _kind(model) in ("GLM", *_DISCRETE)
    if not (known and hasattr(result, "params")):
        raise InputError(
            "Expected the result of fit() on OLS, WLS, GLM, Logit, Probit, Poisson or MixedLM, not "
            f"{type(result if model is None else model).__name__}."
        )
    if model.exog is None or model.endog is None:
        raise InputError("This result has had its data removed. Fit the model again.")
    if np.ndim(model.endog) > 1:
        raise InputError(
            f"This result has {model.endog.shape[1]} responses. Fit one response at a time."
        )
    if not is_linear(result) and _kind(result).startswith(("Regularized", "L1")):
        raise InputError(
            "This result comes from fit_regularized, and penalties are not built. "
            "Pass the result of fit() on the columns that you keep."
        )


def family_of(result: Any) -> Family | None:
    """None is least squares. A binomial or Poisson result with a scale of its own is quasi."""
    model = result.model
    if _kind(model) != "GLM":
        return _DISCRETE.get(_kind(model))
    name, link = _kind(model.family), _kind(model.family.link)
    if name == "NegativeBinomial":
        raise InputError(
            "This NegativeBinomial family holds its alpha fixed, which is not built. To estimate "
            "it, pass the data to fit or fit_formula with family='negative_binomial'."
        )
    power = getattr(model.family.link, "power", None)
    quasi = "quasi" * (name in ("Binomial", "Poisson") and bool(result.scale != 1))
    try:
        return choose_family(quasi + name, _POWERS.get(power, link))
    except InputError:
        raise InputError(
            f"The {name} family with the {link} link is not built. Use Binomial with Logit, Probit "
            "or CLogLog; Poisson with Log; Gamma with InversePower, Log or Identity; or Gaussian "
            "with Identity."
        ) from None


def restore_labels(labels: Any, frame: Any, before: np.ndarray) -> Any:
    """Put dropped rows back among the labels; only a formula's result remembers their own."""
    if labels is None:
        return None
    if hasattr(frame, "index") and len(frame) == len(labels) + len(before):
        return frame.index
    return np.insert(np.asarray(labels, dtype=object), before, np.array(None))


def _groups(result: Any) -> list[np.ndarray]:
    """The labels of each way in which a result is clustered."""
    if getattr(result, "cov_type", "").upper() not in _CLUSTERED:
        return []
    groups = np.asarray(result.cov_kwds["groups"])
    return list(groups.reshape(len(groups), -1).T)


def carried_over(result: Any) -> str:
    """Our name for the covariance of a result; "classical" if we have none."""
    kind = getattr(result, "cov_type", "").upper()
    if kind in ("HC0", "HC1", "HC2", "HC3"):
        return kind
    return _CLUSTERED.get(kind, "classical")


def _used(result: Any, *names: str) -> list[np.ndarray]:
    """Those of the named vectors that were given, and that the fit did not ignore."""
    model = result.model
    kind = next(base.__name__ for base in type(model).__mro__ if base.__name__ in _USED)
    given = (getattr(model, name, None) for name in names if name in _USED[kind])
    return [np.ravel(vector) for vector in given if vector is not None]


def has_frequencies(result: Any) -> bool:
    """Whether some row stands for several."""
    return any((counts != 1).any() for counts in _used(result, "freq_weights"))


def _check_frequencies(result: Any, family: Family | None) -> None:
    """Frequencies act as weights only where no estimate counts the rows."""
    counts_rows = not (family and family.fixes_dispersion) or result.cov_type != "nonrobust"
    if has_frequencies(result) and counts_rows:
        raise InputError(
            "freq_weights cannot be taken over with an estimated scale or a robust covariance, "
            "since weights here are not frequencies. Repeat each row as often as its weight "
            "says, and fit again; or use var_weights if the rows are means."
        )


def _vectors(result: Any) -> dict[str, np.ndarray]:
    """Any weights and offset. statsmodels has taken the log of an exposure already."""
    weights = np.ones(len(result.model.endog))
    for factor in _used(result, "weights", "var_weights", "freq_weights", "n_trials"):
        weights = weights * factor
    found = {WEIGHTS: weights} if (weights != 1).any() else {}
    if parts := _used(result, "offset", "exposure"):
        found[OFFSET_KEY] = sum(parts, np.zeros(len(weights)))
    return found


def _response_name(names: Any) -> str:
    """Of two columns, the first holds the successes."""
    return f"cbind({', '.join(map(str, names))})" if isinstance(names, list) else str(names)


def statsmodels_source(result: Any, family: Family | None) -> MemorySource:
    """The rows of a result, with NaN in those that statsmodels dropped as missing."""
    _check_frequencies(result, family)
    model, labels = result.model, result.model.data.row_labels
    given = {"x": model.exog, RESPONSE: model.endog, **_vectors(result)}
    dropped = np.asarray(getattr(model.data, "missing_row_idx", ()), dtype=np.int64)
    before = np.sort(dropped) - np.arange(dropped.size)
    if dropped.size:
        given = {k: np.insert(np.asarray(v, float), before, np.nan, 0) for k, v in given.items()}
        labels = restore_labels(labels, getattr(model.data, "frame", None), before)
    columns: dict[str, Column] = {key: Numbers(np.asarray(own)) for key, own in given.items()}
    factors = {}
    for way, groups in zip(WAYS, _groups(result), strict=False):
        cells = code_labels(groups, "groups")
        columns[further_key(way)] = Categories(np.insert(cells.codes, before, -1), cells.levels)
        factors[way] = Factor(way, cells.levels)
    terms = [Term([Plain("x", list(map(str, model.exog_names)))])]
    builder = Builder.of(_response_name(model.endog_names), terms, columns, {})
    source = MemorySource(columns, builder, labels)
    source.factors = factors
    return source
