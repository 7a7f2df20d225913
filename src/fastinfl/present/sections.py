"""The evidence of a report, as tables of text."""

from typing import NamedTuple

import numpy as np

from .. import text
from ..model.fit import headline
from ..model.model import Model
from ..rows.screen import BONFERRONI
from .findings import SIZE_WORDS, Namer
from .survey import QUESTIONS, Survey

_COEFFICIENTS = 6


class Section(NamedTuple):
    """A titled table whose first row is its head, and whose first ``left`` columns are words."""

    title: str
    cells: list[list[str]]
    left: int

    def lines(self) -> list[str]:
        """For a terminal."""
        return [self.title, *("  " + row for row in text.grid(self.cells, self.left))]


def _short(value: float) -> str:
    return f"{value:.3g}"


def describe(model: Model) -> list[str]:
    """The fit, and what it dropped or aliased."""
    lines = [headline(model)]
    reasons = [
        f"{count:,} {status.name.lower().replace('_', ' ')}"
        for status, count in model.unused.items()
    ]
    reasons = [reason.replace("excluded", "on request") for reason in reasons]
    if reasons:
        lines.append(f"Rows left out: {', '.join(reasons)}.")
    if model.aliased:
        more = text.and_more(len(model.aliased), 6)
        lines.append(f"Aliased: {', '.join(map(text.printable, model.aliased[:6]))}{more}.")
    return lines


def worst_rows(survey: Survey, name: Namer, top: int) -> Section:
    """For each question, the leading rows by the recommended measure."""
    cells = [["question", "measure", "worst rows", "flagged"]]
    for question, measure in QUESTIONS.items():
        table, entries = survey.screens[measure], []
        for row, value in zip(table["row"], table[measure], strict=True):
            if np.isnan(value).all():
                continue
            if measure == "dfbetas":
                value = value[np.nanargmax(np.abs(value))]
            digits = (
                f"{value:.6f}" if measure == "covratio" and abs(value - 1) < 0.01 else _short(value)
            )
            entries.append(f"{name[row]} ({digits})")
            if len(entries) == top:
                break
        count = f"{table.counts[measure]:,}" if measure in table.counts else ""
        asked = "both" if "_and_" in question else question.replace("_", " ")
        cells.append([asked, measure, ", ".join(entries) or "undefined", count])
    tests = survey.screens["studentized_external"]
    failing = f"{len(survey.outliers):,} {'fails' if len(survey.outliers) == 1 else 'fail'}"
    least = f", least adjusted p {tests[BONFERRONI][0]:.2g}" if len(tests) else ""
    title = f"Single rows: cut-offs flag clean rows too; {failing} the outlier test{least}"
    return Section(title, cells, 3)


def worst_subsets(survey: Survey, name: Namer) -> Section:
    """The leader of each scan."""
    columns = ["f", "cooks_d", "p_kept", "p_bonferroni"]
    cells = [["worst", "rows", *columns]]
    for (size, by), found in survey.scans.items():
        if len(found):
            rows = ", ".join(name[row] for row in found["rows"][0])
            cells.append(
                [f"{SIZE_WORDS[size]} by {by}", rows, *(_short(found[c][0]) for c in columns)]
            )
    title = "Subsets of rows that are not outliers alone: only p_bonferroni allows for the search"
    return Section(title, cells, 2)


def coefficients(survey: Survey, name: Namer) -> Section:
    """The coefficients that move most, with and without the rows compared."""
    model, without = survey.model, survey.without
    cells = [["", "all rows", "stderr", "without", "stderr", "change/stderr"]]
    if without is None:
        return Section("", cells, 1)
    moves = (without.coef - model.coef) / model.stderr
    estimated = np.flatnonzero(~np.isnan(model.coef))
    order = np.argsort(-np.nan_to_num(np.abs(moves[estimated]), nan=np.inf), kind="stable")
    for j in np.sort(estimated[order[:_COEFFICIENTS]]):
        values = model.coef[j], model.stderr[j], without.coef[j], without.stderr[j]
        cells.append(
            [text.printable(model.names[j], 30), *map(text.cell, values), f"{moves[j]:+.2f}"]
        )
    some = (
        f"The {_COEFFICIENTS} coefficients that move most"
        if len(order) > _COEFFICIENTS
        else "Coefficients"
    )
    return Section(f"{some}, with and without {name.briefly(survey.compared)}", cells, 1)
