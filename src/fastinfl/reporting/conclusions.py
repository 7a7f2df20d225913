"""Says what single rows and clusters do to the sign and the significance of coefficients."""

import numpy as np

from .. import text
from ..deletion.left_out import LeftOut
from ..measures.leave_out import unit_name, unit_phrase
from ..model.model import Model
from ..search.overturn.account import name_of, unsteady_test
from .stability import Concentration, DecisiveUnits, InfluentialGroup, Stability

_MOST_TOLD = 3  # coefficients, in sentences of one kind
_DEEDS = {"lose": "ends its significance", "gain": "makes it significant", "flip": "flips its sign"}
_CONCLUSIONS = {"lose": "significance", "gain": "insignificance", "flip": "sign"}


def noun_of(found: LeftOut) -> str:
    groups = found.groups
    return "cluster" if groups.are_clusters and groups.noun == "group" else groups.noun


def _goes(found: LeftOut, entry: int) -> str:
    return f"goes from {found.before.describe()} to {found.after.pick(entry).describe()}"


def tell_decisive(units: DecisiveUnits) -> str:
    """A marginal result, or one that rests on a single unit."""
    found, change, entries, total = units
    name, deed = name_of(found.quantity, 30), _DEEDS[change]
    first, goes = unit_phrase(found, entries[:1]), _goes(found, entries[0])
    said = [] if change == "flip" else unsteady_test(found.model, found.quantity)
    if units.is_marginal:
        state = "near zero" if change == "flip" else "marginal"
        count = f"{total:,}" if found.is_exact.all() else f"about {total:,}"
        said.append(
            f"The result for {name} is {state}: deleting any one of {count} {noun_of(found)}s "
            f"{deed}. Without {first}, which does most, it {goes}."
        )
    else:
        rests = f"The {_CONCLUSIONS[change]} of {name} rests on {first}"
        said.append(f"{rests}: without it, {name} {goes}.")
        if len(entries) > 1:
            said.append(f"Deleting {unit_phrase(found, entries[1:])} also {deed}.")
    return " ".join(said)


def tell_influential(group: InfluentialGroup) -> str:
    found, unit = group.found, unit_phrase(group.found, np.array([group.entry]))
    return (
        f"One {noun_of(found)} weighs much: without {unit}, {name_of(found.quantity, 30)} "
        f"{_goes(found, group.entry)}, by {group.move:,.1f} standard errors."
    )


def tell_concentration(model: Model, one: Concentration) -> str:
    """The effective number of clusters, as a warning if they are too few."""
    name = text.printable(one.name, 30)
    ways, factor = model.variance.ways, model.source.factors[one.way].name
    count, leader = model.covariance.clusters[ways.index(one.way)], unit_name(one.leader, factor)
    kind = f"{text.printable(factor, 30)} " if len(ways) > 1 else ""
    facts = (
        f"{count:,} {kind}clusters count as {one.effective:,.1f} of equal weight, "
        f"and {leader} has {one.share:.{0 if one.share > 0.1 else 1}%} of the information"
    )
    if one.are_too_few:
        return (
            f"The clustered test of {name} is not valid, since too few clusters carry it: the "
            f"{facts}. Its p-value may be far too small."
        )
    if one.are_few:
        return f"The {facts} on {name}. With so few, the test is valid only if they are all alike."
    enough = "this way of clustering" if kind else "a clustered test"
    return f"The {facts} on {name}. That is enough for {enough}."


def _is_grave(units: DecisiveUnits) -> bool:
    return units.change == "lose" or (units.change == "gain" and not units.is_marginal)


def _some(names: list[str]) -> str:
    return text.listed([text.printable(name, 30) for name in names[:6]], len(names))


def tell_stability(model: Model, stability: Stability) -> tuple[list[str], list[str]]:
    """The findings on single units, and the lesser ones on marginal results."""
    gravest: dict[str, DecisiveUnits] = {}
    for one in sorted(stability.decisive, key=lambda u: (not _is_grave(u), u.change != "lose")):
        gravest.setdefault(one.found.quantity.name, one)
    told, untold = list(gravest.values())[:_MOST_TOLD], list(gravest)[_MOST_TOLD:]
    grave = []
    for way in model.variance.ways:
        if few := [one for one in stability.concentrated if one.way == way]:
            grave.append(tell_concentration(model, few[0]))
        if others := [one.name for one in few[1:]]:
            grave[-1] += f" The same holds for {_some(others)}."
    grave += [tell_decisive(one) for one in told if _is_grave(one)]
    grave += [tell_influential(stability.influential)] if stability.influential else []
    lesser = [tell_decisive(one) for one in told if not _is_grave(one)]
    if untold:
        lesser.append(f"One deletion also changes the verdict on {_some(untold)}.")
    return grave, lesser
