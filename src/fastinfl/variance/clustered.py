"""Errors that are clustered in one way: CR1 and the jackknife."""

import math
from dataclasses import replace

import numpy as np

from ..data.builder import level_names
from ..deletion.deleter import deleter_of
from ..deletion.remainders import Remainders
from ..errors import listing
from ..model.model import Model
from ..model.selection import Status
from ..model.variance import Covariance, Variance, WorstCase
from .roots import from_root, undefined
from .scores import cluster_scores


def _nested_parameters(model: Model) -> int:
    return model.effects.nested_parameters() if model.effects else 0


class Clustered(Variance):
    """G/(G − 1)·(n − 1)/(n − k)·C·Σs_g s_g′·C."""

    name, by_cluster = "CR1", True

    def of(self, model: Model) -> Covariance:
        root, count = cluster_scores(model, model.spec.run)
        rows = (model.n - 1) / (model.df_resid + _nested_parameters(model))
        factor = count / (count - 1) * rows if count > 1 else math.nan
        return replace(from_root(model, root, factor, count - 1), clusters=count)

    def without_each(self, left: Remainders) -> tuple[np.ndarray, np.ndarray]:
        df = left.clusters_left() - 1
        rows = (left.n - 1) / (left.df_resid + left.nested_parameters())
        factor = (df + 1) / np.where(df > 0, df, np.nan) * rows
        return np.sqrt(factor) * left.sandwich(by_cluster=True), df

    def inflation(self, model: Model, worst: WorstCase) -> tuple[np.ndarray, np.ndarray]:
        df = np.where(worst.df_resid > 0, worst.clusters - 1, 0)
        rows = (model.n - 1) / np.maximum(worst.df_resid + _nested_parameters(model), 1)
        return np.sqrt((1 + 1 / np.maximum(df, 1)) * rows), df


class Jackknife(Variance):
    """(G − 1)/G·Σ(β(g) − β)(β(g) − β)′."""

    name, by_cluster = "CR3", True

    def cost(self, model: Model) -> int:
        return 3 if model.estimator.exact else model.covariance.clusters

    def of(self, model: Model) -> Covariance:
        labels, deleted = deleter_of(model, model.spec.run).clusters()
        count, moves = len(labels), deleted.dfbeta(model)
        factor = (count - 1) / count if count > 1 else math.nan
        found = replace(from_root(model, moves, factor, count - 1), clusters=count)
        needed = labels[np.isnan(moves[:, ~np.isnan(model.coef)]).any(axis=1)]
        if not len(needed):
            return found
        names = listing(level_names(needed), 5)
        which = f"the cluster {names}" if len(needed) == 1 else f"any one of the clusters {names}"
        doubt = (
            f"{undefined(model, found)}, which cannot all be estimated without {which}. "
            "No clustered test is valid for what rests on one cluster. Absorb dummies that are of "
            "no interest."
        )
        undecided = np.isin(deleted.codes, (Status.NOT_CONVERGED, Status.NO_SPARE_DF)).any()
        return replace(found, doubts=(doubt,), undecided=bool(undecided))
