"""Checks the model on the bulk of a sample: its curve, and the spread and shape of its errors."""

import math
from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..design.source import Block
from ..estimators.least_squares import ResponseDistribution
from ..model.absorbing import explained_by_effects
from ..model.model import Model, Need
from ..model.solution import FRAGILE
from .bulk import MOST_SHARE, UNEQUAL, Bulk
from .fits import Fits

LEVEL = 0.001  # of each check, over all the columns that it tries
_MOST_COLUMNS = 50  # each costs two further terms, and lowers the level for the others
_FEWEST_DF = 20  # for the checks that rest on large samples


class Fault(Enum):
    """What is wrong. The value is the least size that matters: with many rows all tests fail."""

    CURVE = 0.05  # what a further term explains, as a share of the RSS or of what the model does
    SPLIT = MOST_SHARE  # the share of rows that the fit to the others does not suit
    DISPERSION = 1.15  # Pearson's, over that of the distribution
    SPREAD = UNEQUAL  # the errors' size in one outer third of a column, over that in the other
    SKEW = 0.3  # the skewness of the bulk
    TAILS = 0.5  # its excess kurtosis


class Check(NamedTuple):
    """The test of one way in which a model can fail."""

    kind: Fault
    size: float
    p_value: float
    column: str | None = None  # None for the fitted values
    rising: bool = True  # whether the errors grow with the column, or their long tail is above
    untried: int = 0  # columns

    @property
    def is_fault(self) -> bool:
        return self.p_value < LEVEL and self.size > self.kind.value


def _bent(columns: np.ndarray, knots: np.ndarray, block: Block) -> np.ndarray:
    """The squares of some columns, and their ranks, which bend a skewed one as its log would."""
    x, middle, span = block.x, knots[len(knots) // 2], np.ptp(knots, axis=0)
    shares = np.linspace(0, 1, len(knots))
    ranks = [np.interp(x[:, j], own, shares) for j, own in zip(columns, knots.T, strict=True)]
    return np.column_stack([((x[:, columns] - middle) / span) ** 2, *ranks])


def _curve(fit: Model, rows: np.ndarray, fits: Fits) -> Check | None:
    """Try a further term for each numeric column, with the larger of two standard errors."""
    block = fit.source.take(rows, fits.run)
    raw = block if fit.has(Need.ALL_COLUMNS) else fit.linear_spec.source.take(rows, fits.run)
    q, e = fit.named_coordinates(block)
    root = np.sqrt(block.w)[:, None] if block.w.size else np.ones((len(block), 1))
    knots = np.quantile(raw.x, np.linspace(0, 1, 21), axis=0)
    numeric = np.flatnonzero(np.count_nonzero(np.diff(knots, axis=0), axis=0) > 2)
    numeric, untried = np.split(numeric, [_MOST_COLUMNS])
    if not len(numeric):
        return None
    bend = partial(_bent, numeric, knots[:, numeric])
    whole = bend(raw) * root
    terms = whole - explained_by_effects(fit, bend, raw, fits.run) * root
    names: list[str | None] = [fit.source.names[j] for j in np.tile(numeric, 2)]
    fitted = fit.solution.columns(block)[:, 1:] @ fit.solution.slopes[1:] / root[:, 0]
    fitted = (fitted - np.average(fitted, weights=root[:, 0] ** 2)) / fit.sigma
    if fit.has(Need.ALL_COLUMNS):
        square = fitted[:, None] ** 2 * root
        terms, whole, names = np.c_[terms, square], np.c_[whole, square], [*names, None]
    both = np.column_stack([terms, e / fit.sigma])
    both -= q @ np.linalg.lstsq(q.T @ q, q.T @ both, rcond=1e-10)[0]
    lengths, e = np.linalg.norm(both[:, :-1], axis=0), both[:, -1]
    new = np.flatnonzero(lengths > 1e-4 * np.linalg.norm(whole, axis=0))
    df = len(e) * fit.df_in_rows / fit.n - 1
    if not len(new) or df < 1 or not e.any():
        return None
    terms = both[:, new] / lengths[new]
    gains = e @ terms
    left = np.square(e[:, None] - terms * gains)
    # As in HC3, so that no single row of high leverage passes for a curve.
    gaps = (1 - np.square(q).sum(axis=1)[:, None] - terms**2).clip(FRAGILE)
    variances = np.maximum(left.sum(axis=0) / df, (left * (terms / gaps) ** 2).sum(axis=0))
    t = np.abs(gains) / np.sqrt(variances.clip(1e-20))
    best = int(np.flatnonzero(t >= t.max() * (1 - 1e-6))[0])  # a column's name is the better hint
    explained = np.square(fitted * root[:, 0]).sum()
    share = gains[best] ** 2 / min(e @ e, explained + gains[best] ** 2)
    p_value = 2 * special.stdtr(df, -t[best]) * len(new)
    return Check(Fault.CURVE, share, p_value, names[new[best]], untried=len(untried))


def _spread(z: np.ndarray, columns: np.ndarray, names: list[str | None]) -> Check | None:
    """Levene's test between the bottom and top thirds of each column."""
    sizes, found = np.abs(z), []
    thirds = np.quantile(columns, [1 / 3, 2 / 3], axis=0).T
    for column, name, (low, high) in zip(columns.T, names, thirds, strict=True):
        if low < high:
            below, above = sizes[column <= low], sizes[column >= high]
        else:  # mostly one value, as in a dummy
            upper = column > low if column.max() > low else column == low
            below, above = sizes[~upper], sizes[upper]
        if min(len(below), len(above)) < 5 or not (below.std() and above.std()):
            continue
        df = len(below) + len(above) - 2
        pooled = (below.var() * len(below) + above.var() * len(above)) / df
        t = (above.mean() - below.mean()) / math.sqrt(pooled / len(below) + pooled / len(above))
        ratio, p_value = above.mean() / below.mean(), 2 * special.stdtr(df, -abs(t)) * len(names)
        check = Check(Fault.SPREAD, max(ratio, 1 / ratio), p_value, name, t > 0)
        found.append((check.is_fault, round(abs(t), 6), check))
    return max(found, key=lambda entry: entry[:2])[2] if found else None


def _shape(z: np.ndarray) -> list[Check]:
    """Skewness and kurtosis, by the normal scores of D'Agostino and of Anscombe and Glynn."""
    n, z = len(z), (z - z.mean()) / z.std()
    skewness, kurtosis = float(np.mean(z * z * z)), float(np.mean((z * z) ** 2))
    p_skew = 2 * special.ndtr(-abs(skewness) * math.sqrt((n + 1) * (n + 3) / (6 * (n - 2))))
    mean = 3 * (n - 1) / (n + 1)
    variance = 24 * n * (n - 2) * (n - 3) / (n + 1) ** 2 / (n + 3) / (n + 5)
    # The kurtosis has a long tail of its own, about that of an inverse chi-square.
    own = 6 * (n * n - 5 * n + 2) / (n + 7) / (n + 9)
    own *= math.sqrt(6 * (n + 3) * (n + 5) / n / (n - 2) / (n - 3))
    df = 6 + 8 / own * (2 / own + math.sqrt(1 + 4 / own**2))
    relative = 1 + (kurtosis - mean) * math.sqrt(2 / (df - 4) / variance)
    p_tails = special.chdtr(df, (df - 2) / relative) if relative > 0 else 1.0
    return [
        Check(Fault.SKEW, abs(skewness), p_skew, rising=skewness > 0),
        Check(Fault.TAILS, kurtosis - 3, p_tails),
    ]


def _plausible(z: np.ndarray, n: int) -> np.ndarray:
    """The rows that normal errors could explain, by the spread of those same rows."""
    limit, sizes = -special.ndtri(0.025 / n), np.abs(z)
    kept = sizes <= limit * np.quantile(sizes, 0.75) / special.ndtri(0.875)
    for _ in range(3):
        kept = sizes <= limit * np.sqrt(np.mean(z[kept] ** 2))
    return kept


def check_model(fits: Fits, bulk: Bulk, distribution: ResponseDistribution | None) -> list[Check]:
    """All checks that the model and the number of rows allow, the gravest first."""
    fit = bulk.fit
    sample = bulk.sample.pick(np.flatnonzero(~bulk.sample.outside))
    if not fit.sigma or len(sample.rows) < 4:
        return []
    checks = [_curve(fit, sample.rows, fits)]
    if fit.fixes_dispersion and not distribution:  # fractional counts, which have only a variance
        p_value = special.chdtrc(fit.df_resid, fit.df_resid * fit.sigma**2)
        checks.append(Check(Fault.DISPERSION, fit.sigma**2, p_value))
    if distribution and distribution.can_fail:
        z = distribution.normal_scores(fit, sample)
        kept = _plausible(z, fits.model.n)
        checks.append(Check(Fault.DISPERSION, *distribution.overdispersion(fit, sample.pick(kept))))
        if kept.sum() * fit.df_in_rows / fit.n >= _FEWEST_DF and z[kept].std():
            source, slopes = fit.spec.source, set(np.array(fit.names)[~fit.shown])
            at = [j for j, name in enumerate(source.names) if name not in slopes]
            at, untried = at[:_MOST_COLUMNS], len(at[_MOST_COLUMNS:])
            x = source.take(sample.rows, fits.run).x
            columns = np.column_stack([x[:, at], sample.expected])
            names = [*(source.names[j] for j in at), None]
            spread = _spread(z[kept], columns[kept], names)
            checks += [spread and spread._replace(untried=untried), *_shape(z[kept])]
    return [check for check in checks if check]


def curve_remains(fits: Fits, rows: np.ndarray) -> bool:
    """Whether the fit without some rows misses a curve too."""
    if not (fit := fits.without(rows)) or not fit.sigma:
        return False
    check = _curve(fit, np.setdiff1d(fits.sample, fit.selection.without), fits)
    return bool(check and check.p_value < math.sqrt(LEVEL))  # it has fewer rows to show in
