"""The user's view of a fitted model, and the way from it to the inner model."""

import html
from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import text
from ..data.labels import find_labels
from ..errors import InputError
from .model import Model


def headline(model: Model) -> str:
    """A fit in one line."""
    return (
        f"Fit of {text.printable(model.source.response)}: n = {model.n:,}, rank {model.rank}, "
        f"sigma {model.sigma:.4g}, R-squared {model.r_squared:.4f}"
    )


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

    def __init__(self, model: Model) -> None:
        self._model = model
        # Copies, so that nothing a user does to them reaches a later result.
        self.coef, self.stderr = model.coef.copy(), model.stderr.copy()
        self.names, self.aliased = list(model.names), list(model.aliased)
        self.n, self.rank = model.n, model.rank
        self.sigma, self.r_squared = model.sigma, model.r_squared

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
        found = find_labels(self._model.source, wanted)
        for label, rows in zip(wanted, found, strict=True):
            if not rows:
                raise InputError(f"No row has the label {label!r}. Results list them in .labels.")
        return np.unique(np.array([row for rows in found for row in rows], np.int64))

    def __repr__(self) -> str:
        cells = [["", "coef", "stderr"]] + [
            [text.printable(name), text.cell(coef), text.cell(error)]
            for name, coef, error in zip(self.names[:30], self.coef, self.stderr, strict=False)
        ]
        more = text.and_more(len(self.names), 30).strip()
        return "\n".join([headline(self._model), *text.grid(cells), more]).rstrip()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def model_of(fit: Any) -> Model:
    """The inner model of a user's fit."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"Expected a fastinfl Fit, not {type(fit).__name__}. Make one with fit, fit_formula, "
            "fit_file or from_statsmodels."
        )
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
