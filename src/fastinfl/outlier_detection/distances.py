"""Robust distances of the numeric predictors. They depend on X alone, which the tests rely on."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..deletion.prediction import predict
from ..design.source import NO_WEIGHTS, Block
from ..distributions.tails import chi2_upper, f_upper
from ..executor import Executor
from ..model.model import Model
from .trimming import SAMPLE_ROWS, best_half, draw_sample, factor, product, whitening

_TAIL = 0.025  # the customary cut-off of Rousseeuw and Van Driessen
_FLAT = 1e-5  # a scatter this thin, in round coordinates, comes from ties and not from a cloud
_SEPARATED = 6.0  # standard deviations between two clusters
_SPLIT_ROWS, _SPLIT_STARTS = 500, 40  # enough to meet a cluster of a few percent of the rows


@dataclass(frozen=True)
class Scatter:
    """A centre and a covariance, as maps from a row's z to round coordinates."""

    shift: np.ndarray
    maps: np.ndarray
    cutoff: float  # the distance that 2.5% of a normal cloud exceeds
    cuts: np.ndarray  # ascending squared distances; the rows beyond each are tested as a set

    def squared_distances(self, block: Block) -> np.ndarray:
        return predict(block, NO_WEIGHTS, self.shift, self.maps)[1]

    def holds(self, block: Block) -> np.ndarray:
        """Which rows lie within the cut-off."""
        return self.squared_distances(block) <= self.cutoff**2


def _is_numeric(values: np.ndarray) -> bool:
    """Dummies, and columns that are one value in half the rows, have no robust spread."""
    counts = np.unique(values, return_counts=True)[1]
    return len(counts) > 2 and 2 * counts.max() < len(values)


def _best_cuts(projections: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each line, the cut into two groups with most variance between them, and that share."""
    ordered, count = np.sort(projections, axis=1), projections.shape[1]
    below = np.arange(1, count)
    between = np.cumsum(ordered, axis=1)[:, :-1] ** 2 * count / (below * (count - below))
    at, lines = between.argmax(axis=1), np.arange(len(ordered))
    cuts = (ordered[lines, at] + ordered[lines, at + 1]) / 2
    return cuts, between[lines, at] / np.maximum((ordered**2).sum(axis=1), 1e-300)


def _made_round(x: np.ndarray, run: Executor) -> tuple[np.ndarray, np.ndarray]:
    """Q and R of the centred rows."""
    centred = x - x.mean(axis=0)
    upper = factor(centred, run)
    return product(centred, np.linalg.pinv(upper), run), upper


def _main_cluster(x: np.ndarray, keys: np.ndarray, run: Executor) -> np.ndarray:
    """The larger side of a clear gap, or all rows if there is none.

    A tight cluster has so small a determinant that the trimmed search would prefer it.
    """
    round_rows, upper = _made_round(x, run)
    some = round_rows[np.argsort(keys, kind="stable")[:: -(-len(x) // _SPLIT_ROWS)]]
    middle = some.mean(axis=0)
    some = some - middle
    directions = np.vstack([upper.T, some[:: -(-len(some) // _SPLIT_STARTS)]])
    for _ in range(5):  # in round coordinates, the mean of one side is Fisher's discriminant
        projections = directions @ some.T
        directions = (projections > _best_cuts(projections)[0][:, None]) @ some
    cuts, shares = _best_cuts(directions @ some.T)
    best = shares.argmax()
    side = (round_rows - middle) @ directions[best] > cuts[best]
    spread = side.mean() * (1 - side.mean())
    clear = shares[best] > _SEPARATED**2 * spread * (1 - shares[best]) and spread > 0.03
    return side == (side.mean() > 0.5) if clear else np.ones(len(x), bool)


def _fitted(x: np.ndarray, kept: np.ndarray, run: Executor) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean of some rows and the map that makes them round; None if they lie in a plane."""
    centre = x[kept].mean(axis=0)
    _, spreads, axes = np.linalg.svd(factor(x[kept] - centre, run) / math.sqrt(kept.sum() - 1))
    return (centre, axes.T / spreads) if kept.sum() > x.shape[1] and spreads[-1] > _FLAT else None


def _squares(x: np.ndarray, centre: np.ndarray, to_round: np.ndarray, run: Executor) -> np.ndarray:
    return (product(x - centre, to_round, run) ** 2).sum(axis=1)


def _reweighted_mcd(x: np.ndarray, run: Executor) -> tuple[np.ndarray, np.ndarray] | None:
    count, q = x.shape
    keys = (_made_round(x, run)[0] ** 2).sum(axis=1)
    main = _main_cluster(x, keys, run) if count >= 6 * q + 12 else np.ones(count, bool)
    x, keys = x[main], keys[main]
    lengths = (x * x).sum(axis=1)
    rows = np.column_stack([np.full(len(x), 1 / math.sqrt(q)), x])
    raw = _fitted(x, best_half(rows, keys, False, [lengths <= np.median(lengths)], run), run)
    if raw is None:
        return None
    squares, limit = _squares(x, *raw, run), chi2_upper(_TAIL, q)
    kept = squares * chi2_upper(0.5, q) <= limit * np.median(squares)
    final = _fitted(x, kept, run)
    for _ in range(3):  # among few rows, one that was left out is far by prediction error alone
        m = int(kept.sum())
        if final is None or m <= q:
            return None
        reach = f_upper(_TAIL, q, m - q) * q * (m * m - 1) / (m * (m - q))
        kept |= _squares(x, *final, run) <= reach
        final = _fitted(x, kept, run)
    shrunk = special.chdtr(q + 2, limit) / (1 - _TAIL)  # what trimming leaves of the variance
    return final and (final[0], final[1] * math.sqrt(shrunk))


def _cuts(squares: np.ndarray, limit: float) -> np.ndarray:
    """The cut-off, twice its distance, and the widest gap beyond it, where a cluster would end."""
    far = np.sort(np.append(squares[squares > limit], limit))
    if len(far) < 3:
        return np.array([limit, 4 * limit])
    widest = int((far[1:-1] / far[:-2]).argmax())  # a cluster has two rows at least
    return np.unique([limit, 4 * limit, math.sqrt(far[widest] * far[widest + 1])])


def panel_sample(model: Model, run: Executor) -> tuple[Block, Block]:
    """Sampled rows that absorbed effects do not fit exactly: demeaned, and as given."""
    size = max(SAMPLE_ROWS, 10 * model.solution.rank) * model.n // (model.n - model.pinned)
    positions, sample = draw_sample(model, size, run)
    free = np.flatnonzero(model.absorbed_leverage(sample) < 1)
    return sample.pick(free), model.spec.source.take(positions[free], run)


def robust_scatter(model: Model, sample: Block, run: Executor, raw: Block | None = None) -> Scatter:
    """The reweighted minimum covariance determinant of a sample's numeric columns.

    Where the sample is demeaned, its ``raw`` rows tell which columns were dummies.
    """
    in_basis = np.flatnonzero(model.solution.basis[1:-1])
    numeric = [j for j in in_basis if all(_is_numeric(b.x[:, j]) for b in (sample, raw or sample))]
    shift, q = np.zeros(sample.x.shape[1] + 2), len(numeric)
    maps = np.zeros((q + 1, len(shift)))
    if not q:
        return Scatter(shift, maps, math.inf, np.full(1, math.inf))
    places = np.array(numeric) + 1
    shift[places] = np.median(sample.x[:, numeric], axis=0)
    centred = sample.x[:, numeric] - shift[places]
    first = whitening(centred, run)
    x = product(centred, first, run)
    found = _reweighted_mcd(x, run) if len(x) > q + 2 else None
    centre, second = found or (np.zeros(q), np.eye(q) * math.sqrt(q))
    maps[:q, 0], maps[:q, places] = -centre @ second, (first @ second).T
    limit = chi2_upper(_TAIL, q)
    return Scatter(shift, maps, math.sqrt(limit), _cuts(_squares(x, centre, second, run), limit))
