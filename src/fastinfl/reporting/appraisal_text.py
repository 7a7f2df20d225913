"""The report on one coefficient, in sentences and tables. The verdict comes first."""

from functools import partial

import numpy as np

from .. import text
from ..measures.leave_out import approximation, explanations, heading
from ..plot.leave_out import draw_left_out
from ..plot.overturn import draw_finding
from ..search.overturn import account
from ..search.overturn.finding import Finding
from ..search.overturn.leaving import LeftOut
from ..search.overturn.traits import shared_trait
from .appraisal import Appraisal
from .carriers import tell_carrier
from .conclusions import estimate, name_of, tell_concentration, tell_heavy, tell_hinge, units_of
from .naming import Namer
from .page import Picture
from .sections import Section
from .stability import Heavy, Hinge
from .strength import tell_strengths


def _range(found: LeftOut) -> str:
    if not (known := np.isfinite(found.coef)).any():
        return ""
    coef, p = found.coef[known], found.p_values[~np.isnan(found.p_values)]
    which = "any one" if known.all() else "any other"
    said = f"Without {which} of the {len(known):,} {units_of(found)}, it lies from "
    said += "about " * (not found.is_exact.all())
    said += f"{text.cell(coef.min())} to {text.cell(coef.max())}"
    if len(p) and p.max() < 1e-300:
        return f"{said}, with p {text.p_value(p.max())}."
    return said + (f", with p from {p.min():.2g} to {p.max():.2g}." if len(p) else ".")


def _outliers(appraisal: Appraisal, name: Namer) -> tuple[str, bool]:
    """What they do to the coefficient, and whether that changes its sign or significance."""
    model, j, survey = appraisal.model, appraisal.coefficient, appraisal.survey
    if not (refit := appraisal.without_outliers):
        return "No row is an outlier." * (survey.outlying is not None), False
    are_all_shown = len(survey.outliers) == len(refit.rows)
    kind = "outlier" if are_all_shown else "outlying or doubtful row"
    rows = f"{account.counted(len(refit.rows), kind)} ({name.phrase(refit.rows)})"
    coef, p_value = refit.only_estimable("coef")[j], refit.only_estimable("p_values")[j]
    term = name_of(appraisal.left_out[0])
    if np.isnan(coef):
        return f"Without {rows}, {term} cannot be estimated.", True
    before, after = model.p_values[j] < survey.alpha, p_value < survey.alpha
    changes = before != after or (before and coef * model.coef[j] < 0)
    lead = "The result rests on rows that stand off the fit. " * bool(changes)
    return f"{lead}Without {rows}, {term} is {estimate(coef, p_value)}.", bool(changes)


def _is_fragile(finding: Finding) -> bool:
    return finding.gone is not None and bool(finding.chance and account.is_fragile(finding.chance))


def _remarkable(finding: Finding) -> str:
    """A deletion that is more fragile than chance, or whose rows have something in common."""
    gone, units, chance = finding.gone, finding.units, finding.chance
    if gone is None or chance is None:
        return ""
    trait = None if units.groups else shared_trait(finding.model, gone, finding.run)
    said = [account.in_common(trait, len(gone))]
    said += [account.compared(chance, len(gone))] * account.is_fragile(chance)
    if not any(said):
        return ""
    named = f" ({text.label(units.labels_of(finding.model, gone))})" * (len(gone) <= 8)
    lead = f"Deleting {account.counted(len(gone), units.noun)}{named} {account.deed_of(finding)}."
    return " ".join(filter(None, [lead, *said]))


def _survives(appraisal: Appraisal) -> str:
    model, j, found = appraisal.model, appraisal.coefficient, appraisal.left_out
    kinds = f"any one {' or '.join(units_of(one)[:-1] for one in found)}"
    if not all(one.is_exact.all() for one in found):
        kinds = f"any one of the {' or '.join(map(units_of, found))} that matter most"
    name, value = name_of(found[0]), estimate(model.coef[j], model.p_values[j])
    if model.p_values[j] < appraisal.survey.alpha:
        return f"The result for {name} holds: it is {value}, and stays significant without {kinds}."
    return f"No effect of {name} is shown: it is {value}, and stays insignificant without {kinds}."


def findings(appraisal: Appraisal, name: Namer) -> list[str]:
    """Whatever is a cause for concern, gravest first, or else that it holds. Then the rest."""
    model, j, found = appraisal.model, appraisal.coefficient, appraisal.left_out
    concerns, facts = [], [_range(one) for one in found]
    if np.isnan(model.p_values[j]):
        why = " ".join(model.covariance.doubts) or "The fit is exact up to rounding."
        concerns.append(f"There is no test of {name_of(found[0])}. {why}")
    for few in appraisal.concentrations:
        (concerns if few.are_too_few else facts).append(tell_concentration(model, few))
    weak, strong = tell_strengths(appraisal.survey.strengths)
    concerns += weak + [said for one in found for said in explanations(one)]
    facts += [*strong, *map(tell_carrier, appraisal.survey.carriers)]
    hinges = filter(None, (Hinge.of(one, appraisal.survey.alpha) for one in found))
    concerns += map(tell_hinge, hinges)
    outliers, changes = _outliers(appraisal, name)
    (concerns if changes else facts).append(outliers)
    if not concerns:
        but = " But against several together it is more fragile than chance."
        concerns = [_survives(appraisal) + but * any(map(_is_fragile, appraisal.findings))]
    heavy = filter(None, (Heavy.of(one) for one in found if one.units.codes is not None))
    fragile_first = sorted(appraisal.findings, key=_is_fragile, reverse=True)
    remarks = list(filter(None, map(_remarkable, fragile_first)))[:2]
    said = concerns + list(map(tell_heavy, heavy)) + remarks + facts
    if appraisal.skipped:
        said.append(f"There was no time for {text.listed(appraisal.skipped)}.")
    return list(filter(None, said))


def leading_deletions(found: LeftOut, alpha: float, most: int, name: Namer) -> Section:
    """The whole fit, the largest moves, and the first others that change the conclusion."""
    model, j, order = found.model, found.coefficient, found.order()
    changes = (found.flips() | found.crosses(alpha))[order] & found.is_exact[order]
    at = order[np.union1d(np.arange(min(most, len(order))), np.flatnonzero(changes)[:2])]
    cells = [["without", "rows", "coef", "stderr", "p", "information"]]
    cells.append(
        ["(none)", "", *map(text.cell, (model.coef[j], model.stderr[j], model.p_values[j])), ""]
    )
    for i, label in zip(at, found.names(at), strict=True):
        values = found.size[i], found.coef[i], found.stderr[i], found.p_values[i]
        numbers = ("" if np.isnan(value) else text.cell(value) for value in values)
        cells.append([name.shorten(label), *numbers, f"{found.share[i]:.1%}"])
    return Section(f"{heading(found)}: the largest moves", cells, 1, approximation(found))


def _fewest_cells(finding: Finding) -> list[str]:
    gone, units, chance = finding.gone, finding.units, finding.chance
    goal = {"lose": "end significance", "gain": "gain significance", "flip": "flip the sign"}
    count = "none found" if gone is None else f"{len(gone):,} of {units.count:,}"
    count += " (out of time)" * finding.timed_out
    cells = [
        goal[finding.target.kind],
        f"{units.noun}s",
        count,
        f"{finding.bound:,}" * (finding.bound > 1),
    ]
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
    alpha, caption = appraisal.survey.alpha, "Red marks a change of sign or significance."
    drawn: list[Picture] = [
        (partial(draw_left_out, one, alpha), caption) for one in appraisal.left_out
    ]
    found = [one for one in appraisal.findings if one.gone is not None][:2]
    return drawn + [(partial(draw_finding, one), "Each point is a refit.") for one in found]
