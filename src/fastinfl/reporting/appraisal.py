"""Gathers the evidence on one coefficient, or on any other quantity, within a budget."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..deletion.budget import Budget, refit_cost
from ..deletion.groups import Groups
from ..deletion.left_out import SECONDS, LeftOut, check_further, leave_each
from ..errors import InputError
from ..executor import Executor
from ..model.hypotheses import Quantity
from ..model.model import Model
from ..search.overturn.finding import MAX_FRACTION, Finding, find
from ..search.overturn.question import Question
from .stability import Concentration, is_undecided
from .survey import Survey, take_survey

_PROOF_SECONDS = 0.5  # of reckoned work; a report has up to six proofs, and `overturn` does more
_SHARE = 0.1  # of the budget, for each kind of unit that is left out and for the survey's search
_SEARCH_REFITS = 20  # that one search for an overturn costs, with its passes


@dataclass
class Appraisal:
    """Groups come before rows."""

    quantity: Quantity
    survey: Survey
    left_out: list[LeftOut] = field(default_factory=list)
    concentrations: list[Concentration] = field(default_factory=list)  # for each way
    findings: list[Finding] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # for lack of budget

    @property
    def concentration(self) -> Concentration | None:
        """That of the way with fewest effective clusters."""
        return min(self.concentrations, key=lambda one: one.effective, default=None)


def _leave_out(appraisal: Appraisal, groups: Groups, budget: Budget) -> LeftOut:
    deleter, alpha = appraisal.survey.fits.deleter, appraisal.survey.alpha

    def allowed(share: float) -> Budget:
        return Budget(share * min(SECONDS, budget.time_limit), 2 * share * budget.time_left)

    [found] = leave_each(deleter, [appraisal.quantity], groups, alpha, allowed(_SHARE))
    if is_undecided(found):
        check_further(deleter, [found], allowed(3 * _SHARE))
    return found


def _concentration(appraisal: Appraisal, way: str, clusters: Groups) -> Concentration:
    survey, quantity = appraisal.survey, appraisal.quantity
    model, j = quantity.as_coefficient(survey.model)
    done = [one.share for one in appraisal.left_out if one.groups is clusters]
    rows = survey.fits.deleter.influence_class.of
    shares = done[0] if done else clusters.sums(rows(model, j, survey.fits.run).information)
    labels, df = clusters.labels(model, np.arange(len(clusters))), model.covariance.df[j]
    return Concentration.of(quantity.name, df, way, shares, labels, survey.alpha)


def _overturn(appraisal: Appraisal, budget: Budget) -> None:
    survey, few = appraisal.survey, appraisal.concentration
    model, run = survey.model, Executor(survey.fits.run.workers, False)
    goals = [] if few and few.are_too_few else ["significance"]  # an invalid test has none to end
    goals += [] if appraisal.quantity.is_joint else ["sign"]
    jobs = [(one.groups, goal) for goal in goals for one in appraisal.left_out]
    for done, (groups, goal) in enumerate(jobs):
        if budget.is_spent:
            appraisal.skipped.append(f"the fewest {groups.noun}s that change the {goal}")
            continue
        # One share is kept back, since a search ends its step and is then set against chance.
        seconds = budget.time_left / (len(jobs) - done + 1)
        question = Question(model, appraisal.quantity, groups, run)
        with contextlib.suppress(InputError):  # it has no sign or no test, as the verdict says
            targets, own = question.targets(goal, survey.alpha), Budget(_PROOF_SECONDS, seconds)
            found = find(question, targets, MAX_FRACTION, own, seconds / 3, run)
            _ = found.chance  # now, while its time is counted
            appraisal.findings.append(found)
        budget.spend(_SEARCH_REFITS * refit_cost(model))


def appraise(
    model: Model, quantity: Quantity, labels: Any, alpha: float, top: int, exclude: np.ndarray,
    budget: Budget, run: Executor,
) -> Appraisal:  # fmt: skip
    """The survey and the first kind of unit are worked out however little time there is."""
    clusters = {way: Groups.clusters(model, way, run) for way in model.variance.ways}
    if labels is None:
        levels = (Groups.clusters(model, term.role, run) for term in model.random_terms)
        kinds = [*clusters.values(), *levels]
    else:
        kinds = [Groups.labelled(model, labels, run)]
    searching = budget.part(_SHARE)
    survey = take_survey(model, alpha, top, exclude, searching, run, checks_conclusions=False)
    found = Appraisal(quantity, survey)
    for groups in [*kinds, survey.fits.deleter.single_rows]:
        if found.left_out and budget.is_late:
            found.skipped.append(f"each {groups.noun} left out")
        else:
            found.left_out.append(_leave_out(found, groups, budget))
    found.concentrations = [_concentration(found, *pair) for pair in clusters.items()]
    _overturn(found, budget)
    return found
