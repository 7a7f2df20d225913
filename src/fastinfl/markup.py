"""The one writer of tables: for a terminal, LaTeX, Markdown or HTML. Cells always stay text."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from html import escape
from typing import NamedTuple

_LATEX = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # These would be read as arguments of the \\ before them.
    "[": "{[}",
    "*": "{*}",
}
_NUMBER = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|inf))(?:e([-+][0-9]+))?")
_URL = re.compile(r"((?:\b[a-z]+://|\bwww\.)[^\s`|]+)", re.IGNORECASE)


def _for_pdflatex(found: re.Match[str]) -> str:
    """pdfLaTeX reads accented Latin letters, but no Greek ones, symbols or special spaces."""
    from pylatexenc.latexencode import unicode_to_latex  # slow to import

    character, kind = found[0], unicodedata.category(found[0])
    if kind == "Zs":
        return "~"
    is_word = kind.startswith("L") and "GREEK" not in unicodedata.name(character, "")
    return character if is_word else unicode_to_latex(character, unknown_char_warning=False)


def _latex_cell(cell: str, may_be_number: bool) -> str:
    if may_be_number and (number := _NUMBER.fullmatch(cell)):
        power = rf" \times 10^{{{int(number[2])}}}" if number[2] else ""
        return "$" + number[1].replace("inf", r"\infty") + power + "$"
    escaped = unicodedata.normalize("NFC", cell).translate(str.maketrans(_LATEX))
    return re.sub("[^\0-\x7f]", _for_pdflatex, re.sub("-(?=-)", "-{}", escaped))


def _latex(column: Sequence[str], is_words: bool) -> list[str]:
    return [_latex_cell(cell, i > 0 and not is_words) for i, cell in enumerate(column)]


def _markdown_words(words: str) -> str:
    """An underscore within a word marks nothing."""
    return re.sub(r"[\\`*\[\]<>|~$&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", words)


def _markdown_cell(cell: str) -> str:
    """A URL is set as code. As a link it would show each backslash."""
    pieces = enumerate(_URL.split(cell))
    return "".join(f"`{piece}`" if i % 2 else _markdown_words(piece) for i, piece in pieces)


def _markdown(column: Sequence[str], is_words: bool) -> list[str]:
    head, *body = map(_markdown_cell, column)
    return [head, ":--" if is_words else "--:", *body]


def _html(column: Sequence[str], is_words: bool) -> list[str]:
    """A number must not break at the sign of its exponent."""
    cells = []
    for i, cell in enumerate(column):
        style = "left" if is_words else "right" if " " in cell else "right;white-space:nowrap"
        tag = "td" if i else "th"
        cells.append(f'<{tag} style="text-align:{style}">{escape(cell)}</{tag}>')
    return cells


def _padded(column: Sequence[str], is_words: bool) -> list[str]:
    widths = [sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in cell) for cell in column]
    most = max(widths)
    gaps = zip(column, (" " * (most - width) for width in widths), strict=True)
    return [cell + gap if is_words else gap + cell for cell, gap in gaps]


class _Format(NamedTuple):
    column: Callable[[Sequence[str], bool], list[str]]  # escapes and aligns its cells
    separator: str
    line: str
    frame: str = "%(head)s%(body)s"


_FORMATS = {
    "text": _Format(_padded, "  ", "%s\n"),
    "html": _Format(_html, "", "<tr>%s</tr>", "<table>%(head)s%(body)s</table>"),
    "markdown": _Format(_markdown, " | ", "| %s |\n"),
    "latex": _Format(
        _latex,
        " & ",
        "%s \\\\\n",
        "\\begin{tabular}{%(sides)s}\n\\toprule\n%(head)s\\midrule\n%(body)s\\bottomrule\n"
        "\\end{tabular}\n",
    ),
}
FOR_PAPERS = ("latex", "markdown")


def write_table(kind: str, cells: Sequence[Sequence[str]], left: int = 1) -> str:
    """The first row is the head. The first ``left`` columns are words, and the rest numbers."""
    own = _FORMATS[kind]
    columns = [own.column(column, j < left) for j, column in enumerate(zip(*cells, strict=True))]
    lines = [own.line % own.separator.join(row) for row in zip(*columns, strict=True)]
    sides = "l" * left + "r" * (len(columns) - left)
    whole = own.frame % {"head": "".join(lines[:1]), "body": "".join(lines[1:]), "sides": sides}
    return re.sub(" +\n", "\n", whole)
