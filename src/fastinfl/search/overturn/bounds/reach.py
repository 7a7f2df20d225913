"""The cheap bound: how far k items can move a coefficient, were they all to pull one way.

Everything is in the units of a search, where RSS and Cⱼⱼ are 1. docs/audits.md has the bounds.

Half-widths are in the units of a search, where RSS and Cⱼⱼ are 1. docs/audits.md has the bounds.

Everything is in the units of a search, where RSS and Cⱼⱼ are 1. docs/audits.md has the bounds.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ....deletion.conclusions import Target
from ....deletion.groups import Clusters, Groups
from ....deletion.influence import Influence
from ....deletion.rows import slack_of_solution, unit_of
from ....model.variance import WorstCase


def top_sums(values: np.ndarray, most: int) -> np.ndarray:
    """The sum of the k largest values, for k from 0 to ``most``."""
    values = np.r_[values, np.zeros(most - len(values))] if most > len(values) else values
    return np.r_[0.0, np.cumsum(np.sort(np.partition(values, -most)[-most:])[::-1])]


def owners_of(levels: np.ndarray, groups: np.ndarray) -> np.ndarray | None:
    """The group in which each level lies; None if some level has rows in two."""
    owners = np.zeros(levels.max() + 1, np.int64)
    owners[levels] = groups
    return owners if (owners[levels] == groups).all() else None


def by_item(items: Groups, values: np.ndarray) -> np.ndarray:
    """Sum a value of the rows in use over each item."""
    return values if items.codes is None else np.bincount(items.codes, values)


def most_rows(items: Groups, most: int) -> np.ndarray:
    """The most rows that k items have, for k from 0 to ``most``."""
    return np.arange(most + 1) if items.are_rows else top_sums(items.sizes, most).astype(np.int64)


class Sums(NamedTuple):
    """Each has an entry for each k, and a letter in docs/audits.md."""

    errors: np.ndarray  # E
    effects: np.ndarray  # A
    pull: np.ndarray  # G
    second_order: np.ndarray  # N
    grow: np.ndarray  # 1/(1 − H), and huge if there is no bound
    bounded: np.ndarray  # whether H < 1
    slack: float

    @classmethod
    def of(
        cls, a: np.ndarray, e: np.ndarray, h: np.ndarray, items: Groups, most: int, slack: float
    ) -> "Sums":
        errors, leverages, effects = (top_sums(by_item(items, t), most) for t in (e * e, h, a * a))

        def with_root_h(values: np.ndarray, squares: np.ndarray) -> np.ndarray:
            """Σ|value|√h, by its largest terms or by Cauchy and Schwarz."""
            largest = top_sums(by_item(items, np.abs(values) * np.sqrt(h)), most)
            return np.minimum(largest, np.sqrt(squares * leverages))

        room = 1 - leverages - slack
        grow = np.divide(1, room, out=np.full(most + 1, 1e100), where=room > 0)
        pull, second_order = with_root_h(e, errors), with_root_h(a, effects)
        return cls(errors, effects, pull, second_order, grow, room > 0, slack)


class Widths(NamedTuple):
    """The least and the most half-width, for each k."""

    least: np.ndarray
    most: np.ndarray


def _critical(alpha: float, df: np.ndarray | float) -> np.ndarray:
    return np.where(np.greater(df, 0), -special.stdtrit(np.maximum(df, 1), alpha / 2), 1e100)


def _classical(influence: Influence, items: Groups, sums: Sums, alpha: float) -> Widths:
    df, most = influence.model.df_resid, len(sums.grow) - 1
    least_df = df - most_rows(items, most)
    # A row of leverage 1 takes no degree with it, and groups differ in size.
    spent = np.maximum(np.arange(most + 1) - np.isnan(influence.gap).sum(), 0)
    most_df = np.maximum(df - spent, 1)
    least_rss = np.maximum(0, 1 - (sums.errors + sums.slack) * sums.grow)
    most_variance = 1 + (sums.effects + sums.slack) * sums.grow
    return Widths(
        _critical(alpha, most_df) * np.sqrt(least_rss / most_df),
        _critical(alpha, least_df) * np.sqrt(most_variance / np.maximum(least_df, 1)),
    )


def _shift_of_scores(
    influence: Influence, h: np.ndarray, clusters: np.ndarray, sums: Sums
) -> np.ndarray:
    """How far the vector of scores moves, as the remaining rows' a and e do."""
    root_grow = np.sqrt(sums.grow)
    shift_a, shift_e = sums.second_order * root_grow, sums.pull * root_grow

    def gain(values: np.ndarray) -> np.ndarray:
        by_cluster = np.sqrt(np.bincount(clusters, values**2).max())
        by_leverage = np.linalg.norm(np.bincount(clusters, np.abs(values) * np.sqrt(h)))
        return np.minimum(by_cluster, by_leverage * root_grow)

    return (
        gain(influence.e) * shift_a + gain(influence.a) * shift_e + shift_a * shift_e + sums.slack
    )


def _sandwich(
    influence: Influence, h: np.ndarray, items: Groups, sums: Sums, alpha: float, ways: Clusters
) -> Widths:
    model, most, terms = influence.model, len(sums.grow) - 1, influence.a * influence.e
    clusters = np.arange(len(terms))
    if model.variance.ways:
        clusters = np.unique(ways.of(*model.variance.ways)[0][influence.rows], return_inverse=True)[
            1
        ]
    scores, rows = np.bincount(clusters, terms), most_rows(items, most)
    length, item_of = np.linalg.norm(scores), np.arange(len(terms))
    item_of = item_of if items.codes is None else items.codes
    if (owners := owners_of(clusters, item_of)) is not None:  # whole scores go, and the others stay
        kept = np.sqrt(np.maximum(0, length**2 - top_sums(np.bincount(owners, scores**2), most)))
        low, high, lost = kept, length, top_sums(np.bincount(owners), most)
    else:
        taken = top_sums(by_item(items, np.abs(terms)), most)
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
    (factor, least_df), shift = known, _shift_of_scores(influence, h, clusters, sums)
    df = model.covariance.df[influence.coefficient]
    least = _critical(alpha, df) * np.maximum(0, low - shift)
    return Widths(least, _critical(alpha, least_df) * factor * (high + shift))


def widths_of(
    influence: Influence, h: np.ndarray, items: Groups, sums: Sums, alpha: float, ways: Clusters
) -> Widths:
    """For the model's own covariance. ``h`` is the leverage that went into the sums."""
    if influence.model.variance.is_textbook:
        return _classical(influence, items, sums, alpha)
    return _sandwich(influence, h, items, sums, alpha, ways)


class Reach:
    """For each size, the move that a target needs and the most that a subset can make.

    Attributes
    ----------
    start : float
        The coefficient, signed so that it has to fall.
    needed, open : numpy.ndarray
        For each size, the least fall that can reach the target, and whether it may be possible.
    """

    def __init__(
        self, influence: Influence, items: Groups, target: Target, most: int, ways: Clusters
    ) -> None:
        model, j = influence.model, influence.coefficient
        slack = 64 * slack_of_solution(model.solution)
        # A row of leverage 1 moves no other row's fit, but robust errors count it.
        # A gross value also has a leverage that rounds to 1, but its gap is known.
        pinned = np.isnan(influence.gap)
        h = np.where(pinned, 0.0, influence.h)
        self._counts = (by_item(items, ~pinned) > 0) | (not target.is_classical(model))
        sums = Sums.of(influence.a, influence.e, h, items, most, slack)

        self._first = by_item(items, -target.toward * influence.a * influence.e)
        self._linear, self._bounded = top_sums(self._first, most), sums.bounded  # W
        rounding = slack * np.sqrt(sums.errors * sums.effects)
        self._beyond = (sums.pull * sums.second_order + rounding) * sums.grow + slack

        self.start = float(-target.toward * model.coef[j] / unit_of(model, j))
        self.needed = np.full(most + 1, self.start - slack * (1 + abs(self.start)))
        if target.kind != "flip":
            widths = widths_of(influence, h, items, sums, target.alpha, ways)
            self.needed += -widths.most if target.kind == "lose" else widths.least
        self.open = ~sums.bounded | (self._linear + self._beyond >= self.needed)
        self.open[0] = False

    def items_for(self, size: int) -> np.ndarray:
        """The items that can be part of a subset that moves far enough."""
        least = self.needed[size] - self._beyond[size] - self._linear[size - 1]
        return np.flatnonzero(self._counts & ((self._first >= least) | ~self._bounded[size]))


class Unbounded(Reach):
    """For deletions that no closed form bounds: every subset is left open."""

    def __init__(self, items: Groups, most: int) -> None:
        self.open, self._count = np.arange(most + 1) > 0, len(items)

    def items_for(self, size: int) -> np.ndarray:
        return np.arange(self._count)
