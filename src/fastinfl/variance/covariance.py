"""Classical and robust covariances, and the choice among all kinds."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..deletion.leave_out_fits import LeaveOutFits
from ..design.source import Source
from ..errors import InputError, check_choice, listing
from ..model.model import Model
from ..model.variance import (
    RESIDUAL,
    Correction,
    Covariance,
    Covariances,
    Sizes,
    Variance,
    WorstCase,
)
from ..text import and_more
from .bias_reduced import BiasReduced
from .clustered import Clustered, Jackknife, TwoWayClustered, TwoWayJackknife
from .scores import correlation_of, from_root, row_scores, undefined


class Classical(Variance):
    """σ²·(X′X)⁻¹, or φ·(X′WX)⁻¹."""

    name, is_classical, has_closed_form = "classical", True, True

    def of(self, model: Model) -> Covariance:
        correlation = partial(correlation_of, model.coef_map / model.unit_errors[:, None])
        sizes = Sizes(model.n, model.df_resid)
        stderr = model.root_dispersion * model.unit_errors * np.sqrt(self.correction.factor(sizes))
        return Covariance(stderr, correlation, np.full(len(stderr), self.degrees(model, sizes)))

    def without_each(self, fits: LeaveOutFits, directions: np.ndarray) -> Covariances:
        return self._corrected(fits, fits.classical(directions), Sizes(fits.n, fits.df_resid))


@dataclass
class Heteroskedastic(Variance):
    """C·Σxᵢxᵢ′eᵢ²ωᵢ·C, with ω = 1/(1 − h)^power."""

    name: str
    power: int = 0
    correction: Correction = Correction()  # noqa: RUF009 (a tuple)
    has_closed_form = True

    def of(self, model: Model) -> Covariance:
        root, lone = row_scores(model, self.power, model.spec.run)
        sizes = Sizes(model.n, model.df_resid)
        found = from_root(model, root, self.correction.factor(sizes), self.degrees(model, sizes))
        if not len(lone):
            return found
        where = model.source.locate(int(lone[0])) + and_more(len(lone), 1)
        doubt = (
            f"{undefined(model, found)}, which rest on a row of leverage 1: {where}. Its residual "
            "is zero, and says nothing of its variance. Leave such rows out, or merge rare "
            "categories."
        )
        return replace(found, doubts=(doubt,))

    @property
    def terms(self) -> list[tuple[int, tuple[str, ...]]]:
        return [(1, ())]

    def without_each(self, fits: LeaveOutFits, directions: np.ndarray) -> Covariances:
        meat = fits.sandwich(directions, self.power, ())
        return self._corrected(fits, meat, Sizes(fits.n, fits.df_resid))

    def inflation(self, model: Model, worst: WorstCase) -> tuple[np.ndarray, np.ndarray]:
        factor, df = self.worst_factor(model, worst)
        return factor / np.sqrt(worst.gap**self.power), df


VARIANCES = {
    variance.name: variance
    for variance in (
        Classical(),
        Heteroskedastic("HC0"),
        Heteroskedastic("HC1", correction=Correction(bottom=RESIDUAL)),
        Heteroskedastic("HC2", power=1),
        Heteroskedastic("HC3", power=2),
        Clustered(),
        BiasReduced(),
        Jackknife(),
    )
}
TWO_WAY = {variance.name: variance for variance in (TwoWayClustered(), TwoWayJackknife())}


# As fixest, pyfixest, statsmodels and Stata call them.
_OTHER_NAMES = {
    "classical": ("iid", "nonrobust", "unadjusted", "ols", "standard"),
    "HC1": ("hetero", "robust"),
    "CR1": ("CRV1", "cluster", "clustered", "twoway"),
    "CR2": ("CRV2",),
    "CR3": ("CRV3",),
}
_SPELLINGS = {
    spelling.lower(): name for name in VARIANCES for spelling in (name, *_OTHER_NAMES.get(name, ()))
}


def choose_variance(vcov: Any, has_cluster: bool) -> Variance:
    """The kind that ``vcov`` names, here or in another package, whatever its letter case."""
    word = str(vcov).lower()
    if vcov is None or (has_cluster and word == "robust"):  # as Stata's "robust cluster(id)"
        return Clustered() if has_cluster else Classical()
    if word in ("nw", "newey_west", "dk", "driscoll_kraay", "hac"):
        raise InputError(
            f"vcov {vcov!r}, which allows for correlation over time, is not built. In a panel, "
            "errors that are clustered by unit allow for it: pass cluster (--cluster)."
        )
    variance = VARIANCES[check_choice("vcov", _SPELLINGS.get(word, vcov), VARIANCES)]
    if variance.by_cluster and not has_cluster:
        raise InputError(f"vcov {vcov!r} needs clusters. Pass their labels as cluster (--cluster).")
    if has_cluster and not variance.by_cluster:
        raise InputError(
            f"vcov {vcov!r} takes no account of clusters. "
            "Use 'CR1', 'CR2' or 'CR3', or leave out cluster."
        )
    return TwoWayClustered() if word == "twoway" else variance


def suited_to(source: Source, variance: Variance) -> Variance:
    """The chosen kind, for as many ways of clustering as the rows turn out to have."""
    if len(source.ways) < len(variance.ways):
        raise InputError("vcov 'twoway' needs two factors. Pass both as cluster (--cluster).")
    if len(source.ways) < 2:
        return variance
    if variance.name not in TWO_WAY:
        raise InputError(
            f"vcov {variance.name!r} is not built for two-way clusters. "
            f"Use one of {listing(TWO_WAY)}, or cluster in one way."
        )
    return TWO_WAY[variance.name].corrected(variance.correction)


def check_clusters(model: Model) -> None:
    """Refuse a fit whose rows are all in one cluster."""
    ways = model.source.ways  # `suited_to` has given the covariance all of them
    for way, count in zip(ways, model.covariance.clusters, strict=True):
        if count == 1:
            of = f" of {model.source.factors[way].name!r}" * (len(ways) > 1)
            raise InputError(
                f"All rows in use are in one cluster{of}, and clustered errors need at least two. "
                "Pass other labels as cluster, or leave it out and use vcov 'HC3'."
            )
