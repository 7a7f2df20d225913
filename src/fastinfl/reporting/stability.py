"""Whether a single row or cluster changes the sign or the significance of a coefficient.

One pass bounds what any could do. Only the coefficients that are within reach are worked out.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..design.source import Block
from ..distributions.tails import t_upper
from ..executor import Executor
from ..model.model import Model
from ..model.selection import Selection, Status
from ..model.solution import FRAGILE, Solution
from ..search.overturn.leaving import LeftOut, leave_each
from ..search.overturn.units import Units
from .coefficients import of_interest
from .pool import Pool

_FEW = 3  # units; a conclusion that more of them would each change is marginal
_ROW_SECONDS, _CLUSTER_SECONDS = 0.1, 0.3
_MOST_CELLS = 3 * 10**7  # rows times columns, since the rows are held
_MOST_COEFFICIENTS = 30


class ClusterSums(NamedTuple):
    """Clusters by coefficients, in units where Σa² and Σe² are 1."""

    scores: np.ndarray  # Σae
    shares: np.ndarray  # Σa², the partial leverages
    squares: np.ndarray  # Σe², as one column


def _sum_block(
    way: str, solution: Solution, maps: np.ndarray, selection: Selection, inspect: bool,
    block: Block,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    used = selection.used(block, inspect)
    levels, codes = np.unique(block.further[way][used], return_inverse=True)
    with np.errstate(invalid="ignore"):  # in rows that are not in use
        values = np.einsum("ij,kj->ki", solution.columns(block)[used], maps)
    products = np.vstack([values[:-1] * values[-1], values**2])
    return levels, np.array([np.bincount(codes, line) for line in products], float).T


def sum_clusters(model: Model, way: str, coefficients: np.ndarray, run: Executor) -> ClusterSums:
    """With a line for each level of one way of clustering."""
    solution, count = model.solution, len(coefficients)
    effects = (model.coef_map / model.unit_errors[:, None])[coefficients] @ solution.whiten
    maps = np.vstack([effects, np.r_[-solution.slopes[:-1], 1.0] / solution.root_rss])
    task = partial(_sum_block, way, solution, maps, model.selection, Status.MISSING in model.unused)
    sums = np.zeros((len(model.source.factors[way].levels), 2 * count + 1))
    for levels, own in model.source.map(task, run, "Checking clusters"):
        sums[levels] += own
    return ClusterSums(*np.split(sums, [count, 2 * count], axis=1))


class Concentration(NamedTuple):
    """How many clusters carry a coefficient."""

    coefficient: int
    way: str
    effective: float  # so many equal clusters would be as concentrated
    leader: object  # the label of the cluster with most of the information
    share: float
    are_too_few: bool
    are_few: bool  # so that only the few degrees of its t keep the test at its level

    @classmethod
    def of(
        cls, model: Model, way: str, coefficient: int, shares: np.ndarray, labels: np.ndarray,
        alpha: float,
    ) -> "Concentration":  # fmt: skip
        """Too few, if a t with the effective degrees would pass the test over twice as often."""
        effective, leader = 1 / float(shares @ shares), int(shares.argmax())

        def is_liberal(df: float) -> bool:
            level = 2 * special.stdtr(max(effective - 1, 1e-3), -t_upper(alpha / 2, df))
            return not level <= 2 * alpha  # as well where the test has no degrees

        verdicts = is_liberal(model.covariance.df[coefficient]), is_liberal(np.inf)
        return cls(coefficient, way, effective, labels[leader], shares[leader], *verdicts)


class Hinge(NamedTuple):
    """The units that each change one conclusion."""

    found: LeftOut
    change: str  # "lose" or "gain" significance, or "flip" an insignificant sign
    entries: np.ndarray  # the exact ones, strongest first
    total: int  # with the approximate ones

    @classmethod
    def of(cls, found: LeftOut, alpha: float) -> "Hinge | None":
        """A change of significance comes before that of an insignificant sign."""
        model, j, crosses = found.model, found.coefficient, found.crosses(alpha)
        toward = np.sign(model.coef[j])
        change, changed, strength = "flip", found.flips(), -toward * found.coef
        if model.p_values[j] < alpha:
            change, changed, strength = "lose", changed | crosses, -toward * found.t
        elif (crosses & found.is_exact).any():
            change, changed, strength = "gain", crosses, np.abs(found.t)
        if not len(at := np.flatnonzero(changed & found.is_exact)):
            return None
        return cls(found, change, at[np.argsort(-strength[at])], int(changed.sum()))

    @property
    def is_marginal(self) -> bool:
        return self.total > _FEW

    @property
    def rows(self) -> np.ndarray:
        """Those that it rests on, if its units are rows."""
        are_few_rows = self.found.units.codes is None and not self.is_marginal
        return self.found.first_rows[self.entries[: _FEW * are_few_rows]]


class Heavy(NamedTuple):
    """A group whose deletion moves a coefficient by clearly over a standard error."""

    found: LeftOut
    entry: int
    move: float  # in standard errors

    @classmethod
    def of(cls, found: LeftOut) -> "Heavy | None":
        """One of G equal clusters moves it by a clustered error at most."""
        error = found.model.stderr[found.coefficient]
        moves = np.nan_to_num(np.abs(found.moves) / (error or np.nan)) * found.is_exact
        entry = int(moves.argmax())
        return cls(found, entry, moves[entry]) if moves[entry] > 1 + 1 / len(moves) else None


@dataclass
class Stability:
    """What single units do to the coefficients of interest."""

    hinges: list[Hinge] = field(default_factory=list)  # by clusters first
    heavy: Heavy | None = None
    concentrated: list[Concentration] = field(default_factory=list)  # in too few clusters
    skipped: set[int] = field(default_factory=set)  # coefficients that may hinge on a unit


def _largest_moves(model: Model, chosen: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """In standard errors, or where there is none in classical ones."""
    units = (model.unit_errors * model.solution.root_rss)[chosen]
    errors = np.where(model.stderr > 0, model.stderr, model.sigma * model.unit_errors)[chosen]
    return np.abs(moves).max(axis=0, initial=0.0) * units / errors


def _within_reach(
    model: Model, chosen: np.ndarray, moves: np.ndarray, shares: np.ndarray, alpha: float,
    ways: tuple[str, ...],
) -> np.ndarray:  # fmt: skip
    """Generously: twice the largest move, and the error changed by the square of what is left.

    The units are the clusters of ``ways``, or without any the rows.
    """
    t = np.abs(model.coef / model.stderr)[chosen]
    critical = np.array([t_upper(alpha / 2, df) for df in model.covariance.df[chosen]])
    scores = 2 * moves
    if ways == model.variance.ways:  # a whole score goes, and the move only shifts the others
        scores *= np.minimum(1.0, moves + np.sqrt(model.named_rank * shares))
    factor = np.maximum(1 - shares - scores * (not model.variance.is_classical), FRAGILE) ** 2
    low, high = (t - 2 * moves) * factor, (t + 2 * moves) / factor
    return ~((low > critical) | ((low > 0) & (high < critical)))


def _leave_out(
    stability: Stability, model: Model, chosen: np.ndarray, way: str | None, run: Executor
) -> list[LeftOut]:
    """Each level of the factor in some role, or else each row."""
    most = min(_MOST_COEFFICIENTS, max(0, _MOST_CELLS // model.n_rows - model.solution.rank) // 4)
    stability.skipped |= set(chosen[most:].tolist())
    if not len(chosen[:most]):
        return []
    units = Units.clusters(model, way, run) if way else Units(model.n)
    seconds = _CLUSTER_SECONDS if way else _ROW_SECONDS
    return leave_each(model, chosen[:most].tolist(), units, run, seconds)


def _check_clusters(
    stability: Stability, model: Model, way: str, chosen: np.ndarray, alpha: float, run: Executor
) -> None:
    scores, shares, squares = sum_clusters(model, way, chosen, run)
    labels = model.source.factors[way].levels
    each = (
        Concentration.of(model, way, *pair, labels, alpha)
        for pair in zip(chosen, shares.T, strict=True)
    )
    stability.concentrated += [one for one in each if one.are_too_few]
    moves = _largest_moves(model, chosen, scores / np.maximum(1 - shares, FRAGILE))
    at_risk = _within_reach(model, chosen, moves, shares.max(axis=0) + squares.max(), alpha, (way,))
    _check_groups(stability, model, way, chosen[at_risk | (2 * moves > 1)], alpha, run)


def _check_groups(
    stability: Stability, model: Model, role: str, chosen: np.ndarray, alpha: float, run: Executor
) -> None:
    found = _leave_out(stability, model, chosen, role, run)
    stability.hinges += filter(None, (Hinge.of(one, alpha) for one in found))
    heavy = filter(None, [stability.heavy, *map(Heavy.of, found)])
    stability.heavy = max(heavy, key=lambda one: one.move, default=None)


def check_stability(pool: Pool, alpha: float, run: Executor) -> Stability:
    """``pool`` is that of the fit to all rows."""
    model, stability = pool.fit, Stability()
    chosen = np.flatnonzero(of_interest(model))
    for way in model.variance.ways:
        _check_clusters(stability, model, way, chosen, alpha, run)
    for term in model.random_terms:
        _check_groups(stability, model, term.role, chosen, alpha, run)
    directions = (model.coef_map / model.unit_errors[:, None])[chosen, model.first_named :]
    a = model.named_coordinates(pool.block)[0] @ directions.T
    steps = pool.steps[:, None] / model.solution.root_rss
    of_rss = (pool.e * pool.steps).max(initial=0.0) / model.solution.root_rss**2
    shares = np.square(a).max(axis=0, initial=0.0) + of_rss
    moves = _largest_moves(model, chosen, a * steps)
    at_risk = _within_reach(model, chosen, moves, shares, alpha, ())
    found = _leave_out(stability, model, chosen[at_risk], None, run)
    stability.hinges += filter(None, (Hinge.of(one, alpha) for one in found))
    return stability
