"""Every single-row measure, and the flags that cut-offs put on them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..deletion.budget import check_table
from ..deletion.single.passes import (
    MATRICES,
    ROW_BY_ROW,
    measure_all,
    measure_lazily,
    warn_if_exact,
)
from ..executor import Executor
from ..fitting.fit import Fit, model_of
from ..io.partitioned import DaskSource
from ..model.model import Model
from ..model.selection import STATUS_NAMES, Status, status_names
from ..table import Table, WordColumn, layout_of
from .catalogue import CATALOGUE, cutoffs, select

SHOWN = ("residual", "studentized_external", "leverage", "cooks_d", "dffits", "covratio", "status")


def status_column(codes: Any) -> WordColumn:
    """Status codes as a column of a table."""
    return WordColumn(codes, STATUS_NAMES, status_names)


def _cutoffs_among(
    names: Sequence[str], n: int, rank: int, trace: int, r_squared: float, rule: str, alpha: float
) -> dict[str, float]:
    """``trace`` is Σh, which exceeds the rank where random effects add to the leverage."""
    every = cutoffs(n, rank, rule, alpha, r_squared=r_squared)
    if trace != rank:
        own = cutoffs(n, trace, rule, alpha)
        every |= {name: own[name] for name in ("leverage", "dffits") if name in own}
    return {name: value for name, value in every.items() if name in names}


def _cutoffs_of(model: Model) -> Callable[[str, float], dict[str, float]]:
    """`fit_cutoffs` as a function that does not keep the model alive."""
    names = list(CATALOGUE)
    if not model.estimator.exact:
        names = [m.name for m in CATALOGUE.values() if m.generalizes and not m.normal_cutoff]
    trace = max(model.rank, model.n - max(round(model.df_in_rows), 1))
    return partial(_cutoffs_among, names, model.n, model.rank, trace, model.r_squared)


def fit_cutoffs(model: Model, rule: str, alpha: float) -> dict[str, float]:
    """The cut-offs that apply to a fit."""
    return _cutoffs_of(model)(rule, alpha)


def always_flagged(name: str) -> bool:
    """Whether a row of leverage 1 is flagged on this measure, whatever the cut-off."""
    return CATALOGUE[name].deletion or name == "leverage"


class RowTable(Table):
    """A table of single-row measures."""

    def __init__(
        self,
        model: Model,
        columns: dict[str, Any],
        codes: Any,
        labels: Any,
        title: str = "Influence",
        shown: Sequence[str] = SHOWN,
    ) -> None:
        super().__init__(
            {**columns, "status": status_column(codes)},
            len(codes),
            title=title,
            labels=labels,
            parts=dict.fromkeys(MATRICES, model.names),
            shown=shown,
        )
        self._cutoffs = _cutoffs_of(model)
        self._codes = codes

    def _check_copy(self, columns: float) -> None:
        check_table("A copy of the measures", len(self), columns, ROW_BY_ROW)

    def flags(self, rule: str = "standard", alpha: float = 0.05) -> Table:
        """Mark the values past their cut-offs.

        Parameters
        ----------
        rule : {"standard", "sahinler_bek", "r"}
        alpha : float
            As in `cutoffs`.

        Returns
        -------
        Table
            Booleans for each measure in this table that has a cut-off, in the measure's shape.
            NaN is not flagged, except that a row of leverage 1 always is. The residuals of a GLM
            have no cut-offs, since they are not normal.

        Examples
        --------
        >>> import fastinfl as fi
        >>> rows = fi.influence(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]))
        >>> rows.flags()["cooks_d"]
        array([False, False, False, False, False,  True])
        """
        if isinstance(self._codes, np.ndarray):  # a byte for each flag, and three on the way
            check_table("Flagging", len(self), self._width(self) / 2, ROW_BY_ROW)
        lone = self._codes == Status.LEVERAGE_ONE
        columns = {}
        for name, cutoff in self._cutoffs(rule, alpha).items():
            if name in self:
                lower, upper = CATALOGUE[name].bounds(cutoff)
                flagged = (self[name] < lower) | (self[name] > upper)
                if always_flagged(name):
                    unmoved = self[name] == 0  # the coefficients, by a row that the effects fit
                    flagged = flagged | (~unmoved & (lone if flagged.ndim == 1 else lone[:, None]))
                columns[name] = flagged
        labels = self.labels if "row" in self else self._labels
        title = f"Flags ({rule})"
        parts = layout_of(self).parts
        return Table(columns, len(self), title=title, labels=labels, parts=parts, shown=SHOWN)


def influence(
    fit: Fit,
    measures: str | Sequence[str] | None = None,
    *,
    purpose: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> RowTable:
    """Measure how each row, on its own, influences a fit.

    Parameters
    ----------
    fit : Fit
    measures : str or sequence of str, optional
        By default all but ``dfbeta``, ``partial_cooks_d``, the p-values, and
        ``pearson_residual`` and ``deviance_residual``. A GLM has those two by default, and only
        the measures that do not rest on least squares, each one step toward a refit.
        A mixed model has the same ones, exact with its variances held fixed.
    purpose : str, optional
        In place of ``measures``, the question to answer: ``"outlier"``, ``"leverage"``,
        ``"coefficients"``, ``"variance"``, ``"prediction"``, ``"coefficients_and_variance"``,
        ``"one_coefficient"`` or ``"overall"``.
    workers, progress
        As in `fit`.

    Returns
    -------
    Table
        One entry for each input row, with a ``flags`` method. ``status`` gives the reason for
        any NaN. ``dfbetas`` and ``dfbeta`` have one column for each of ``fit.names``. For a fit
        of Dask data the columns are lazy Dask arrays.

    Examples
    --------
    >>> import fastinfl as fi
    >>> rows = fi.influence(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]))
    >>> rows["cooks_d"].round(2)
    array([0.04, 0.11, 0.1 , 0.01, 0.47, 1.39])
    """
    model = model_of(fit)
    names = select(measures, purpose, model)
    run = Executor(workers, progress)
    warn_if_exact(model)
    if isinstance(model.source, DaskSource):
        columns, codes = measure_lazily(model, model.source, names, run)
    else:
        columns, codes = measure_all(model, names, run)
    title = f"Influence, {model.estimator.shortcut}" if model.estimator.by_one_step else "Influence"
    return RowTable(model, columns, codes, model.source.labels, title)
