"""Reads a result of statsmodels: least squares, a GLM, or a mixed model."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...design.builder import OFFSET_KEY, RESPONSE, WEIGHTS, Builder, Plain, Term, further_key
from ...design.columns import Categories, Column, Numbers
from ...design.containers import is_from
from ...design.factors import code_labels
from ...design.memory import MemorySource
from ...design.source import WAYS, Factor, absorbed_role
from ...design.tables import pandas_index
from ...errors import InputError, require, warn
from ...estimators.glm.estimator import ObservedInformation
from ...estimators.glm.family import Family, choose_family
from ...estimators.mixed.estimator import Mixed, WithEstimatedVariances
from ...executor import Executor
from ...model.model import Model, Specification
from ...model.selection import Selection
from ...model.variance import CLUSTERS, NORMAL, Correction, Variance
from ...variance.covariance import choose_variance
from ..method import FitOptions, estimate
from .peer import Peer, corrected, count, not_built, with_variance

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
_KINDS = {"NONROBUST": "classical", "CLUSTER": "CR1", "CLUSTER-CRV3": "CR3"}


_KINDS |= {kind: kind for kind in ("HC0", "HC1", "HC2", "HC3")}
_TWO_LEVELS = re.compile(r"(.+)\[(.*)\]\n\1\[(.*)\]")  # as a formula names a response's dummies
_POWERS: dict[Any, str] = {1: "identity", -1: "inverse"}


def _kind(thing: Any) -> str:
    """The name of a class of statsmodels, and the full name of any other."""
    kind = type(thing)
    own = kind.__module__.startswith("statsmodels.")
    return kind.__name__ if own else f"{kind.__module__}.{kind.__name__}".removeprefix("builtins.")


def _is_linear(result: Any) -> bool:
    """Whether it comes from OLS or WLS."""
    return is_from("statsmodels.regression.linear_model", getattr(result, "model", None), "WLS")


def _check_kind(result: Any) -> None:
    """Refuse all but the results that we can take over."""
    model: Any = getattr(result, "model", None)
    known = _is_linear(result) or _kind(model) in ("GLM", *_DISCRETE)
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
    if not _is_linear(result) and _kind(result).startswith(("Regularized", "L1")):
        raise InputError(
            "This result comes from fit_regularized, and penalties are not built. "
            "Pass the result of fit() on the columns that you keep."
        )
    search = getattr(result, "mle_retvals", None) or {}
    if not (_is_linear(result) or search.get("converged", getattr(result, "converged", True))):
        raise InputError(
            "statsmodels did not converge to the maximum likelihood in this result. Call fit() "
            "with a larger maxiter, not fit_constrained or fit_regularized; or use fastinfl.fit."
        )
    if not hasattr(result, "cov_type"):
        raise InputError("This result has no test, as after fit_regularized. Pass that of fit().")


def _family_of(result: Any) -> Family | None:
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
    quasi = "quasi" if name in ("Binomial", "Poisson") and result.scale != 1 else ""
    try:
        return choose_family(quasi + name, _POWERS.get(power, link))
    except InputError:
        raise InputError(
            f"The {name} family with the {link} link is not built. Use Binomial with Logit, Probit "
            "or CLogLog; Poisson with Log; Gamma with InversePower, Log or Identity; or Gaussian "
            "with Identity."
        ) from None


def _ways(result: Any) -> dict[str, tuple[str, Categories]]:
    """The labels of each way in which a result is clustered."""
    if not result.cov_type.lower().startswith("cluster"):
        return {}
    groups = np.asarray(result.cov_kwds["groups"])
    pairs = zip(WAYS, groups.reshape(len(groups), -1).T, strict=False)
    return {way: (way, code_labels(labels, "groups")) for way, labels in pairs}


def _vcov(result: Any) -> str:
    """Beyond least squares, statsmodels computes HC0 when it is asked for HC1 to HC3."""
    if (kind := _KINDS.get(result.cov_type.upper())) is None:
        raise not_built("statsmodels", result.cov_type)
    return "HC0" if kind.startswith("HC") and not _is_linear(result) else kind


def _variance(result: Any, model: Model) -> Variance:
    """With its own factor and degrees. Its n counts rows of weight zero."""
    options, kind, n = getattr(result, "cov_kwds", {}), model.variance.name, len(result.model.endog)
    residual = count(model, "residual", result.df_resid)
    own = model.variance.correction
    if kind == "classical" and not model.fixes_dispersion:
        own = Correction(count(model, "residual", model.df_resid), residual)
    elif kind == "HC1":
        own = Correction(count(model, "rows", n), residual)
    elif not options.get("use_correction", True):
        own = Correction()
    elif kind == "CR1":
        bottom = count(model, "unnested", n - result.model.exog.shape[1])
        each_way = len(model.variance.ways) > 1
        own = Correction(count(model, "rows", n - 1), bottom, 1, each_way=each_way)
    degrees = NORMAL if not result.use_t else CLUSTERS if options.get("adjust_df") else residual
    variance = corrected(model, own._replace(degrees=degrees))
    by_fisher = kind == "classical" and getattr(result, "method", None) == "IRLS"
    is_curved = model.state and model.state.family.for_steps().observed
    return ObservedInformation(variance) if is_curved and not by_fisher else variance


def _used(result: Any, *names: str) -> list[np.ndarray]:
    """Those of the named vectors that were given, and that the fit did not ignore."""
    model = result.model
    kind = next(base.__name__ for base in type(model).__mro__ if base.__name__ in _USED)
    given = (getattr(model, name, None) for name in names if name in _USED[kind])
    return [np.ravel(vector) for vector in given if vector is not None]


def _check_frequencies(result: Any, family: Family | None) -> None:
    """Frequencies act as weights only where no estimate counts the rows."""
    if all((counts == 1).all() for counts in _used(result, "freq_weights")):
        return
    if not (family and family.fixes_dispersion) or result.cov_type != "nonrobust":
        raise InputError(
            "freq_weights cannot be taken over with an estimated scale or a robust covariance, "
            "since weights here are not frequencies. Repeat each row as often as its weight "
            "says, and fit again; or use var_weights if the rows are means."
        )
    warn(
        "A row with freq_weights stands for all its copies: n counts it once, and its measures "
        "are those of deleting them all. For single observations, repeat the rows."
    )


def _check_event(result: Any) -> None:
    """statsmodels takes the dummies of a categorical response for successes and failures."""
    levels = _TWO_LEVELS.fullmatch("\n".join(map(str, np.ravel(result.model.endog_names))))
    if levels and np.all(result.model.n_trials == 1):
        name, first, second = levels.groups()
        warn(
            f"This result models the chance that {name} is {first}, and so does this fit. R and "
            f"fit_formula model {second}, so their signs are the opposite. For that, give "
            f"statsmodels a response that is 1 for {second} and 0 for {first}."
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


def dropped_rows(model: Any) -> np.ndarray:
    """The positions of those that statsmodels took for missing."""
    return np.sort(np.asarray(getattr(model.data, "missing_row_idx", ()), np.int64))


def _terms_of(model: Any) -> dict[str, str]:
    """The term of each column, as patsy or formulaic has recorded it."""
    data = model.data
    design: Any = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    spans = getattr(design, "term_name_slices", None) or getattr(design, "term_slices", {})
    return {name: str(term) for term, span in spans.items() for name in design.column_names[span]}


def source_of(
    model: Any, numbers: dict[str, Any], factors: dict[str, tuple[str, Categories]],
    dropped: np.ndarray, table: Any, terms: Sequence[Term] = (),
) -> MemorySource:  # fmt: skip
    """The rows of a model, with NaN in the dropped ones. Only their ``table`` has their labels.

    ``numbers`` and ``terms`` come beside X and y, and ``factors`` have a name and labels by role.
    """
    labels, before = model.data.row_labels, dropped - np.arange(len(dropped))
    numbers = {"x": model.exog, RESPONSE: model.endog, **numbers}
    if len(dropped):
        numbers = {
            k: np.insert(np.asarray(v, float), before, np.nan, 0) for k, v in numbers.items()
        }
    if len(dropped) and labels is not None:
        labels = np.insert(np.asarray(labels, dtype=object), before, np.array(None))
        labels = table.index if hasattr(table, "index") and len(table) == len(labels) else labels
    columns: dict[str, Column] = {key: Numbers(np.asarray(own)) for key, own in numbers.items()}
    for role, (_, cells) in factors.items():
        columns[further_key(role)] = replace(cells, codes=np.insert(cells.codes, before, -1))
    names = model.endog_names  # of two columns, the first holds the successes
    response = f"cbind({', '.join(map(str, names))})" if isinstance(names, list) else str(names)
    terms = [Term([Plain("x", list(map(str, model.exog_names)))]), *terms]
    builder = replace(Builder.of(response, terms, columns, {}), peer_terms=_terms_of(model))
    source = MemorySource(columns, builder, labels)
    source.factors = {role: Factor(name, cells.levels) for role, (name, cells) in factors.items()}
    return source


def read_statsmodels(result: Any, data: Any, run: Executor) -> tuple[Model, Peer]:
    """The same model here, and what it is to agree with."""
    _check_kind(result)
    family, vcov = _family_of(result), _vcov(result)
    _check_frequencies(result, family)
    _check_event(result)
    theirs, vectors = result.model, _vectors(result)
    table = getattr(theirs.data, "frame", None)
    source = source_of(theirs, vectors, _ways(result), dropped_rows(theirs), table)
    method = FitOptions(choose_variance(vcov, bool(source.factors)), family)
    model = estimate(source, False, method, run)
    residuals = result.resid if _is_linear(result) else result.model.endog - result.predict()
    if WEIGHTS in vectors:
        residuals = np.asarray(residuals)[vectors[WEIGHTS] > 0]
    tests = result.params, result.bse, result.pvalues
    peer = Peer("statsmodels", list(source.names), *tests, residuals)
    return with_variance(model, _variance(result, model)), peer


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
