"""Puts a finding into sentences."""

import numpy as np

from ... import text
from ...deletion.conclusions import Tests
from ...model.hypotheses import Quantity
from ...model.model import Model
from .chance import Chance
from .finding import Finding
from .traits import Trait

_DEEDS = {
    "flip": "flips the sign of {}",
    "lose": "makes {} insignificant",
    "gain": "makes {} significant",
    "reversal": "makes {} significant with the opposite sign",
}


def counted(count: int, noun: str) -> str:
    """A count with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def name_of(quantity: Quantity, most: int = 40) -> str:
    """A joint test's name may be a long list."""
    return text.printable(quantity.name, 4 * most if quantity.is_joint else most)


def deed_of(finding: Finding) -> str:
    """What the deletion does, as in 'flips the sign of x'."""
    question, target = finding.question, finding.target
    reverses = target.kind == "gain" and target.toward * question.before.estimate < 0
    deed = _DEEDS["reversal" if reverses else target.kind].format(name_of(question.quantity))
    return deed if target.kind == "flip" else f"{deed} at level {target.alpha:g}"


def _limits(finding: Finding, size: int) -> list[str]:
    """Some bounds are weak, and a low one is then no sign of a fragile result."""
    question, model, target, said = finding.question, finding.model, finding.target, []
    is_provable = question.has_closed_form(target) or question.sign_factors(target)
    if not (is_provable and not finding.groups.overlap) and 2 * finding.bound <= size:
        what = f"{model.variance.name} errors" if model.estimator.exact else model.estimator.title
        if finding.groups.overlap:
            what = "groups that overlap"
        elif not question.quantity.is_linear:
            what = "a joint test" if question.quantity.is_joint else "a function of coefficients"
        hence = ", so that bound may be far too low" if finding.bound > 1 else ""
        said.append(f"Little can be proved for {what}{hence}.")
    if finding.is_cut_off:
        said.append("The proof was cut off, and a longer time_limit may raise the bound.")
    if finding.timed_out:
        said.append("The timeout cut the work short.")
    return said


def _separation(finding: Finding, size: int) -> list[str]:
    """A deletion that separates the data is worth knowing of, if it is no larger."""
    gone, groups = finding.question.separating, finding.groups
    if gone is None or len(gone) > size:
        return []
    which = f"{counted(len(gone), groups.noun)} ({text.label(groups.labels(finding.model, gone))})"
    return [f"Deleting {which} separates the data. That leaves no estimate, and does not count."]


def _first_stage(model: Model, rest: Model) -> list[str]:
    """A deletion can overturn a result just by leaving its instruments weak."""
    before, after = model.weakest_first_stage, rest.weakest_first_stage
    if before is None:
        return []
    least = "least conditional " if len(model.estimator.first_stages(model)) > 1 else ""
    return [f"The {least}first-stage F goes from {before:.3g} to {after:.3g}."]


def unsteady_test(model: Model, quantity: Quantity) -> list[str]:
    """A variance that is negative in the whole fit may be barely positive after a deletion."""
    model, j = quantity.as_coefficient(model)
    if j not in model.covariance.negative:
        return []
    return [
        f"The variance of {name_of(quantity, 30)} comes out negative, and another stands in. "
        "Its p-value can then leap with any deletion, which shows nothing."
    ]


def nothing_found(finding: Finding) -> str:
    """What can be said without a deletion to show."""
    noun, deed = finding.groups.noun, deed_of(finding)
    least = counted(finding.bound, noun)
    said = [f"No deletion of up to {counted(finding.most, noun)} {deed}. That is proved."]
    if finding.bound <= finding.most:
        said = [
            f"Found no deletion of up to {counted(finding.most, noun)} that {deed}.",
            "One may exist"
            + (f", but it would take at least {least}." if finding.bound > 1 else "."),
            *_limits(finding, finding.most + 1),
        ]
    return " ".join(said + _separation(finding, finding.most))


def found(finding: Finding, rest: Model, after: Tests, labels: np.ndarray, heading: str) -> str:
    """What was deleted, and what that did."""
    model, groups, question = finding.model, finding.groups, finding.question
    share = f"{100 * len(labels) / len(groups):.2g}%"
    share += "" if groups.are_rows else f"; {counted(model.n - rest.n, 'row')}"
    least = f", but it takes at least {finding.bound:,}" if finding.bound > 1 else ""
    said = [
        f"Deleting {len(labels):,} of {counted(len(groups), groups.noun)} ({share})",
        f"{deed_of(finding)}: from {question.before.describe(3)} to {after.describe(3)}.",
        *_first_stage(model, rest),
        *([] if finding.target.kind == "flip" else unsteady_test(model, question.quantity)),
        "This is the proven minimum." if finding.bound == len(labels) else f"Fewer may do{least}.",
        *_limits(finding, len(labels)),
        f"{heading}: {text.label(labels)}.",
        *_separation(finding, len(labels)),
    ]
    return " ".join(said)


def span(typical: np.ndarray) -> str:
    """The 5% to 95% range of some counts."""
    low, high = (f"{count:,.0f}" for count in typical[[0, 2]])
    if np.isinf(typical[2]):
        return "more than can be counted" if np.isinf(typical[0]) else f"{low} or more"
    return low if low == high else f"{low} to {high}"


def is_fragile(chance: Chance) -> bool:
    """Whether it is more so than chance."""
    return chance.p_value <= 0.05


def compared(chance: Chance, count: int) -> str:
    """The ``count`` that was found, beside well-behaved data. Only like is compared with like."""
    if np.isinf(chance.own):
        return ""
    lead = "Well" if chance.own == count else f"A quick count gives {chance.own:,.0f}, and well"
    p = f"{'' if chance.is_exact else 'approximate '}p {text.p_value(chance.p_value)}"
    # The test also ranks how far the last deletion overshoots, so equal counts need not tie.
    is_tied = is_fragile(chance) and chance.own >= chance.typical[0]
    why = ", but seldom get as far past the mark" if is_tied else ""
    return (
        f"{lead}-behaved data with the same X, estimate and error take {span(chance.typical)}{why}"
        f", so this is {'more' if is_fragile(chance) else 'no more'} fragile than chance ({p})."
    )


def in_common(trait: Trait | None, count: int) -> str:
    """What ``count`` deleted rows share."""
    if trait is None:
        return ""
    lead = f"All {count:,}" if trait.deleted == count else f"Of these rows, {trait.deleted:,}"
    share = f"{float(f'{100 * trait.deleted / trait.total:.2g}'):g}%"
    return f"{lead} have {trait.words}. They are {share} of the {trait.total:,} such rows."
