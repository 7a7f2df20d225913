"""Values as text that is safe to show: numbers, labels and aligned columns."""

import sys
import textwrap
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np


def _shows(character: str) -> bool:
    """Python's own test fails all spaces but one, and the joiners that Persian is spelled with."""
    is_space = unicodedata.category(character) == "Zs"
    return character.isprintable() or is_space or character in "\u200c\u200d"


def printable(value: Any, most: int = 40) -> str:
    """A label with its control characters escaped, cut to a readable length."""
    value = "(no label)" if value is None else value
    text = "".join(c if _shows(c) else ascii(c)[1:-1] for c in str(value))
    return text if len(text) <= most else text[: most - 3] + "..."


def abridged(value: Any, most: int) -> str:
    """The same, cut in the middle: labels such as a firm and a year differ at their ends."""
    whole, tail = printable(value, sys.maxsize), most // 3
    return whole if len(whole) <= most else f"{whole[: most - tail - 3]}...{whole[-tail:]}"


def fold(name: str) -> str:
    """A name without what people do not see as a difference."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def wrap(sentences: str, lead: str = "") -> list[str]:
    """Lines that fit a terminal, hanging from any ``lead``."""
    return textwrap.wrap(
        sentences,
        100,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
    )


def and_more(count: int, shown: int) -> str:
    """What follows the first ``shown`` of ``count`` items, such as " and 3 more"."""
    return f" and {count - shown:,} more" if count > shown else ""


def listed(names: Sequence[str], count: int = 0) -> str:
    """Such as "a, b and c", or "a, b and 5 more" where there are ``count`` in all."""
    if count > len(names):
        return ", ".join(names) + and_more(count, len(names))
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def cell(value: Any) -> str:
    """One value of a table."""
    if isinstance(value, np.ndarray):
        return ", ".join(cell(item) for item in value[:8]) + (", ..." if len(value) > 8 else "")
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e4 <= abs(float(value)) < 1e9 else f"{value:.4g}"
    return printable(value, 100)


def label(value: Any) -> str:
    """A row's label, or the labels of a subset. Unlike ``cell`` it never rounds."""
    if isinstance(value, np.ndarray):
        names = [label(item) for item in value[:8]]
        return ("; " if "," in "".join(names) else ", ").join(names) + and_more(len(value), 8)
    return printable(value)


def in_full(value: Any) -> str:
    """The same, with nothing cut."""
    if isinstance(value, np.ndarray):
        return ", ".join(map(in_full, value))
    return printable(value, sys.maxsize)


def p_value(value: float, digits: int = 2) -> str:
    """What follows "p" in a sentence."""
    return "< 1e-300" if value < 1e-300 else f"= {value:.{digits}g}"


def big_number(count: int) -> str:
    """A count, which may be far too large for a float."""
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.2e}"
