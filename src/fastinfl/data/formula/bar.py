"""The part of a formula after its bar: factors to absorb and slopes, as fixest writes them."""

import itertools
import re
from collections.abc import Iterator

from ...errors import InputError
from .translation import blank_words, split_sides

SLOPES = "_varying_slopes"  # the call that carries them from here to the parser of terms

_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
_FACTOR = re.compile(r"(?:C|factor|as\.factor)\s*\((.*)\)", re.DOTALL)
_NAME = re.compile(r"`([^`]+)`|([^\W\d][\w.]*)")


def _outside_brackets(text: str, marks: str) -> Iterator[int]:
    depth = 0
    for i, character in enumerate(blank_words(text)):
        depth += (character in "([{") - (character in ")]}")
        if not depth and character in marks:
            yield i


def split_outside(text: str, marks: str) -> list[str]:
    cuts = [-1, *_outside_brackets(text, marks), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in itertools.pairwise(cuts)]


def split_call(text: str) -> tuple[str | None, list[str]]:
    """The function and the text of its arguments; None unless all of the text is one call."""
    found = _CALL.fullmatch(text.strip())
    if not found or len(list(_outside_brackets(found[0], ")"))) > 1:
        return None, []
    return found[1], split_outside(found[2], ",")


def column_name(text: str) -> str:
    if wrapped := _FACTOR.fullmatch(text):
        text = wrapped[1].strip()
    if found := _NAME.fullmatch(text):
        return found[1] or found[2]
    raise InputError(
        f"After the bar come names of columns, as in 'y ~ x | firm + state:year', and {text!r} is "
        "none. Make it a column, or put backticks around a name that is not a plain word."
    )


def _effect(term: str) -> tuple[tuple[str, ...], list[str], bool]:
    """The names in a factor, the variables whose slopes vary by it, and whether it is absorbed."""
    head, bracket, _ = blank_words(term).partition("[")
    names = tuple(map(column_name, split_outside(term[: len(head)], ":^")))
    if not bracket:
        return names, [], True
    found = re.fullmatch(r"\[\s*\[(.*)\]\s*\]|\[(.*)\]", term[len(head) :], re.DOTALL)
    slopes = split_outside(found[1] or found[2] or "", ",") if found else [""]
    if not found or not all(slopes) or set("[]") & set(blank_words(",".join(slopes))):
        raise InputError(
            f"{term} cannot be read as varying slopes. Write g[x], g[x, z] or a^b[x], or g[[x]] "
            "for slopes without the effects of g."
        )
    if any(len(split_outside(slope, "+*:")) > 1 for slope in slopes):
        raise InputError(
            f"{term} is ambiguous. Write g[x, z] for two slopes, and arithmetic as g[I(x + z)]."
        )
    return names, slopes, found[1] is None


def split_bar(formula: str) -> tuple[str, list[tuple[str, ...]]]:
    """The formula up to any bar, and the names of the parts of each factor after it.

    Varying slopes become columns, so they join the formula as further terms.
    """
    left, right = split_sides(formula)
    terms, *after = split_outside(right, "|")
    if len(after) > 1 or any("~" in blank_words(part) for part in after):
        raise InputError(
            f"The formula {formula!r} has a part too many. Write 'y ~ w | effects | x ~ z', with "
            "the instruments last, and pass clusters as cluster."
        )
    if not after:
        return formula, []
    effects = [_effect(term) for term in split_outside(after[0], "+") if term != "0"]
    varying = "".join(
        f" + {SLOPES}(`{'`, `'.join(names)}`, {slope})"
        for names, slopes, _ in effects
        for slope in slopes
    )
    return f"{left} ~ {terms or 1}{varying}", [names for names, _, absorbed in effects if absorbed]
