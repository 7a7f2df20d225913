"""Errors that are clustered in one way: CR1 and the jackknife."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..deletion.deleter import deleter_of
from ..deletion.remainders import Remainders
from ..design.grouping import by_cluster
from ..design.levels import level_names
from ..design.source import CLUSTER, Grouping
from ..errors import listing
from ..model.fixed_effects import fixed
from ..model.model import Model
from ..model.selection import Status
from ..model.variance import Correction, Count, Covariance, Sizes, Variance, WorstCase
from .roots import from_root, undefined
from .scores import cluster_scores


def _nested_parameters(model: Model, ways: Sequence[str]) -> int:
    return fixed(model.effects).nested_parameters(ways) if model.effects else 0


def sizes_of(model: Model, ways: Sequence[str] = (), clusters: float = np.nan) -> Sizes:
    return Sizes(model.n, model.df_resid, clusters, partial(_nested_parameters, model, ways))


def sizes_left(left: Remainders, ways: Sequence[str]) -> Sizes:
    """The same without each set. G is the least count of clusters among the ways."""
    clusters = np.min([left.clusters_left(way) for way in ways], axis=0)
    return Sizes(left.n, left.df_resid, clusters, partial(left.nested_parameters, ways))


class Clustered(Variance):
    """G/(G − 1)·(n − 1)/(n − k)·C·Σs_g s_g′·C."""

    name, ways = "CR1", (CLUSTER,)
    correction = Correction(Count("rows", 1), Count("unnested"), power=1)

    def of(self, model: Model) -> Covariance:
        root, count = cluster_scores(model, model.spec.run)
        sizes = sizes_of(model, self.ways, count)
        found = from_root(model, root, self.correction.factor(sizes), self.degrees(model, sizes))
        return replace(found, clusters=(count,))

    def without_each(self, left: Remainders) -> tuple[np.ndarray, np.ndarray]:
        sizes = sizes_left(left, self.ways)
        stderr = np.sqrt(self.correction.factor(sizes)) * left.sandwich(ways=self.ways)
        return stderr, self.degrees(left.model, sizes)

    def inflation(self, model: Model, worst: WorstCase) -> tuple[np.ndarray, np.ndarray]:
        return self.worst_factor(model, worst, _nested_parameters(model, self.ways))


def jackknife(model: Model, variance: Variance, clusters: Grouping, kind: str = "") -> Covariance:
    """Over any groups. ``kind`` is their factor's name, where it takes that to tell them."""
    labels, deleted = deleter_of(model, model.spec.run).clusters(clusters)
    sizes, moves = sizes_of(model, variance.ways, len(labels)), deleted.dfbeta(model)
    found = from_root(
        model, moves, variance.correction.factor(sizes), variance.degrees(model, sizes)
    )
    found = replace(found, clusters=(len(labels),))
    needed = labels[np.isnan(moves[:, ~np.isnan(model.coef)]).any(axis=1)]
    if not len(needed):
        return found
    doubt = (
        f"{undefined(model, found)}, which cannot all be estimated without "
        f"{any_cluster_of(needed)}{f' of {kind!r}' if kind else ''}. No clustered test is valid "
        "for what rests on one cluster. Absorb dummies that are of no interest."
    )
    undecided = np.isin(deleted.codes, (Status.NOT_CONVERGED, Status.NO_SPARE_DF)).any()
    return replace(found, doubts=(doubt,), undecided=bool(undecided))


def any_cluster_of(labels: np.ndarray) -> str:
    """Such as "the cluster 'a'"."""
    names = listing(level_names(labels), 5)
    return f"the cluster {names}" if len(labels) == 1 else f"any one of the clusters {names}"


class Jackknife(Variance):
    """(G − 1)/G·Σ(β(g) − β)(β(g) − β)′."""

    name, ways, correction = "CR3", (CLUSTER,), Correction(power=-1)

    def cost(self, model: Model) -> int:
        return 3 if model.estimator.exact else model.covariance.clusters[0]

    def of(self, model: Model) -> Covariance:
        return jackknife(model, self, by_cluster(model.source))
