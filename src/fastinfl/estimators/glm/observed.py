"""Errors of a GLM from the observed information, as statsmodels gives them."""

import math
from dataclasses import replace

from ...model.model import Model, NotConverged
from ...model.selection import Status
from ...model.variance import Covariance, Variance
from .steps import Rows, plain_step


class ObservedInformation(Variance):
    """Another kind, with the Hessian for its bread in place of Fisher's information."""

    def __init__(self, kind: Variance) -> None:
        self._kind, self.correction = kind, kind.correction
        self.name, self.ways, self.is_classical = kind.name, kind.ways, kind.is_classical

    @property
    def terms(self) -> list[tuple[int, tuple[str, ...]]]:
        return self._kind.terms

    def of(self, model: Model) -> Covariance:
        """Newton's working rows have that information, and the same scores."""
        spec, state = replace(model.spec, variance=self._kind), model.state
        rows = Rows(state.family.for_steps(), spec.selection, Status.MISSING in model.unused)
        step = plain_step(spec, rows, state.predictor, math.inf, spec.run)
        if step is None:
            raise NotConverged("The observed information is not finite. Use fit or fit_formula.")
        return self._kind.of(Model(spec, step.source, step.reduction, step.design, state=state))
