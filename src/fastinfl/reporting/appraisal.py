"""The report on one coefficient or other quantity: its evidence, and then its sentences."""

import contextlib
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .. import text
from ..deletion.budget import Budget, refit_cost
from ..deletion.conclusions import Changes, Tests
from ..deletion.groups import Groups
from ..deletion.influence import Influence
from ..deletion.left_out import SECONDS, LeftOut, check_further, leave_each
from ..errors import InputError
from ..executor import Executor
from ..fitting.fit import WHY_NO_TEST
from ..measures.leave_out import approximation, explanations, heading
from ..model.hypotheses import Quantity
from ..model.model import Model
from ..plot.conclusions import draw_finding, draw_left_out
from ..search.overturn import account
from ..search.overturn.finding import MAX_FRACTION, Finding, find
from ..search.overturn.question import Question
from ..search.overturn.traits import shared_trait
from .levels import tell_level
from .naming import Namer
from .page import Picture
from .sections import Section
from .stability import (
    Concentration,
    DecisiveUnits,
    InfluentialGroup,
    is_undecided,
    noun_of,
    tell_concentration,
    tell_decisive,
    tell_influential,
)
from .strength import tell_strengths
from .survey import Survey, take_survey

_PROOF_SECONDS = 0.5  # of reckoned work; a report has up to six proofs, and `overturn` does more
_SHARE = 0.1  # of the budget, for each kind of unit that is left out and for the survey's search
_SEARCH_REFITS = 20  # that one search for an overturn costs, with its passes
_MOST_NAMED = 8  # deletions, in a sentence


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
    """A joint test has that of its most concentrated restriction, or of its strongest contrast."""
    survey, quantity, found = appraisal.survey, appraisal.quantity, []
    done = [one.share for one in appraisal.left_out if one.groups is clusters]
    labels, rows = clusters.labels(survey.model, np.arange(len(clusters))), None
    for part in [quantity, *quantity.restrictions(survey.model)]:
        model, j = part.as_coefficient(survey.model)
        if part is quantity and done:
            shares = done[0]
        else:
            rows = rows.on(model, j) if rows else Influence.of(model, j, survey.fits.run)
            shares = clusters.sums(rows.information)
        df = model.covariance.df[j]
        found.append(Concentration.of(quantity.name, df, way, shares, labels, survey.alpha))
    return min(found, key=lambda one: (not one.are_too_few, one.effective))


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


def _range(found: LeftOut) -> str:
    if not (known := np.isfinite(found.values)).any():
        return ""
    values, p = found.values[known], found.after.p_value
    p = p[~np.isnan(p)]
    which = "any one" if known.all() else "any other"
    about = "" if found.is_exact.all() else "about "
    subject = "its F" if found.quantity.is_joint else "it"
    said = f"Without {which} of the {len(known):,} {noun_of(found)}s, {subject} lies from "
    said += f"{about}{text.cell(values.min())} to {text.cell(values.max())}"
    if len(p) and p.max() < 1e-300:
        return f"{said}, with p {text.p_value(p.max())}."
    return said + (f", with p from {p.min():.2g} to {p.max():.2g}." if len(p) else ".")


def _outliers(appraisal: Appraisal, name: Namer) -> tuple[str, bool]:
    """What they do to the quantity, and whether that changes its sign or significance."""
    quantity, survey, before = appraisal.quantity, appraisal.survey, appraisal.left_out[0].before
    if not len(aside := survey.aside):
        return "No row is an outlier." if survey.outlying else "", False
    kind = "outlier" if len(survey.outliers) == len(aside) else "outlying or doubtful row"
    rows = f"{account.counted(len(aside), kind)} ({name.phrase(aside)})"
    rest, term = survey.fits.refit(aside).model, account.name_of(quantity, 30)
    if not (rest and quantity.is_estimable(survey.model, rest)):
        return f"Without {rows}, {term} cannot be estimated.", True
    after, was_significant = Tests.of(quantity, rest), before.p_value < survey.alpha
    changes = Changes.between(before, after, survey.alpha)
    said = f"Without {rows}, {term} is {after.describe()}."
    if changes.gained or (was_significant and (changes.any or np.isnan(after.t))):
        return f"The result rests on rows that stand off the fit. {said}", True
    return said, False


def _is_fragile(finding: Finding) -> bool:
    return finding.gone is not None and bool(finding.chance and account.is_fragile(finding.chance))


def _remarkable(finding: Finding) -> str:
    """A deletion that is more fragile than chance, or whose rows have something in common."""
    gone, groups, chance, model = finding.gone, finding.groups, finding.chance, finding.model
    if gone is None or chance is None:
        return ""
    run = finding.question.run
    trait = shared_trait(model, groups.rows_of(gone), run) if groups.are_rows else None
    said = [account.in_common(trait, len(gone))]
    said += [account.compared(chance, len(gone))] if account.is_fragile(chance) else []
    if not any(said):
        return ""
    named = f" ({text.label(groups.labels(model, gone))})" if len(gone) <= _MOST_NAMED else ""
    lead = f"Deleting {account.counted(len(gone), groups.noun)}{named} {account.deed_of(finding)}."
    return " ".join(filter(None, [lead, *said]))


def _verdict(appraisal: Appraisal) -> str:
    """Where no single deletion was found that changes the conclusion."""
    found, name = appraisal.left_out, account.name_of(appraisal.quantity, 30)
    value = found[0].before.describe()
    is_significant = found[0].before.p_value < appraisal.survey.alpha
    if unchecked := [one for one in found if one.unchecked.any()]:
        counts = [account.counted(int(one.unchecked.sum()), noun_of(one)) for one in unchecked]
        return (
            f"The result for {name} is not settled: it is {value}, and no deletion that was tried "
            f"changes that. But {text.listed(counts)} may, and were not tried: use leave_out."
        )
    kinds = f"any one {' or '.join(map(noun_of, found))}"
    if not all(one.is_exact.all() for one in found):
        kinds = f"any one of the {'s or '.join(map(noun_of, found))}s that matter most"
    if is_significant:
        return f"The result for {name} holds: it is {value}, and stays significant without {kinds}."
    return f"No effect of {name} is shown: it is {value}, and stays insignificant without {kinds}."


def _doubts_of_the_test(appraisal: Appraisal, name: Namer) -> list[str]:
    survey, quantity = appraisal.survey, appraisal.quantity
    model, term = survey.model, account.name_of(quantity, 30)
    if np.isnan(appraisal.left_out[0].before.t):
        doubts = " ".join(quantity.as_coefficient(model)[0].covariance.doubts)
        why = doubts or (WHY_NO_TEST if model.sigma else "The fit is exact up to rounding.")
        return [f"There is no test of {term}. {why}"]
    # A term is tested on the levels that are left, so no deletion shows that it needs such a row.
    if quantity.is_joint and len(survey.lone) and not model.variance.is_classical:
        lost = ~survey.fits.refit(survey.lone).estimable & ~np.isnan(model.coef)
        if lost[quantity.used].any():
            return [
                f"The {model.variance.name} test of {term} is not valid. It rests on "
                f"{name.phrase(survey.lone)} of leverage 1, whose error it takes for zero, "
                "so its p-value may be far too small. Merge rare levels, or use classical errors."
            ]
    return []


def findings(appraisal: Appraisal, name: Namer) -> list[str]:
    """Whatever is a cause for concern, gravest first, or else that it holds. Then the rest."""
    survey, quantity, found = appraisal.survey, appraisal.quantity, appraisal.left_out
    concerns, facts = [], [_range(one) for one in found]
    concerns += _doubts_of_the_test(appraisal, name)
    for few in appraisal.concentrations:
        if few.are_too_few:
            concerns.append(tell_concentration(survey.model, few))
        elif not quantity.is_joint:  # only some of its contrasts were counted
            facts.append(tell_concentration(survey.model, few))
    weak, strong = tell_strengths(survey.strengths)
    concerns += weak + [said for one in found for said in explanations(one)]
    facts += [*strong, *map(tell_level, survey.influential_levels)]
    concerns += map(tell_decisive, filter(None, map(DecisiveUnits.of, found)))
    outliers, changes = _outliers(appraisal, name)
    (concerns if changes else facts).append(outliers)
    if not concerns:
        concerns = [_verdict(appraisal)]
        if any(map(_is_fragile, appraisal.findings)):
            concerns[0] += " But against several together it is more fragile than chance."
    groups = filter(None, (InfluentialGroup.of(one) for one in found if not one.groups.are_rows))
    fragile_first = sorted(appraisal.findings, key=_is_fragile, reverse=True)
    remarks = list(filter(None, map(_remarkable, fragile_first)))[:2]
    said = concerns + list(map(tell_influential, groups)) + remarks + facts
    if appraisal.skipped:
        said.append(f"There was no time for {text.listed(appraisal.skipped)}.")
    return list(filter(None, said))


def leading_deletions(found: LeftOut, most: int, name: Namer) -> Section:
    """The whole fit, the largest moves, and the first others that change the conclusion."""
    order, is_joint = found.order(), found.quantity.is_joint
    changes = (found.changes.any & found.is_exact)[order]
    at = order[np.union1d(np.arange(min(most, len(order))), np.flatnonzero(changes)[:2])]

    def spelled(tests: Tests) -> list[str]:
        values = [tests.f] if is_joint else [tests.estimate, tests.stderr]
        return ["" if np.isnan(value) else text.cell(value) for value in (*values, tests.p_value)]

    cells = [["without", "rows", *(["F"] if is_joint else ["coef", "stderr"]), "p", "information"]]
    cells.append(["(none)", "", *spelled(found.before), ""])
    for i, label in zip(at, found.names(at), strict=True):
        size, share = text.cell(found.groups.sizes[i]), f"{found.share[i]:.1%}"
        cells.append([name.shorten(label), size, *spelled(found.after.pick(i)), share])
    return Section(f"{heading(found)}: the largest moves", cells, 1, approximation(found))


def _fewest_cells(finding: Finding) -> list[str]:
    gone, groups, chance = finding.gone, finding.groups, finding.chance
    goal = {"lose": "end significance", "gain": "gain significance", "flip": "flip the sign"}
    count = "none found" if gone is None else f"{len(gone):,} of {len(groups):,}"
    count += " (out of time)" if finding.timed_out else ""
    bound = f"{finding.bound:,}" if finding.bound > 1 else ""
    cells = [goal[finding.target.kind], f"{groups.noun}s", count, bound]
    if gone is None or not chance or np.isinf(chance.own):
        return [*cells, "", "", ""]
    return [*cells, f"{chance.own:,.0f}", account.span(chance.typical), f"{chance.p_value:.2g}"]


def fewest(appraisal: Appraisal) -> Section:
    """The fewest units that overturn it, against chance."""
    head = ["to", "delete", "fewest found", "at least", "quick count", "if well-behaved", "p"]
    is_exact = any(one.chance and one.chance.is_exact for one in appraisal.findings)
    note = (
        "One quick rule counts in these data, and in well-behaved data with the same X, estimate "
        "and error. A small p means more fragile than chance. "
        f"It is {'exact' if is_exact else 'approximate'}."
    )
    cells = [head, *map(_fewest_cells, appraisal.findings)]
    if not any(one.chance for one in appraisal.findings):
        cells, note = [line[:4] for line in cells], ""
    return Section("What overturns it", cells, 2, note)


def pictures(appraisal: Appraisal) -> list[Picture]:
    """Each kind of unit left out, and the way to the first two overturns."""
    caption = "Red marks a change of sign or significance."
    drawn: list[Picture] = [(partial(draw_left_out, one), caption) for one in appraisal.left_out]
    found = [one for one in appraisal.findings if one.gone is not None][:2]
    return drawn + [(partial(draw_finding, one), "Each point is a refit.") for one in found]
