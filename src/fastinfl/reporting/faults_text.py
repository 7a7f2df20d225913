"""Puts the faults of a model into words, with advice that suits its response."""

from .. import text
from ..model.model import Model
from ..outlier_detection.faults import Check, Kind
from ..outlier_detection.outlying import Outlying

_WIDER_FAMILIES = {
    "binomial": "the family 'quasibinomial', or ",
    "poisson": "the family 'negative_binomial' or 'quasipoisson', or ",
}


def _said(fault: Check) -> str:
    column = text.printable(fault.column, 24) if fault.column else "the fitted value"
    side = "high" if fault.rising else "low"
    return {
        Kind.CURVE: f"it misses a curve in {column}",
        Kind.SPLIT: f"{1 - fault.size:.0%} of the rows follow a much closer fit than the others",
        Kind.DISPERSION: f"the responses vary {fault.size:.3g} times as much as its family allows",
        Kind.SPREAD: f"the errors are {fault.size:.1f} times as large where {column} is {side}",
        Kind.SKEW: f"the errors are skewed, with a long tail of {side} values",
        Kind.TAILS: "the errors have heavy tails",
    }[fault.kind]


def _advice(model: Model, kinds: list[Kind], is_discrete: bool) -> list[str]:
    said, name = [], model.variance.name
    if Kind.CURVE in kinds:
        said.append("A log, a square or an interaction among the terms may mend the curve.")
    if Kind.SPLIT in kinds:
        said.append("A category, a limit or an identity that the model lacks may part the two.")
    if Kind.DISPERSION in kinds:
        wider = _WIDER_FAMILIES.get(model.estimator.family, "")
        said.append(
            f"Such overdispersion makes the standard errors too small: use {wider}robust errors "
            "such as 'HC3'."
        )
    if Kind.SPREAD in kinds and model.estimator.variance:  # it takes no other standard errors
        said.append("Weights, or a transformed response, may even the errors out.")
    elif Kind.SPREAD in kinds:
        said.append(
            "With unequal variance, use robust errors such as 'HC3'."
            if model.variance.is_classical
            else f"The {name} standard errors allow for unequal variance."
        )
    if Kind.SKEW in kinds and not is_discrete:
        said.append("A transformed response may suit better.")
    return said


def describe_faults(model: Model, found: Outlying) -> str:
    """What is wrong and what may mend it; nothing if no check failed."""
    if not (faults := found.faults):
        return ""
    advice = _advice(model, [fault.kind for fault in faults], found.values is not None)
    return " ".join([f"{'; '.join(map(_said, faults))}.", *advice])
