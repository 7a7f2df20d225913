"""The part of a formula after its bar: the factors to absorb, as fixest and lfe write them."""

import itertools
import re
from collections.abc import Iterator

from ...errors import InputError
from .translation import blank_words, split_sides

_FACTOR = re.compile(r"(?:C|factor|as\.factor)\s*\((.*)\)", re.DOTALL)
_NAME = re.compile(r"`([^`]+)`|([^\W\d][\w.]*)")


def _outside_brackets(text: str, marks: str) -> Iterator[int]:
    depth = 0
    for i, character in enumerate(blank_words(text)):
        depth += (character in "([{") - (character in ")]}")
        if not depth and character in marks:
            yield i


def _split(text: str, marks: str) -> list[str]:
    cuts = [-1, *_outside_brackets(text, marks), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in itertools.pairwise(cuts)]


def _refuse_random_effects(terms: str) -> None:
    """Within a call or braces a bar means "or". Within bare brackets it is lme4's."""
    for term in _split(terms, "+-*:/"):
        if term.startswith("(") and term.endswith(")"):
            if any(True for _ in _outside_brackets(term[1:-1], "|")):
                raise InputError(
                    f"{term} is a random effect, and those are not fitted. For fixed effects write "
                    "'y ~ x | g', and for a logical term I(a | b)."
                )
            _refuse_random_effects(term[1:-1])


def _name(text: str) -> str:
    if wrapped := _FACTOR.fullmatch(text):
        text = wrapped[1].strip()
    if found := _NAME.fullmatch(text):
        return found[1] or found[2]
    if "[" in blank_words(text):
        raise InputError(
            f"{text} asks for varying slopes, which cannot be absorbed. Write them before the bar, "
            "as in 'y ~ factor(g):x | g'."
        )
    raise InputError(
        f"After the bar come names of columns, as in 'y ~ x | firm + state:year', and {text!r} is "
        "none. Make it a column, or put backticks around a name that is not a plain word."
    )


def split_bar(formula: str) -> tuple[str, list[tuple[str, ...]]]:
    """The formula up to any bar, and the names of the parts of each factor after it."""
    left, right = split_sides(formula)
    terms, *after = _split(right, "|")
    if len(after) > 1 or any("~" in blank_words(part) for part in after):
        raise InputError(
            f"The formula {formula!r} has a part for instruments or clusters. Instrumental "
            "variables are not fitted. Write 'y ~ x | effects', and pass clusters as cluster."
        )
    _refuse_random_effects(terms)
    if not after:
        return formula, []
    factors = [term for term in _split(after[0], "+") if term != "0"]
    return f"{left} ~ {terms or 1}", [tuple(map(_name, _split(term, ":^"))) for term in factors]
