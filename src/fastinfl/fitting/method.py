"""What all ways to make a fit share: the choice of a method, and the estimate."""

from dataclasses import replace
from typing import Any, NamedTuple

from ..data.source import Source
from ..errors import InputError, check_choice
from ..estimators.glm.estimator import estimator_for
from ..estimators.glm.family import Family
from ..estimators.least_squares import LeastSquares
from ..executor import Executor
from ..model.fit import Fit
from ..model.interfaces import Estimator
from ..model.model import Model, Specification
from ..model.selection import Selection
from ..model.variance import Variance
from ..variance.covariance import check_clusters
from .doubts import warn_of_doubts
from .instruments import two_stage


class Method(NamedTuple):
    """How a model is to be estimated."""

    variance: Variance
    family: Family | None
    instruments: Any = None  # says which columns they are, and which are endogenous

    def estimator(self, source: Source) -> Estimator:
        if self.instruments is None:
            return estimator_for(self.family) if self.family else LeastSquares()
        if self.family:
            raise InputError(
                f"Instruments are built for linear models, and not for a {self.family.name} one. "
                "Leave out family."
            )
        return two_stage(self.instruments, source.builder)

    @property
    def binomial(self) -> bool:
        """Whether the response may hold two categories."""
        return bool(self.family and self.family.is_binomial)


def selection_of(missing: str) -> Selection:
    return Selection(check_choice("missing", missing, ("raise", "drop")) == "drop")


def shown(model: Model) -> Fit:
    check_clusters(model)
    warn_of_doubts(model)
    return Fit(model)


def estimate(
    source: Source,
    selection: Selection,
    intercept: bool,
    method: Method,
    run: Executor,
    forced: bool = False,
) -> Model:
    estimator = method.estimator(source)
    spec = Specification(source, selection, intercept, estimator, method.variance, forced, run)
    model = spec.estimate(run)
    # A source that streams learns only now that some level is in incomplete rows alone.
    if model.aliased and model.unused and (fewer := source.without_empty_levels(run)):
        return replace(spec, source=fewer, estimator=method.estimator(fewer)).estimate(run)
    return model
