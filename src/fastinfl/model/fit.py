"""The fitted model."""

import html
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special

from .. import text
from ..data.labels import find_labels
from ..data.source import Source
from ..errors import InputError, check_choice, listing, warn
from ..executor import Executor
from .design import settle
from .reduction import reduce_source, rough_centre
from .selection import Selection, Status
from .solution import EPS

_DOUBTFUL_CONDITION = 1e11


class TooFewRows(InputError):
    """The rows in use do not outnumber the coefficients."""


def row_norms(matrix: np.ndarray) -> np.ndarray:
    """Euclidean norms of rows, whatever their units."""
    top = np.abs(matrix).max(axis=1, initial=0.0)
    scaled = matrix / np.where(top > 0, top, 1.0)[:, None]
    return top * np.sqrt(np.einsum("ij,ij->i", scaled, scaled))


class Fit:
    """A least-squares fit, made by ``fit``, ``fit_formula``, ``fit_file`` or ``from_statsmodels``.

    It refers to the data and does not copy it, so leave the data unchanged while you use it.

    Attributes
    ----------
    coef, stderr : numpy.ndarray
        The coefficients and their standard errors; NaN for aliased columns.
    names : list of str
        The name of each coefficient.
    aliased : list of str
        The columns left out because earlier ones already explain them.
    n : int
        The rows in use: those not missing, excluded or of weight zero.
    rank : int
        The number of coefficients estimated, with the intercept.
    sigma : float
        The residual standard deviation; zero if the fit is exact up to rounding.
    r_squared : float
        Taken about the mean if the model spans the constant, and otherwise about zero.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9])
    >>> fit.names, fit.n, round(fit.r_squared, 3)
    (['Intercept', 'x1'], 6, 0.756)
    """

    def __init__(
        self,
        source: Source,
        selection: Selection,
        intercept: bool,
        run: Executor,
        quiet: bool = False,
        insist: bool = False,
    ) -> None:
        shift = rough_centre(source)
        reduction = reduce_source(source, selection, shift, run)
        self._source, self._selection = source, selection
        self._reduction = reduction
        self._first_shift = shift
        self._cache: dict[str, Any] = {}  # small things that took a pass over the data
        self.n = int(reduction.counts[Status.OK])
        if not self.n:
            raise TooFewRows(
                "No row is usable: each is missing, excluded or of weight zero. "
                "Look for a column that is empty throughout."
            )
        design = self._design = settle(reduction.r, shift, source.origin, intercept, insist)
        solution = self._solution = design.solution
        self.rank = solution.rank
        if not self.rank:
            raise InputError("The model has no nonzero column. Add a predictor or the intercept.")
        if self.n <= self.rank:
            of_all = f" of {self._n_rows:,}" if self._n_rows > self.n else ""
            raise TooFewRows(
                f"{self.n} usable rows{of_all} are too few for {len(design.offset)} coefficients. "
                "There must be more rows than coefficients: add rows, or drop predictors."
            )
        self.names = list(source.names)
        if design.added_intercept:
            self.names.insert(0, _unused_name("Intercept", self.names))
        aliased = design.aliased
        self.aliased = [self.names[j] for j in np.flatnonzero(aliased)]
        # Takes a row of Q to Cx, so the norms of its rows are the unit standard errors.
        self._effects = design.to_coef @ solution.whiten.T
        self._scales = np.where(aliased, np.nan, row_norms(self._effects))
        self.sigma = solution.root_rss / math.sqrt(self.n - self.rank)
        self.coef = np.where(aliased, np.nan, design.to_coef @ solution.slopes + design.offset)
        self.stderr = self.sigma * self._scales
        y = reduction.r[:, -1]
        self._root_tss = math.sqrt(y[1:] @ y[1:])
        total = self._root_tss
        if not design.has_constant:
            total = math.hypot(total, y[0] + reduction.r[0, 0] * (shift[-1] + source.origin[-1]))
        varies = total > solution.root_noise or solution.root_rss > 0
        self.r_squared = max(0.0, 1 - (solution.root_rss / total) ** 2) if varies else math.nan
        if not quiet:
            self._warn()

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
        single = isinstance(labels, str | tuple) or not isinstance(labels, Iterable)
        wanted = [labels] if single else list(labels)
        found = find_labels(self._source, wanted)
        for label, rows in zip(wanted, found, strict=True):
            if not rows:
                raise InputError(f"No row has the label {label!r}. Results list them in .labels.")
        return np.unique(np.array([row for rows in found for row in rows], np.int64))

    def _warn(self) -> None:
        if self.aliased:
            warn(
                f"Aliased, because earlier columns already explain them: {listing(self.aliased)}. "
                "Their coefficients are NaN; drop them to silence this."
            )
        condition = self._solution.condition
        if condition > _DOUBTFUL_CONDITION:
            digits = max(0, int(-math.log10(condition * EPS)))
            warn(
                f"The columns are nearly collinear (condition {condition:.0e}), so results may "
                f"have only {digits} correct digits. Drop or rescale near-duplicates."
            )

    @property
    def _n_rows(self) -> int:
        """The rows of the input, used or not."""
        return int(self._reduction.counts.sum())

    @property
    def _unused(self) -> Mapping[Status, int]:
        """How many rows are left out, by reason."""
        counts = self._reduction.counts
        return {status: int(counts[status]) for status in Status if status and counts[status]}

    def _without(self, rows: np.ndarray, run: Executor, quiet: bool = True) -> "Fit":
        """The same coefficients, estimated without further rows."""
        added = self._design.added_intercept
        return Fit(self._source, self._selection.less(rows), added, run, quiet, added)

    def _coefficient(self, coef: Any) -> int:
        """The position of an estimated coefficient, given by name or position."""
        if isinstance(coef, int | np.integer) and 0 <= coef < len(self.names):
            coef = self.names[coef]
        name = check_choice("coefficient", coef, self.names)
        if name in self.aliased:
            raise InputError(f"The coefficient {name!r} is aliased. Choose an estimated one.")
        return self.names.index(name)

    def _headline(self) -> str:
        return (
            f"Fit of {text.printable(self._source.response)}: n = {self.n:,}, rank {self.rank}, "
            f"sigma {self.sigma:.4g}, R-squared {self.r_squared:.4f}"
        )

    def __repr__(self) -> str:
        cells = [["", "coef", "stderr"]] + [
            [text.printable(name), text.cell(coef), text.cell(error)]
            for name, coef, error in zip(self.names[:30], self.coef, self.stderr, strict=False)
        ]
        more = [f"and {len(self.names) - 30} more"] if len(self.names) > 30 else []
        return "\n".join([self._headline(), *text.grid(cells), *more])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _unused_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name


def p_values(fit: Fit) -> np.ndarray:
    """The two-sided p-value of each coefficient's t test."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * special.stdtr(fit.n - fit.rank, -np.abs(fit.coef / fit.stderr))


def check_fit(fit: Any) -> Fit:
    """Return ``fit`` if it is one."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"Expected a fastinfl Fit, not {type(fit).__name__}. Make one with fit, fit_formula, "
            "fit_file or from_statsmodels."
        )
    return fit


def check_rows(fit: Fit, rows: Any, name: str) -> np.ndarray:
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
    outside = positions[(positions < 0) | (positions >= fit._n_rows)]
    if len(outside):
        raise InputError(
            f"{name} holds row {outside[0]}, but positions run from 0 to {fit._n_rows - 1}."
        )
    return np.atleast_1d(positions).astype(np.int64)
