"""The families and links of generalized linear models. Each is one object, which says it all."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ...errors import InputError, check_choice, listing
from ...kernels import families


@dataclass(frozen=True)
class Link:
    """A link function, with its inverse and its code in the kernels."""

    name: str
    code: int
    of: Callable[[Any], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    falls: bool = False  # whether a larger predictor gives a smaller mean
    has_units: bool = False  # whether the predictor has those of the response

    def mean_at(self, eta: np.ndarray) -> np.ndarray:
        """Beyond the link's range it gives the nearest mean, which may be infinite."""
        with np.errstate(over="ignore", divide="ignore"):
            return self.inverse(np.maximum(eta, 0.0) if self.has_units else eta)


def _cloglog(mean: np.ndarray) -> np.ndarray:
    return np.log(-np.log1p(-mean))


def _inverse_cloglog(eta: np.ndarray) -> np.ndarray:
    return -np.expm1(-np.exp(eta))


_LOGIT = Link("logit", families.LOGIT, special.logit, special.expit)
_PROBIT = Link("probit", families.PROBIT, special.ndtri, special.ndtr)
_CLOGLOG = Link("cloglog", families.CLOGLOG, _cloglog, _inverse_cloglog)
_LOG = Link("log", families.LOG, np.log, np.exp)
_INVERSE = Link("inverse", families.INVERSE, np.reciprocal, np.reciprocal, True, True)
_IDENTITY = Link("identity", families.IDENTITY, np.positive, np.positive, has_units=True)


@dataclass(frozen=True)
class Family:
    """A variance function and the responses that it allows, with one of its links."""

    name: str
    code: int  # of the variance function, in the kernels
    links: tuple[Link, ...]  # the first is the default
    link: Link
    lowest: float
    highest: float
    range: str  # completes "must be ..."
    fixes_dispersion: bool  # at 1, so that it is not estimated
    can_separate: bool  # whether some responses are fitted best by an infinite predictor
    is_binomial: bool = False  # whether the response is a share of trials
    # The code of the observed information, and the links with which it is sure to be positive:
    newton: tuple[int, tuple[Link, ...]] = (-1, ())
    observed: bool = False  # whether the weights are that information, and not Fisher's
    theta: float = math.nan  # of a negative binomial, whose variance is μ + μ²/θ

    @property
    def codes(self) -> tuple[int, int, float]:
        """Of the variance and the link, and θ, for the kernels."""
        variance = self.newton[0] if self.observed else self.code
        return variance, self.link.code, self.theta

    def for_steps(self) -> "Family":
        """With Newton's weights where they serve. Fisher's can miss a misfit."""
        return replace(self, observed=self.link in self.newton[1])

    @property
    def is_canonical(self) -> bool:
        """Whether Fisher's step is Newton's."""
        return self.link == self.links[0] and self.link not in self.newton[1]

    def sides(self, y: np.ndarray) -> np.ndarray:
        """−1 or +1 where the best predictor is infinite, with its sign; and otherwise 0."""
        return 1.0 * (y == self.highest) - (y == self.lowest)


_BINOMIAL = Family(
    "binomial", families.BINOMIAL, (_LOGIT, _PROBIT, _CLOGLOG), _LOGIT, 0.0, 1.0,
    "from 0 to 1. For counts of successes, pass their share of the trials, with the trials as "
    "weights, or write cbind(successes, failures), with neither below 0; for two other codes, "
    "compare with one, as in y == 2",
    fixes_dispersion=True, can_separate=True, is_binomial=True,
    newton=(families.BINOMIAL_OBSERVED, (_PROBIT, _CLOGLOG)),
)  # fmt: skip
_POISSON = Family(
    "poisson", families.POISSON, (_LOG,), _LOG, 0.0, math.inf, "at least 0",
    fixes_dispersion=True, can_separate=True,
)  # fmt: skip
_GAMMA = Family(
    "gamma", families.GAMMA, (_INVERSE, _LOG, _IDENTITY), _INVERSE, 1e-300, math.inf,
    "above 0. With zeros, use 'quasipoisson'",
    fixes_dispersion=False, can_separate=False, newton=(families.GAMMA_LOG_OBSERVED, (_LOG,)),
)  # fmt: skip
NEGATIVE_BINOMIAL = replace(
    _POISSON, name="negative_binomial", code=families.NEGATIVE_BINOMIAL, theta=1.0,
    newton=(families.NEGATIVE_BINOMIAL_OBSERVED, (_LOG,)),
)  # fmt: skip
_QUASI = [replace(f, name=f"quasi{f.name}", fixes_dispersion=False) for f in (_BINOMIAL, _POISSON)]
_FAMILIES = {f.name: f for f in (_BINOMIAL, _POISSON, NEGATIVE_BINOMIAL, _GAMMA, *_QUASI)}
LINKS = {link.name: link for link in (_LOGIT, _PROBIT, _CLOGLOG, _LOG, _INVERSE, _IDENTITY)}
FAMILIES = ("gaussian", *_FAMILIES)
# As in R, Stata and statsmodels, less any spaces, dots, hyphens and underscores.
_NEGATIVE_BINOMIALS = (
    "negativebinomial", "negbinomial", "negbinom", "negbin", "nbinomial", "nbinom", "nbinom2", "nb",
    "nb2",
)  # fmt: skip


def negative_binomial(theta: float) -> Family:
    """That of one θ. At infinity it has Poisson's formulas."""
    formulas = _POISSON if theta == math.inf else NEGATIVE_BINOMIAL
    return replace(formulas, name=NEGATIVE_BINOMIAL.name, theta=theta)


def choose_family(family: Any, link: Any) -> Family | None:
    """What ``family`` and ``link`` name, whatever their letter case. None is least squares."""
    name, link = (n.lower() if isinstance(n, str) else n for n in (family, link))
    if isinstance(name, str) and re.sub(r"[ ._-]", "", name) in _NEGATIVE_BINOMIALS:
        name = NEGATIVE_BINOMIAL.name
    name = check_choice("family", "gaussian" if name is None else name, FAMILIES)
    links = (_IDENTITY,) if name == "gaussian" else _FAMILIES[name].links
    link = links[0] if link is None else LINKS[check_choice("link", link, LINKS)]
    if link not in links:
        takers = [other.name for other in _FAMILIES.values() if link in other.links]
        raise InputError(
            f"The {name} family does not take the link {link.name!r}. Use "
            f"{listing(own.name for own in links)}, or one of the families {listing(takers)}."
        )
    return None if name == "gaussian" else replace(_FAMILIES[name], link=link)
