"""The estimator of two-stage least squares. Its model's ``state`` is a `Stages`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...design.source import Source
from ...errors import InputError, listing
from ...executor import Executor
from ...model.estimator import Estimator, FirstStage
from ...model.model import Model, Specification, TooFewRows
from ..least_squares import LeastSquares
from .deleter import TwoStageDeleter
from .measuring import TwoStageMeasurer
from .stages import Stages


class TwoStage(Estimator):
    """Its model has the rows (X̂, X̂β + e). Deleting from those would hold the first stage fixed."""

    deletes_exactly, deleter, measurer = True, TwoStageDeleter, TwoStageMeasurer
    title, refit_cost = "a model with instruments", 1.5

    def __init__(self, endogenous: Sequence[int], excluded: Sequence[int]) -> None:
        self.endogenous, self.excluded = tuple(sorted(endogenous)), tuple(sorted(excluded))

    def fit(self, spec: Specification, run: Executor) -> Model:
        stages = Stages(spec, np.add(self.endogenous, 1), np.add(self.excluded, 1), run)
        model = stages.second_stage()
        if model.df_resid + model.solution.rank <= stages.instruments:
            raise TooFewRows(
                f"The instruments fit all {model.n} usable rows exactly, so the estimate would be "
                "that of least squares. Add rows, or drop instruments."
            )
        if spec.start is None:  # a refit answers for the coefficients that it still identifies
            self._check_identified(model, stages)
        return model

    def _check_identified(self, model: Model, stages: Stages) -> None:
        unprojected = stages.solved(stages.own_columns(stages.kept), stages.kept)[1]
        if model.solution.rank < unprojected.solution.rank:
            names = model.spec.source.names
            raise InputError(
                f"There are too few instruments for {listing(names[j] for j in self.endogenous)}. "
                "Each endogenous column needs one that is related to it, and that the other "
                "columns and any effects do not explain. Add to "
                f"{listing(names[j] for j in self.excluded)}."
            )

    def linear_rows(self, model: Model) -> Source:
        return model.source  # taking any effects off again changes nothing

    def headline(self, model: Model, name: str, size: str) -> str:
        return f"Fit of {name} (2SLS): {size}, sigma {model.sigma:.4g}"

    def _on_instruments(self, model: Model, response: int, others: Sequence[int] = ()) -> Model:
        spec = replace(model.spec, estimator=LeastSquares(), contrast=None, start=None)
        return model.state.on_instruments(response, others, spec)

    def first_stages(self, model: Model, conditional: bool = False) -> dict[str, FirstStage]:
        found, names = {}, model.spec.source.names
        estimated = [j for j in self.endogenous if names[j] not in model.aliased]
        for j in self.endogenous:
            others = [k + 1 for k in estimated if conditional and k != j]
            stage = self._on_instruments(model, j + 1, others)
            excluded = np.arange(len(stage.names))[-len(self.excluded) :]
            found[names[j]] = FirstStage(stage, excluded, len(others))
        return found

    def sign_factors(self, model: Model, coefficient: int) -> list[tuple[Model, int]]:
        """With one instrument, the estimate is its reduced form over its first stage."""
        names, (j, *others) = model.spec.source.names, self.endogenous
        if others or len(self.excluded) > 1 or model.names[coefficient] != names[j]:
            return []
        both = (self._on_instruments(model, response) for response in (len(names) + 1, j + 1))
        return [(one, len(one.names) - 1) for one in both]
