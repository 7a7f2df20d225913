"""Puts a finding into sentences."""

import numpy as np

from ... import text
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
    return f"{count:,} {noun}" + "s" * (count != 1)


def deed_of(finding: Finding) -> str:
    """What the deletion does, as in 'flips the sign of x'."""
    model, target = finding.model, finding.target
    reverses = target.kind == "gain" and target.toward * model.coef[target.coefficient] < 0
    name = text.printable(model.names[target.coefficient])
    deed = _DEEDS["reversal" if reverses else target.kind].format(name)
    return deed if target.kind == "flip" else f"{deed} at level {target.alpha:g}"


def _cut_short(finding: Finding) -> list[str]:
    return ["The timeout cut the work short."] if finding.timed_out else []


def _little_proved(finding: Finding, size: int) -> list[str]:
    """Some bounds are weak, and a low one is then no sign of a fragile result."""
    model = finding.model
    target = finding.target
    if (
        target.has_closed_form(model)
        or finding.trials.sign_factors(target)
        or 2 * finding.bound > size
    ):
        return []
    what = f"{model.variance.name} errors" if model.estimator.exact else model.estimator.title
    hence = ", so that bound may be far too low" * (finding.bound > 1)
    return [f"Little can be proved for {what}{hence}."]


def _separation(finding: Finding, size: int) -> list[str]:
    """A deletion that separates the data is worth knowing of, if it is no larger."""
    rows, units = finding.trials.separating, finding.units
    if rows is None or len(gone := units.holding(rows)) > size:
        return []
    named = text.label(units.labels_of(finding.model, gone))
    which = f"{counted(len(gone), units.noun)} ({named})"
    return [f"Deleting {which} separates the data. That leaves no estimate, and does not count."]


def _first_stage(model: Model, rest: Model) -> list[str]:
    """A deletion can overturn a result just by leaving its instruments weak."""
    before, after = model.weakest_first_stage, rest.weakest_first_stage
    if before is None:
        return []
    least = "least conditional " * (len(model.estimator.first_stages(model)) > 1)
    return [f"The {least}first-stage F goes from {before:.3g} to {after:.3g}."]


def unsteady_test(model: Model, j: int) -> list[str]:
    """A variance that is negative in the whole fit may be barely positive after a deletion."""
    said = (
        f"The variance of {text.printable(model.names[j], 30)} comes out negative, and another "
        "stands in. Its p-value can then leap with any deletion, which shows nothing."
    )
    return [said] * (j in model.covariance.negative)


def nothing_found(finding: Finding) -> str:
    """What can be said without a deletion to show."""
    noun, deed = finding.units.noun, deed_of(finding)
    least = counted(finding.bound, noun)
    said = [f"No deletion of up to {counted(finding.most, noun)} {deed}. That is proved."]
    if finding.bound <= finding.most:
        said = [
            f"Found no deletion of up to {counted(finding.most, noun)} that {deed}.",
            "One may exist"
            + (f", but it would take at least {least}." if finding.bound > 1 else "."),
            *_little_proved(finding, finding.most + 1),
        ]
    return " ".join(said + _separation(finding, finding.most) + _cut_short(finding))


def found(finding: Finding, rest: Model, labels: np.ndarray, heading: str) -> str:
    """What was deleted, and what that did."""
    model, units, j = finding.model, finding.units, finding.target.coefficient
    share = f"{100 * len(labels) / units.count:.2g}%"
    share += "" if units.codes is None else f"; {counted(model.n - rest.n, 'row')}"
    least = f", but it takes at least {finding.bound:,}" * (finding.bound > 1)
    said = [
        f"Deleting {len(labels):,} of {counted(units.count, units.noun)} ({share})",
        f"{deed_of(finding)}:",
        f"from {model.coef[j]:.4g} (p {text.p_value(model.p_values[j], 3)})",
        f"to {rest.coef[j]:.4g} (p {text.p_value(rest.p_values[j], 3)}).",
        *_first_stage(model, rest),
        *unsteady_test(model, j) * (finding.target.kind != "flip"),
        "This is the proven minimum." if finding.bound == len(labels) else f"Fewer may do{least}.",
        *_little_proved(finding, len(labels)),
        *_cut_short(finding),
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
    why = ", but seldom get as far past the mark" * bool(is_tied)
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
