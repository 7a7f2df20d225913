"""The user's view of a fitted model, and the way from it to the inner model."""

import html
import itertools
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .. import text
from ..design.grouping import find_labels
from ..design.source import CLUSTER
from ..errors import InputError, check_level, require, warn
from ..lazy import cached_property
from ..markup import write_table
from ..model.model import Model
from ..model.quantities import Coefficient, Quantity, Test, read_quantity
from .prediction import contrast_at, predict

if TYPE_CHECKING:
    import pandas as pd

WHY_NO_TEST = (
    "Its covariance is undefined, singular or not positive definite. That comes of an exact fit, a "
    "level with one row, no more clusters than restrictions, or two-way clusters that are few. "
    "Test fewer restrictions, or use another vcov."
)
_RATIO_LINKS = ("log", "logit", "cloglog")  # of rates or means, of odds, and of hazards


def headline(model: Model) -> str:
    """A fit in one line."""
    name, size = text.printable(model.source.response), f"n = {model.n:,}, rank {model.rank}"
    return model.estimator.headline(model, name, size)


def _tests(df: np.ndarray) -> str:
    """Their distribution, with the range of its degrees over the coefficients."""
    if not len(df := df[~np.isnan(df)]):
        return ""
    if np.isinf(df).all():
        return "; z tests"
    ends = dict.fromkeys(f"{end:,.1f}".removesuffix(".0") for end in (df.min(), df.max()))
    return f"; t has {' to '.join(ends)} df"


def errors_line(model: Model) -> str:
    """The kind of standard errors, any clusters, and the tests."""
    found = model.covariance
    names = [model.source.factors[way].name for way in model.variance.ways]
    counts = [
        f"{count:,} clusters" + ("" if name == CLUSTER else f" of {text.printable(name)}")
        for count, name in zip(found.clusters, names, strict=True)
    ]
    clusters = f", {' and '.join(counts)}" if counts else ""
    return f"Standard errors: {model.variance.name}{clusters}{_tests(found.df)}"


def coefficient_table(model: Model, alpha: float, exponentiate: bool) -> dict[str, np.ndarray]:
    """The columns of `Fit.to_pandas`."""
    coef, stderr, link = model.coef, model.stderr, model.estimator.link
    reach = -special.stdtrit(model.covariance.df, alpha / 2) * stderr
    columns = {"coef": coef, "stderr": stderr, "t": coef / np.where(stderr > 0, stderr, np.nan)}
    columns |= {"p_value": model.p_values, "lower": coef - reach, "upper": coef + reach}
    if not exponentiate:
        return columns
    of_log = re.fullmatch(r"(np\.)?log\([^(),]+\)", model.source.response) and link == "identity"
    if link not in _RATIO_LINKS and not of_log:
        raise InputError(
            f"With the {link} link, exp of a coefficient is no ratio. Leave out exponentiate, or "
            "fit with the link logit, log or cloglog, or with a response log(y)."
        )
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(columns[name]) for name in ("coef", "lower", "upper")}
        return columns | ratios | {"stderr": ratios["coef"] * stderr}


def checked_test(model: Model, quantity: Quantity) -> Test:
    """The work of `Fit.test`."""
    found = quantity.test(model)
    if np.isnan(found.p_value):
        warn(f"There is no test of {quantity.name!r}. {WHY_NO_TEST}")
    return found


class Fit:
    """A fitted model, made by ``fit``, ``fit_formula``, ``fit_file`` or ``from_result``.

    It refers to the data and does not copy it, so leave the data unchanged while you use it.

    Attributes
    ----------
    coef, stderr : numpy.ndarray
        The coefficients and their standard errors, as ``vcov`` asks; NaN for aliased columns.
        An error that would be only rounding is NaN, with a warning.
    p_values : numpy.ndarray
        Of two-sided t tests, with ``df_resid`` degrees, or with one less than the clusters.
        Binomial, Poisson and negative binomial models have z tests. With CR2 or random effects,
        each coefficient has a t test with degrees of its own, which the printed fit shows.
    names : list of str
        The name of each coefficient.
    aliased : list of str
        The columns left out because earlier ones already explain them.
    n : int
        The rows in use: those not missing, excluded or of weight zero.
    rank : int
        The number of parameters estimated, with the intercept and any absorbed effects.
    df_resid : int
        ``n`` less ``rank``.
    absorbed : dict
        For each absorbed factor, the number of its levels in use.
    sigma : float
        The residual standard deviation; zero if the fit is exact up to rounding. In a GLM, the
        root of ``dispersion``.
    r_squared : float
        Taken about the mean if the model spans the constant, and otherwise about zero. NaN unless
        the fit is by least squares.
    family, link : str
        ``"gaussian"`` and ``"identity"`` for least squares.
    deviance, dispersion : float
        The dispersion is 1 for binomial, Poisson and negative binomial models, and otherwise
        Pearson's estimate. For least squares they are the residual sum of squares and ``sigma``
        squared.
    theta : float
        Of a negative binomial, whose variance is μ + μ²/θ; otherwise NaN.
    variances : dict
        For each factor of a mixed model, the covariance matrix of its random effects. Their order
        is that of the formula, with any intercept first.
    first_stage_f : dict
        For each endogenous column, the F of its excluded instruments, by the fit's ``vcov``.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9])
    >>> fit.names, fit.n, round(fit.r_squared, 3)
    (['Intercept', 'x1'], 6, 0.756)
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        # Copies, so that nothing a user does to them reaches a later result.
        self.coef, self.stderr = model.coef.copy(), model.stderr.copy()
        self.names, self.aliased = list(model.names), list(model.aliased)
        self.n, self.rank = model.n, model.rank
        self.sigma, self.r_squared = model.estimator.sigma(model), model.r_squared
        self.dispersion, self.deviance = self.sigma * self.sigma, model.estimator.deviance(model)
        self.family, self.link = model.estimator.family, model.estimator.link
        self.df_resid = model.df_resid
        self.absorbed, self.theta = dict(model.absorbed), model.estimator.theta(model)
        self.variances = {term.factor: term.covariance for term in model.random_terms}
        spoiled = np.isnan(model.stderr) & ~np.isnan(model.coef)
        only_slopes = spoiled.any() and not spoiled[model.shown].any()
        for doubt in () if only_slopes else model.covariance.doubts:
            warn(doubt)

    @cached_property
    def p_values(self) -> np.ndarray:
        """Worked out on first use, since a mixed model's degrees of freedom take time."""
        return self._model.p_values

    @property
    def first_stage_f(self) -> dict[str, float]:
        """The F of the excluded instruments, for each endogenous column."""
        return self._model.estimator.first_stage_f(self._model)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the coefficients, as ``vcov`` asks; NaN where ``stderr`` is."""
        found = self._model.covariance
        return found.stderr[:, None] * found.correlation() * found.stderr

    def positions(self, labels: Any) -> np.ndarray:
        """Find rows by their labels, for the arguments that take positions.

        Parameters
        ----------
        labels : label or list of labels
            From a pandas index or a file's ``id``. They are compared as text.

        Returns
        -------
        numpy.ndarray
            The ascending positions of all rows that have one of the labels.

        Examples
        --------
        >>> import fastinfl as fi, pandas as pd
        >>> fit = fi.fit([1, 2, 3, 4], pd.Series([1, 3, 2, 5], index=[10, 20, 40, 70]))
        >>> fit.positions([70, 20])
        array([1, 3])
        """
        return positions_of(self._model, labels)

    def predict(self, data: Any, *, offset: Any = None) -> np.ndarray:
        """Predict the response in new rows: its mean, with any offset and effects of levels.

        Parameters
        ----------
        data : table, dict of columns or matrix
            The variables of the model and any absorbed factors, by name. Without a formula, a
            matrix with the columns of X will do.
        offset : str, number, array or series, optional
            For a fit that was given an ``offset`` or an exposure: that of the new rows, or its
            column. Terms ``offset()``, and a column named to ``fit_formula``, are read from
            ``data``.

        Returns
        -------
        numpy.ndarray
            One value for each row. It is NaN if the row lacks a value, and NaN with a warning if
            the fit does not determine it.

        Raises
        ------
        InputError
            For a variable that is not given, or a level that the fit has not seen.

        Examples
        --------
        >>> import fastinfl as fi
        >>> data = {"y": [1, 3, 2, 5, 4, 9], "x": [1, 2, 3, 4, 5, 6], "g": list("ababab")}
        >>> fi.fit_formula("y ~ x + g", data).predict({"x": [7, None], "g": ["a", "b"]}).round(3)
        array([6.833,   nan])
        """
        return predict(self._model, data, offset)

    def at(self, values: Mapping[str, Any]) -> dict[str, float]:
        """Give the contrast whose estimate is the linear predictor at some values, less any offset.

        Parameters
        ----------
        values : dict
            One value for each variable of the model, by its name in the data. Random effects count
            as zero, and need none.

        Returns
        -------
        dict
            The row of the design matrix: a weight for each coefficient that is not aliased.

        Raises
        ------
        InputError
            For a variable that is unknown or has no value, a level that the fit has not seen, a
            row that the fit does not determine, or a fit with absorbed effects.

        Examples
        --------
        >>> import fastinfl as fi
        >>> data = {"y": [1, 3, 2, 5, 4, 9], "x": [1, 2, 3, 4, 5, 6], "g": list("ababab")}
        >>> fi.fit_formula("y ~ x + I(x^2) + g", data).at({"x": 3, "g": "b"})
        {'Intercept': 1.0, 'x': 3.0, 'I(x^2)': 9.0, 'g[T.b]': 1.0}
        """
        return contrast_at(self._model, values)

    def test(self, coef: Coefficient) -> Test:
        """Test that a coefficient, a function of coefficients, or several of them are zero.

        Parameters
        ----------
        coef : str, int, dict or list
            A name or position; a dict of weights; arithmetic such as ``"a / b - 1"``; or an
            average marginal effect, ``"ame(x)"``. A term of several columns, or a list of any of
            these, is tested jointly.

        Returns
        -------
        Test
            ``estimate``, ``stderr``, ``statistic``, ``df`` and ``p_value`` of the Wald test with
            the fit's ``vcov``. A joint test has no estimate, and its statistic is F.

        Examples
        --------
        >>> import fastinfl as fi
        >>> data = {"y": [1, 3, 2, 5, 4, 9], "x": [1, 2, 3, 4, 5, 6], "g": list("abcabc")}
        >>> fit = fi.fit_formula("y ~ x + g", data)
        >>> fit.test("x - 1")
        estimate 0.33333, stderr 0.57735, t(2) = 0.57735, p = 0.622
        >>> fit.test("g")
        F(2, 2) = 0.085714, p = 0.9211
        """
        return checked_test(self._model, read_quantity(self._model, coef))

    def to_pandas(self, alpha: float = 0.05, *, exponentiate: bool = False) -> "pd.DataFrame":
        """Give the table of coefficients as a pandas data frame.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − ``alpha``.
        exponentiate : bool
            Give odds, rate or hazard ratios, with their intervals and delta-method errors. The
            tests stay as they are. It needs the link logit, log or cloglog, or the response
            ``log(y)``.

        Returns
        -------
        pandas.DataFrame
            ``coef``, ``stderr``, ``t``, ``p_value``, ``lower`` and ``upper``, indexed by name.

        Examples
        --------
        >>> import fastinfl as fi
        >>> fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]).to_pandas().round(2)
                   coef  stderr     t  p_value  lower  upper
        Intercept -0.60    1.46 -0.41     0.70  -4.64   3.44
        x1         1.31    0.37  3.52     0.02   0.28   2.35
        """
        columns = coefficient_table(self._model, check_level("alpha", alpha), exponentiate)
        return require("pandas", "formula").DataFrame(columns, index=self._model.names)

    def __repr__(self) -> str:
        df = self._model.covariance.df
        columns = {"coef": self.coef, "stderr": self.stderr}
        with np.errstate(divide="ignore", invalid="ignore"):
            columns["z" if np.isinf(df).any() else "t"] = self.coef / self.stderr
        if len(np.unique(df[~np.isnan(df)])) > 1:
            columns["df"] = df
        columns["p"] = self.p_values
        entries = zip(self.names, *columns.values(), strict=True)
        rows = list(itertools.compress(entries, self._model.shown))
        cells = [["", *columns]] + [
            [text.printable(name), *map(text.cell, values)] for name, *values in rows[:30]
        ]
        random = (term.describe() for term in self._model.random_terms)
        lines = [headline(self._model), *random, errors_line(self._model)]
        if self.absorbed:
            factors = (f"{text.printable(f)} ({n:,} levels)" for f, n in self.absorbed.items())
            lines.insert(1, "Absorbed: " + ", ".join(factors))
        if slopes := len(self.names) - len(rows):
            lines.insert(-1, f"Varying slopes: {slopes:,}, which come first in names and coef")
        more = text.and_more(len(rows), 30).strip()
        return "\n".join([*lines, write_table("text", cells) + more]).rstrip()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def model_of(fit: Any) -> Model:
    """The inner model of a user's fit, or of another package's result."""
    if not isinstance(fit, Fit):
        from .peers.results import READERS, from_result  # slow to import, and it needs `Fit`

        if type(fit).__module__.partition(".")[0] not in READERS:
            raise InputError(
                f"Expected a fastinfl Fit, not {type(fit).__name__}. Make one with fit, "
                "fit_formula, fit_file or from_result."
            )
        fit = from_result(fit)
    return fit._model  # noqa: SLF001 (a function, so that it is no part of the public class)


def check_rows(model: Model, rows: Any, name: str) -> np.ndarray:
    """Return row positions as an integer array of the shape given."""
    try:
        positions = np.asarray(sorted(rows) if isinstance(rows, set | frozenset) else rows)
    except ValueError as error:
        raise InputError(f"The subsets in {name} differ in size. Pass one size a call.") from error
    if positions.size and positions.dtype.kind not in "iu":
        hint = (
            "np.flatnonzero turns a mask into"
            if positions.dtype == bool
            else "fit.positions turns labels into"
        )
        raise InputError(f"{name} must hold whole numbers. {hint} row positions, counted from 0.")
    positions = positions if positions.size else positions.astype(np.int64)
    outside = positions[(positions < 0) | (positions >= model.n_rows)]
    if len(outside):
        raise InputError(
            f"{name} holds row {outside[0]}, but positions run from 0 to {model.n_rows - 1}."
        )
    return np.atleast_1d(positions).astype(np.int64)


def positions_of(model: Model, labels: Any) -> np.ndarray:
    """The work of `Fit.positions`."""
    single = isinstance(labels, str | tuple) or not isinstance(labels, Iterable)
    wanted = [labels] if single else list(labels)
    found = find_labels(model.source, wanted)
    for label, rows in zip(wanted, found, strict=True):
        if not rows:
            raise InputError(f"No row has the label {label!r}. Results list them in .labels.")
    return np.unique(np.array([row for rows in found for row in rows], np.int64))
