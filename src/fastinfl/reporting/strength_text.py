"""Says how strong the instruments are."""

from collections.abc import Sequence

import numpy as np

from .. import text
from ..measures.leave_out import unit_phrase
from .strength import WEAK, Strength


def _tell(one: Strength) -> str:
    name, given = text.printable(one.name, 30), ", given the other endogenous columns,"
    f = f"the first-stage F{given * one.is_conditional} is {text.cell(float(f'{one.f:.3g}'))}"
    if np.isnan(one.f):
        return f"The first stage of {name} has no F, since its errors cannot be estimated."
    rests = ""
    if one.found:
        unit = unit_phrase(one.found, np.array([one.entry]))
        rests = f"rests on {unit}: {f}, and {one.f_without:.3g} without it."
    if one.f < WEAK:
        said = f"The instruments for {name} are weak, so its estimate and its test are unreliable"
        return (
            f"{said}. What strength they have {rests}" if rests else f"{said}: {f}, under {WEAK}."
        )
    if rests:
        return f"The strength of the instruments for {name} {rests}"
    unchecked = " Whether one row or cluster carries it was not checked at this size."
    return f"For {name}, {f}.{unchecked * (not one.is_checked)}"


def tell_strengths(strengths: Sequence[Strength]) -> tuple[list[str], list[str]]:
    """The causes for concern, and the plain facts."""
    concerns, facts = list[str](), list[str]()
    for one in strengths:
        (facts if one.f >= WEAK and not one.found else concerns).append(_tell(one))
    return concerns, facts
