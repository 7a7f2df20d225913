"""How narrow and how wide a confidence interval can be after k items are deleted.

Half-widths are in the units of a search, where RSS and Cⱼⱼ are 1. docs/audits.md has the bounds.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ....executor import Executor
from ....model.variance import WorstCase
from ..row_effects import RowEffects
from .items import Items, owners_of, top_sums
from .sums import Sums


class Widths(NamedTuple):
    """The least and the most half-width, for each k."""

    least: np.ndarray
    most: np.ndarray


def _critical(alpha: float, df: np.ndarray | float) -> np.ndarray:
    return np.where(np.greater(df, 0), -special.stdtrit(np.maximum(df, 1), alpha / 2), 1e100)


def _classical(row_effects: RowEffects, items: Items, sums: Sums, alpha: float) -> Widths:
    df, most = row_effects.model.df_resid, len(sums.grow) - 1
    least_df = df - items.most_rows(most)
    # A row of leverage 1 takes no degree with it, and groups differ in size.
    spent = np.maximum(np.arange(most + 1) - np.isnan(row_effects.gap).sum(), 0)
    most_df = np.maximum(df - spent, 1)
    least_rss = np.maximum(0, 1 - (sums.errors + sums.slack) * sums.grow)
    most_variance = 1 + (sums.effects + sums.slack) * sums.grow
    return Widths(
        _critical(alpha, most_df) * np.sqrt(least_rss / most_df),
        _critical(alpha, least_df) * np.sqrt(most_variance / np.maximum(least_df, 1)),
    )


def _shift_of_scores(
    row_effects: RowEffects, h: np.ndarray, clusters: np.ndarray, sums: Sums
) -> np.ndarray:
    """How far the vector of scores moves, as the remaining rows' a and e do."""
    root_grow = np.sqrt(sums.grow)
    shift_a, shift_e = sums.second_order * root_grow, sums.pull * root_grow

    def gain(values: np.ndarray) -> np.ndarray:
        by_cluster = np.sqrt(np.bincount(clusters, values**2).max())
        by_leverage = np.linalg.norm(np.bincount(clusters, np.abs(values) * np.sqrt(h)))
        return np.minimum(by_cluster, by_leverage * root_grow)

    return (
        gain(row_effects.e) * shift_a
        + gain(row_effects.a) * shift_e
        + shift_a * shift_e
        + sums.slack
    )


def _sandwich(
    row_effects: RowEffects, h: np.ndarray, items: Items, sums: Sums, alpha: float, run: Executor
) -> Widths:
    model, most, terms = row_effects.model, len(sums.grow) - 1, row_effects.a * row_effects.e
    clusters = np.unique(row_effects.clusters(model.variance.ways, run), return_inverse=True)[1]
    scores, rows = np.bincount(clusters, terms), items.most_rows(most)
    length, item_of = np.linalg.norm(scores), np.arange(len(terms))
    item_of = item_of if items.groups is None else items.groups
    if (owners := owners_of(clusters, item_of)) is not None:  # whole scores go, and the others stay
        kept = np.sqrt(np.maximum(0, length**2 - top_sums(np.bincount(owners, scores**2), most)))
        low, high, lost = kept, length, top_sums(np.bincount(owners), most)
    else:
        taken = top_sums(items.totals(np.abs(terms)), most)
        low, high, lost = length - taken, length + taken, rows
        lost = np.minimum(
            lost, np.searchsorted(np.cumsum(np.sort(np.bincount(clusters))), rows, "right")
        )
    gap = np.maximum(1 - h.max() * sums.grow, 1e-50)
    known = model.variance.inflation(
        model, WorstCase(model.df_resid - rows, len(scores) - lost, gap)
    )
    if known is None:
        return Widths(np.zeros(most + 1), np.full(most + 1, 1e100))
    (factor, least_df), shift = known, _shift_of_scores(row_effects, h, clusters, sums)
    df = model.covariance.df[row_effects.coefficient]
    least = _critical(alpha, df) * np.maximum(0, low - shift)
    return Widths(least, _critical(alpha, least_df) * factor * (high + shift))


def widths_of(
    row_effects: RowEffects, h: np.ndarray, items: Items, sums: Sums, alpha: float, run: Executor
) -> Widths:
    """For the model's own covariance. ``h`` is the leverage that went into the sums."""
    if row_effects.model.variance.is_textbook:
        return _classical(row_effects, items, sums, alpha)
    return _sandwich(row_effects, h, items, sums, alpha, run)
