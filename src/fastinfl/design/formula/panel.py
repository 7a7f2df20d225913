"""Lags, leads and differences, which go by each row's unit and time and not by its place."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, require
from ..columns import Categories
from ..grouping import crossed
from ..reading import read_column, read_levels
from ..source import check_width
from ..tables import UserTable
from .functions import TIME_FUNCTIONS, as_number, is_na
from .translation import Scope, constants

_UNEVEN = 0.12  # of a step: months have 28 to 31 days


def each_lag(function: str, arguments: Sequence[str], scope: Scope) -> list[str]:
    """The code of a term for each lag in a call such as ``l(x, 1:4)``; none for any other call."""
    if function not in TIME_FUNCTIONS or len(arguments) != 2:
        return []
    lags = constants(function, re.sub(r"^k\s*=", "", arguments[1]), scope)
    check_width(len(lags))
    return [f"{function}({arguments[0]}, {lag})" for lag in lags] if len(lags) > 1 else []


def _periods(times: np.ndarray, name: str) -> np.ndarray:
    """Count ascending times in steps. Between whole numbers that is their common divisor."""
    gaps = np.diff(times).astype(np.float64)
    if not len(gaps):
        return np.zeros(len(times))
    if times.dtype.kind not in "mM" and not (times % 1).any():
        steps = gaps / np.gcd.reduce(gaps.astype(np.int64))
    else:
        steps = gaps / np.median(gaps[gaps <= gaps.min() * (1 + _UNEVEN)])
    if (uneven := np.abs(steps - np.rint(steps)) > _UNEVEN * steps).any():
        raise InputError(
            f"The times in {name!r} are not evenly spaced: {times[uneven.argmax() + 1]} follows "
            f"{times[uneven.argmax()]}. Number the periods, and pass that column in panel."
        )
    return np.r_[0.0, np.cumsum(np.rint(steps))]


class Panel:
    """``names`` are the columns of any unit, and last that of the time.

    Attributes
    ----------
    lacking : numpy.ndarray
        The rows that have asked for a period which their unit has no row for.
    """

    def __init__(self, table: UserTable, names: Sequence[str]) -> None:
        *units, time = (table.column(name, "column for panel") for name in names)
        if str(getattr(time, "dtype", "")).startswith("period"):  # of pandas, which numbers them
            time = np.where(time.isna(), np.nan, time.array.asi8)
        time = read_column(time, f"The time {names[-1]!r}")
        if isinstance(time, Categories):
            raise InputError(
                f"The time {names[-1]!r} must hold numbers or dates, and holds {time.levels[0]!r}. "
                "Convert it. In panel, the unit comes first and the time last."
            )
        times, codes = read_levels(time.values, "The time"), np.zeros(table.n_rows, np.int64)
        if units:
            codes = crossed([read_levels(unit, "The unit") for unit in units]).codes
        self._periods, self._times = _periods(times.levels, names[-1]), times.codes
        self._starts = codes.astype(np.int64) * len(times.levels)
        self._known = np.flatnonzero((codes >= 0) & ~times.missing())
        keys = (self._starts + times.codes)[self._known]
        order = np.argsort(keys, kind="stable")
        self._known, self._keys = self._known[order], keys[order]
        for at in np.flatnonzero(np.diff(self._keys) == 0)[:1]:
            raise InputError(
                f"Rows {self._known[at]} and {self._known[at + 1]}, counted from 0, have the same "
                f"{' and '.join(names)}. Pass panel=(unit, time), with one row for each of both."
            )
        self.lacking = np.zeros(table.n_rows, bool)

    def lag(self, values: Any, k: int = 1) -> Any:
        """Each row's value ``k`` periods before."""
        if np.ndim(k) or k % 1:
            raise InputError(
                "A lag is a whole number. Several, as in l(x, 1:4), cannot stand within a call."
            )
        wanted = self._periods[self._times[self._known]] - k
        times = np.searchsorted(self._periods, wanted).clip(max=len(self._periods) - 1)
        keys = self._starts[self._known] + times
        at = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        is_there = (self._periods[times] == wanted) & (self._keys[at] == keys)
        rows = np.full(len(self._times), -1)
        rows[self._known[is_there]] = self._known[at[is_there]]
        if not is_there.any():
            raise InputError(
                f"No unit has two rows that are {abs(k):g} periods apart. Choose a shorter lag, or "
                "number the periods 1, 2, 3 and pass that column in panel."
            )
        if isinstance(values, Categories):
            lagged = replace(values, codes=np.append(values.codes, -1)[rows])
        else:
            series = require("pandas", "formula").Series(as_number(values))
            lagged = series.reindex(rows).reset_index(drop=True)
        self.lacking |= self.lacking[rows] & np.asarray(is_na(lagged)) & (rows >= 0)
        self.lacking[self._known[~is_there]] = True
        return lagged

    def lead(self, values: Any, k: int = 1) -> Any:
        return self.lag(values, -k)

    def difference(self, values: Any, k: int = 1) -> Any:
        return as_number(values) - self.lag(values, k)
