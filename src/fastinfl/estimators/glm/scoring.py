"""Maximizes the likelihood by Fisher's scoring, with step halving."""

import math
from dataclasses import replace

import numpy as np

from ...design.builder import OFFSET
from ...design.memory import held_if_small
from ...design.source import Source
from ...errors import InputError
from ...executor import Executor
from ...lazy import cached_property
from ...model.model import Model, NotConverged, Separated, Specification
from ...model.reduction import rough_centre
from ...variance.covariance import VARIANCES
from .approach import SortedRows, is_worth_sorting
from .family import Family
from .response import check_response, rows_without_variation, whole_response
from .separation import STILL, lost_weight, moves_of, separation
from .steps import GlmRows, Step, absorbed_step, plain_step
from .working import GlmState, Guess, Predictor

_MOST_STEPS, _MOST_HALVINGS = 200, 40  # a start can be a hundred logs off; 2⁻⁴⁰ is rounding
TOLERANCE = 1e-9  # of a step, in standard errors or in log θ: far below what a deletion moves
_MAX_PREDICTOR_ROUNDING = 1e-2  # of a log or a logit: 1% of a mean or of the odds
_FIRST_CHECK, _CHECK_EVERY = 8, 3  # for separation; nearly all fits end sooner
_SLOW = 0.5  # of a step beside the last. Near a maximum it is far less, and in separation e^(−½)


def _shift_of(source: Source) -> np.ndarray:
    return np.r_[rough_centre(source)[:-1], 0.0]


def _is_time_to_check(count: int, last_warm: Step | None, step: Step) -> bool:
    """For separation. From a warm start, slow progress is already a sign of it."""
    if count < _FIRST_CHECK:
        return last_warm is not None and step.length > _SLOW * last_warm.length
    return (count - _FIRST_CHECK) % _CHECK_EVERY == 0


def _is_still(step: Step) -> bool:
    """No row moves by more than the length over the root of its weight, unless that is lost."""
    weight = step.least_weight
    return weight > lost_weight(step) and step.length < STILL * math.sqrt(weight)


class _Scoring:
    """The iterations of one fit."""

    def __init__(self, spec: Specification, rows: GlmRows, typical: float, run: Executor) -> None:
        self._spec, self._rows, self._typical, self._run = spec, rows, typical, run
        self._take = absorbed_step if spec.source.absorbed else plain_step

    def _step(self, at: Predictor, ceiling: float = math.inf) -> Step | None:
        return self._take(self._spec, self._rows, at, ceiling, self._run)

    def _guess(self) -> Guess:
        shift = _shift_of(self._spec.source)
        return Guess(shift, np.zeros(len(shift) - 1), typical=self._typical)

    def _halving(
        self, start: Predictor, end: Predictor, share: float, ceiling: float
    ) -> Step | None:
        for _ in range(_MOST_HALVINGS):
            if found := self._step(start.toward(end, share), ceiling):
                return found
            share /= 2
        return None

    def from_scratch(self) -> Step:
        """Start from the responses."""
        first = self._step(self._guess())
        if first is None:
            raise self._no_convergence()
        if first.reduction.n <= first.rank:
            Model(self._spec, first.source, first.reduction, first.design, first.effects)  # raises
        try:
            return self._converge(self._after(first), first.aliased)
        except InputError as error:
            # The first step has passed the user's columns, so these are the working rows' faults.
            if isinstance(error, NotConverged) or OFFSET not in self._spec.source.further:
                raise
            raise self._no_convergence() from error

    def _after(self, first: Step) -> Step | None:
        """The first step at a real predictor. If it overshoots, fall back toward a constant."""
        level = np.zeros_like(first.proposal.slopes)
        level[0] = self._rows.family.link.of(self._typical) * first.design.has_constant
        flat = replace(first.proposal, slopes=level, effects=0 * first.proposal.effects)
        # Observed weights grow with a row's misfit, so a start must beat the constant mean.
        plain = self._step(flat) if self._rows.family.observed else None
        start = self._halving(flat, first.proposal, 1.0, plain.deviance if plain else math.inf)
        return start or plain

    def from_nearby(self, rows: SortedRows, known: GlmState | None) -> Step | None:
        """Start where the quick steps end. None if they or the general ones meet any trouble."""
        start = known.predictor if known else self._guess()
        near = rows.approach(self._rows.family, start, TOLERANCE)
        if near is None or (known and known.aliased != near.aliased):
            return None
        try:
            return self._converge(self._step(near.predictor), near.aliased)
        except InputError:
            return None

    def from_known(self, known: GlmState) -> Step | None:
        """Start warm. None if that fails."""
        step, aliased = self._step(known.predictor), known.aliased
        if step and step.aliased != aliased:  # old weights may only feign the loss of a column
            aliased = cold.aliased if (cold := self._step(self._guess())) else aliased
        try:
            return self._converge(step, aliased, is_warm=True)
        except Separated:
            raise
        except NotConverged:
            return None

    def _loses_rank(self, step: Step, rows: np.ndarray) -> bool:
        """Whether some direction moves these rows alone. A gross value of x only seems to."""
        if len(rows) == step.reduction.n:
            return True
        spec = replace(self._spec, selection=self._spec.selection.less(rows))
        others = replace(self._rows, selection=spec.selection)
        rest = self._take(spec, others, self._guess(), math.inf, self._run)
        return rest is not None and rest.rank < step.rank

    def _is_settled(self, step: Step) -> bool:
        """Whether no row moves any more. It raises if some never will stop."""
        if not self._rows.family.can_separate:
            return True
        source = self._spec.source
        moves = moves_of(source, self._rows, step, self._run)
        if moves.all_right:
            raise separation(source, self._rows, step, None)
        perfect = moves.escaping if moves.others_still else moves.arrived
        if len(perfect) and self._loses_rank(step, perfect):
            raise separation(source, self._rows, step, perfect)
        return moves.settled

    def _share(self, last: Step, step: Step) -> float:
        """Steps that are not Newton's are steadily too long or short. A secant mends that."""
        if self._rows.family.is_canonical or self._rows.family.observed:
            return 1.0
        r = step.reduction.r[:, :-1]
        moved = r @ step.start.less(last.start).slopes
        shrunk = r @ (last.proposal.less(last.start).slopes - step.proposal.less(step.start).slopes)
        return (
            float(np.clip(moved @ moved / (moved @ shrunk), 0.1, 3)) if moved @ shrunk > 0 else 1.0
        )

    def _is_swamped(self, step: Step) -> bool:
        """Whether rounding blurs the predictor itself, so that a short step shows nothing."""
        rounding = step.design.solution.root_noise / abs(step.reduction.r[0, 0])
        return self._rows.family.can_separate and rounding > _MAX_PREDICTOR_ROUNDING

    def _converge(self, step: Step | None, aliased: int, is_warm: bool = False) -> Step:
        last = None
        for count in range(_MOST_STEPS):
            if step is None or step.aliased != aliased:
                break
            scale = math.sqrt(step.deviance / step.reduction.n)
            rounding = 100 * step.design.solution.root_noise
            stalled = last is not None and last.length / 2 <= step.length <= rounding
            if (step.length <= TOLERANCE * scale or stalled) and not self._is_swamped(step):
                if _is_still(step) or self._is_settled(step):
                    return step
            elif _is_time_to_check(count, last if is_warm else None, step):
                self._is_settled(step)
            share = self._share(last, step) if last and step.length < scale else 1.0
            ceiling = step.deviance * (1 + 1e-11) + rounding * (rounding + scale)
            last, step = step, self._halving(step.start, step.proposal, share, ceiling)
        if last:
            self._is_settled(last)
        raise self._no_convergence()

    def last_step(self, at: Predictor, aliased: int) -> Step:
        """The working problem at a predictor that has converged."""
        step = self._step(at)
        if step is None or step.aliased != aliased:
            raise self._no_convergence()
        return step

    def _no_convergence(self) -> NotConverged:
        family, has_offset = self._rows.family, OFFSET in self._spec.source.further
        advice = ", and for a category that is all but separated." if family.can_separate else "."
        if family.link.has_units:
            advice += " Or try link 'log'."
        if family.link.name == "log" and has_offset:
            advice += " For an exposure, the offset is its log."
        return NotConverged(
            f"The {family.name} fit with the {family.link.name} link does not converge. Look for "
            f"gross values in the predictors or the offset{advice}"
        )


def _without_constant_levels(spec: Specification, family: Family, run: Executor) -> Specification:
    if not (family.link == family.links[0] and family.can_separate):
        raise InputError(
            "Effects can be absorbed in negative binomial, logit and Poisson models, but not in a "
            f"{family.name} one with the {family.link.name} link. Put the factors among the "
            "predictors."
        )
    rows, used = rows_without_variation(spec.source, family, spec.selection, run)
    if len(rows) == used:
        raise Separated(
            "The data are completely separated by the absorbed effects: in no level does the "
            "response vary. Absorb a coarser factor."
        )
    return replace(spec, selection=spec.selection.less_unvarying(rows))


class Problem:
    """The checked rows of one fit. They serve any family that allows the same responses.

    ``chooses_vcov`` says that the user has not, so that sampling weights get robust errors.
    """

    def __init__(
        self, spec: Specification, family: Family, run: Executor, chooses_vcov: bool = False
    ) -> None:
        spec = replace(spec, source=whole_response(spec.source))
        totals = self._responses = check_response(spec.source, family, spec.selection, run)
        mean = totals.total / totals.weight
        if family.sides(np.array(mean)):
            raise Separated(
                f"The response {spec.source.response!r} is {mean:g} in every row in use, so it is "
                f"separated by the intercept alone, and a {family.name} model has nothing to "
                "explain."
            )
        if family.fixes_dispersion and spec.start is None and not totals.are_averages(family):
            if chooses_vcov and totals.whole_responses and not totals.whole_weights:
                spec = replace(spec, variance=VARIANCES["HC1"])
            # Robust errors ignore the scale of the weights, and so must every other verdict.
            if not spec.variance.is_classical:
                spec = replace(spec, source=totals.at_mean_weight_one(spec.source))
        given = self._given = spec.source
        spec = replace(spec, source=given if given.remote else held_if_small(given, run))
        self.spec = _without_constant_levels(spec, family, run) if given.absorbed else spec
        self._family = family
        self.run, self._typical = run, 0.5 if family.is_binomial else mean

    def rows(self, family: Family) -> GlmRows:
        return GlmRows(family, self.spec.selection, not self._responses.complete)

    @cached_property
    def _sorted(self) -> SortedRows | None:
        source = self.spec.source
        if not is_worth_sorting(source):
            return None
        return SortedRows(source, self.rows(self._family), _shift_of(source), self.run)

    def maximize(self, family: Family, start: GlmState | None) -> Step:
        """Iterate to the maximum of the likelihood, from ``start`` if there is one."""
        iterations = _Scoring(self.spec, self.rows(family.for_steps()), self._typical, self.run)
        step = iterations.from_nearby(self._sorted, start) if self._sorted else None
        step = step or (iterations.from_known(start) if start else None)
        return step or iterations.from_scratch()

    def state(self, family: Family, step: Step) -> GlmState:
        return GlmState(family, step.deviance, step.start, step.aliased, self._responses)

    def model(self, family: Family, step: Step) -> Model:
        """The model at a maximum. It has Fisher's weights, and keeps no copy of a file."""
        spec, observed = replace(self.spec, source=self._given), family.for_steps().observed
        if observed or self.spec.source is not self._given:
            iterations = _Scoring(spec, self.rows(family), self._typical, self.run)
            step = iterations.last_step(step.proposal if observed else step.start, step.aliased)
        found = self.state(family, step)
        return Model(spec, step.source, step.reduction, step.design, step.effects, state=found)
