"""Gathers the evidence on one coefficient, within a time limit."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..deletion.budget import Budget, clock
from ..deletion.refits import Refit, refit
from ..errors import InputError
from ..executor import Executor
from ..model.model import Model
from ..model.quantities import Coefficient, read_quantity
from ..search.overturn.finding import Finding, investigate
from ..search.overturn.leaving import SECONDS, LeftOut, leave_each
from ..search.overturn.units import Units
from .stability import Concentration
from .survey import Survey, take_survey

_PROOF_SECONDS = 0.5
_SHARE = 0.2  # of the time, for each kind of unit that is left out and for the survey's search


@dataclass
class Appraisal:
    """``model`` has the coefficient, which may be a contrast. Groups come before rows."""

    model: Model
    coefficient: int
    survey: Survey
    left_out: list[LeftOut] = field(default_factory=list)
    concentrations: list[Concentration] = field(default_factory=list)  # for each way
    findings: list[Finding] = field(default_factory=list)
    without_outliers: Refit | None = None  # and without the doubtful rows
    skipped: list[str] = field(default_factory=list)  # for lack of time

    @property
    def concentration(self) -> Concentration | None:
        """That of the way with fewest effective clusters."""
        return min(self.concentrations, key=lambda one: one.effective, default=None)


def _overturn(appraisal: Appraisal, alpha: float, deadline: float, run: Executor) -> None:
    model, j, few = appraisal.model, appraisal.coefficient, appraisal.concentration
    # A test that is not valid has no significance to end.
    goals = ["sign"] if few and few.are_too_few else ["significance", "sign"]
    jobs = [(one.units, goal) for goal in goals for one in appraisal.left_out]
    for done, (units, goal) in enumerate(jobs):
        # One share is kept back, since a search ends its step and is then set against chance.
        if (share := (deadline - clock()) / (len(jobs) - done + 1)) <= 0:
            appraisal.skipped.append(f"the fewest {units.noun}s that change the {goal}")
            continue
        with contextlib.suppress(InputError):  # it has no sign or no test, as the verdict says
            limits = {"time_limit": min(_PROOF_SECONDS, share / 3), "timeout": share}
            found = investigate(
                model, j, goal, alpha, groups=units, workers=run.workers, progress=False, **limits
            )
            _ = found.chance  # now, while its time is counted
            appraisal.findings.append(found)


def appraise(
    whole: Model, coef: Coefficient, groups: Any, alpha: float, top: int, exclude: np.ndarray,
    budget: Budget, run: Executor,
) -> Appraisal:  # fmt: skip
    """The survey and the first kind of unit are worked out however little time there is."""
    time_limit, searching = min(budget.seconds, budget.time_limit), budget.part(_SHARE / 2)
    deadline, seconds = clock() + time_limit, _SHARE * time_limit
    model, j = read_quantity(whole, coef).as_coefficient(whole)
    clusters = {way: Units.clusters(model, way, run) for way in model.variance.ways}
    if groups is None:
        levels = (Units.clusters(model, term.role, run) for term in model.random_terms)
        kinds = [*clusters.values(), *levels]
    else:
        kinds = [Units.of(model, groups, run)]
    survey = take_survey(whole, alpha, top, exclude, searching, run, checks_conclusions=False)
    found = Appraisal(model, j, survey)
    if len(rows := survey.aside):
        found.without_outliers = (
            survey.fits.refit(rows) if model is whole else refit(model, rows, run)
        )
    for units in [*kinds, Units(model.n)]:
        if found.left_out and clock() > deadline:
            found.skipped.append(f"each {units.noun} left out")
        else:
            limit = min(seconds, SECONDS)
            found.left_out += leave_each(model, [j], units, run, limit / 2, clock() + seconds)
    for way, units in clusters.items():
        done = [one for one in found.left_out if one.units is units]
        own = done[0] if done else LeftOut.roughly(model, j, units, run)
        labels = own.names(np.arange(units.count))
        found.concentrations.append(Concentration.of(model, way, j, own.share, labels, alpha))
    _overturn(found, alpha, deadline, run)
    return found
