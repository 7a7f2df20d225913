"""The estimator of generalized linear models. Its model's ``state`` is a `GlmState`."""

import math
from dataclasses import replace

import numpy as np

from ...design.source import Source
from ...errors import InputError
from ...executor import Executor
from ...model.estimator import Estimator
from ...model.model import Model, NotConverged, Separated, Specification
from ...model.selection import Status, united
from ...model.variance import Covariance, Variance
from .deleter import GlmDeleter, NegativeBinomialDeleter
from .distributions import FamilyDistribution, Responses
from .family import Family
from .response import ResponseTotals
from .scoring import Problem
from .steps import GlmRows, Step, plain_step
from .theta import maximize_with_theta
from .working import Working

_SURVEY = 100  # rows, and their mean weight. A table of frequencies seldom has both


def _looks_like_survey(totals: ResponseTotals) -> bool:
    return min(totals.rows, totals.weight / totals.rows) >= _SURVEY


def with_all_rows(error: Separated, problem: Problem, family: Family) -> Separated:
    """Leave its rows out and fit again, until the rest have a maximum and so hold no more.

    Rows that move far more slowly than the first show only then. Those of absorbed levels that do
    not vary count too, so that the data less ``rows`` can be fitted as they are.
    """
    spec, found = problem.spec, error.rows
    if found is None:
        return error
    rows, doubt = spec.selection.unvarying, ""
    while True:
        rows, spec = united(rows, found), replace(spec, selection=spec.selection.less(found))
        try:
            rest = Problem(spec, family, problem.run)
            rows = united(rows, rest.spec.selection.unvarying)
            rest.maximize(family, None)
        except InputError as further:
            if isinstance(further, Separated) and further.rows is not None:
                found = further.rows
                continue
            doubt = " The others cannot be fitted either, so there may be more."
        break
    count = "that row" if len(rows) == 1 else f"all {len(rows):,} such rows"
    if len(np.intersect1d(rows, problem.spec.selection.unvarying)):
        count += ", with those of levels that do not vary"
    whole = Separated(f"{error} In Python, this error's .rows has the positions of {count}.{doubt}")
    whole.rows = rows
    return whole


class Glm(Estimator):
    """Its model is the last weighted problem, in which e is the Pearson residual."""

    deleter, has_working_rows, precision = GlmDeleter, True, 1e-7

    def __init__(self, family: Family, chooses_vcov: bool = False) -> None:
        self._family, self.family, self.link = family, family.name, family.link.name
        self.fixes_dispersion, self.link_falls = family.fixes_dispersion, family.link.falls
        self.can_separate, self._chooses_vcov = family.can_separate, chooses_vcov

    def fit(self, spec: Specification, run: Executor) -> Model:
        problem = Problem(spec, self._family, run, self._chooses_vcov)
        try:
            return problem.model(*self._maximize(problem))
        except Separated as error:
            if spec.start:  # the driver of refits goes on without the rows by itself
                raise
            raise with_all_rows(error, problem, self._family) from None

    def _maximize(self, problem: Problem) -> tuple[Family, Step]:
        return self._family, problem.maximize(self._family, problem.spec.start)

    def linear_rows(self, model: Model) -> Source:
        return Working(model.state.family, model.state.predictor).rows_of(model.spec.source)

    def mean_at(self, eta: np.ndarray) -> np.ndarray:
        return self._family.link.mean_at(eta)

    def deviance(self, model: Model) -> float:
        return model.state.deviance

    def distribution(self, model: Model, run: Executor) -> FamilyDistribution | None:
        return Responses.of(model).distribution

    def responses(self, model: Model, run: Executor) -> Responses:
        return Responses.of(model)

    def headline(self, model: Model, name: str, size: str) -> str:
        dispersion = "" if self.fixes_dispersion else f", dispersion {model.sigma**2:.4g}"
        return (
            f"Fit of {name} ({self.family}, {self.link} link): {size}, "
            f"deviance {model.state.deviance:.6g}{dispersion}"
        )

    def doubts(self, model: Model) -> list[str]:
        binomial, said = self._family.is_binomial, []
        if dropped := model.unused.get(Status.NO_VARIATION):
            also = " or always 1" if binomial else ""
            said.append(
                f"Dropped {dropped:,} of {model.n_rows:,} rows in absorbed levels whose response "
                f"is always 0{also}. They say nothing of the coefficients, "
                "and have the status 'no_variation'."
            )
        totals = model.state.responses
        if not (self.fixes_dispersion and model.variance.is_classical):
            return said
        if not (totals.whole_responses or (binomial and totals.whole_products)):
            what = "Shares times their weights are" if binomial else "Responses are"
            said.append(
                f"{what} not all whole numbers, so {self.family} standard errors may be far off. "
                f"Use family 'quasi{'binomial' if binomial else 'poisson'}' or a robust vcov"
                + (", or pass the trials as weights." if binomial else ".")
            )
        elif self._chooses_vcov and totals.whole_responses and _looks_like_survey(totals):
            said.append(
                f"The weights are taken for frequencies, so the tests are those of "
                f"{totals.weight:,.0f} observations. If they are sampling weights, pass vcov "
                "'HC1'; if not, vcov 'classical' silences this."
            )
        return said


class NegativeBinomial(Glm):
    """Every fit estimates θ. Its model is the GLM with that θ, and so holds it fixed."""

    deleter, hides_gross_rows, refit_cost = NegativeBinomialDeleter, True, 3.5

    def _maximize(self, problem: Problem) -> tuple[Family, Step]:
        return maximize_with_theta(problem)

    def theta(self, model: Model) -> float:
        return model.state.family.theta

    def headline(self, model: Model, name: str, size: str) -> str:
        return f"{super().headline(model, name, size)}, theta {self.theta(model):.4g}"

    def doubts(self, model: Model) -> list[str]:
        said = super().doubts(model)
        if self.theta(model) == math.inf:
            said.append(
                "The counts show no overdispersion, so theta is infinite and this is the Poisson "
                "fit. Use family 'poisson', or 'quasipoisson' if they vary less than it allows."
            )
        return said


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
        rows = replace(GlmRows.of(model), family=state.family.for_steps())
        step = plain_step(spec, rows, state.predictor, math.inf, spec.run)
        if step is None:
            raise NotConverged("The observed information is not finite. Use fit or fit_formula.")
        return self._kind.of(Model(spec, step.source, step.reduction, step.design, state=state))
