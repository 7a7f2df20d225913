"""Says which level of a random factor carries a variance."""

from .. import text
from ..measures.leave_out import unit_name
from .carriers import Carrier


def tell_carrier(one: Carrier) -> str:
    factor, name = (
        text.printable(s, 30) for s in (one.before.factor, one.before.names[one.effect])
    )
    effects = "intercepts" if name == "Intercept" else f"slopes of {name}"
    before, after = (text.cell(term.deviations[one.effect]) for term in (one.before, one.after))
    return (
        f"The variance of the random {effects} by {factor} rests on "
        f"{unit_name(one.label, one.before.factor)}: without it, their standard deviation goes "
        f"from {before} to {after}. It lies too far from the other {one.after.levels:,} for chance "
        f"(p {text.p_value(one.p_value)})."
    )
