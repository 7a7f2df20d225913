"""CR2, with the degrees of freedom of Bell and McCaffrey (Imbens and Kolesár 2016).

With Q a cluster's rows of the orthonormal basis, and ℓ a coefficient's direction in it, the
cluster's score is e′a, with a = (I − QQ′)^(−1/2)·Qℓ. All that is needed of Q and e is their cross
products, so a cluster is held as a triangular factor, however many rows it has.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..deletion.grouped import Folder, GroupFactors, fold
from ..design.source import CLUSTER, Block
from ..errors import InputError, listing
from ..executor import Executor
from ..model.fixed_effects import FixedEffects, fixed
from ..model.model import Model
from ..model.solution import NO_GAP
from ..model.variance import Covariance
from .clustered import OneWay, any_cluster_of
from .scores import Scorer, directions, from_root

_CHUNK = 2**20  # numbers at a time, which bounds the temporaries at a few times 8 MB
_MOST_HELD, _MOST_WORK = 10**8, 2 * 10**11  # for absorbed effects: about 1 GB, and a minute
_HIDDEN = 1e-6  # the share of a variance that may go unseen without a warning
_HEAVY = 100.0  # times tr M: a squared row of B that would cancel four digits of tr M²


@dataclass(frozen=True)
class _Orthonormalizer:
    """Takes rows to [q, e], with e in units of sigma. It may go to other processes."""

    scorer: Scorer
    effects: FixedEffects | None

    @property
    def with_units(self) -> bool:
        """An effect within one cluster is orthogonal to its a and e, and needs no column."""
        return bool(self.effects and not self.effects.census.nested[CLUSTER][self.effects.main])

    @property
    def absorbed_width(self) -> int:
        return self.effects.width(self.with_units) if self.effects else 0

    def _of(self, block: Block) -> np.ndarray:
        solution, effects = self.scorer.solution, self.effects
        z = solution.columns(block)
        q, e = z @ solution.whiten.T, solution.residuals(z) * self.scorer.scale
        if not effects:
            return np.column_stack([q, e])
        w = block.w if block.w.size else np.ones(len(block))
        absorbed = effects.columns(effects.numbering.codes(block), w, self.with_units)
        return np.column_stack([q[:, 1:], absorbed, e])

    def factors(self, block: Block) -> list[GroupFactors]:
        """Those of the clusters in a block, some rows at a time."""
        w, found = self.scorer.weights(block), []
        used = np.flatnonzero(w > 0) if w.size else np.arange(len(block))
        step = _CHUNK // (self.absorbed_width + 1) * 4
        for start in range(0, len(used), step):
            part = block.pick(used[start : start + step])
            rows = np.ascontiguousarray(self._of(part))
            found.append(fold(part.further[CLUSTER], rows, np.arange(len(rows))))
        return found


def _cluster_factors(model: Model, run: Executor) -> GroupFactors:
    effects = fixed(model.effects) if model.effects else None
    rows, folder = _Orthonormalizer(Scorer.of(model), effects), Folder()
    width, count = rows.absorbed_width, len(model.source.factors[CLUSTER].levels)
    if min(model.n, count * width) * width > _MOST_HELD or model.n * width**2 > _MOST_WORK:
        raise InputError(
            f"vcov 'CR2' would need columns for {width:,} absorbed effects in {model.n:,} rows, "
            "which is too many. Only the largest factor needs none, and only if it lies within "
            "the clusters. Use 'CR3', or absorb fewer levels."
        )
    for parts in model.source.map(rows.factors, run, "Standard errors"):
        for part in parts:
            folder.add(part)
    return folder.whole()


class _Adjusted(NamedTuple):
    """With a column for each coefficient."""

    a: np.ndarray  # a line for each row of the factors
    seen: np.ndarray  # for each cluster, a′(I − QQ′)a: the diagonal of M
    unseen: np.ndarray  # the rest of its ‖Qℓ‖², along which its residuals are zero


def _equal_heights(starts: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of clusters whose factors are equally high, and the rows of those."""
    heights = np.diff(starts)
    for height in np.unique(heights):
        alike, step = np.flatnonzero(heights == height), max(1, _CHUNK // (height * max(width, 1)))
        for some in np.split(alike, range(step, len(alike), step)):
            yield some, starts[some, None] + np.arange(height)


def _adjust(model: Model, q: np.ndarray, starts: np.ndarray, run: Executor) -> _Adjusted:
    toward = directions(model)[:, model.first_named :]
    a, (seen, unseen) = np.empty((len(q), len(toward))), np.empty((2, len(starts) - 1, len(toward)))

    def adjust(batch: tuple[np.ndarray, np.ndarray]) -> None:
        clusters, own = batch[0], q[batch[1]]
        leverages, axes = np.linalg.eigh(own @ own.mT)
        gaps = 1 - leverages[:, :, None]
        along = axes.mT @ (own[:, :, : toward.shape[1]] @ toward.T)
        is_seen = gaps > model.solution.negligible
        a[batch[1]] = axes @ (along / np.sqrt(np.where(is_seen, gaps, np.inf)))
        seen[clusters], unseen[clusters] = (
            (along**2 * part).sum(1) for part in (is_seen, ~is_seen)
        )

    list(run.map(adjust, _equal_heights(starts, q.shape[1])))
    return _Adjusted(a, seen, unseen)


def _degrees(b: np.ndarray, diagonal: np.ndarray) -> float:
    """tr(M)²/tr(M²), where M is −BB′ off its ``diagonal``."""
    trace, lengths = diagonal.sum(), np.einsum("ij,ij->i", b, b)
    if not trace > NO_GAP:
        return math.nan
    is_heavy = lengths > _HEAVY * trace
    heavy, light = b[is_heavy], b[~is_heavy]
    gram = light.T @ light if len(light) > b.shape[1] else light @ light.T
    off_diagonal = np.square(gram).sum() - np.square(lengths[~is_heavy]).sum()
    off_diagonal += 2 * (
        np.square(heavy @ light.T).sum() + np.square(np.tril(heavy @ heavy.T, -1)).sum()
    )
    return float(trace**2 / (diagonal @ diagonal + off_diagonal))


def _doubts(model: Model, labels: np.ndarray, unseen: np.ndarray) -> tuple[str, ...]:
    if not (is_hidden := unseen > _HIDDEN).any():
        return ()
    names = listing(np.array(model.names)[is_hidden.any(axis=0)].tolist())
    return (
        f"CR2 errors are too small, or NaN, for {names}, which cannot all be estimated without "
        f"{any_cluster_of(labels[is_hidden.any(axis=1)])}. No clustered test is valid for what "
        "rests on one cluster. Absorb dummies that are of no interest.",
    )


class BiasReduced(OneWay):
    """Σ(e′a)² over the clusters. Its tests are t tests even where the dispersion is known."""

    name = "CR2"
    degrees_by_contrast = True

    def cost(self, model: Model) -> int:
        return min(1 + model.n * model.solution.rank // 5000, 30)

    def of(self, model: Model) -> Covariance:
        from scipy import sparse

        codes, factors = _cluster_factors(model, model.spec.run)
        starts = np.r_[np.flatnonzero(np.diff(codes, prepend=-1)), len(codes)]
        q, e = np.ascontiguousarray(factors[:, :-1]), factors[:, -1]
        a, seen, unseen = _adjust(model, q, starts, model.spec.run)
        scores = np.add.reduceat(a * e[:, None], starts[:-1]) * (model.unit_errors * model.sigma)
        df = np.empty(len(model.coef))
        for j in range(len(df)):
            b = sparse.csr_array((a[:, j].copy(), np.arange(len(q)), starts)) @ q
            df[j] = _degrees(b, seen[:, j])
        found = from_root(model, np.where(np.isnan(df), np.nan, scores), 1.0, 0)
        doubts = _doubts(model, model.source.factors[CLUSTER].levels[codes[starts[:-1]]], unseen)
        return replace(found, degrees=df, clusters=(len(seen),), doubts=doubts)
