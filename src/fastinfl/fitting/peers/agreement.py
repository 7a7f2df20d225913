"""Checks that a result of statsmodels is the model that we fit, and says where errors differ."""

import math
import re
from functools import partial
from typing import Any

import numpy as np

from ...data.source import Block
from ...errors import InputError, listing, warn
from ...model.model import Model
from ...model.selection import Status
from .statsmodels import has_frequencies, is_linear

_LEVELS = (0.01, 0.05, 0.1)
_NEAR = 0.02  # standard errors; statsmodels' gradient methods stop that far from the maximum
_TWO_LEVELS = re.compile(r"(.+)\[(.*)\]\n\1\[(.*)\]")  # as a formula names a response's dummies


def _squares(move: np.ndarray, size: np.ndarray, block: Block) -> np.ndarray:
    lines = np.square([block.x @ move, np.abs(block.x) @ size])
    return np.nansum(lines * block.w if block.w.size else lines, axis=1)


def _same_fit(result: Any, model: Model) -> bool:
    """Compare predictions, which are unique even where collinear columns are aliased."""
    theirs = np.asarray(result.params, float)
    if not np.isfinite(theirs).all():
        return False
    measure = partial(_squares, theirs - np.nan_to_num(model.coef), np.abs(theirs))
    gap, size = np.sqrt(sum(model.source.map(measure, model.spec.run, "Checking"), np.zeros(2)))
    near = 1e-6 * model.solution.root_rss if is_linear(result) else _NEAR * model.root_dispersion
    return bool(gap <= near + 1e-12 * model.solution.condition * size)


def _check_estimate(result: Any, model: Model) -> None:
    search = getattr(result, "mle_retvals", None) or {}
    if not (is_linear(result) or search.get("converged", getattr(result, "converged", True))):
        raise InputError(
            "statsmodels did not converge to the maximum likelihood in this result. Call fit() "
            "with a larger maxiter, not fit_constrained or fit_regularized; or use fastinfl.fit."
        )
    if not _same_fit(result, model):
        best = "maximum likelihood" if model.state else "least squares"
        early = "" if is_linear(result) else "fit_constrained or a search that stopped early, "
        raise InputError(
            f"The coefficients of this result are not those of {best} on its data, as after "
            f"fit_regularized, {early}or where its columns are too nearly collinear for "
            "statsmodels. Pass the result of fit() on the columns that you keep, or use "
            "fastinfl.fit."
        )


def _causes(result: Any, model: Model) -> list[str]:
    """Why the errors of the same coefficients can differ."""
    kind, causes = model.variance.name, []
    if kind in ("HC1", "HC2", "HC3") and not is_linear(result):
        causes.append(f"for this model statsmodels computes HC0 when it is asked for {kind}")
    if len(model.variance.ways) > 1:
        causes.append("it corrects each of the three terms by its own count of clusters")
    if result.cov_type.lower() == "cluster-jk":
        causes.append("cluster-jk centres on the mean of the refits, and CR3 on the estimate")
    if kind == "classical" and not math.isclose(
        result.scale, model.root_dispersion**2, rel_tol=1e-3
    ):
        causes.append(
            f"its scale is {result.scale:.4g}, and Pearson's estimate is {model.sigma**2:.4g}"
        )
    curved = model.state and not model.state.family.is_canonical
    if curved and (kind != "classical" or getattr(result, "method", None) != "IRLS"):
        causes.append("it uses the observed information, and fastinfl, like R, the expected")
    return causes or ["options such as use_correction are not carried over"]


def _compare_tests(result: Any, model: Model) -> None:
    """Warn where a covariance was carried over, and yet gives other answers."""
    theirs, kind = np.asarray(result.bse, float), model.variance.name
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = model.stderr / theirs
    gaps = np.nan_to_num(np.abs(ratios - 1))
    if gaps.max() > (1e-4 if is_linear(result) else 1e-3):  # iterations leave some slack
        j = int(gaps.argmax())
        warn(
            f"For {model.names[j]!r}, the {kind} errors here are {ratios[j]:.4g} times the "
            f"result's: {'; and '.join(_causes(result, model))}."
        )
        return
    ours, given = (np.searchsorted(_LEVELS, p) for p in (model.p_values, result.pvalues))
    if changed := [model.names[j] for j in np.flatnonzero((ours != given) & ~np.isnan(ratios))]:
        df = model.covariance.df.max()
        law = "the normal law" if math.isinf(df) else f"t with {df:,} degrees of freedom"
        warn(
            f"Tests here use {law}, and the result's do not. "
            f"So p-values cross a usual level for {listing(changed)}."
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


def check_agreement(result: Any, model: Model) -> None:
    """Refuse a result that is another model, and warn where only its errors differ."""
    _check_estimate(result, model)
    _check_event(result)
    kind = getattr(result, "cov_type", "nonrobust")
    idle = 0 if model.fixes_dispersion else model.unused.get(Status.ZERO_WEIGHT)
    may_differ = kind != "nonrobust" or not is_linear(result)
    if model.variance.is_classical and kind != "nonrobust":
        warn(f"The {kind} covariance is not carried over: standard errors are classical.")
    elif may_differ and model.sigma and not (idle or model.aliased):
        _compare_tests(result, model)
    if idle:
        warn(
            f"statsmodels counts the {idle:,} rows of weight zero in its degrees of freedom, and "
            "fastinfl, like R, does not. So the standard errors here may exceed the result's."
        )
    if has_frequencies(result):
        warn(
            "A row with freq_weights stands for all its copies: n counts it once, and its measures "
            "are those of deleting them all. For single observations, repeat the rows."
        )
