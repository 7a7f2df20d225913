"""What an estimator and a kind of covariance declare. All else is shared between models."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..data.source import Source
from ..executor import Executor

if TYPE_CHECKING:
    from .model import Model, Specification

# Further roles in the blocks of a model that has working rows in place of the user's y and w.
OBSERVED, PRIOR, MEAN, DEVIANCE_RESIDUAL = "observed", "prior", "mean", "deviance_residual"


class Estimator(ABC):
    """A way to estimate a model. Until it says otherwise it gets refits, and no proof."""

    family, link = "gaussian", "identity"
    exact = False  # whether closed forms equal refits. Proofs and exact p-values need that
    deleter: type | None = None  # a subclass of `Deleter`
    fixes_dispersion = False  # at 1, which makes its tests z tests
    precision = 0.0  # of an estimate that is iterated to, in standard errors
    has_working_rows = False  # with the four roles above
    can_separate = False  # whether a deletion can leave it without a finite estimate
    link_falls = False  # whether a larger predictor gives a smaller mean

    @abstractmethod
    def fit(self, spec: "Specification", run: Executor) -> "Model":
        """Estimate the model."""

    def linear_rows(self, model: "Model") -> Source:
        """The rows that were solved by least squares, before any effects were taken off."""
        return model.spec.source

    def mean_at(self, eta: np.ndarray) -> np.ndarray:
        """The mean response at a linear predictor."""
        return eta

    def deviance(self, model: "Model") -> float:
        return model.solution.root_rss * model.solution.root_rss

    def law(self, model: "Model", run: Executor) -> Any:
        """A `ResponseLaw`; or None, and rows are then judged by the data's own tail alone."""
        return None

    def responses(self, model: "Model", run: Executor) -> Any:
        """What its family says of single responses; None if errors simply add to the fit."""
        return None

    def headline(self, model: "Model", name: str, size: str) -> str:
        """The fit in one line."""
        return f"Fit of {name}: {size}, sigma {model.sigma:.4g}, R-squared {model.r_squared:.4f}"

    def doubts(self, model: "Model") -> list[str]:
        """What a user should be warned of."""
        return []


@dataclass(frozen=True)
class Covariance:
    """The covariance of the coefficients, kept in a form that no choice of units overflows."""

    stderr: np.ndarray
    correlation: Callable[[], np.ndarray]
    df: float  # of the t tests; infinite for z tests
    clusters: int = 0  # that have rows in use; zero if errors are not clustered
    doubts: tuple[str, ...] = ()  # why some errors are NaN, to warn the user with
    undecided: bool = False  # whether a refit behind them could not be made


class WorstCase(NamedTuple):
    """The worst that deletions of each size can leave of a fit."""

    df_resid: np.ndarray
    clusters: np.ndarray
    gap: np.ndarray  # 1 − h


class Variance(ABC):
    """A kind of standard errors. Until it says otherwise, no bound is proved for its tests."""

    name: str
    is_classical = False  # whether it depends on nothing but the dispersion and X′X
    by_cluster = False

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
