"""How much of each coefficient every cluster carries, from one pass."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..design.source import Block
from ..distributions.quantiles import t_upper
from ..executor import Executor
from ..model.model import Model
from ..model.selection import Selection, Status
from ..model.solution import Solution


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
