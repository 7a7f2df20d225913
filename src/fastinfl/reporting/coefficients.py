"""Which coefficients a user is likely to care for, and what rows do to them."""

import re
from typing import NamedTuple

import numpy as np

from ..deletion.conclusions import Changes, Tests
from ..deletion.refits import Refit
from ..deletion.single.passes import measure_some
from ..model.model import Model
from ..outlier_detection.fits import Fits
from .pool import Pool

_MOST_DUMMIES = 2  # of a factor whose levels are taken to be of interest
MOST_NAMED = 5  # rows, in one sentence
INTERCEPTS = ("Intercept", "Intercept_", "const")


def of_interest(model: Model) -> np.ndarray:
    """All but the intercept and the dummies of large factors, unless there is nothing else.

    The periods of an event study, ``i(k)``, are of interest however many they are.
    """
    estimated, in_large_term = ~np.isnan(model.coef), np.zeros(len(model.coef), bool)
    for term, own in model.terms.items():
        in_large_term[own] = len(own) > _MOST_DUMMIES and not re.search(r"(^|:)i\(", term)
    slopes = estimated & ~np.isin(model.names, (*INTERCEPTS, *model.arbitrary))
    main = slopes & model.shown & ~in_large_term
    return next((mask for mask in (main, slopes) if mask.any()), estimated)


def yardsticks(model: Model, spread: float) -> np.ndarray:
    """The standard errors that moves are measured in: the fit's own, unless they are too small."""
    classical = spread * model.unit_errors
    return (
        classical
        if model.variance.is_classical
        else np.where(model.stderr > 0, model.stderr, np.nan)
    )


class Comparison(NamedTuple):
    """What a refit does to the conclusions, with an entry for each coefficient."""

    flipped: np.ndarray  # and significant before or after
    lost: np.ndarray  # significance, like the next
    gained: np.ndarray
    inestimable: np.ndarray
    untestable: np.ndarray  # for lack of a standard error
    moves: np.ndarray  # in standard errors

    @classmethod
    def between(cls, model: Model, refit: Refit, alpha: float) -> "Comparison":
        before = Tests.of_coefficients(model)
        after = Tests.of_coefficients(refit.model or model)
        after = Tests(*(np.where(refit.estimable, values, np.nan) for values in after[:4]))
        changes, is_significant = Changes.between(before, after, alpha), model.p_values < alpha
        return cls(
            flipped=changes.flipped & (is_significant | changes.gained),
            lost=changes.lost,
            gained=changes.gained,
            inestimable=~refit.estimable & ~np.isnan(model.coef),
            untestable=is_significant & np.isnan(after.t) & refit.estimable,
            moves=np.nan_to_num((refit.only_estimable("coef") - model.coef) / model.stderr),
        )


class LargeDfbetas(NamedTuple):
    """A row whose deletion alone moves a coefficient by over a standard error."""

    row: int
    coefficient: int
    move: float  # in standard errors, to the coefficient without it


def moves_far(fit: Model, rows: np.ndarray, fits: Fits) -> np.ndarray:
    """Whether each of some rows has a DFBETAS over 1 in a fit."""
    moves = measure_some(fit, ["dfbetas"], rows, fits.run)[0]["dfbetas"][:, of_interest(fits.model)]
    return ~(np.fmax.reduce(np.abs(moves), axis=1) <= 1)  # an undefined value clears no row


def find_large_dfbetas(fits: Fits, pool: Pool, errors: np.ndarray) -> list[LargeDfbetas]:
    """In the fit of all rows, worst first. Refits confirm what one step suggests."""
    model, large_dfbetas = fits.model, []
    moves = -measure_some(model, ["dfbeta"], pool.rows, fits.run)[0]["dfbeta"] / errors
    moves = np.nan_to_num(moves) * of_interest(model)
    sizes = np.abs(moves).max(axis=1, initial=0.0)
    order = np.argsort(-sizes, kind="stable")[:MOST_NAMED]
    for i in order[sizes[order] > 0.5]:
        if model.estimator.by_one_step:
            after = fits.refit(pool.rows[i, None]).only_estimable("coef")
            moves[i] = np.nan_to_num((after - model.coef) / errors) * of_interest(model)
        if abs(moves[i, j := int(np.abs(moves[i]).argmax())]) > 1:
            large_dfbetas.append(LargeDfbetas(int(pool.rows[i]), j, float(moves[i, j])))
    return sorted(large_dfbetas, key=lambda one: -abs(one.move))
