"""What all ways to make a fit share: the choice of a method, and the estimate."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ..design.builder import Part
from ..design.source import Source
from ..errors import InputError, check_choice
from ..estimators.glm.estimator import estimator_for
from ..estimators.glm.family import Family, choose_family
from ..estimators.least_squares import LeastSquares
from ..executor import Executor
from ..model.estimator import Estimator
from ..model.model import Model, Specification
from ..model.reduction import explain_cell
from ..model.selection import BadCell, Selection
from ..model.variance import Variance
from ..variance.covariance import check_clusters, choose_variance, suited_to
from .doubts import warn_of_doubts
from .fit import Fit
from .instruments import Arguments, two_stage
from .mixed import has_random_effects, mixed, refuse_beside_random_effects
from .singletons import singleton_rows


class Method(NamedTuple):
    """How a model is to be estimated."""

    variance: Variance
    family: Family | None
    instruments: Arguments | None = None  # unless a formula has them
    drops_singletons: bool = False
    reml: bool = True
    absorbs: bool = False  # by the argument of that name

    def estimator(self, source: Source) -> Estimator:
        terms = source.builder.terms
        is_instrumented = self.instruments or any(term.part == Part.ENDOGENOUS for term in terms)
        if has_random_effects(source):
            refuse_beside_random_effects(
                family=self.family, instruments=is_instrumented, absorb=self.absorbs,
                vcov=not self.variance.is_classical, singletons=self.drops_singletons,
            )  # fmt: skip
            return mixed(source, self.reml)
        if not self.reml:
            raise InputError(
                "reml=False (--no-reml) is for mixed models, and this has no random effect. "
                "Leave it out, or add a term such as (1 | g) to the formula."
            )
        if not is_instrumented:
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


def read_method(
    vcov: Any, cluster: Any, family: Any, link: Any, singletons: str
) -> tuple[Method, Any]:
    """The method, and the clusters. As in pyfixest, ``vcov`` may name them: {"CRV1": "firm"}."""
    if isinstance(vcov, Mapping):
        if len(vcov) != 1 or cluster is not None:
            raise InputError(
                "As a dict, vcov has one entry, such as {'CRV1': 'firm'}, and takes the place of "
                "cluster. Pass the clusters once."
            )
        [(vcov, cluster)] = vcov.items()
    drops = check_choice("singletons", singletons, ("keep", "drop")) == "drop"
    variance = choose_variance(vcov, cluster is not None)
    return Method(variance, choose_family(family, link), None, drops), cluster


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
    if (incomplete := source.incomplete_rows) is not None and not selection.drop_missing:
        if len(incomplete):
            raise explain_cell(source, BadCell(int(incomplete[0]), 0, math.nan))
        selection = replace(selection, drop_missing=True)
    estimator, variance = method.estimator(source), suited_to(source, method.variance)
    variance = estimator.variance or variance
    spec = Specification(source, selection, intercept, estimator, variance, forced, run)
    model = spec.estimate(run)
    # A source that streams learns only now that some level is in incomplete rows alone.
    if model.aliased and model.unused and (fewer := source.without_empty_levels(run)):
        model = replace(spec, source=fewer, estimator=method.estimator(fewer)).estimate(run)
    # A GLM leaves out the levels whose response does not vary, which can make further singletons.
    while method.drops_singletons and len(rows := singleton_rows(model, run)):
        model = replace(model.spec, selection=model.selection.less(rows)).estimate(run)
    return model
