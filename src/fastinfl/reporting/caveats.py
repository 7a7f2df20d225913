"""Says what is wrong with a model, and what a report could not check."""

from .. import text
from ..model.model import Model
from ..outlier_detection.faults import Check, Fault
from ..outlier_detection.outlying import OutlierVerdict
from .naming import Namer
from .survey import Survey

_WIDER_FAMILIES = {
    "binomial": "the family 'quasibinomial', or ",
    "poisson": "the family 'negative_binomial' or 'quasipoisson', or ",
}
MANY_LEVELS = "The levels are too many to search all rows, so only the most extreme were tested."


def _said(fault: Check) -> str:
    column = text.printable(fault.column, 24) if fault.column else "the fitted value"
    side = "high" if fault.rising else "low"
    return {
        Fault.CURVE: f"it misses a curve in {column}",
        Fault.SPLIT: f"{1 - fault.size:.0%} of the rows follow a much closer fit than the others",
        Fault.DISPERSION: f"the responses vary {fault.size:.3g} times as much as its family allows",
        Fault.SPREAD: f"the errors are {fault.size:.1f} times as large where {column} is {side}",
        Fault.SKEW: f"the errors are skewed, with a long tail of {side} values",
        Fault.TAILS: "the errors have heavy tails",
    }[fault.kind]


def _advice(model: Model, kinds: list[Fault], is_discrete: bool) -> list[str]:
    said, name = [], model.variance.name
    if Fault.CURVE in kinds:
        said.append("A log, a square or an interaction among the terms may mend the curve.")
    if Fault.SPLIT in kinds:
        said.append("A category, a limit or an identity that the model lacks may part the two.")
    if Fault.DISPERSION in kinds:
        wider = _WIDER_FAMILIES.get(model.estimator.family, "")
        said.append(
            f"Such overdispersion makes the standard errors too small: use {wider}robust errors "
            "such as 'HC3'."
        )
    if Fault.SPREAD in kinds and model.estimator.variance:  # it takes no other standard errors
        said.append("Weights, or a transformed response, may even the errors out.")
    elif Fault.SPREAD in kinds:
        said.append(
            "With unequal variance, use robust errors such as 'HC3'."
            if model.variance.is_classical
            else f"The {name} standard errors allow for unequal variance."
        )
    if Fault.SKEW in kinds and not is_discrete:
        said.append("A transformed response may suit better.")
    return said


def describe_faults(model: Model, found: OutlierVerdict) -> str:
    """What is wrong and what may mend it; nothing if no check failed."""
    if not (faults := found.faults):
        return ""
    advice = _advice(model, [fault.kind for fault in faults], found.values is not None)
    return " ".join([f"{'; '.join(map(_said, faults))}.", *advice])


def _unchecked_rows(survey: Survey, name: Namer) -> list[str]:
    said = []
    if len(survey.lone):
        said.append(
            f"Leverage 1: the fit passes through {name.phrase(survey.lone)} whatever the response "
            "there. A coefficient rests on each such row alone, and no test can check it."
        )
    if len(rows := survey.pinned):
        said.append(
            f"Alone in a level, or the only link between levels: {name.phrase(rows)}. The effects "
            "fit such singletons exactly, so they move no coefficient and no test can check them."
        )
    if len(rows := survey.model.selection.unvarying):
        said.append(
            f"Left out as no_variation: {name.phrase(rows)}. The response is the same throughout "
            "their absorbed level, so they tell nothing about the coefficients."
        )
    return said


def skipped_checks(survey: Survey, name: Namer) -> list[str]:
    """Each check that was skipped or cut short. With any, a report gives no all-clear."""
    said, searches, detection = [], survey.searches, survey.detection
    if detection and survey.distribution and not detection.complete:
        said.append(MANY_LEVELS)
    if count := max(one.candidates or 0 for one in searches):
        said.append(f"Pairs and triples were sought among the {count:,} most extreme rows.")
    if any(one.stopped for one in searches):
        limit = "limit of work (a time_limit lifts it)"
        if survey.budget.is_timed:
            limit = f"time limit of {survey.budget.time_limit:.3g} s"
        said.append(
            f"The search of pairs and triples reached its {limit}, so worse ones may exist."
        )
    if len(survey.excluded):
        said.append(
            f"Pairs and triples that hold {name.phrase(survey.excluded)} were not searched."
        )
    if count := max((found.skipped for found in searches), default=0):
        said.append(
            f"Pairs and triples were not sought for the {count:,} coefficients that single rows "
            "move least."
        )
    if count := survey.untried_far:
        said.append(f"Far values in {count:,} more of the columns were not checked.")
    if survey.outlying and survey.outlying.untried:
        said.append(f"The checks of the model left out {survey.outlying.untried:,} of its columns.")
    if count := survey.separating.untried:
        said.append(f"At least {count:,} more rows may separate the data, and were not refitted.")
    if skipped := sorted(survey.stability.skipped):
        names = [text.printable(survey.model.names[j], 24) for j in skipped[:3]]
        said.append(
            f"One row or cluster may change the verdict on {text.listed(names, len(skipped))}. "
            "That was not checked at this size: use leave_out."
        )
    return said


def caveats(survey: Survey, name: Namer) -> list[str]:
    """The last findings."""
    said, found = _unchecked_rows(survey, name), survey.outlying
    if found and found.values == 2:
        said.append(
            "The response has two values, so its errors can be neither normal nor of equal "
            "variance."
        )
        if not survey.model.estimator.variance:
            said[-1] += " Robust errors such as 'HC3', or the family 'binomial', allow for that."
    elif found and found.values:
        said.append(f"The response is discrete, with {found.values} values, so tests are rough.")
    is_unweighted = found and found.distribution and found.distribution.ignores_weights
    if is_unweighted and survey.model.spec.source.sample().w.size:
        said.append("Each row is tested as a single outcome, whatever its weight.")
    return said + skipped_checks(survey, name)
