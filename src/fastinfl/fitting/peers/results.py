"""The ways to take over a result of another package."""

from typing import Any

import numpy as np

from ...design.containers import stored_numbers
from ...design.tables import UserTable, find_table, pandas_index
from ...errors import InputError
from ...executor import Executor
from ...model.model import Model
from ..fit import Fit
from ..method import shown
from .linearmodels import read_linearmodels
from .peer import check_agreement
from .pyfixest import read_pyfixest
from .statsmodels import is_mixed, read_mixedlm, read_statsmodels

READERS = {
    "statsmodels": read_statsmodels,
    "pyfixest": read_pyfixest,
    "linearmodels": read_linearmodels,
}
_COMPARED = 100  # rows, of which any other order moves nearly all


def _is_reordered(table: UserTable, model: Model) -> bool:
    """Whether a column of the fit has its values in a column of the table, but in other rows."""
    source, rows = model.spec.source, np.arange(0, model.n_rows, 1 + model.n_rows // _COMPARED)
    block = source.take(rows, model.spec.run)
    cells = np.column_stack([block.y, block.x])
    is_complete = np.isfinite(cells).all(axis=1)
    stored = {name: stored_numbers(table.column(name)) for name in table.names}
    numbers = {n: own for n, own in stored.items() if own is not None and own.dtype.kind in "biuf"}
    for name, values in zip((source.response, *source.names), cells[is_complete].T, strict=True):
        if name in numbers:
            twins = [numbers[name]]
        else:  # only a column of fractions can be known by its values
            twins = [own for own in numbers.values() if (values % 1).any() and values[0] in own]
        twins = [own for own in twins if np.isin(values, own).all()]
        if twins and not any((own[rows[is_complete]] == values).all() for own in twins):
            return True
    return False


def _aligned(data: Any, model: Model) -> UserTable:
    """The table with its rows in the order of the fit's: by its index, or as they are."""
    index, labels, orders = pandas_index(data), model.source.labels(), [data]
    if index is not None and index.is_unique and hasattr(labels, "equals"):
        places = index.get_indexer(labels)
        if len(places) == len(index) and places.min() >= 0:
            orders.insert(0, data.iloc[places])
    for table in (find_table(own, "data") for own in orders):
        if table is None or table.n_rows != model.n_rows:
            raise InputError(f"data must be the table of {model.n_rows:,} rows that was fitted.")
        if not _is_reordered(table, model):
            return table
    raise InputError(
        "The rows of data are in another order than those of the result, and no index matches "
        "them up. Pass the table as it was fitted."
    )


def _take_over(read: Any, result: Any, data: Any, run: Executor) -> Fit:
    model, peer = (read_mixedlm if is_mixed(result) else read)(result, data, run)
    check_agreement(peer, model)
    if data is not None:
        model.source.lookup = model.spec.source.lookup = _aligned(data, model).column
    return shown(model)


def from_statsmodels(
    result: Any, *, workers: int | None = None, progress: bool | None = None
) -> Fit:
    """Take over a result of statsmodels, with its names, labels, weights and offset.

    Parameters
    ----------
    result : result of OLS, WLS, GLM, Logit, Probit, Poisson or MixedLM
        Rows that statsmodels dropped as missing keep their positions, with NaN measures. A
        covariance of HC0 to HC3, or clustered, is carried over. A binomial or Poisson
        GLM with ``scale="X2"`` gets the quasi family.
    workers, progress
        As in `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import fastinfl as fi, statsmodels.api as sm
    >>> result = sm.OLS([1, 3, 2, 5, 4, 9], sm.add_constant([1, 2, 3, 4, 5, 6])).fit()
    >>> fi.from_statsmodels(result).names
    ['const', 'x1']
    """
    return _take_over(read_statsmodels, result, None, Executor(workers, progress))


def from_result(
    result: Any, data: Any = None, *, workers: int | None = None, progress: bool | None = None
) -> Fit:
    """Take over a result of statsmodels, pyfixest or linearmodels.

    It is fitted again, with the same rows, weights, effects and instruments, and keeps its own
    test: the kind of errors, their small-sample factor and their degrees, in every deletion too.
    A result whose estimates or tests cannot be reproduced is refused. Every function that takes a
    `Fit` does this itself when it is given such a result.

    Parameters
    ----------
    result
        Of pyfixest's ``feols`` or ``fepois``; of linearmodels' ``IV2SLS`` or ``PanelOLS``; or as in
        `from_statsmodels`. The rows that it dropped keep their positions.
    data : table, optional
        What it was fitted to, in that order or with its index. Groups can then be named by any of
        its columns. A result of pyfixest takes its row labels from it, and needs it if it keeps
        no data.
    workers, progress
        As in `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import fastinfl as fi, statsmodels.api as sm
    >>> result = sm.OLS([1, 3, 2, 5, 4, 9], sm.add_constant([1, 2, 3, 4, 5, 6])).fit()
    >>> fi.from_result(result).coef.round(3)
    array([-0.6  ,  1.314])
    """
    if not (read := READERS.get(type(result).__module__.partition(".")[0])):
        raise InputError(
            "Expected a result of statsmodels, pyfixest or linearmodels, not "
            f"{type(result).__name__}."
        )
    return _take_over(read, result, data, Executor(workers, progress))
