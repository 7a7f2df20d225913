"""What an estimator declares. All else is shared between models."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from .. import text
from ..design.source import Source
from ..executor import Executor

if TYPE_CHECKING:
    from .model import Model, Specification
    from .variance import Variance

# Further roles in the blocks of a model that has working rows in place of the user's y and w.
OBSERVED, PRIOR, MEAN, DEVIANCE_RESIDUAL = "observed", "prior", "mean", "deviance_residual"


class FirstStage(NamedTuple):
    """A least-squares model with the errors of the fit, and its ``excluded`` instruments.

    If it is conditional, its response is what some ``others`` among the endogenous columns leave.
    """

    model: "Model"
    excluded: np.ndarray  # positions among its coefficients
    others: int = 0

    def strongest_mix(self) -> tuple[np.ndarray, np.ndarray]:
        """The instruments that are not aliased, and the contrast of them with the largest t."""
        model, at = self.model, self.excluded[~np.isnan(self.model.coef[self.excluded])]
        correlation = model.covariance.correlation()[np.ix_(at, at)]
        stderr = np.where(model.stderr[at] > 0, model.stderr[at], np.nan)
        if not len(at) or np.isnan(stderr).any() or np.linalg.eigvalsh(correlation)[0] < 1e-12:
            return at, np.full(len(at), np.nan)  # as with fewer clusters than instruments
        return at, np.linalg.solve(correlation, model.coef[at] / stderr) / stderr

    @property
    def f(self) -> float:
        """Wald's statistic over the number of excluded instruments that the others do not take."""
        at, weights = self.strongest_mix()
        if (df := len(at) - self.others) < 1:
            return math.nan
        return float(weights @ self.model.coef[at] / df) if self.model.sigma else math.inf


class RandomTerm(NamedTuple):
    """``covariance`` is in the units of the response, with a line for each of ``names``."""

    role: str
    factor: str
    levels: int  # in use
    names: list[str]
    covariance: np.ndarray

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())

    @property
    def correlations(self) -> np.ndarray:
        """Those above the diagonal; NaN beside a variance of zero."""
        scales = np.where(self.deviations > 0, self.deviations, np.nan)
        return (self.covariance / np.outer(scales, scales))[np.triu_indices(len(scales), 1)]

    def describe(self) -> str:
        """In one line."""
        pairs = zip(self.names, self.deviations, strict=True)
        spreads = ", ".join(f"{text.printable(name)} {text.cell(sd)}" for name, sd in pairs)
        said = f"Random by {text.printable(self.factor)} ({self.levels:,} levels): sd of {spreads}"
        if len(self.names) == 1:
            return said
        values = ", ".join(f"{value:.2f}" for value in self.correlations)
        return f"{said}; correlation{'s' * (len(self.names) > 2)} {values}"


class LevelTests(NamedTuple):
    """For each level of a factor, a chi-square with a degree for each of its ``effects``."""

    chi_squares: np.ndarray
    effects: int
    df: float  # of the variances

    def p_value(self, level: int) -> float:
        """By Hotelling's T², for a level that the variances were estimated without."""
        df = max(self.df - self.effects + 1, 0.5)
        ratio = self.chi_squares[level] / self.effects * df / (df + self.effects - 1)
        return float(special.fdtrc(self.effects, df, ratio))


class Estimator(ABC):
    """A way to estimate a model. Until it says otherwise it gets refits, and no proof."""

    family, link = "gaussian", "identity"
    exact = False  # whether closed forms equal refits. Proofs and exact p-values need that
    deletes_exactly = False  # whether its own two classes make up for that, in all values
    # Otherwise how the values of closed forms come about: in a sentence, and in a label.
    shortcut, brief_shortcut = "by one step", "one step"
    deleter: type | None = None  # a subclass of `Deleter`
    measurer: type | None = None  # one that is used as `Measurer` is
    variance: "Variance | None" = None  # if the model itself says what its standard errors are
    refit_cost = 1.0  # beside that of a plain GLM
    excluded: tuple[int, ...] = ()  # the columns of the source that get no coefficient
    fixes_dispersion = False  # at 1, which makes its tests z tests
    precision = 0.0  # of an estimate that is iterated to, in standard errors
    has_working_rows = False  # with the four roles above
    can_separate = False  # whether a deletion can leave it without a finite estimate
    hides_gross_rows = (
        False  # whether a high response inflates the dispersion enough to pass for usual
    )
    link_falls = False  # whether a larger predictor gives a smaller mean

    @property
    def by_one_step(self) -> bool:
        """Whether a deletion in closed form is only a step toward the refit."""
        return not (self.exact or self.deletes_exactly)

    @property
    def title(self) -> str:
        """What messages call such a model."""
        return f"a {self.family} model"

    @abstractmethod
    def fit(self, spec: "Specification", run: Executor) -> "Model":
        """Estimate the model."""

    def seconds_beside_passes(self, model: "Model") -> float:
        """About how long a refit takes apart from reading the rows, by reckoning."""
        return 0.0

    def linear_rows(self, model: "Model") -> Source:
        """The rows that were solved by least squares, before any effects were taken off."""
        return model.spec.source

    def mean_at(self, eta: np.ndarray) -> np.ndarray:
        """The mean response at a linear predictor."""
        return eta

    def deviance(self, model: "Model") -> float:
        return model.solution.root_rss * model.solution.root_rss

    def sigma(self, model: "Model") -> float:
        """The root of the dispersion, as it is reported."""
        return model.root_dispersion

    def random_terms(self, model: "Model") -> list[RandomTerm]:
        return []

    def level_tests(self, model: "Model", rest: "Model") -> dict[str, LevelTests]:
        """By role, how far each level's random effects lie out under the variances of ``rest``."""
        return {}

    def theta(self, model: "Model") -> float:
        """The shape of a negative binomial."""
        return math.nan

    def first_stages(self, model: "Model", conditional: bool = False) -> dict[str, FirstStage]:
        """For each endogenous column: alone, or ``conditional`` on the others."""
        return {}

    def first_stage_f(self, model: "Model") -> dict[str, float]:
        return {name: stage.f for name, stage in self.first_stages(model).items()}

    def sign_factors(self, model: "Model", coefficient: int) -> list[tuple["Model", int]]:
        """Least-squares coefficients of which one must change its sign if this one does."""
        return []

    def distribution(self, model: "Model", run: Executor) -> Any:
        """A `ResponseDistribution`; with None, rows are judged by the data's own tail."""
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
