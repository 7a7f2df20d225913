"""A report's sentences and tables, which `Report` and the command line both show."""

import math
from typing import Any

import numpy as np

from .. import text
from ..diagnosis.fits import united
from ..diagnosis.listing import FEWEST, list_rows
from ..diagnosis.survey import Survey, take_survey
from ..errors import check_count, check_level, check_number
from ..executor import Executor
from ..kernels.ahead import compiling_ahead
from ..kernels.tails import ratio_tails
from ..kernels.walk import walk
from ..model.fit import Fit, check_rows, model_of
from . import page, sections
from .findings import findings
from .glossary import terms_in
from .naming import LISTED, Namer
from .pictures import pictures

TIME_LIMIT = 10.0
_TERMS = 60  # of the model, on a page
_ADVICE = (
    "Look into these rows before you change anything: a row can be unusual and still be right."
)


def _mentioned(survey: Survey, listed: np.ndarray, top: int) -> np.ndarray:
    """Every row whose label a report may show."""
    screened = (table["row"][: top + len(survey.lone)] for table in survey.pool.screens.values())
    leaders = (leader.rows for found in survey.searches for leader in found.leaders.values())
    kinds = survey.excluded, survey.pinned, survey.model.selection.unvarying
    return united(listed, *screened, *leaders, *(rows[:LISTED] for rows in kinds))


class Draft:
    """A survey in words and tables."""

    def __init__(self, survey: Survey, top: int) -> None:
        self.survey, self.rows, self._top = survey, list_rows(survey, top), top
        source = survey.model.source
        self._name = name = Namer(source, _mentioned(survey, self.rows["row"], top))
        self.findings = findings(survey, self.rows, name)
        self._advice = [_ADVICE] if len(survey.named) else []
        self._about = sections.describe(survey.model)
        if source.label_name or not name.labelled:
            self._about.append(f"Rows are {source.label_name or 'counted from 0'}.")
        elif name.numbers:
            self._about.append("Rows go by their labels; fit.positions turns those into positions.")

    def as_text(self) -> str:
        """For a terminal."""
        survey, name, lines = self.survey, self._name, ["Findings"]
        for sentence in self.findings + self._advice:
            lines += text.wrap(sentence, "- ")
        lines += ["", *text.wrap(" ".join([self._about[0] + ".", *self._about[1:]]))]
        tables = (
            sections.worst_rows(survey, self.rows, name, max(self._top, FEWEST)),
            sections.coefficients(survey, name),
            sections.worst_sets(survey, name),
        )
        for section in (table for table in tables if len(table.cells) > 1):
            lines += ["", *section.lines()]
        return "\n".join(lines)

    def as_html(self) -> str:
        """For a notebook. Unlike a terminal it has room for whole labels, and for the data."""
        survey, name, most = self.survey, self._name.in_full(), max(self._top, LISTED)
        tables = [
            sections.worst_rows(survey, self.rows, name, most),
            sections.row_data(
                survey, self.rows["row"][sections.shown_entries(self.rows, most)], name
            ),
            sections.coefficients(survey, name),
            sections.estimates(survey.model, name, _TERMS),
            sections.worst_sets(survey, name),
            *([sections.single_rows(survey, name, self._top)] if survey.model.sigma else []),
        ]
        said = findings(survey, self.rows, name) + self._advice
        return page.body(said, self._about, [table for table in tables if len(table.cells) > 1])

    def as_page(self) -> str:
        """One self-contained page, with plots."""
        title = f"Which rows drive the fit of {text.printable(self.survey.model.source.response)}?"
        body = self.as_html()
        return page.document(title, body, pictures(self.survey), page.glossary(terms_in(body)))


def draft_report(
    fit: Fit,
    alpha: float,
    top: int,
    exclude: Any,
    time_limit: float = TIME_LIMIT,
    workers: int | None = None,
    progress: bool | None = None,
) -> Draft:
    """Check the arguments of `report`, and survey the fit."""
    model = model_of(fit)
    excluded = check_rows(model, () if exclude is None else exclude, "exclude").ravel()
    alpha, top = check_level("alpha", alpha), check_count("top", top)
    limit = check_number("time_limit", time_limit, math.inf, closed=True)
    run = Executor(workers, progress)
    # These two take half the time of compiling, and are needed last.
    with compiling_ahead([walk, ratio_tails] if run.workers > 1 else []):
        return Draft(take_survey(model, alpha, top, excluded, limit, run), top)
