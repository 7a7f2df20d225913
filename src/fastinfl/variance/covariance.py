"""Covariances of the coefficients: classical, robust and clustered."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..data.builder import level_names
from ..deletion.deleter import deleter_of
from ..deletion.remainders import Remainders
from ..errors import InputError, check_choice, listing
from ..model.model import Model, row_norms
from ..model.selection import Status
from ..model.variance import Covariance, Variance, WorstCase
from ..text import and_more
from .scores import cluster_scores, row_scores


def _correlation(directions: np.ndarray) -> np.ndarray:
    return directions @ directions.T


def _test_df(model: Model, df: int) -> float:
    """With a dispersion that is known, tests are z tests."""
    return math.inf if model.fixes_dispersion else df


class Classical(Variance):
    """σ²·(X′X)⁻¹, or φ·(X′WX)⁻¹."""

    name, is_classical = "classical", True

    def of(self, model: Model) -> Covariance:
        correlation = partial(_correlation, model.coef_map / model.unit_errors[:, None])
        stderr = model.root_dispersion * model.unit_errors
        return Covariance(stderr, correlation, _test_df(model, model.df_resid))

    def without_each(self, left: Remainders) -> tuple[np.ndarray, np.ndarray]:
        return left.classical, left.df_resid


def _from_root(model: Model, root: np.ndarray, factor: float, df: int) -> Covariance:
    """factor·root′root. A column that holds NaN spoils its own coefficient alone."""
    unknown = np.isnan(root).any(axis=0) | np.isnan(model.coef)
    known = np.where(unknown, 0.0, root).T
    norms = np.where(unknown, np.nan, row_norms(known))
    degrees = _test_df(model, df)
    unit = known / np.where(norms == 0, 1.0, norms)[:, None]
    if unit.shape[1] > 2 * len(unit):  # keep no memory for each cluster
        correlation = partial(np.copy, _correlation(unit))
        return Covariance(math.sqrt(factor) * norms, correlation, degrees)
    return Covariance(math.sqrt(factor) * norms, partial(_correlation, unit), degrees)


def _undefined(model: Model, found: Covariance) -> str:
    spoiled = np.flatnonzero(np.isnan(found.stderr) & ~np.isnan(model.coef))
    return f"{model.variance.name} errors are NaN for {listing(model.names[j] for j in spoiled)}"


@dataclass
class Heteroskedastic(Variance):
    """C·Σxᵢxᵢ′eᵢ²ωᵢ·C, with ω = 1/(1 − h)^power, times n/(n − p) if it ``counts_degrees``."""

    name: str
    power: int = 0
    counts_degrees: bool = False

    def of(self, model: Model) -> Covariance:
        root, lone = row_scores(model, self.power, model.spec.run)
        factor = model.n / model.df_resid if self.counts_degrees else 1.0
        found = _from_root(model, root, factor, model.df_resid)
        if not len(lone):
            return found
        where = model.source.locate(int(lone[0])) + and_more(len(lone), 1)
        doubt = (
            f"{_undefined(model, found)}, which rest on a row of leverage 1: {where}. Its residual "
            "is zero, and says nothing of its variance. Leave such rows out, or merge rare "
            "categories."
        )
        return replace(found, doubts=(doubt,))

    def without_each(self, left: Remainders) -> tuple[np.ndarray, np.ndarray]:
        factor = left.n / left.df_resid if self.counts_degrees else 1.0
        return np.sqrt(factor) * left.sandwich(self.power), left.df_resid

    def inflation(self, model: Model, worst: WorstCase) -> tuple[np.ndarray, np.ndarray]:
        factor = model.n / np.maximum(worst.df_resid, 1) if self.counts_degrees else 1.0
        return np.sqrt(factor / worst.gap**self.power), worst.df_resid


def _nested_parameters(model: Model) -> int:
    return model.effects.nested_parameters() if model.effects else 0


class Clustered(Variance):
    """G/(G − 1)·(n − 1)/(n − k)·C·Σs_g s_g′·C."""

    name, by_cluster = "CR1", True

    def of(self, model: Model) -> Covariance:
        root, count = cluster_scores(model, model.spec.run)
        rows = (model.n - 1) / (model.df_resid + _nested_parameters(model))
        factor = count / (count - 1) * rows if count > 1 else math.nan
        return replace(_from_root(model, root, factor, count - 1), clusters=count)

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
        found = replace(_from_root(model, moves, factor, count - 1), clusters=count)
        needed = labels[np.isnan(moves[:, ~np.isnan(model.coef)]).any(axis=1)]
        if not len(needed):
            return found
        names = listing(level_names(needed), 5)
        which = f"the cluster {names}" if len(needed) == 1 else f"any one of the clusters {names}"
        doubt = (
            f"{_undefined(model, found)}, which cannot all be estimated without {which}. "
            "No clustered test is valid for what rests on one cluster. Absorb dummies that are of "
            "no interest."
        )
        undecided = np.isin(deleted.codes, (Status.NOT_CONVERGED, Status.NO_SPARE_DF)).any()
        return replace(found, doubts=(doubt,), undecided=bool(undecided))


VARIANCES = {
    variance.name: variance
    for variance in (
        Classical(),
        Heteroskedastic("HC0"),
        Heteroskedastic("HC1", counts_degrees=True),
        Heteroskedastic("HC2", power=1),
        Heteroskedastic("HC3", power=2),
        Clustered(),
        Jackknife(),
    )
}


def choose_variance(vcov: Any, has_cluster: bool) -> Variance:
    """The kind that ``vcov`` names, whatever its letter case."""
    if vcov is None:
        return Clustered() if has_cluster else Classical()
    spelled = {name.lower(): name for name in VARIANCES}.get(str(vcov).lower(), vcov)
    name = check_choice("vcov", spelled, VARIANCES)
    if VARIANCES[name].by_cluster and not has_cluster:
        raise InputError(f"vcov {name!r} needs clusters. Pass their labels as cluster (--cluster).")
    if has_cluster and not VARIANCES[name].by_cluster:
        raise InputError(
            f"vcov {name!r} takes no account of clusters. Use 'CR1' or 'CR3', or leave out cluster."
        )
    return VARIANCES[name]


def check_clusters(model: Model) -> None:
    """Refuse a fit whose rows are all in one cluster."""
    if model.covariance.clusters == 1:
        raise InputError(
            "All rows in use are in one cluster, and clustered errors need at least two. "
            "Pass other labels as cluster, or leave it out and use vcov 'HC3'."
        )
