"""From a fit to a verdict."""

import copy
import os
from typing import Any

import numpy as np

from ..fitting.fit import Fit
from ..lazy import cached_property
from ..model.quantities import Coefficient
from ..saving import check_output, replacing
from ..table import Table
from .draft import TIME_LIMIT, Draft, draft_report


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
    time_limit: float = TIME_LIMIT,
    workers: int | None = None,
    progress: bool | None = None,
) -> Report:
    """Say which rows to look at, and why; or whether the result for one coefficient survives.

    It keeps apart a fault of the model; being an outlier; and being influential, which is how far
    the fit moves. Outliers are judged by the model's law where the data bear that out, and
    otherwise by the data's own tail. See docs/report.md.

    Parameters
    ----------
    fit : Fit
    alpha : float
        The chance, on clean data, of claiming any outlier at all; and the level of significance.
    coef : str, int or dict, optional
        Report on this coefficient or contrast alone: its range without each group and row, how
        many clusters carry it, the fewest deletions that overturn it, and what outliers do to it.
    groups : sequence or str, optional
        With ``coef``, the groups to delete, as in `leave_out`. By default the fit's clusters,
        or the levels of each random factor.
    top : int
        The worst other rows to list, if more than five; and on the page, those by each measure.
    exclude : sequence of int, optional
        Rows to keep out of the influential pairs and triples.
    time_limit : float
        Seconds for the search of pairs and triples; with ``coef``, for the whole report. It says
        so if they run out.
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
