"""Covariances of the coefficients: classical, robust and clustered."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.builder import level_names
from ..data.source import CLUSTER
from ..deletion.panel.deleting import cluster_moves as absorbed_cluster_moves
from ..deletion.refitting import cluster_moves as refitted_cluster_moves
from ..errors import InputError, check_choice, listing
from ..executor import Executor
from ..model.model import Covariance, Model, Need, row_norms
from ..text import and_more
from .cluster_deletion import cluster_moves
from .scores import cluster_scores, row_scores

_LEVERAGE_POWERS = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}


def _correlation(directions: np.ndarray) -> np.ndarray:
    return directions @ directions.T


def _test_df(model: Model, df: int) -> float:
    """With a dispersion that is known, tests are z tests."""
    return math.inf if model.fixes_dispersion else df


def classical(model: Model) -> Covariance:
    """σ²·(X′X)⁻¹, or φ·(X′WX)⁻¹."""
    correlation = partial(_correlation, model.coef_map / model.unit_errors[:, None])
    stderr = model.root_dispersion * model.unit_errors
    return Covariance("classical", stderr, correlation, _test_df(model, model.df_resid))


def _from_root(model: Model, kind: str, root: np.ndarray, factor: float, df: int) -> Covariance:
    """factor·root′root. A column that holds NaN spoils its own coefficient alone."""
    unknown = np.isnan(root).any(axis=0) | np.isnan(model.coef)
    known = np.where(unknown, 0.0, root).T
    norms = np.where(unknown, np.nan, row_norms(known))
    degrees = _test_df(model, df)
    unit = known / np.where(norms == 0, 1.0, norms)[:, None]
    if unit.shape[1] > 2 * len(unit):  # keep no memory for each cluster
        correlation = partial(np.copy, _correlation(unit))
        return Covariance(kind, math.sqrt(factor) * norms, correlation, degrees)
    return Covariance(kind, math.sqrt(factor) * norms, partial(_correlation, unit), degrees)


def _undefined(model: Model, found: Covariance) -> str:
    spoiled = np.flatnonzero(np.isnan(found.stderr) & ~np.isnan(model.coef))
    return f"{found.kind} errors are NaN for {listing(model.names[j] for j in spoiled)}"


def heteroskedastic(kind: str, model: Model) -> Covariance:
    """C·Σxᵢxᵢ′eᵢ²ωᵢ·C, with ω = 1, n/(n − p), 1/(1 − h) or 1/(1 − h)²."""
    root, lone = row_scores(model, _LEVERAGE_POWERS[kind], model.spec.run)
    factor = model.n / model.df_resid if kind == "HC1" else 1.0
    found = _from_root(model, kind, root, factor, model.df_resid)
    if not len(lone):
        return found
    where = model.source.locate(int(lone[0])) + and_more(len(lone), 1)
    doubt = (
        f"{_undefined(model, found)}, which rest on a row of leverage 1: {where}. Its residual is "
        "zero, and says nothing of its variance. Leave such rows out, or merge rare categories."
    )
    return replace(found, doubt=doubt)


def clustered(model: Model) -> Covariance:
    """CR1: G/(G − 1)·(n − 1)/(n − k)·C·Σs_g s_g′·C."""
    root, count = cluster_scores(model, model.spec.run)
    effects = model.effects
    nested = 0 if effects is None else effects.nested_parameters()
    rows = (model.n - 1) / (model.df_resid + nested)
    factor = count / (count - 1) * rows if count > 1 else math.nan
    return replace(_from_root(model, "CR1", root, factor, count - 1), clusters=count)


def moves_without_clusters(model: Model, run: Executor) -> tuple[np.ndarray, np.ndarray]:
    """The codes of the clusters in use, and β(g) − β for each; NaN where it is unidentified."""
    find = absorbed_cluster_moves if model.effects else cluster_moves
    return (refitted_cluster_moves if Need.LEAST_SQUARES in model.lacks else find)(model, run)


def jackknife(model: Model) -> Covariance:
    """CR3: (G − 1)/G·Σ(β(g) − β)(β(g) − β)′."""
    codes, moves = moves_without_clusters(model, model.spec.run)
    count = len(codes)
    factor = (count - 1) / count * bool(model.sigma) if count > 1 else math.nan
    found = replace(_from_root(model, "CR3", moves, factor, count - 1), clusters=count)
    needed = codes[np.isnan(moves[:, ~np.isnan(model.coef)]).any(axis=1)]
    if not len(needed):
        return found
    names = listing(level_names(model.source.factors[CLUSTER].levels[needed]), 5)
    which = f"the cluster {names}" if len(needed) == 1 else f"any one of the clusters {names}"
    doubt = (
        f"{_undefined(model, found)}, which cannot all be estimated without {which}. "
        "Absorb the dummies of clusters, or use CR1."
    )
    return replace(found, doubt=doubt)


_BY_CLUSTER = {"CR1": clustered, "CR3": jackknife}
COVARIANCES: dict[str, Callable[[Model], Covariance]] = {
    "classical": classical,
    **{kind: partial(heteroskedastic, kind) for kind in _LEVERAGE_POWERS},
    **_BY_CLUSTER,
}


def choose_covariance(vcov: Any, has_cluster: bool) -> Callable[[Model], Covariance]:
    """The covariance that ``vcov`` names, whatever its letter case."""
    if vcov is None:
        return clustered if has_cluster else classical
    spelled = {kind.lower(): kind for kind in COVARIANCES}.get(str(vcov).lower(), vcov)
    kind = check_choice("vcov", spelled, COVARIANCES)
    if kind in _BY_CLUSTER and not has_cluster:
        raise InputError(f"vcov {kind!r} needs clusters. Pass their labels as cluster (--cluster).")
    if has_cluster and kind not in _BY_CLUSTER:
        raise InputError(
            f"vcov {kind!r} takes no account of clusters. Use 'CR1' or 'CR3', or leave out cluster."
        )
    return COVARIANCES[kind]


def check_clusters(model: Model) -> None:
    """Refuse a fit whose rows are all in one cluster."""
    if model.covariance.clusters == 1:
        raise InputError(
            "All rows in use are in one cluster, and clustered errors need at least two. "
            "Pass other labels as cluster, or leave it out and use vcov 'HC3'."
        )
