"""The families and links of generalized linear models."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...errors import InputError, check_choice, listing
from ...kernels import families


class Link(NamedTuple):
    """A link's code in the kernels, the link itself, and its inverse."""

    code: int
    of: Callable[[np.ndarray], np.ndarray]
    mean: Callable[[np.ndarray], np.ndarray]


_LINKS = {
    "logit": Link(families.LOGIT, special.logit, special.expit),
    "probit": Link(families.PROBIT, special.ndtri, special.ndtr),
    "cloglog": Link(
        families.CLOGLOG, lambda mean: np.log(-np.log1p(-mean)), lambda eta: -np.expm1(-np.exp(eta))
    ),
    "log": Link(families.LOG, np.log, np.exp),
    "inverse": Link(families.INVERSE, np.reciprocal, lambda eta: 1 / np.maximum(eta, 0.0)),
    "identity": Link(families.IDENTITY, np.positive, lambda eta: np.maximum(eta, 0.0)),
}


class Variance(NamedTuple):
    """A variance function, and the responses that it allows."""

    code: int
    links: tuple[str, ...]  # the first is canonical, and the default
    lowest: float
    highest: float
    range: str  # completes "must be ..."


_BINOMIAL = Variance(
    families.BINOMIAL, ("logit", "probit", "cloglog"), 0.0, 1.0,
    "from 0 to 1. For counts of successes, pass their share of the trials, with the trials as "
    "weights, or write cbind(successes, failures), with neither below 0; for two other codes, "
    "compare with one, as in y == 2",
)  # fmt: skip
_POISSON = Variance(families.POISSON, ("log",), 0.0, math.inf, "at least 0")
_GAMMA = Variance(
    families.GAMMA, ("inverse", "log", "identity"), 1e-300, math.inf,
    "above 0. With zeros, use 'quasipoisson'",
)  # fmt: skip
_VARIANCES: Mapping[str, Variance] = {
    "binomial": _BINOMIAL,
    "poisson": _POISSON,
    "gamma": _GAMMA,
    "quasibinomial": _BINOMIAL,
    "quasipoisson": _POISSON,
}
_OBSERVED = {
    "probit": families.BINOMIAL_OBSERVED,
    "cloglog": families.BINOMIAL_OBSERVED,
    "log": families.GAMMA_LOG_OBSERVED,
}
FAMILIES, LINKS = ("gaussian", *_VARIANCES), tuple(_LINKS)


@dataclass(frozen=True)
class Family:
    """A family with its link, by their names."""

    name: str
    link: str
    observed: bool = False  # whether weights are the observed information, and not Fisher's

    @property
    def variance(self) -> Variance:
        return _VARIANCES[self.name]

    @property
    def codes(self) -> tuple[int, int]:
        """Of the variance and the link, for the kernels."""
        variance = _OBSERVED[self.link] if self.observed else self.variance.code
        return variance, _LINKS[self.link].code

    def for_steps(self) -> "Family":
        """With Newton's weights where they are sure to be positive. Fisher's can miss a misfit."""
        return replace(self, observed=self.link in _OBSERVED and not self.is_canonical)

    @property
    def is_binomial(self) -> bool:
        """Whether the response is a share of trials."""
        return self.variance is _BINOMIAL

    @property
    def is_canonical(self) -> bool:
        """Whether Fisher's step is Newton's."""
        return self.link == self.variance.links[0]

    @property
    def link_falls(self) -> bool:
        """Whether a larger predictor gives a smaller mean."""
        return self.link == "inverse"

    @property
    def fixes_dispersion(self) -> bool:
        """Whether the dispersion is 1, and not estimated."""
        return self.name in ("binomial", "poisson")

    @property
    def can_separate(self) -> bool:
        """Whether some responses are fitted best by an infinite predictor."""
        return self.variance is not _GAMMA

    def sides(self, y: np.ndarray) -> np.ndarray:
        """−1 or +1 where the best predictor is infinite, with its sign; and otherwise 0."""
        return 1.0 * (y == self.variance.highest) - (y == self.variance.lowest)

    def predictor_of(self, mean: Any) -> np.ndarray:
        """The link function."""
        return _LINKS[self.link].of(mean)

    def mean_at(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link. Beyond its range it gives the nearest mean, which may be infinite."""
        with np.errstate(over="ignore", divide="ignore"):
            return _LINKS[self.link].mean(eta)


def choose_family(family: Any, link: Any) -> Family | None:
    """What ``family`` and ``link`` name, whatever their letter case. None is least squares."""
    name, link = (n.lower() if isinstance(n, str) else n for n in (family, link))
    name = check_choice("family", "gaussian" if name is None else name, FAMILIES)
    links = ("identity",) if name == "gaussian" else _VARIANCES[name].links
    link = links[0] if link is None else check_choice("link", link, LINKS)
    if link not in links:
        takers = [other for other, variance in _VARIANCES.items() if link in variance.links]
        raise InputError(
            f"The {name} family does not take the link {link!r}. Use {listing(links)}, "
            f"or one of the families {listing(takers)}."
        )
    return None if name == "gaussian" else Family(name, link)
