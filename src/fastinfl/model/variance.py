"""What a kind of covariance declares."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from .model import Model


@dataclass(frozen=True)
class Covariance:
    """The covariance of the coefficients, kept in a form that no choice of units overflows."""

    stderr: np.ndarray
    correlation: Callable[[], np.ndarray]
    df: np.ndarray  # of each coefficient's t test; infinite for a z test
    clusters: tuple[int, ...] = ()  # that have rows in use, for each way of clustering
    doubts: tuple[str, ...] = ()  # why some errors are NaN or unsound, to warn the user with
    undecided: bool = False  # whether a refit behind them could not be made
    negative: tuple[int, ...] = ()  # coefficients with such a variance, for which another stands in


class WorstCase(NamedTuple):
    """The worst that deletions of each size can leave of a fit."""

    df_resid: np.ndarray
    clusters: np.ndarray
    gap: np.ndarray  # 1 − h


class Variance(ABC):
    """A kind of standard errors. Until it says otherwise, no bound is proved for its tests."""

    name: str
    is_classical = False  # whether it depends on nothing but the dispersion and X′X
    ways: tuple[str, ...] = ()  # the roles of the factors that it is clustered by

    @property
    def by_cluster(self) -> bool:
        return bool(self.ways)

    @property
    def terms(self) -> list[tuple[int, tuple[str, ...]]]:
        """The sums of squared scores in its meat: the sign of each, and the ways it is summed by.

        Searches rank units by them. Nothing is proved from them.
        """
        return [(1, self.ways)]

    @abstractmethod
    def of(self, model: "Model") -> Covariance:
        """Work it out."""

    def why_zero(self, model: "Model") -> str:
        """How one of its errors comes to be zero, and the remedy."""
        if not model.sigma:
            return "The fit is exact up to rounding. Check that y is not computed from X."
        if self.by_cluster:
            return (
                "The residuals cancel within every cluster, as they do when each arm or level is "
                "one cluster. Such a comparison cannot be tested without more clusters in each."
            )
        return (
            "The rows that it rests on are fitted exactly, as when the response is constant "
            "within a level. Merge such levels, or use classical errors."
        )

    def without_each(self, left: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """The errors and their degrees, from `Remainders`; None if it takes refits."""
        return None

    def cost(self, model: "Model") -> int:
        """Of a refit with these errors, in bare refits."""
        return 1

    def inflation(self, model: "Model", worst: WorstCase) -> tuple[np.ndarray, np.ndarray] | None:
        """The most that an error can exceed the length of the scores by, and its least degrees."""
        return None
