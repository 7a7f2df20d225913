"""The cluster that a clustered fit rests on most. No search of a few rows would find it."""

from typing import NamedTuple

import numpy as np

from ..data.builder import level_names
from ..data.source import CLUSTER
from ..deletion.deleter import deleter_of
from ..executor import Executor
from ..model.model import Model
from .coefficients import of_interest

_MOST_CELLS = 10**7  # rows times coefficients, since the rows may be held
_MOST_REFITTED = 10**6  # rows times clusters, for a GLM
_LEAST_CLUSTERS = 10  # with G equal clusters each moves a coefficient by about 1/√G errors


class InfluentialCluster(NamedTuple):
    """A cluster whose deletion moves a coefficient by over a standard error."""

    factor: str
    level: str
    coefficient: int
    move: float  # to the coefficient without it


def skips_clusters(model: Model) -> bool:
    """Whether a fit has clusters, and they are too few or too many to check."""
    count = model.covariance.clusters
    slow = not model.estimator.exact and model.n * count > _MOST_REFITTED
    return count > 0 and (
        count < _LEAST_CLUSTERS or model.n * len(model.names) > _MOST_CELLS or slow
    )


def leading_cluster(model: Model, run: Executor) -> InfluentialCluster | None:
    """The one that moves a coefficient most, if that is quick to find."""
    if not model.covariance.clusters or skips_clusters(model):
        return None
    labels, deleted = deleter_of(model, run).clusters()
    moves = -deleted.dfbeta(model)
    sizes = np.nan_to_num(np.abs(moves) / np.where(model.stderr > 0, model.stderr, np.nan))
    sizes *= of_interest(model)
    at, j = np.unravel_index(sizes.argmax(), sizes.shape)
    if sizes[at, j] <= 1:
        return None
    factor = model.source.factors[CLUSTER]
    level = level_names(labels[at, None])[0]
    return InfluentialCluster(factor.name, level, int(j), float(moves[at, j]))
