"""Errors that are clustered in one way: CR1 and the jackknife."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.grouping import by_cluster
from ..data.levels import level_names
from ..data.source import CLUSTER, Grouping
from ..deletion.deleter import deleter_of
from ..deletion.remainders import Remainders
from ..errors import listing
from ..model.fixed_effects import fixed
from ..model.model import Model
from ..model.selection import Status
from ..model.variance import Covariance, Variance, WorstCase
from .roots import from_root, undefined
from .scores import cluster_scores


def _nested_parameters(model: Model, ways: Sequence[str]) -> int:
    return fixed(model.effects).nested_parameters(ways) if model.effects else 0


def small_sample_factor(model: Model, ways: Sequence[str], count: int) -> float:
    """G/(G − 1)·(n − 1)/(n − k), for ``count`` clusters."""
    rows = (model.n - 1) / (model.df_resid + _nested_parameters(model, ways))
    return count / (count - 1) * rows if count > 1 else math.nan


def small_sample_factors(left: Remainders, ways: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The same without each set, and G − 1. G is the least count of clusters among the ways."""
    df = np.min([left.clusters_left(way) for way in ways], axis=0) - 1
    rows = (left.n - 1) / (left.df_resid + left.nested_parameters(ways))
    return (df + 1) / np.where(df > 0, df, np.nan) * rows, df


class Clustered(Variance):
    """G/(G − 1)·(n − 1)/(n − k)·C·Σs_g s_g′·C."""

    name, ways = "CR1", (CLUSTER,)

    def of(self, model: Model) -> Covariance:
        root, count = cluster_scores(model, model.spec.run)
        factor = small_sample_factor(model, self.ways, count)
        return replace(from_root(model, root, factor, count - 1), clusters=(count,))

    def without_each(self, left: Remainders) -> tuple[np.ndarray, np.ndarray]:
        factor, df = small_sample_factors(left, self.ways)
        return np.sqrt(factor) * left.sandwich(ways=self.ways), df

    def inflation(self, model: Model, worst: WorstCase) -> tuple[np.ndarray, np.ndarray]:
        df = np.where(worst.df_resid > 0, worst.clusters - 1, 0)
        free = worst.df_resid + _nested_parameters(model, self.ways)
        return np.sqrt((1 + 1 / np.maximum(df, 1)) * (model.n - 1) / np.maximum(free, 1)), df


def jackknife(model: Model, clusters: Grouping, kind: str = "") -> Covariance:
    """Over any groups. ``kind`` is their factor's name, where it takes that to tell them."""
    labels, deleted = deleter_of(model, model.spec.run).clusters(clusters)
    count, moves = len(labels), deleted.dfbeta(model)
    factor = (count - 1) / count if count > 1 else math.nan
    found = replace(from_root(model, moves, factor, count - 1), clusters=(count,))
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

    name, ways = "CR3", (CLUSTER,)

    def cost(self, model: Model) -> int:
        return 3 if model.estimator.exact else model.covariance.clusters[0]

    def of(self, model: Model) -> Covariance:
        return jackknife(model, by_cluster(model.source))
