"""What another package's result says, and the one check that our fit says the same."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from ...deletion.single.passes import measure_all
from ...errors import InputError, listing, warn
from ...model.model import Model
from ...model.selection import in_use
from ...model.variance import ROWS, Correction, Count, Variance
from ...variance.clustered import sizes_of

_SAME_FIT = 1e-3  # of the residuals' length; the peers iterate to remove effects
_SAME_COEF = 0.02  # standard errors; statsmodels' gradient methods stop that far from the maximum
_IDENTICAL = 1e-5  # standard errors: two choices of an arbitrary coefficient are seldom as close
# Of a standard error. Iterations leave some slack, which moves a p-value of 0.05 by 0.001 at most.
_SAME_ERRORS, _SAME_ITERATED_ERRORS = 1e-4, 4e-3
_OWN_FIT = "To fit the model with errors that are built, use fit or fit_formula."


@dataclass
class Peer:
    """A result's tests, and the residuals of the rows that it used."""

    package: str
    names: list[str]
    coef: Any
    stderr: Any
    p_values: Any
    residuals: Any = None  # of the response; None if it keeps none


def not_built(package: str, kind: str) -> InputError:
    """The error for a kind of covariance."""
    return InputError(
        f"This result of {package} has {kind!r} standard errors. They are not built, and any "
        f"others would test something else. {_OWN_FIT}"
    )


def count(model: Model, of: Literal["rows", "residual", "unnested"], theirs: float) -> Count:
    """The count that is ``theirs`` in the whole fit, and falls as ours does when rows go."""
    return Count(of, Count(of).at(sizes_of(model, model.variance.ways)) - round(theirs))


def corrected(model: Model, correction: Correction) -> Variance:
    """The model's kind of errors with another correction, spelled as ours is where it is ours."""
    if correction.top == correction.bottom:
        correction = correction._replace(top=ROWS, bottom=ROWS)
    sizes = sizes_of(model, model.variance.ways, 0.5)  # so that no other count equals G − 1
    if correction.degrees and correction.degrees.at(sizes) == model.variance.degrees(model, sizes):
        correction = correction._replace(degrees=None)
    if correction == model.variance.correction:
        return model.variance
    return model.variance.corrected(correction)


def with_variance(model: Model, variance: Variance) -> Model:
    if variance is model.variance:
        return model
    return replace(model.spec, variance=variance, start=model.state).estimate(model.spec.run)


def _fits_alike(peer: Peer, model: Model) -> bool:
    """Residuals are the same however the terms are coded and named."""
    columns, codes = measure_all(model, ["residual"], model.spec.run)
    ours, theirs = columns["residual"][in_use(codes)], np.ravel(peer.residuals)
    if len(ours) != len(theirs):
        return False
    limit = _SAME_FIT * np.linalg.norm(ours) + _SAME_COEF * np.std(ours)
    return bool(np.linalg.norm(ours - theirs) <= limit + 16 * model.solution.root_noise)


def check_agreement(peer: Peer, model: Model) -> None:
    """Refuse a result unless its estimates, errors and p-values are those of the model.

    Beside aliased columns each package chooses its own coefficients, so the residuals must tell.
    """
    places = {name: j for j, name in enumerate(model.names)}
    if places.keys().isdisjoint(peer.names) and len(places) == len(peer.names):
        places = {name: j for j, name in enumerate(peer.names)}  # it spells the terms otherwise
    shared = [i for i, name in enumerate(peer.names) if name in places]
    names, own = np.array(peer.names)[shared], [places[peer.names[i]] for i in shared]
    with np.errstate(all="ignore"):
        coef, stderr, p_values = (
            np.asarray(values, float)[shared] for values in (peer.coef, peer.stderr, peer.p_values)
        )
        rounding = model.unit_errors[own] * model.sign_noise(model.solution)
        gaps = np.abs(coef - model.coef[own]) - 16 * rounding
        unit = model.unit_errors[own] * model.root_dispersion
        is_recoded = model.aliased and (gaps > _SAME_COEF * unit).any()
        is_same = gaps <= (_IDENTICAL if is_recoded else _SAME_COEF) * unit
        ratios = np.where(is_same & (stderr > 16 * rounding), model.stderr[own] / stderr, 1.0)
        ours = 2 * special.stdtr(model.covariance.df[own], -np.abs(coef / stderr))
    if peer.residuals is None:
        agrees = is_same.all() and len(shared) >= len(model.names) - len(model.aliased)
    else:
        agrees = (is_same.all() or model.aliased) and _fits_alike(peer, model)
    if not (agrees and (len(shared) or not peer.names)):
        extra = [name for name in places if name not in (*peer.names, *model.aliased)]
        cause = (
            "It may come from fit_regularized, fit_constrained or a search that stopped early, or "
            "the data are not those that it was fitted to, in that order."
        )
        if extra and len(places) > len(peer.names):
            cause = f"Its formula gives {listing(extra)} here, which the result lacks."
        raise InputError(
            f"This result of {peer.package} cannot be reproduced: the same model has other "
            f"estimates here. {cause} Fit it again plainly, or use fit or fit_formula."
        )
    gaps = np.nan_to_num(np.abs(ratios - 1))
    if gaps.max(initial=0.0) > (
        _SAME_ITERATED_ERRORS if model.estimator.by_one_step else _SAME_ERRORS
    ):
        j = gaps.argmax()
        raise InputError(
            f"The standard errors of this result of {peer.package} cannot be reproduced: that of "
            f"{str(names[j])!r} is {stderr[j]:.4g}, and {model.stderr[own[j]]:.4g} here. Deleting "
            "rows would then judge another test. If columns are nearly collinear, as a year and "
            f"its square are, the cause is rounding: centre them. {_OWN_FIT}"
        )
    if (is_same & (np.abs(ours - p_values) > _SAME_ERRORS * p_values + 1e-12)).any():
        raise InputError(
            f"The p-values of this result of {peer.package} cannot be reproduced: its tests have "
            f"other degrees of freedom. {_OWN_FIT}"
        )
    if arbitrary := [name for name in names[~is_same].tolist() if name not in model.aliased]:
        model.arbitrary = arbitrary
        warn(
            f"The columns are collinear, so the data do not determine {listing(arbitrary)}. They "
            f"have other values here than in {peer.package}, and cannot be chosen as coef."
        )
