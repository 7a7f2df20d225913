"""The evidence of a report, as tables of text."""

from typing import NamedTuple

import numpy as np

from .. import text
from ..diagnosis import noise
from ..diagnosis.survey import Changes, Survey, questions_of
from ..model.fit import errors_line, headline
from ..model.model import Model
from .findings import SIZE_WORDS, cook
from .naming import Namer

_COEFFICIENTS = 6  # compared with and without the suspects


class Section(NamedTuple):
    """A titled table whose first row is its head, and whose first ``left`` columns are words."""

    title: str
    cells: list[list[str]]
    left: int
    note: str = ""  # how to read it

    def lines(self) -> list[str]:
        """For a terminal."""
        table = ["  " + row for row in text.grid(self.cells, self.left)]
        return [self.title, *table, *text.wrap(self.note, "  ")]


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
    if model.effects:
        factors = model.effects.levels.items()
        absorbed = [f"{text.printable(name)} ({count:,} levels)" for name, count in factors]
        lines.append(f"Absorbed: {', '.join(absorbed)}.")
    if not model.variance.is_classical:
        lines.append(f"{errors_line(model)}.")
    if model.aliased:
        more = text.and_more(len(model.aliased), 6)
        lines.append(f"Aliased: {', '.join(map(text.printable, model.aliased[:6]))}{more}.")
    return lines


def worst_rows(survey: Survey, name: Namer, top: int) -> Section:
    """For each question, the leading rows by the recommended measure."""
    cells = [["question", "measure", "worst rows", "flagged"]]
    for question, measure in questions_of(survey.model).items():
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
        asked = "residual" if asked == "outlier" else asked  # a large one is no verdict
        cells.append([asked, measure, ", ".join(entries) or "undefined", count])
    note = "These are no tests: cut-offs flag clean rows too, and miss rows that hide each other."
    if len(survey.aside) > 1:
        note += " Outliers bend this fit, so sound rows can lead it."
    return Section("Single rows, in the fit of all rows", cells, 3, note)


def worst_subsets(survey: Survey, name: Namer) -> Section:
    """The leading row, pair and triple by Cook's distance, and what each was held to."""
    pull = survey.pull
    cells = [["worst", "rows", "verdict", pull.measure, "cut-off", "noise"]]
    for size, leader in pull.leaders.items():
        if size in pull.named:
            verdict = "influential"
        elif np.isin(leader.rows, survey.partners.rows).all():
            verdict = "named as a partner"
        elif leader.cooks_d > pull.bar(size):
            verdict = "adds little"
        else:
            verdict = "within noise" if leader.cooks_d > pull.cutoff else "under the cut-off"
        rows = ", ".join(name[row] for row in leader.rows)
        limit = cook(pull.limits[size]) if size in pull.limits else ""
        cells.append(
            [SIZE_WORDS[size], rows, verdict, cook(leader.cooks_d), cook(pull.cutoff), limit]
        )
    title = "Influence"
    if count := len(survey.aside):
        aside = name.phrase(survey.aside) if count <= 3 else f"the {count:,} rows that stand off it"
        title += f" that is left in the fit without {aside}"
    if not pull.limits:
        return Section(title, [line[:-1] for line in cells], 3)
    note = f"On the same X, about {noise.LEVEL:.0%} of noise passes a limit in the last column."
    return Section(title, cells, 3, note)


def coefficients(
    model: Model, without: Model | None, rows: np.ndarray, name: Namer, alpha: float
) -> Section:
    """The coefficients that move most or change their verdict, with and without some rows."""
    most = _COEFFICIENTS
    cells = [["", "all rows", "stderr", "without", "stderr", "change/stderr"]]
    if without is None:
        return Section("", cells, 1)
    moves = (without.coef - model.coef) / model.stderr
    estimated = np.flatnonzero(~np.isnan(model.coef))
    order = np.argsort(-np.nan_to_num(np.abs(moves[estimated]), nan=np.inf), kind="stable")
    changes = Changes.between(model, without, alpha)
    turned = [np.flatnonzero(mask)[:3] for mask in (changes.flipped, changes.lost, changes.gained)]
    shown = np.union1d(estimated[order[:most]], np.concatenate(turned))
    for j in shown:
        values = model.coef[j], model.stderr[j], without.coef[j], without.stderr[j]
        cells.append([name.shorten(model.names[j]), *map(text.cell, values), f"{moves[j]:+.2f}"])
    some = (
        f"The {len(shown)} coefficients that change most"
        if len(order) > len(shown)
        else "Coefficients"
    )
    return Section(f"{some}, with and without {name.briefly(rows)}", cells, 1)


def evidence(survey: Survey, name: Namer, top: int) -> list[Section]:
    """The tables that follow the findings."""
    return [
        coefficients(survey.model, survey.without, survey.compared, name, survey.alpha),
        worst_subsets(survey, name),
        worst_rows(survey, name, top),
    ]


def estimates(model: Model, name: Namer, most: int) -> Section:
    """The model as it was fitted."""
    cells = [["", "coef", "stderr", "p"]]
    lines = zip(model.names[:most], model.coef, model.stderr, model.p_values, strict=False)
    for term, coef, stderr, p_value in lines:
        p_text = text.p_value(p_value).removeprefix("= ")
        cells.append([name.shorten(term), text.cell(coef), text.cell(stderr), p_text])
    more = text.and_more(len(model.names), most)
    return Section("The model", cells, 1, f"These{more} were fitted." if more else "")
