"""Puts a finding into sentences."""

import numpy as np

from .. import text
from ..model.model import Model
from .finding import Finding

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
    if finding.target.has_closed_form(model) or 2 * finding.bound > size:
        return []
    what = f"{model.variance.name} errors" if model.estimator.exact else "a GLM"
    return [f"Little can be proved for {what}, so that bound may be far too low."]


def _separation(finding: Finding, size: int) -> list[str]:
    """A deletion that separates the data is worth knowing of, if it is no larger."""
    rows, units = finding.trials.separating, finding.units
    if rows is None or len(gone := units.holding(rows)) > size:
        return []
    labels = finding.model.source.labels(rows) if units.names is None else units.names[gone]
    named = text.label(np.asarray(rows if labels is None else labels))
    which = f"{counted(len(gone), units.noun)} ({named})"
    return [f"Deleting {which} separates the data. That leaves no estimate, and does not count."]


def nothing_found(finding: Finding) -> str:
    """What can be said without a deletion to show."""
    noun, deed = finding.units.noun, deed_of(finding)
    said = [f"No deletion of up to {counted(finding.most, noun)} {deed}. That is proved."]
    if finding.bound <= finding.most:
        said = [
            f"Found no deletion of up to {counted(finding.most, noun)} that {deed}.",
            f"One may exist, but it would take at least {counted(finding.bound, noun)}.",
            *_little_proved(finding, finding.most + 1),
        ]
    return " ".join(said + _separation(finding, finding.most) + _cut_short(finding))


def found(finding: Finding, rest: Model, labels: np.ndarray, heading: str) -> str:
    """What was deleted, and what that did."""
    model, units, j = finding.model, finding.units, finding.target.coefficient
    share = f"{100 * len(labels) / units.count:.2g}%"
    share += "" if units.codes is None else f"; {counted(model.n - rest.n, 'row')}"
    proved = f"Fewer may do, but it takes at least {finding.bound:,}."
    said = [
        f"Deleting {len(labels):,} of {counted(units.count, units.noun)} ({share})",
        f"{deed_of(finding)}:",
        f"from {model.coef[j]:.4g} (p {text.p_value(model.p_values[j], 3)})",
        f"to {rest.coef[j]:.4g} (p {text.p_value(rest.p_values[j], 3)}).",
        "This is the proven minimum." if finding.bound == len(labels) else proved,
        *_little_proved(finding, len(labels)),
        *_cut_short(finding),
        f"{heading}: {text.label(labels)}.",
        *_separation(finding, len(labels)),
    ]
    return " ".join(said)
