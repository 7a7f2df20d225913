"""The part of a formula that names instruments, as fixest and linearmodels write it."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from ...errors import InputError, warn
from ..builder import Builder
from .bar import split_outside
from .parsing import explained, parse_formula
from .translation import blank_words, split_sides

_Terms = list[frozenset[str]]


class Instrumented(NamedTuple):
    """The three kinds of terms of a formula, each as a set of the names of its variables."""

    exogenous: _Terms
    endogenous: _Terms
    instruments: _Terms

    def columns(self, builder: Builder) -> tuple[list[int], list[int]]:
        """Those of the model that are endogenous, and those that are excluded instruments."""
        variables, end = builder.written.formula.variables, 0
        found: list[list[int]] = [[], [], []]
        for term in builder.terms:
            names = frozenset(
                variables[part.key].name for part in term.parts if part.key in variables
            )
            # A term of factors may have become several, each with some of its variables.
            kinds = [k for k, terms in enumerate(self) if names in terms]
            kinds += [k for k, terms in enumerate(self) if any(names < own for own in terms)]
            found[[*kinds, 0][0]].extend(range(end, end := end + term.width))
        return found[1], found[2]


def _warn_of_older_spelling(left: str, terms: str, after: str) -> None:
    """R's ivreg once had all instruments after the bar, which here means effects."""
    regressors, others = split_outside(terms, "+"), split_outside(after, "+")
    shared = [term for term in regressors if term in others]
    endogenous, excluded = ([t for t in side if t not in shared] for side in (regressors, others))
    if shared and endogenous and excluded:
        ours = f"{left} ~ {' + '.join(shared)} | {' + '.join(endogenous)} ~ {' + '.join(excluded)}"
        warn(f"The terms after the bar are absorbed as effects. For instruments, write {ours!r}.")


def _sides(part: str, formula: str) -> tuple[str, str]:
    part = (
        part[1:-1]
        if part[:1] + part[-1:] in ("()", "[]") and len(split_outside(part, "~")) < 2
        else part
    )
    sides = split_outside(part, "~")
    if len(sides) != 2 or not all(sides):
        raise InputError(
            "Write instruments as 'y ~ w | x ~ z', 'y ~ w | effects | x ~ z' or 'y ~ w + [x ~ z]', "
            f"with all endogenous terms in one part. {formula!r} is none of these."
        )
    return sides[0], sides[1]


def _terms_of(text: str, formula: str, scope: Mapping[str, Any]) -> _Terms:
    with explained(formula, []):
        parsed = parse_formula(f"1 ~ {text}", str, lambda _: [], scope, False, False)
    return [frozenset(parsed.variables[key].name for key in term.keys) for term in parsed.terms]


def split_instruments(formula: str, scope: Mapping[str, Any]) -> tuple[str, Instrumented | None]:
    """A formula with all terms before its bar, and which of them are which."""
    left, right = split_sides(formula)
    terms, *after = split_outside(right, "|")
    if "~" not in blank_words(right):
        if len(after) == 1:
            _warn_of_older_spelling(left, terms, after[0])
        return formula, None
    if bracket := re.search(r"\[[^\[\]]*~[^\[\]]*\]", blank_words(terms)):
        endogenous, instruments = _sides(terms[bracket.start() : bracket.end()], formula)
        before, rest = terms[: bracket.start()], terms[bracket.end() :]
        terms, written = f"{before}_{rest}", f"{before}{endogenous}{rest}"
    else:
        endogenous, instruments = _sides(after.pop() if after else "", formula)
        written = f"{endogenous} {'' if terms.startswith('-') else '+'} {terms or 1}"
    if "~" in blank_words("".join([terms, *after])):
        _sides("", formula)
    parts = Instrumented(
        *(_terms_of(text or "1", formula, scope) for text in (terms, endogenous, instruments))
    )
    for term in parts.endogenous:
        if term in parts.exogenous + parts.instruments:
            raise InputError(
                f"{':'.join(sorted(term))!r} is endogenous, and also exogenous or an instrument. "
                "Write it once, before the second ~."
            )
    # The endogenous terms come again, in case the others took them out of a dot.
    return " | ".join([f"{left} ~ {written} + {endogenous} + {instruments}", *after]), parts
