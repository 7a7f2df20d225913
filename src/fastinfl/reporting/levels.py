"""Whether one level of a random factor carries a variance of a mixed model."""

from typing import Any, NamedTuple

import numpy as np

from .. import text
from ..deletion.groups import cluster_codes, rows_in_use
from ..measures.leave_out import unit_name
from ..model.estimator import RandomTerm
from ..outlier_detection.fits import Fits

_REFITTED = 3  # levels of each factor
_LEFT = 0.75  # of a variance; a level that leaves more of it does not carry it


class InfluentialLevel(NamedTuple):
    """A level that lies out among the others, and the variance that falls most without it."""

    label: Any
    before: RandomTerm
    after: RandomTerm
    effect: int
    p_value: float  # allowing for all levels and factors

    @property
    def left(self) -> float:
        at = self.effect, self.effect
        return float(self.after.covariance[at] / self.before.covariance[at])


def _judge(fits: Fits, place: int, level: int, rows: np.ndarray) -> InfluentialLevel | None:
    """The level is tested under the variances of the others, which it cannot have inflated."""
    model = fits.model
    if not (rest := fits.without(rows)):
        return None
    before, after = model.random_terms[place], rest.random_terms[place]
    test, variances = model.estimator.level_tests(model, rest)[before.role], before.deviations**2
    p_value = test.p_value(level) * before.levels * len(model.random_terms)
    left = after.covariance.diagonal() / np.where(variances > 0, variances, np.nan)
    label = model.source.factors[before.role].levels[level]
    return InfluentialLevel(label, before, after, int(np.nanargmin(left)), float(p_value))


def find_influential_levels(fits: Fits, alpha: float) -> list[InfluentialLevel]:
    """For each random factor, the furthest level if it is both an outlier and a large share."""
    model, found = fits.model, []
    tests = model.estimator.level_tests(model, model)
    for place, term in enumerate(model.random_terms):
        chi_squares = tests[term.role].chi_squares
        leading = np.argsort(-chi_squares, kind="stable")[:_REFITTED]
        # A level's share of a variance is about its chi-square over the number of levels.
        leading = leading[chi_squares[leading] > (1 - _LEFT) / 4 * term.levels]
        if not (len(leading) and term.covariance.any()):
            continue
        codes = cluster_codes(model, [term.role], fits.run)
        rows = rows_in_use(model, fits.run)
        judged = (_judge(fits, place, at, rows[codes[rows] == at]) for at in leading)
        influential_levels = [
            one for one in judged if one and one.p_value < alpha and one.left < _LEFT
        ]
        found += sorted(influential_levels, key=lambda one: one.left)[:1]
    return found


def tell_level(one: InfluentialLevel) -> str:
    factor, name = (
        text.printable(s, 30) for s in (one.before.factor, one.before.names[one.effect])
    )
    effects = "intercepts" if name == "Intercept" else f"slopes of {name}"
    before, after = (text.cell(term.deviations[one.effect]) for term in (one.before, one.after))
    return (
        f"The variance of the random {effects} by {factor} rests on "
        f"{unit_name(one.label, one.before.factor)}: without it, their standard deviation goes "
        f"from {before} to {after}. It lies too far from the other {one.after.levels:,} for chance "
        f"(p {text.p_value(one.p_value)})."
    )
