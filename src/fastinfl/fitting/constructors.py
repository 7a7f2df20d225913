"""The ways to make a fit."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..design.arguments import FitInputs, array_source
from ..design.factors import column_names
from ..design.formula.source import formula_source
from ..design.formula.translation import candidate_names
from ..design.source import Source
from ..design.tables import is_dask
from ..errors import InputError, require, warn
from ..executor import Executor
from ..io.partitioned import DaskSource
from ..model.model import Model, TooFewRows
from ..model.selection import Status
from .fit import Fit, check_rows, model_of, positions_of
from .method import EndogenousColumns, beside_on_dask, estimate, read_method, shown

_NOT_GIVEN = inspect.Parameter.empty  # ``without`` has no default, unless labels take its place


def _callers_names() -> dict[str, Any]:
    caller = inspect.currentframe()
    for _ in range(2):
        caller = caller and caller.f_back
    return {**caller.f_globals, **caller.f_locals} if caller else {}


def fit(
    X: Any,
    y: Any,
    weights: Any = None,
    intercept: bool = True,
    missing: str = "raise",
    *,
    absorb: Any = None,
    cluster: Any = None,
    vcov: str | Mapping[str, Any] | None = None,
    singletons: str = "keep",
    family: str | None = None,
    link: str | None = None,
    offset: Any = None,
    endogenous: Any = None,
    instruments: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit y on the columns of X: by least squares, with instruments, or as a GLM.

    Parameters
    ----------
    X : array, memory map, table or None
        The predictors, one row for each observation: NumPy, pandas, Polars, Arrow or Dask. In a
        table, categories and text become dummies, and dates count as days. None fits the
        intercept alone.
    y : array or series
        The response. For a binomial family it may be Boolean, or hold two categories, of which the
        second is the event.
    weights : array or series, optional
        Weights of at least zero, inversely proportional to the variance of each row.
    intercept : bool
        Put a constant first, unless X has one.
    missing : {"raise", "drop"}
        What to do with rows that hold NaN. Dropped rows keep their place in results.
    absorb : labels or list of labels, optional
        Factors whose fixed effects are fitted without dummies, in place of the intercept: a vector
        with a label for each row, a list of them, or a table. A tuple in the list is an
        interaction.
    cluster : labels, optional
        The cluster of each row, for standard errors; a list of two clusters them in two ways.
    vcov : {"classical", "HC0", "HC1", "HC2", "HC3", "CR1", "CR2", "CR3"}, optional
        The kind of standard errors: by default "CR1" with ``cluster``, "HC1" for a GLM with
        sampling weights (docs/glm.md), and otherwise "classical". Beyond the scale of such weights
        it changes no deletion measure. fixest's and pyfixest's names work too.
    singletons : {"keep", "drop"}
        What to do with rows that are alone in an absorbed level. They move no coefficient, but
        count in ``n`` and among the clusters. Dropped ones get the status ``"excluded"``.
    family : str, optional
        "binomial", "poisson", "negative_binomial", "gamma", "quasibinomial" or "quasipoisson"; by
        default "gaussian", which is least squares. A binomial y is 0 or 1, or a share with its
        trials as ``weights``.
    link : str, optional
        For binomial families "logit", "probit" or "cloglog"; for Poisson ones "log"; for gamma
        "inverse", "log" or "identity". The first is the default.
    offset : array or series, optional
        A part of the linear predictor whose coefficient is 1, such as the log of an exposure.
    endogenous : str, int or a list of them, optional
        The names or positions of columns of X, for two-stage least squares.
    instruments : array or table, optional
        The excluded instruments. The other columns of X are instruments too.
    workers : int, optional
        Threads; by default the cores this process may use. Results do not depend on it.
    progress : bool, optional
        Show a bar; by default on a terminal or in a notebook, after a second.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        For values that are not finite numbers, lengths or pandas indexes that disagree,
        negative weights, too few rows, or more than 2,000 columns. In a GLM, also for a response
        outside the family's range, for separation, and if the fit does not converge. If only some
        rows are separated, the error's ``rows`` holds all their positions.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]).coef.round(3)
    array([-0.6  ,  1.314])
    """
    method, cluster = read_method(vcov, cluster, family, link, singletons, missing)
    if isinstance(X, str) and "~" in X:
        raise InputError(f"fit takes arrays and tables. Use fit_formula({X!r}, data).")
    if (endogenous is None) != (instruments is None):
        raise InputError("Pass both endogenous and instruments, or neither.")
    given = FitInputs(X, y, weights, offset, bool(intercept), absorb, cluster, method.binomial)
    appended = 0
    if any(map(is_dask, (X, y, weights, offset, instruments))):
        if instruments is not None:
            X, appended = beside_on_dask(X, instruments)
        source: Source = DaskSource(given._replace(X=X))
    else:
        source = array_source(given._replace(instruments=instruments))
    if instruments is not None:
        method = method._replace(instruments=EndogenousColumns(endogenous, appended))
    return shown(estimate(source, bool(intercept), method, Executor(workers, progress)))


def fit_formula(
    formula: str,
    data: Any,
    weights: Any = None,
    missing: str = "raise",
    *,
    absorb: Any = None,
    cluster: Any = None,
    vcov: str | Mapping[str, Any] | None = None,
    singletons: str = "keep",
    family: str | None = None,
    link: str | None = None,
    offset: Any = None,
    panel: str | Sequence[str] | None = None,
    reml: bool = True,
    workers: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model written as a formula. Needs the ``formula`` extra.

    Parameters
    ----------
    formula : str
        As in R, such as ``"log(price) ~ I(carat^2) + factor(cut)"``, or in formulaic's notation.
        Its terms are code, and may use the caller's variables. Factors after a bar, as in
        ``"y ~ x | firm + year"``, are absorbed. Instruments follow, as in
        ``"y ~ w | firm | x ~ z"``, or stand in brackets: ``"y ~ w + [x ~ z]"``. Random effects are
        written as in lme4: ``"y ~ x + (1 + x | subject) + (1 | item)"``. See docs/formulas.md.
    data : table or dict of columns
        pandas, Polars or Arrow.
    weights : str, array or series, optional
        A column of ``data``, or the weights themselves.
    offset : str, array or series, optional
        Likewise. It adds to any ``offset()`` terms.
    absorb, cluster : str, labels or list, optional
        As in `fit`, or the names of columns. ``"a:b"`` is an interaction.
    panel : str or pair of str, optional
        The columns of the unit and the time, or for one series that of the time. The formula may
        then hold lags ``l(x)`` or ``l(x, 1:4)``, leads ``f(x)`` and differences ``d(x)``. Rows
        whose unit lacks the period that these need are left out.
    reml : bool
        Whether a mixed model is fitted by REML, or else by maximum likelihood.
    missing, vcov, singletons, family, link, workers, progress
        As in `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import fastinfl as fi
    >>> data = {"y": [1, 3, 2, 5, 4, 9], "x": [1, 2, 3, 4, 5, 6], "g": list("ababab")}
    >>> fi.fit_formula("y ~ x + g", data).names
    ['Intercept', 'x', 'g[T.b]']
    """
    method, cluster = read_method(vcov, cluster, family, link, singletons, missing, reml, absorb)
    source, intercept = formula_source(
        formula, data, weights, offset, _callers_names(), absorb, cluster, method.binomial, panel
    )
    return shown(estimate(source, intercept, method, Executor(workers, progress), intercept))


def fit_file(
    path: str | os.PathLike[str],
    response: str | None = None,
    predictors: str | Sequence[str] | None = None,
    weights: str | None = None,
    id: str | Sequence[str] | None = None,
    *,
    formula: str | None = None,
    omit: str | Sequence[str] | None = None,
    categorical: str | Sequence[str] | None = None,
    absorb: str | Sequence[str | tuple[str, ...]] | None = None,
    cluster: str | Sequence[str] | None = None,
    vcov: str | Mapping[str, Any] | None = None,
    singletons: str = "keep",
    family: str | None = None,
    link: str | None = None,
    offset: str | None = None,
    panel: str | Sequence[str] | None = None,
    reml: bool = True,
    intercept: bool = True,
    missing: str = "drop",
    na_values: str | Sequence[str] | None = None,
    keep_default_na: bool = True,
    zero_values: str | Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_lines: int | str | Sequence[int | str] | None = None,
    keep_totals: bool = False,
    workers: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model to a file, which may be larger than memory. Needs the ``files`` extra.

    The file is read again for each pass, so it must not change while the fit is in use.
    Positions count its data rows from 0, without the header and empty rows.

    Parameters
    ----------
    path : str or path
        CSV, TSV, Parquet, xlsx, Stata, SPSS or SAS; a folder of Parquet files; or a pattern such
        as ``"d/*.csv"``.
    response : str
        A column. Names match whatever their letter case and spaces.
    predictors : str or sequence of str, optional
        By default every column that has no other role. Text becomes dummies.
    weights, offset : str, optional
        Columns, which are then no predictors. The offset adds to any ``offset()`` terms.
    id : str or sequence of str, optional
        The column of row labels, or several to be joined.
    formula : str, optional
        In place of ``response`` and ``predictors``. If a term needs a whole column, as
        ``scale(x)`` does, the columns are loaded into memory.
    omit : str or sequence of str, optional
        Columns that are not to be predictors.
    categorical : str or sequence of str, optional
        Columns of categories that look like numbers.
    absorb : str or sequence of str, optional
        Columns whose fixed effects are absorbed. ``"a:b"`` is an interaction.
    cluster : str or sequence of str, optional
        The column of clusters, for standard errors; or two, to cluster in two ways.
    vcov, singletons, family, link : str, optional
        As in `fit`.
    panel, reml
        As in `fit_formula`.
    intercept : bool
        As in `fit`. A formula says so itself.
    missing : {"drop", "raise"}
        Dropped rows are counted in a warning, and keep their place in results.
    na_values : str or sequence of str, optional
        Further spellings of a missing value, such as ``"-999"``.
    keep_default_na : bool
        False keeps a category such as ``NA`` from being read as missing.
    zero_values : str or sequence of str, optional
        Spellings of zero, such as the ``"-"`` of accounts.
    decimal : {".", ","}, optional
    encoding, sheet : str, optional
        Needed only where the file does not settle them.
    skip_lines : int, str or a sequence of them, optional
        Lines of a text file or rows of a sheet that are no part of the table, counted from 1 as in
        messages: ``2``, ``"2-3"``, or ``"15-"`` up to the end.
    keep_totals : bool
        True keeps rows that are the sums of other rows.
    workers, progress
        As in `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import fastinfl as fi, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "data.csv")
    ...     _ = path.write_text("x;g;y\\n1;a;1,5\\n2;b;3\\n3;a;2\\n4;b;5\\n5;a;4\\n")
    ...     fi.fit_file(path, response="y").names
    ['Intercept', 'x', 'g[T.b]']
    """
    method, cluster = read_method(vcov, cluster, family, link, singletons, missing, reml, absorb)
    run = Executor(workers, progress)
    if (response is None) == (formula is None) or (formula and predictors is not None):
        raise InputError("Pass either a response, with any predictors, or a formula.")
    if panel is not None and formula is None:
        raise InputError("panel serves the lags of a formula, such as 'y ~ l(x)'. Pass one.")
    if formula and not intercept:
        raise InputError("To fit a formula without an intercept, end it in '- 1'.")
    for module in ("polars", "pyarrow"):
        require(module, "files")
    from ..io.dataset import Dataset, RowsExcluded
    from ..io.roles import ColumnRoles, FileOptions
    from ..io.source import file_formula_source, file_source

    options = FileOptions(
        weights, id, omit, categorical, absorb, cluster, offset, panel,
        na_values, keep_default_na, zero_values, decimal, encoding, sheet, skip_lines, keep_totals,
    )  # fmt: skip
    names = candidate_names(str(formula)) if formula else [response, *column_names(predictors)]
    data = Dataset(path, options.for_reading(list(names)))
    scope = {} if formula is None else _callers_names()

    def attempt() -> tuple[Model, Callable[[], str | None]]:
        choice = ColumnRoles(data, options, method.binomial)
        if formula is None:
            source, constant, gaps = file_source(choice, response, predictors, bool(intercept))
        else:
            source, constant, gaps = file_formula_source(choice, formula, scope)
        try:
            return estimate(source, constant, method, run, constant and bool(formula)), gaps
        except TooFewRows as error:
            where = gaps()
            raise InputError(
                f"{error} Cells are missing, {where}." if where else str(error)
            ) from None

    try:
        found, gaps = attempt()
    except RowsExcluded:
        found, gaps = attempt()
    source = found.spec.source
    lacks_only_lags = source.incomplete_rows is not None and not len(source.incomplete_rows)
    if (dropped := found.unused.get(Status.MISSING)) and not lacks_only_lags:
        where = gaps()
        cause = f"missing cells, {where}" if where else "terms of the formula that are undefined"
        warn(f"Dropped {dropped:,} of {found.n_rows:,} rows for {cause}.")
    return shown(found)


def refit(
    fit: Fit,
    without: Any = _NOT_GIVEN,
    *,
    labels: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit the same model again without some rows.

    Parameters
    ----------
    fit : Fit
    without : int or sequence of int
        Row positions, counted from 0. All positions stay as they were, and these rows get the
        status ``"excluded"``.
    labels : label or list of labels, optional
        Rows by their labels, as in `Fit.positions`: beside ``without``, or in its place.
    workers, progress
        As in `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9])
    >>> fi.refit(fit, without=[5]).coef.round(3)
    array([0.6, 0.8])
    """
    model = model_of(fit)
    if without is _NOT_GIVEN and labels is None:
        raise InputError("Say which rows to leave out: by position as without, or as labels.")
    rows = check_rows(model, () if without is _NOT_GIVEN else without, "without").ravel()
    if labels is not None:
        rows = np.r_[rows, positions_of(model, labels)]
    return shown(model.without(rows, Executor(workers, progress)))
