"""From a fit to a verdict."""

import copy
import math
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import plot, text
from ..deletion.budget import Budget
from ..errors import InputError, check_count, check_level, check_number
from ..executor import Executor, one_blas_thread
from ..fitting.fit import Fit, check_rows, model_of
from ..lazy import cached_property
from ..model.quantities import Coefficient, read_quantity
from ..model.selection import united
from ..outlier_detection.faults import Fault
from ..outlier_detection.outliers import outlier_table
from ..plot.canvas import with_rows
from ..saving import check_output, replacing
from ..table import Table
from . import appraisal, page, sections
from .appraisal import Appraisal, appraise
from .coefficients import Comparison, of_interest
from .findings import findings
from .naming import LISTED, Namer
from .sections import FEWEST, list_rows
from .survey import Survey, take_survey

_SECONDS = 10.0  # of reckoned work, without a time limit: about as long as a reader waits
_TERMS = 60  # of the model, on a page
_ADVICE = (
    "Look into these rows before you change anything: a row can be unusual and still be right."
)


def _mentioned(survey: Survey, listed: np.ndarray, top: int) -> np.ndarray:
    """Every row whose label a report may show."""
    screened = (table["row"][: top + len(survey.lone)] for table in survey.pool.screens.values())
    leaders = (leader.rows for found in survey.searches for leader in found.leaders.values())
    kinds = survey.excluded, survey.pinned, survey.model.selection.unvarying
    return united(listed, survey.aside, *screened, *leaders, *(rows[:LISTED] for rows in kinds))


def _pictures(survey: Survey) -> Iterator[page.Picture]:
    """How to draw each plot, and its caption. Each marks just the rows that the findings name."""
    model, found, fit = survey.model, survey.outlying, Fit(survey.model)
    if not model.sigma:
        return

    def marked(draw: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        return partial(with_rows(draw, survey.named), *arguments)

    # The map trusts normal errors, and needs a numeric predictor to measure distances in.
    if survey.distribution and survey.detection and survey.detection.distance_cutoff < np.inf:
        yield (
            marked(plot.outlier_map, outlier_table(survey.detection)),
            "Each row against the fit without the rows that stand off it. High or low is off in "
            "the response; to the right is far out in the predictors.",
        )
    if model.rank > 1:
        yield (
            marked(plot.residual_fitted, fit),
            "The fit of all rows. A bend shows a missing curve, and a funnel unequal variance.",
        )
    if (distribution := model.estimator.distribution(model, survey.fits.run)) and not (
        found and found.values == 2
    ):
        yield marked(plot.qq, fit), f"With {distribution.name}, the rows follow the line."
    if any(fault.kind in (Fault.SPREAD, Fault.DISPERSION) for fault in survey.faults):
        yield marked(plot.scale_location, fit), "If the variance is as assumed, the band is level."
    if survey.pool.screens["leverage"]["leverage"][0] > (1 + 1e-6) * model.rank / model.n:
        yield (
            marked(plot.residual_leverage, fit),
            "A row moves the fit if it is both far from it and far out in the predictors.",
        )
    if survey.comparison and model.rank > 1:
        moves = Comparison.between(model, survey.comparison, survey.alpha).moves
        j = int(np.argmax(np.where(of_interest(model), np.abs(moves), -1)))
        yield (
            marked(plot.added_variable, fit, j),
            "The coefficient that moves most is the slope of this line. Rows at its ends pull it.",
        )


class Draft:
    """A survey in words and tables."""

    def __init__(self, survey: Survey, top: int) -> None:
        self.survey, self.rows, self._top = survey, list_rows(survey, top), top
        source = survey.model.source
        self._name = name = Namer(source, _mentioned(survey, self.rows["row"], top))
        self.findings = self._findings(name)
        self._about = sections.describe(survey.model)
        if source.label_name or not name.labelled:
            self._about.append(f"Rows are {source.label_name or 'counted from 0'}.")
        elif name.numbers:
            self._about.append("Rows go by their labels; fit.positions turns those into positions.")

    def _findings(self, name: Namer) -> list[str]:
        return findings(self.survey, self.rows, name)

    def _advice(self) -> list[str]:
        return [_ADVICE] if len(self.survey.named) else []

    def _screen_tables(self, name: Namer) -> list[sections.Section]:
        return [
            sections.worst_rows(self.survey, self.rows, name, max(self._top, FEWEST)),
            sections.coefficients(self.survey, name),
            sections.worst_sets(self.survey, name),
        ]

    def _page_tables(self, name: Namer) -> list[sections.Section]:
        survey, most = self.survey, max(self._top, LISTED)
        shown = self.rows["row"][sections.shown_entries(self.rows, most)]
        return [
            sections.worst_rows(survey, self.rows, name, most),
            sections.row_data(survey, shown, name),
            sections.coefficients(survey, name),
            sections.estimates(survey.model, name, _TERMS),
            sections.worst_sets(survey, name),
            *([sections.single_rows(survey, name, self._top)] if survey.model.sigma else []),
        ]

    def _title_and_pictures(self) -> tuple[str, Iterable[page.Picture]]:
        response = text.printable(self.survey.model.source.response)
        return f"Which rows drive the fit of {response}?", _pictures(self.survey)

    def tables(self, in_full: bool = False) -> list[sections.Section]:
        """Those of the screen, with or without whole labels."""
        name = self._name.in_full() if in_full else self._name
        return [table for table in self._screen_tables(name) if len(table.cells) > 1]

    def as_text(self) -> str:
        """For a terminal."""
        lines = ["Findings"]
        for sentence in self.findings + self._advice():
            lines += text.wrap(sentence, "- ")
        lines += ["", *text.wrap(" ".join([self._about[0] + ".", *self._about[1:]]))]
        for section in self.tables():
            lines += ["", *section.lines()]
        return "\n".join(lines)

    def as_html(self) -> str:
        """For a notebook. Unlike a terminal it has room for whole labels, and for the data."""
        name = self._name.in_full()
        tables = [table for table in self._page_tables(name) if len(table.cells) > 1]
        return page.body(self._findings(name) + self._advice(), self._about, tables)

    def as_page(self) -> str:
        """One self-contained page, with plots."""
        (title, drawn), body = self._title_and_pictures(), self.as_html()
        return page.document(title, body, drawn, page.terms_in(body))


class CoefficientDraft(Draft):
    """The same about one coefficient alone."""

    def __init__(self, evidence: Appraisal, top: int) -> None:
        self.evidence = evidence
        super().__init__(evidence.survey, top)

    def _findings(self, name: Namer) -> list[str]:
        return appraisal.findings(self.evidence, name)

    def _advice(self) -> list[str]:
        return []

    def _tables(self, name: Namer, kinds: int, most: int) -> list[sections.Section]:
        found = self.evidence.left_out[:kinds]
        leading = [appraisal.leading_deletions(one, most, name) for one in found]
        return [*leading, appraisal.fewest(self.evidence)]

    def _screen_tables(self, name: Namer) -> list[sections.Section]:
        return self._tables(name, max(1, len(self.evidence.left_out) - 1), self._top)

    def _page_tables(self, name: Namer) -> list[sections.Section]:
        return self._tables(name, len(self.evidence.left_out), max(self._top, 2 * FEWEST))

    def _title_and_pictures(self) -> tuple[str, Iterable[page.Picture]]:
        name = text.printable(self.evidence.quantity.name)
        return f"Does the result for {name} survive?", appraisal.pictures(self.evidence)


def draft_report(
    fit: Fit,
    alpha: float,
    top: int,
    exclude: Any,
    time_limit: float | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    coef: Coefficient | None = None,
    groups: Any = None,
) -> Draft:
    """Check the arguments of `report`, and survey the fit."""
    model = model_of(fit)
    excluded = check_rows(model, () if exclude is None else exclude, "exclude").ravel()
    alpha, top = check_level("alpha", alpha), check_count("top", top)
    if time_limit is None:
        budget = Budget(_SECONDS)
    else:
        budget = Budget(time_limit=check_number("time_limit", time_limit, math.inf, closed=True))
    if coef is None and groups is not None:
        raise InputError("groups are left out for one coefficient. Name it as coef (--coef).")
    run = Executor(workers, progress)
    with one_blas_thread(model.order):
        if coef is None:
            return Draft(take_survey(model, alpha, top, excluded, budget, run), top)
        quantity = read_quantity(model, coef)
        evidence = appraise(model, quantity, groups, alpha, top, excluded, budget, run)
        return CoefficientDraft(evidence, top)


class Report:
    """The result of `report`. Print it, show it in a notebook, or save it with `to_html`.

    Attributes
    ----------
    findings : list of str
        The sentences that lead it. The first is the verdict.
    outliers : numpy.ndarray
        The positions of the rows shown to be outliers, however many hide each other.
    suspects : numpy.ndarray
        Those, the doubtful, and the rows that move the coefficients more than noise would.
    rows : Table
        The suspects and the worst other rows, worst first: ``row``, ``verdict``, ``observed``,
        ``expected``, ``score``, ``p_value``, ``cooks_d``, and the predictor that is ``far_out``.
    mask : numpy.ndarray
        True for each suspect among the input rows, so that ``data[~report.mask]`` lacks them.
    complete : bool
        Whether all pairs and triples were searched or ruled out. Never so in a GLM.
    """

    def __init__(self, draft: Draft) -> None:
        self.findings = draft.findings
        self.outliers, self.suspects = np.sort(draft.survey.outliers), draft.survey.suspects.copy()
        self.complete = draft.survey.complete
        self._draft = draft

    @cached_property
    def rows(self) -> Table:
        return copy.deepcopy(self._draft.rows)  # so that no change to it reaches the page

    @cached_property
    def mask(self) -> np.ndarray:
        mask = np.zeros(self._draft.survey.model.n_rows, bool)
        mask[self.suspects] = True
        return mask

    def __repr__(self) -> str:
        return self._draft.as_text()

    def _repr_html_(self) -> str:
        return self._draft.as_html()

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
        inputs = self._draft.survey.model.source.paths
        check_output(path, inputs)
        whole = self._draft.as_page()
        with replacing(path, inputs) as stream:
            stream.write(whole.encode())


def report(
    fit: Fit,
    alpha: float = 0.05,
    *,
    coef: Coefficient | None = None,
    groups: Any = None,
    top: int = 3,
    exclude: Any = None,
    time_limit: float | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Report:
    """Say which rows to look at, and why; or whether the result for one coefficient survives.

    It keeps apart a fault of the model; being an outlier; and being influential, which is how far
    the fit moves. Outliers are judged by the model's distribution where the data bear that out, and
    otherwise by the data's own tail. See docs/report.md.

    Parameters
    ----------
    fit : Fit
    alpha : float
        The chance, on clean data, of claiming any outlier at all; and the level of significance.
    coef : str, int, dict or list, optional
        Report on this coefficient alone, or on anything else that `Fit.test` takes: its range
        without each group and row, how many clusters carry it, the fewest deletions that overturn
        it, and what outliers do to it.
    groups : sequence or str, optional
        With ``coef``, the groups to delete, as in `leave_out`. By default the fit's clusters,
        or the levels of each random factor.
    top : int
        The worst other rows to list, if more than five; and on the page, those by each measure.
    exclude : sequence of int, optional
        Rows to keep out of the influential pairs and triples.
    time_limit : float, optional
        Seconds for the search of pairs and triples; with ``coef``, for the whole report. By default
        about ten seconds' work is allowed, reckoned from sizes, so that the result is the same
        under any load. The report says so if either runs out.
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
    >>> fi.report(fi.fit(range(10), y)).findings[0][:51]
    'Outlier: row 5 lies too far from the fit for chance'
    """
    options = alpha, top, exclude, time_limit, workers, progress
    return Report(draft_report(fit, *options, coef, groups))
