"""From a fit to a verdict."""

import math
import os
from typing import Any

from .. import text
from ..errors import check_count, check_level, check_number
from ..executor import Executor
from ..model.fit import Fit, check_rows, model_of
from ..saving import check_output, replacing
from . import page, sections
from .findings import Namer, findings
from .pictures import pictures
from .survey import Survey, take_survey

_ADVICE = (
    "Look into these rows before you change anything: a row can be unusual and still be right."
)


class Report:
    """The result of `report`. Print it, show it in a notebook, or save it with `to_html`.

    Attributes
    ----------
    findings : list of str
        The sentences that lead it.
    outliers : numpy.ndarray
        The positions of the rows that fail the outlier test, alone or in a pair or triple.
    suspects : numpy.ndarray
        Those, and the rows that move the coefficients far.
    complete : bool
        Whether all pairs and triples were searched.
    """

    def __init__(self, survey: Survey, top: int) -> None:
        name = Namer(survey, top)
        self.findings = findings(survey, name)
        self.outliers, self.suspects = survey.failing, survey.suspects
        self.complete = survey.complete
        self._survey = survey
        self._advice = [_ADVICE] if len(self.suspects) or len(survey.lone) else []
        source = survey.model.source
        self._about = sections.describe(survey.model)
        if source.label_name or not name.labelled:
            self._about.append(f"Rows are {source.label_name or 'counted from 0'}.")
        elif name.numbers:
            self._about.append("Rows go by their labels; fit.positions turns those into positions.")
        tables = (
            sections.worst_rows(survey, name, top),
            sections.worst_subsets(survey, name),
            sections.coefficients(survey, name),
        )
        self._sections = [table for table in tables if len(table.cells) > 1 and survey.model.sigma]

    def __repr__(self) -> str:
        lines = ["Findings"]
        for sentence in self.findings + self._advice:
            lines += text.wrap(sentence, "- ")
        lines += ["", *text.wrap(" ".join([self._about[0] + ".", *self._about[1:]]))]
        for section in self._sections:
            lines += ["", *section.lines()]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return page.body(self.findings + self._advice, self._about, self._sections)

    def _document(self) -> str:
        title = f"Which rows drive the fit of {text.printable(self._survey.model.source.response)}?"
        return page.document(title, self._repr_html_(), pictures(self._survey))

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Save the report, with plots, as one self-contained page. Needs the ``plot`` extra.

        Parameters
        ----------
        path : str or path
            Replaced only once the whole page is written.

        Examples
        --------
        >>> import fastinfl as fi, tempfile
        >>> report = fi.report(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report.to_html(folder + "/report.html")
        """
        inputs = self._survey.model.source.paths
        check_output(path, inputs)
        whole = self._document()
        with replacing(path, inputs) as stream:
            stream.write(whole.encode())


def report(
    fit: Fit,
    alpha: float = 0.05,
    *,
    top: int = 3,
    exclude: Any = None,
    time_limit: float = 10.0,
    workers: int | None = None,
    progress: bool | None = None,
) -> Report:
    """Say which rows to look at, and why.

    It keeps apart being an outlier, which is a test adjusted for the search, and being
    influential, which is how far the fit moves.

    Parameters
    ----------
    fit : Fit
    alpha : float
        The chance, on clean normal data, of claiming any outlier at all.
    top : int
        The rows to list for each question.
    exclude : sequence of int, optional
        Rows to keep out of the pairs and triples.
    time_limit : float
        Seconds for the search of pairs and triples. The report says so if they run out.
    workers, progress
        As in `fit`.

    Returns
    -------
    Report
        It prints as text, shows as HTML in a notebook, and has ``to_html(path)``.

    Examples
    --------
    >>> import fastinfl as fi
    >>> y = [1.1, 1.9, 3.2, 3.9, 5.0, 9.0, 7.1, 7.8, 9.1, 10.0]
    >>> fi.report(fi.fit(range(10), y)).findings[0][:52]
    'Outlier: row 5 lies too far from the fit for chance '
    """
    model = model_of(fit)
    excluded = check_rows(model, () if exclude is None else exclude, "exclude").ravel()
    alpha, top = check_level("alpha", alpha), check_count("top", top)
    limit = check_number("time_limit", time_limit, math.inf, closed=True)
    return Report(take_survey(model, alpha, top, excluded, limit, Executor(workers, progress)), top)
