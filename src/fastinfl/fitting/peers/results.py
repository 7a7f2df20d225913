"""The ways to take over a result of another package."""

from typing import Any

from ...data.tables import find_table
from ...errors import InputError
from ...executor import Executor
from ...model.fit import READERS, Fit, model_of
from ...model.selection import Selection
from ...variance.covariance import choose_variance
from ..method import Method, estimate, shown
from . import peer
from .agreement import check_agreement
from .linearmodels import read_linearmodels
from .mixedlm import is_mixed, read_mixedlm
from .pyfixest import read_pyfixest
from .statsmodels import carried_over, check_kind, family_of, statsmodels_source

_READ = {"pyfixest": read_pyfixest, "linearmodels": read_linearmodels}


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
    if is_mixed(result):
        return shown(read_mixedlm(result, None, Executor(workers, progress)))
    check_kind(result)
    family = family_of(result)
    source, run = statsmodels_source(result, family), Executor(workers, progress)
    variance = choose_variance(carried_over(result), bool(source.factors))
    model = estimate(source, Selection(True), False, Method(variance, family), run)
    check_agreement(result, model)
    return shown(model)


def _package_of(result: Any) -> str:
    return type(result).__module__.partition(".")[0]


def from_result(
    result: Any, data: Any = None, *, workers: int | None = None, progress: bool | None = None
) -> Fit:
    """Take over a result of statsmodels, pyfixest or linearmodels.

    It is fitted again, with the same rows, weights, effects, instruments and kind of errors. A
    warning says what differs, and a fit that cannot be reproduced is an error. Every function that
    takes a `Fit` does this itself when it is given such a result.

    Parameters
    ----------
    result
        Of pyfixest's ``feols`` or ``fepois``; of linearmodels' ``IV2SLS`` or ``PanelOLS``; or as in
        `from_statsmodels`. The rows that it dropped keep their positions.
    data : table, optional
        What it was fitted to. Groups can then be named by any of its columns. A result of pyfixest
        also takes its row labels from it, and needs it if it keeps no data.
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
    package, run = _package_of(result), Executor(workers, progress)
    if is_mixed(result):
        fit = shown(read_mixedlm(result, data, run))
    elif package == "statsmodels":
        fit = from_statsmodels(result, workers=workers, progress=progress)
    elif package in _READ:
        model, theirs = _READ[package](result, data, run)
        peer.check_agreement(theirs, model, run)
        fit = shown(model)
    else:
        raise InputError(
            "Expected a result of statsmodels, pyfixest or linearmodels, not "
            f"{type(result).__name__}."
        )
    if data is not None:
        model, table = model_of(fit), find_table(data, "data")
        if table is None or table.n_rows != model.n_rows:
            raise InputError(f"data must be the table of {model.n_rows:,} rows that was fitted.")
        model.source.lookup = model.spec.source.lookup = table.column
    return fit


READERS.update(dict.fromkeys(["statsmodels", *_READ], from_result))
