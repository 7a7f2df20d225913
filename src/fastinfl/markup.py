"""Cells of text as a table in LaTeX, Markdown or HTML. Whatever they hold stays text."""

import re
import unicodedata
from collections.abc import Sequence
from html import escape

Cells = Sequence[Sequence[str]]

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


def latex(cells: Cells, left: int) -> str:
    """A ``tabular`` with the rules of booktabs. The first ``left`` columns are words."""
    head, *body = (
        " & ".join(_latex_cell(cell, i > 0 and j >= left) for j, cell in enumerate(row)) + r" \\"
        for i, row in enumerate(cells)
    )
    sides = "l" * left + "r" * (len(cells[0]) - left)
    lines = rf"\begin{{tabular}}{{{sides}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule"
    return "\n".join([*lines, r"\end{tabular}", ""])


def _markdown_words(words: str) -> str:
    """An underscore within a word marks nothing."""
    return re.sub(r"[\\`*\[\]<>|~$&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", words)


def _markdown_cell(cell: str) -> str:
    """A URL is set as code. As a link it would show each backslash."""
    pieces = enumerate(_URL.split(cell))
    return "".join(f"`{piece}`" if i % 2 else _markdown_words(piece) for i, piece in pieces)


def markdown(cells: Cells, left: int) -> str:
    """A pipe table. The first ``left`` columns are words."""
    head, *body = ([_markdown_cell(cell) for cell in row] for row in cells)
    rule = [":--" if j < left else "--:" for j in range(len(head))]
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))


def _html_cell(cell: str, tag: str, is_word: bool) -> str:
    style = "left" if is_word else "right"
    if not is_word and " " not in cell:  # a number must not break at the sign of its exponent
        style += ";white-space:nowrap"
    return f'<{tag} style="text-align:{style}">{escape(cell)}</{tag}>'


def html(cells: Cells, left: int) -> str:
    """A ``table``. The first ``left`` columns are words."""
    rows = (
        "".join(_html_cell(cell, "td" if i else "th", j < left) for j, cell in enumerate(row))
        for i, row in enumerate(cells)
    )
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


FORMATS = {"latex": latex, "markdown": markdown}
