"""Runs the search and then the proof, within the time that the call has."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...deletion.budget import clock
from ...deletion.refits import affordable
from ...errors import InputError, check_choice, check_level, check_number
from ...executor import Executor
from ...lazy import cached_property
from ...model.model import Model, Need
from ...model.quantities import Coefficient, read_quantity
from .chance import Chance, against_chance
from .exchange import fewer_rows
from .greedy import find_rows
from .leaving import SECONDS, leave_each
from .proof import has_time_to_pass, prove
from .stepping import find_by_refits
from .target import Target
from .trials import Trials
from .units import Units

TARGETS = ("sign", "significance", "reversal")
MAX_FRACTION, TIME_LIMIT = 0.5, 1.5
_GRACE = 0.5  # seconds beyond the timeout, for the cheap bound and the comparison with chance
_CLOSE = 1e-5  # a relative margin that rounding cannot explain


@dataclass(frozen=True)
class Finding:
    """All that is known about overturning one conclusion. Sizes count units."""

    trials: Trials
    target: Target  # the nearer one, if significance can be gained with either sign
    units: Units
    gone: np.ndarray | None  # ascending units
    bound: int
    most: int
    timed_out: bool
    run: Executor
    cutoff: float = math.inf  # by the clock, for all that remains to be done

    @property
    def model(self) -> Model:
        return self.trials.model

    @cached_property
    def chance(self) -> Chance | None:
        """None if there is no time for it, or nothing to delete."""
        if self.timed_out or not self.most or not has_time_to_pass(self.model, self.cutoff):
            return None
        return against_chance(self.trials, self.target, self.units, self.cutoff)


def targets_of(model: Model, j: int, conclusion: str, alpha: float) -> list[Target]:
    """The ways to overturn a conclusion, the nearer first."""
    if not model.sigma:
        raise InputError(
            "The fit is exact, so no deletion moves it. Check that y is not made of X."
        )
    sign = math.copysign(1.0, model.coef[j])
    zero = abs(model.coef[j]) <= model.solution.root_noise * model.unit_errors[j]
    if zero and conclusion != "significance":
        raise InputError(f"{model.names[j]!r} is zero and has no sign. Use scan to move it.")
    if conclusion == "sign":
        return [Target("flip", j, -sign, alpha)]
    if np.isnan(model.p_values[j]):
        raise InputError(
            f"{model.names[j]!r} has no {model.variance.name} error, so it has no significance "
            'to overturn. The fit\'s warning says why. Use target="sign", or another vcov.'
        )
    if conclusion == "reversal":
        return [Target("gain", j, -sign, alpha)]
    if model.p_values[j] < alpha:
        return [Target("lose", j, -sign, alpha)]
    return [Target("gain", j, sign, alpha), Target("gain", j, -sign, alpha)]


def _search(
    trials: Trials, target: Target, units: Units, most: int, deadline: float
) -> np.ndarray | None:
    """At most ``most`` units whose deletion a real refit confirms."""
    model, run = trials.model, trials.run
    by_updates = units.codes is None and target.has_closed_form(model)
    reach = most + max(2, most // 16)  # swaps may win some back
    if by_updates and model.has(Need.ALL_COLUMNS):
        gone = find_rows(model, target, reach, deadline, run)
    else:
        gone = find_by_refits(trials, target, units, reach, deadline)
    if gone is not None and by_updates:
        halfway = (clock() + deadline) / 2  # the proof is to have its turn
        gone = fewer_rows(trials, target, gone, halfway)
    gone = gone if gone is not None and len(gone) <= most else None
    for factor, goal in trials.sign_factors(target) if clock() < deadline else ():
        fewer = most if gone is None else len(gone) - 1
        other = _search(factor, goal, units, fewer, deadline) if fewer else None
        if other is not None and trials.without(units.rows_of(other), target)[1] < 0:
            gone = other
    return gone


def _each_alone(
    trials: Trials, targets: list[Target], units: Units, deadline: float
) -> tuple[int, np.ndarray | None]:
    """Try every group, if that is affordable. Returns the bound, and any group that does it."""
    model, j, alpha = trials.model, targets[0].coefficient, targets[0].alpha
    refits = 0 if model.estimator.exact else units.count * model.variance.cost(model)
    if refits > affordable(model, SECONDS) or (left := deadline - clock()) < 0:
        return 1, None
    seconds = SECONDS if refits else min(SECONDS, left)  # closed forms do not watch the clock
    [found] = leave_each(model, [j], units, trials.run, seconds, deadline)
    if targets[0].kind == "flip":
        margins = -targets[0].toward * found.coef / (model.unit_errors[j] * model.sigma)
    elif targets[0].kind == "lose":
        margins = 1 - found.p_values / alpha
    else:
        has_the_sign = np.isin(np.sign(found.coef), [target.toward for target in targets])
        margins = np.where(has_the_sign | np.isnan(found.t), found.p_values / alpha - 1, 1.0)
    # A trial decides wherever the conclusion may have changed, or a value is missing.
    undecided, close = trials.undecided, np.flatnonzero(~(margins > _CLOSE) & found.is_exact)
    for unit in close[np.argsort(margins[close]), None]:
        if clock() > deadline:
            return 1, None
        if trials.without(units.rows_of(unit), *targets)[1] < 0:
            return 1, unit
    return 2 if found.is_exact.all() and trials.undecided == undecided else 1, None


def investigate(
    model: Model,
    coef: Coefficient,
    target: str = "sign",
    alpha: float = 0.05,
    max_fraction: float = MAX_FRACTION,
    time_limit: float = TIME_LIMIT,
    groups: Any = None,
    timeout: float | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Finding:
    """Check the arguments of `overturn`, and do its work."""
    start, (model, j), run = (
        clock(),
        read_quantity(model, coef).as_coefficient(model),
        Executor(workers, progress),
    )
    check_choice("target", target, TARGETS)
    share = check_number("max_fraction", max_fraction, 1.0, closed=True)
    limit = check_number("time_limit", time_limit, math.inf, closed=True)
    allowed = math.inf if timeout is None else check_number("timeout", timeout, math.inf, True)
    targets = targets_of(model, j, target, check_level("alpha", alpha))
    units = groups if isinstance(groups, Units) else Units.of(model, groups, run)
    deadline = start + allowed
    most = smaller = min(int(share * units.count + 1e-9), units.count - 1, model.df_resid - 1)
    gone = None
    with run.bar("Overturning", len(targets) + 1) as advance:
        trials = Trials(model, Executor(run.workers, False))
        for each in targets:
            found = _search(trials, each, units, smaller, deadline) if smaller else None
            if found is not None:
                gone, smaller = found, len(found) - 1
            advance(1)
        # Even with no time left the cheap bound is worth its one pass, if that is short.
        left = min(limit, max(0.0, deadline - clock()))
        bound, fewer = prove(trials, targets, smaller, left, units.codes, deadline + _GRACE)
        gone = gone if fewer is None else units.holding(fewer)
        if bound == 1 and fewer is None and smaller and units.codes is not None:
            bound, single = _each_alone(trials, targets, units, deadline)
            gone = gone if single is None else single
    settled = bound > most if gone is None else bound == len(gone)
    late = clock() > deadline or not has_time_to_pass(model, deadline + _GRACE)
    return Finding(
        trials, targets[0], units, gone, bound, most, late and not settled, run, deadline + _GRACE
    )
