"""Says what single rows and clusters do to the sign and the significance of coefficients."""

import numpy as np

from .. import text
from ..measures.leave_out import unit_name, unit_phrase
from ..model.model import Model
from ..search.overturn.account import unsteady_test
from ..search.overturn.leaving import LeftOut
from .stability import Concentration, Heavy, Hinge, Stability

_MOST_TOLD = 3  # coefficients, in sentences of one kind


def estimate(coef: float, p_value: float) -> str:
    """Such as "0.07553 (p = 0.027)". It has the digits to tell a p-value from 0.05."""
    if np.isnan(p_value):
        return f"{text.cell(coef)} (no test)"
    return f"{text.cell(coef)} (p {text.p_value(p_value, 2 + (0.0495 < p_value < 0.0505))})"


def name_of(found: LeftOut) -> str:
    return text.printable(found.model.names[found.coefficient], 30)


def units_of(found: LeftOut) -> str:
    """In the plural."""
    units = found.units
    return "clusters" if units.are_clusters and not units.kind else f"{units.noun}s"


def _goes(found: LeftOut, entry: int) -> str:
    model, j = found.model, found.coefficient
    before, after = (model.coef[j], model.p_values[j]), (found.coef[entry], found.p_values[entry])
    return f"goes from {estimate(*before)} to {estimate(*after)}"


def _any_one(hinge: Hinge) -> str:
    about = "about " * (not hinge.found.is_exact.all())
    return f"any one of {about}{hinge.total:,} {units_of(hinge.found)}"


def _deed(hinge: Hinge) -> str:
    return {"lose": "ends its significance", "gain": "makes it significant"}.get(
        hinge.change, "flips its sign"
    )


def _hinge(hinge: Hinge) -> str:
    found, name = hinge.found, name_of(hinge.found)
    first, others = unit_phrase(found, hinge.entries[:1]), hinge.entries[1:]
    goes = _goes(found, hinge.entries[0])
    if hinge.is_marginal:
        state = "near zero" if hinge.change == "flip" else "marginal"
        return (
            f"The result for {name} is {state}: deleting {_any_one(hinge)} {_deed(hinge)}. "
            f"Without {first}, which does most, it {goes}."
        )
    what = {"lose": "significance", "gain": "insignificance"}.get(hinge.change, "sign")
    also = f" Deleting {unit_phrase(found, others)} also {_deed(hinge)}." if len(others) else ""
    return f"The {what} of {name} rests on {first}: without it, {name} {goes}.{also}"


def tell_hinge(hinge: Hinge) -> str:
    """A marginal result, or one that rests on a single unit."""
    doubts = unsteady_test(hinge.found.model, hinge.found.coefficient) * (hinge.change != "flip")
    return " ".join([*doubts, _hinge(hinge)])


def tell_heavy(heavy: Heavy) -> str:
    found, unit = heavy.found, unit_phrase(heavy.found, np.array([heavy.entry]))
    return (
        f"One {units_of(found)[:-1]} weighs much: without {unit}, {name_of(found)} "
        f"{_goes(found, heavy.entry)}, by {heavy.move:,.1f} standard errors."
    )


def tell_concentration(model: Model, one: Concentration) -> str:
    """The effective number of clusters, as a warning if they are too few."""
    name = text.printable(model.names[one.coefficient], 30)
    ways, factor = model.variance.ways, model.source.factors[one.way].name
    count, leader = model.covariance.clusters[ways.index(one.way)], unit_name(one.leader, factor)
    kind = f"{text.printable(factor, 30)} " * (len(ways) > 1)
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


def _is_grave(hinge: Hinge) -> bool:
    return hinge.change == "lose" or (hinge.change == "gain" and not hinge.is_marginal)


def _some(model: Model, coefficients: list[int]) -> str:
    names = [text.printable(model.names[j], 30) for j in coefficients[:6]]
    return text.listed(names, len(coefficients))


def tell_stability(model: Model, stability: Stability) -> tuple[list[str], list[str]]:
    """The findings on single units, and the lesser ones on marginal results."""
    gravest: dict[int, Hinge] = {}
    for hinge in sorted(
        stability.hinges, key=lambda one: (not _is_grave(one), one.change != "lose")
    ):
        gravest.setdefault(hinge.found.coefficient, hinge)
    told, untold = list(gravest.values())[:_MOST_TOLD], list(gravest)[_MOST_TOLD:]
    grave = []
    for way in model.variance.ways:
        if few := [one for one in stability.concentrated if one.way == way]:
            grave.append(tell_concentration(model, few[0]))
        if others := [one.coefficient for one in few[1:]]:
            grave[-1] += f" The same holds for {_some(model, others)}."
    grave += [tell_hinge(one) for one in told if _is_grave(one)]
    grave += [tell_heavy(stability.heavy)] if stability.heavy else []
    lesser = [tell_hinge(one) for one in told if not _is_grave(one)]
    if untold:
        lesser.append(f"One deletion also changes the verdict on {_some(model, untold)}.")
    return grave, lesser
