"""Cells of text as a table in LaTeX or Markdown. Whatever they hold stays text."""

import re
from collections.abc import Sequence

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


def _latex_cell(cell: str, may_be_number: bool) -> str:
    if may_be_number and (number := _NUMBER.fullmatch(cell)):
        power = rf" \times 10^{{{int(number[2])}}}" if number[2] else ""
        return "$" + number[1].replace("inf", r"\infty") + power + "$"
    return re.sub("-(?=-)", "-{}", cell.translate(str.maketrans(_LATEX)))


def latex(cells: Cells, left: int) -> str:
    """A ``tabular`` with the rules of booktabs. The first ``left`` columns are words."""
    head, *body = (
        " & ".join(_latex_cell(cell, i > 0 and j >= left) for j, cell in enumerate(row)) + r" \\"
        for i, row in enumerate(cells)
    )
    sides = "l" * left + "r" * (len(cells[0]) - left)
    lines = rf"\begin{{tabular}}{{{sides}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule"
    return "\n".join([*lines, r"\end{tabular}", ""])


def _markdown_cell(cell: str) -> str:
    """An underscore within a word marks nothing."""
    return re.sub(r"[\\`*\[\]<>|~$&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", cell)


def markdown(cells: Cells, left: int) -> str:
    """A pipe table. The first ``left`` columns are words."""
    head, *body = ([_markdown_cell(cell) for cell in row] for row in cells)
    rule = [":--" if j < left else "--:" for j in range(len(head))]
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))


FORMATS = {"latex": latex, "markdown": markdown}
