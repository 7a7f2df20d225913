"""The ``report`` command's tables and facts, for programs."""

from typing import Any

import numpy as np

from ..diagnosis.influential import Scans
from ..diagnosis.survey import Survey, questions_of
from ..model.model import Model
from ..present.draft import Draft
from ..present.glm.survey import GlmSurvey
from ..rows.screen import BONFERRONI
from ..table import Table
from .naming import Naming
from .results import Result, records, subset_of, worst_entries

Entries = tuple[list[Table], dict[str, Any]]


def _answer(
    question: str, measure: str, rows: np.ndarray, values: np.ndarray, p: np.ndarray, labels: Any
) -> Table:
    """The leading rows for one question."""
    words = {"question": np.full(len(rows), question), "measure": np.full(len(rows), measure)}
    columns = {"row": rows, **words, "value": values, BONFERRONI: p}
    return Table(columns, len(rows), title="", labels=labels)


def _named(model: Model, rows: np.ndarray, naming: Naming) -> list[dict[str, Any]]:
    table = Table({"row": rows}, len(rows), title="", labels=model.source.labels(rows))
    return records(table, naming)


def _least_squares(survey: Survey, naming: Naming, top: int, with_subsets: bool) -> Entries:
    tables = []
    for question, measure in questions_of(survey.model).items():
        table = survey.screens[measure]
        rows, values, p = (table[name][:top] for name in ("row", measure, BONFERRONI))
        labels = table.labels[: len(rows)]
        tables.append(_answer(question, measure, rows, worst_entries(values), p, labels))
    scans = survey.leading_subsets() if with_subsets else Scans({})
    leaders = [
        subset_of(table, np.arange(1), {"by": np.array([by])})
        for (_, by), table in scans.tables.items()
        if len(table)
    ]
    subsets = [record for table in leaders for record in records(table, naming)]
    return tables, {"complete": survey.complete and not scans.stopped_sizes, "subsets": subsets}


def _glm(survey: GlmSurvey, naming: Naming, top: int) -> Entries:
    """Only the outliers have a p-value, for it takes a refit."""
    source, name, tables, subsets = survey.model.source, survey.cook_name, [], []
    for (question, measure), (rows, values) in survey.worst_rows(top).items():
        tables.append(
            _answer(question, measure, rows, values, survey.chances(rows), source.labels(rows))
        )
    for leader in (leader for size, leader in survey.pull.leaders.items() if size > 1):
        entry = {"rows": leader.rows, "by": name, name: leader.cooks_d}
        entry |= {"one_step": leader.one_step, "status": leader.refit.status.name.lower()}
        columns = {head: np.array([value]) for head, value in entry.items()}
        subsets += records(
            Table(columns, 1, title="", labels=source.labels(columns["rows"])), naming
        )
    separating = _named(survey.model, survey.separating.rows, naming)
    return tables, {"subsets": subsets, "separating": separating}


def report_result(draft: Draft, naming: Naming, top: int, with_subsets: bool) -> Result:
    """A report in all its forms. The subsets of a least-squares fit take a search of their own."""
    survey = draft.survey
    if isinstance(survey, GlmSurvey):
        tables, own = _glm(survey, naming, top)
    else:
        tables, own = _least_squares(survey, naming, top, with_subsets)
    facts = {
        "findings": draft.findings,
        "complete": survey.complete,
        "outliers": _named(survey.model, np.sort(survey.outliers), naming),
        "suspects": _named(survey.model, survey.suspects, naming),
    }
    return Result("", tables, facts | own, text=draft.as_text(), html=draft.as_page)
