"""Clustered errors, in one way or in two: CR1, and the jackknife CR3.

That difference can be negative. Each coefficient then falls back on its own, since a repair of
the whole matrix would depend on the units.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..deletion.grouped import delete_exactly
from ..deletion.groups import cluster_codes, rows_in_use
from ..deletion.leave_out_fits import LeaveOutFits
from ..design.grouping import by_cell, by_cluster
from ..design.levels import level_names
from ..design.source import CLUSTER, WAYS, Grouping
from ..errors import listing
from ..model.fixed_effects import fixed
from ..model.model import Model
from ..model.selection import Status
from ..model.solution import FRAGILE, NO_GAP
from ..model.variance import Correction, Count, Covariance, Covariances, Sizes, Variance, WorstCase
from .scores import cluster_scores, from_root, two_way_scores, undefined

_SIGNS = 1, 1, -1  # of each way, and of their intersection


def _nested_parameters(model: Model, ways: Sequence[str]) -> int:
    return fixed(model.effects).nested_parameters(ways) if model.effects else 0


def sizes_of(model: Model, ways: Sequence[str] = (), clusters: float = np.nan) -> Sizes:
    return Sizes(model.n, model.df_resid, clusters, partial(_nested_parameters, model, ways))


def _sizes_left(fits: LeaveOutFits, ways: Sequence[str]) -> Sizes:
    """The same without each group. G is the least count of clusters among the ways."""
    clusters = np.min([fits.clusters.left(fits.groups, way) for way in ways], axis=0)
    nested = partial(fits.clusters.nested_parameters, fits.groups, fits.lost, *ways)
    return Sizes(fits.n, fits.df_resid, clusters, nested)


class OneWay(Variance):
    """Errors that are clustered in one way. All kinds agree to first order."""

    ways: tuple[str, ...] = (CLUSTER,)

    @property
    def terms(self) -> list[tuple[int, tuple[str, ...]]]:
        return [(1, self.ways)]


class Clustered(OneWay):
    """G/(G − 1)·(n − 1)/(n − k)·C·Σs_g s_g′·C."""

    name, has_closed_form = "CR1", True
    correction = Correction(Count("rows", 1), Count("unnested"), power=1)

    def of(self, model: Model) -> Covariance:
        root, count = cluster_scores(model, model.spec.run)
        sizes = sizes_of(model, self.ways, count)
        found = from_root(model, root, self.correction.factor(sizes), self.degrees(model, sizes))
        return replace(found, clusters=(count,))

    def without_each(self, fits: LeaveOutFits, directions: np.ndarray) -> Covariances:
        meat = fits.sandwich(directions, 0, self.ways)
        if np.isnan(meat).all():
            return super().without_each(fits, directions)
        sizes = _sizes_left(fits, self.ways)
        is_testable = sizes.clusters > directions.shape[1]
        return self._corrected(fits, np.where(is_testable[:, None, None], meat, np.nan), sizes)

    def inflation(self, model: Model, worst: WorstCase) -> tuple[np.ndarray, np.ndarray]:
        return self.worst_factor(model, worst, _nested_parameters(model, self.ways))


def jackknife(model: Model, variance: Variance, clusters: Grouping, kind: str = "") -> Covariance:
    """Over any groups. ``kind`` is their factor's name, where it takes that to tell them."""
    labels, deleted = delete_exactly(model, clusters, model.spec.run)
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


class Jackknife(OneWay):
    """(G − 1)/G·Σ(β(g) − β)(β(g) − β)′."""

    name, correction = "CR3", Correction(power=-1)

    def cost(self, model: Model) -> int:
        return 3 if model.estimator.exact else model.covariance.clusters[0]

    def of(self, model: Model) -> Covariance:
        return jackknife(model, self, by_cluster(model.source))


def _combined(errors: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """√|V₁ + V₂ − V₁₂| from the three errors, and that sum as a share of its largest term."""
    top = np.max(errors, axis=0)
    share = np.dot(_SIGNS, np.square(errors / np.where(top > 0, top, 1.0)))
    return top * np.sqrt(np.abs(share)), share


def _correlation(parts: Sequence[Covariance], stderr: np.ndarray) -> np.ndarray:
    """Off the diagonal it is always that of V₁ + V₂ − V₁₂."""
    found = np.zeros((len(stderr),) * 2)
    for sign, part in zip(_SIGNS, parts, strict=True):
        ratio = part.stderr / np.where(stderr > 0, stderr, np.inf)
        found += sign * ratio[:, None] * part.correlation() * ratio
    np.fill_diagonal(found, 1.0)
    return found


class _TwoWay(Variance):
    """Its t has one degree less than the way with fewer clusters has clusters."""

    ways = WAYS

    @property
    def terms(self) -> list[tuple[int, tuple[str, ...]]]:
        return list(zip(_SIGNS, (WAYS[:1], WAYS[1:], WAYS), strict=True))

    def _covariance(
        self, model: Model, parts: Sequence[Covariance], stderr: np.ndarray, counts: tuple[int, ...]
    ) -> Covariance:
        df = np.full(len(stderr), self.degrees(model, sizes_of(model, WAYS, min(counts))))
        return Covariance(stderr, partial(_correlation, parts, stderr), df, counts)


class TwoWayClustered(_TwoWay):
    """CR1, with the factor of the way that has fewer clusters on all three terms, as in fixest."""

    name, correction, has_closed_form = "CR1", Clustered.correction, True

    def of(self, model: Model) -> Covariance:
        roots, counts = two_way_scores(model, model.spec.run)
        own = [min(counts)] * 3
        if self.correction.each_way:
            cells = cluster_codes(model, WAYS, model.spec.run)[rows_in_use(model, model.spec.run)]
            own = [*counts, len(np.unique(cells))]
        factors = [self.correction.factor(sizes_of(model, WAYS, count)) for count in own]
        parts = [from_root(model, r, factor, 0) for r, factor in zip(roots, factors, strict=True)]
        stderr, share = _combined([part.stderr for part in parts])
        if not (fails := (share <= NO_GAP) & (parts[2].stderr > 0)).any():
            return self._covariance(model, parts, stderr, counts)
        one_way = [
            part.stderr * np.sqrt(self.correction.factor(sizes_of(model, [way], count)) / factor)
            for part, way, count, factor in zip(parts, WAYS, counts, factors, strict=False)
        ]
        names = listing(np.array(model.names)[fails].tolist())
        doubt = (
            f"The two-way variance is negative or zero for {names}, so the larger one-way error "
            "stands in. That happens with few clusters, and to the dummies of clusters. Absorb "
            "such dummies, or cluster in one way."
        )
        stderr = np.where(fails, np.maximum(*one_way), stderr)
        found = self._covariance(model, parts, stderr, counts)
        return replace(found, doubts=(doubt,), negative=tuple(np.flatnonzero(fails).tolist()))

    def without_each(self, fits: LeaveOutFits, directions: np.ndarray) -> Covariances:
        meats = [fits.sandwich(directions, 0, ways) for _, ways in self.terms]
        if np.isnan(meats).all():
            return super().without_each(fits, directions)
        sizes = _sizes_left(fits, WAYS)
        own = [sizes] * 3
        if self.correction.each_way:
            counts = (fits.clusters.left(fits.groups, *ways) for _, ways in self.terms)
            own = [sizes._replace(clusters=count) for count in counts]
        parts, degrees = zip(*map(partial(self._corrected, fits), meats, own), strict=True)
        found = np.tensordot(_SIGNS, parts, 1)
        share = (found / np.max(parts, axis=0)).diagonal(0, 1, 2).min(axis=1)
        if (share < 0).any() and directions.shape[1] == 1:
            one_way = [
                self._corrected(fits, meat, _sizes_left(fits, [way]))[0]
                for meat, way in zip(meats, WAYS, strict=False)
            ]
            found[share < 0] = np.maximum(*one_way)[share < 0]
        # Near zero only a refit can tell the sign.
        found[~(np.abs(share) > FRAGILE) | (sizes.clusters <= directions.shape[1])] = np.nan
        return found, self.degrees(fits.model, sizes) + 0 * degrees[0]


class TwoWayJackknife(_TwoWay):
    """CR3: the largest of V₁ + V₂ − V₁₂, V₁ and V₂ (MacKinnon, Nielsen and Webb 2024)."""

    name, correction = "CR3", Jackknife.correction

    def cost(self, model: Model) -> int:
        first, second = model.covariance.clusters
        return 10 if model.estimator.exact else first + second + min(first * second, model.n)

    def of(self, model: Model) -> Covariance:
        source = model.source
        parts = [
            jackknife(model, self, by_cluster(source, w), source.factors[w].name) for w in WAYS
        ]
        counts, doubts = parts[0].clusters + parts[1].clusters, parts[0].doubts + parts[1].doubts
        parts.append(jackknife(model, self, by_cell(source, model.spec.run)))
        if parts[2].doubts and not doubts:
            doubts = ("Some CR3 errors are NaN, since a refit without one cell failed. Use 'CR1'.",)
        stderr, share = _combined([part.stderr for part in parts])
        stderr = np.max([stderr * (share > 0), parts[0].stderr, parts[1].stderr], axis=0)
        found = self._covariance(model, parts, stderr, counts)
        return replace(found, doubts=doubts, undecided=any(part.undecided for part in parts))
