"""The estimator of ordinary and weighted least squares, with any absorbed effects."""

from dataclasses import replace

from ..executor import Executor
from ..model.absorbing import absorb
from ..model.design import settle
from ..model.estimator import Estimator
from ..model.model import Model, Specification, no_usable_row
from ..model.reduction import reduce_source, rough_centre, without_offset
from .law import ResponseLaw


class LeastSquares(Estimator):
    """One pass over the rows; and one before it, if factors are absorbed."""

    exact = True

    def fit(self, spec: Specification, run: Executor) -> Model:
        if spec.source.absorbed:
            source, reduction, design, effects, root_tss, *_ = absorb(spec, run)
            return Model(spec, source, reduction, design, effects, root_tss)
        source = without_offset(spec.source)
        reduction = reduce_source(source, spec.selection, rough_centre(source), run)
        if not reduction.n:
            raise no_usable_row()
        design = settle(
            reduction.r, reduction.shift, source.origin, spec.intercept, spec.force_intercept
        )
        return Model(spec, source, reduction, design)

    def law(self, model: Model, run: Executor) -> ResponseLaw:
        return ResponseLaw()


def linearization(model: Model) -> Model:
    """A model's last least-squares problem as a model of its own, for any search to run on.

    Unless the estimator is exact, nothing that it gives is a fact about the model.
    """
    if model.estimator.exact:
        return model
    spec = replace(model.linear_spec, estimator=LeastSquares(), start=None)
    return Model(spec, model.source, model.reduction, model.design, model.effects)
