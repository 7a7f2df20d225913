"""The report on one coefficient, in sentences and tables. The verdict comes first."""

from functools import partial

import numpy as np

from .. import text
from ..deletion.conclusions import Changes, Tests
from ..deletion.left_out import LeftOut
from ..measures.leave_out import approximation, explanations, heading
from ..plot.leave_out import draw_left_out
from ..plot.overturn import draw_finding
from ..search.overturn import account
from ..search.overturn.finding import Finding
from ..search.overturn.traits import shared_trait
from .appraisal import Appraisal
from .carriers import tell_level
from .conclusions import noun_of, tell_concentration, tell_decisive, tell_influential
from .naming import Namer
from .page import Picture
from .sections import Section
from .stability import DecisiveUnits, InfluentialGroup
from .strength import tell_strengths

_MOST_NAMED = 8  # deletions, in a sentence


def _range(found: LeftOut) -> str:
    if not (known := np.isfinite(found.values)).any():
        return ""
    values, p = found.values[known], found.p_values[~np.isnan(found.p_values)]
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


def findings(appraisal: Appraisal, name: Namer) -> list[str]:
    """Whatever is a cause for concern, gravest first, or else that it holds. Then the rest."""
    survey, quantity, found = appraisal.survey, appraisal.quantity, appraisal.left_out
    concerns, facts = [], [_range(one) for one in found]
    if np.isnan(found[0].before.t):
        doubts = quantity.as_coefficient(survey.model)[0].covariance.doubts
        why = " ".join(doubts) or ("" if survey.model.sigma else "The fit is exact up to rounding.")
        concerns.append(f"There is no test of {account.name_of(quantity, 30)}. {why}".strip())
    for few in appraisal.concentrations:
        (concerns if few.are_too_few else facts).append(tell_concentration(survey.model, few))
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
    return Section("What overturns it", [head, *map(_fewest_cells, appraisal.findings)], 2, note)


def pictures(appraisal: Appraisal) -> list[Picture]:
    """Each kind of unit left out, and the way to the first two overturns."""
    caption = "Red marks a change of sign or significance."
    drawn: list[Picture] = [(partial(draw_left_out, one), caption) for one in appraisal.left_out]
    found = [one for one in appraisal.findings if one.gone is not None][:2]
    return drawn + [(partial(draw_finding, one), "Each point is a refit.") for one in found]
