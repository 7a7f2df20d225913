"""A report's sentences and tables, which `Report` and the command line both show."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from .. import text
from ..diagnosis.survey import Survey, take_survey
from ..errors import check_count, check_level, check_number
from ..executor import Executor
from ..kernels.ahead import compiling_ahead
from ..kernels.tails import ratio_tails
from ..kernels.walk import walk
from ..model.fit import Fit, check_rows, model_of
from . import page, sections
from .findings import findings
from .glm import telling as glm
from .glm.findings import glm_findings
from .glm.survey import GlmSurvey, take_glm_survey
from .glossary import GLM_TERMS, TERMS
from .named import named_rows
from .naming import Namer
from .pictures import pictures

TIME_LIMIT = 10.0
_TERMS = 60  # of the model, on a page
_ADVICE = (
    "Look into these rows before you change anything: a row can be unusual and still be right."
)


class Teller(NamedTuple):
    """How one kind of survey is put into words, tables and plots."""

    findings: Callable[[Any, Namer], list[str]]
    evidence: Callable[[Any, Namer, int], list[sections.Section]]
    named_rows: Callable[[Any, Namer], sections.Section]
    pictures: Callable[[Any], Iterable[page.Picture]]
    terms: Mapping[str, str]


_LEAST_SQUARES = Teller(findings, sections.evidence, named_rows, pictures, TERMS)
_GLM = Teller(glm_findings, glm.evidence, glm.named_rows, glm.pictures, GLM_TERMS)


class Draft:
    """A survey in words and tables."""

    def __init__(self, survey: Survey | GlmSurvey, tell: Teller, top: int) -> None:
        source, self._tell = survey.model.source, tell
        self._name = name = Namer(source, survey.mentioned(top))
        self.survey, self.findings, self._top = survey, tell.findings(survey, name), top
        self._advice = [_ADVICE] if len(survey.named) else []
        self._about = sections.describe(survey.model)
        if source.label_name or not name.labelled:
            self._about.append(f"Rows are {source.label_name or 'counted from 0'}.")
        elif name.numbers:
            self._about.append("Rows go by their labels; fit.positions turns those into positions.")

    def _evidence(self, name: Namer) -> list[sections.Section]:
        if not self.survey.model.sigma:
            return []
        tables = self._tell.evidence(self.survey, name, self._top)
        return [table for table in tables if len(table.cells) > 1]

    def as_text(self) -> str:
        """For a terminal."""
        lines = ["Findings"]
        for sentence in self.findings + self._advice:
            lines += text.wrap(sentence, "- ")
        lines += ["", *text.wrap(" ".join([self._about[0] + ".", *self._about[1:]]))]
        for section in self._evidence(self._name):
            lines += ["", *section.lines()]
        return "\n".join(lines)

    def as_html(self) -> str:
        """For a notebook. Unlike a terminal it has room for whole labels, and for the data."""
        survey, name = self.survey, self._name.in_full()
        tables = [sections.estimates(survey.model, name, _TERMS)]
        if len(survey.named):
            tables.append(self._tell.named_rows(survey, name))
        tables += self._evidence(name)
        return page.body(self._tell.findings(survey, name) + self._advice, self._about, tables)

    def as_page(self) -> str:
        """One self-contained page, with plots."""
        title = f"Which rows drive the fit of {text.printable(self.survey.model.source.response)}?"
        return page.document(
            title, self.as_html(), self._tell.pictures(self.survey), page.glossary(self._tell.terms)
        )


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
    if not model.estimator.exact:
        return Draft(take_glm_survey(model, alpha, top, excluded, limit, run), _GLM, top)
    # These two take half the time of compiling, and are needed last.
    with compiling_ahead([walk, ratio_tails] if run.workers > 1 else []):
        return Draft(take_survey(model, alpha, top, excluded, limit, run), _LEAST_SQUARES, top)
