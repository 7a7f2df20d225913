"""The two kinds of column that a model is built from: numbers and categories."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Rows = slice | np.ndarray
_DAY = np.timedelta64(1, "D")


def objects(items: Sequence[Any]) -> np.ndarray:
    """An array of the items as they are. NumPy would merge 1 and "1", or unpack tuples."""
    return np.fromiter(items, object, len(items))


def is_long(values: np.ndarray) -> bool:
    """Whether some number is so large that float64 may round the next whole number to it."""
    if values.dtype.kind not in "iuf" or values.dtype.itemsize < 8:
        return False
    return bool(np.isfinite(values[(values >= 2**53) | (values <= -(2**53))]).any())


def origin_of(values: np.ndarray) -> float:
    """A round number near values that float64 cannot hold whole, such as nanosecond times."""
    if values.dtype.kind not in "iuM" or values.dtype.itemsize < 8 or not len(values):
        return 0.0
    sample = np.sort(values[:: max(1, len(values) // 64)])
    if values.dtype.kind == "M":
        days = sample[~np.isnat(sample)].astype("M8[D]").astype(np.int64)
        return float(days[len(days) // 2]) if len(days) else 0.0
    middle = int(sample[len(sample) // 2])
    return float(middle >> 32 << 32) if abs(middle) > 2**52 else 0.0


def _less_origin(values: np.ndarray, origin: float) -> np.ndarray:
    if values.dtype.kind == "M":
        return (values - np.datetime64(int(origin), "D")) / _DAY
    if values.dtype.kind == "m":
        values = values / _DAY
    if origin and values.dtype.kind in "iu" and values.dtype.itemsize == 8:
        return ((values >> 32) * 2.0**32 - origin) + (values & 0xFFFFFFFF)
    floats = np.asarray(values, np.float64)
    return floats - origin if origin else floats


@dataclass(frozen=True)
class Numbers:
    """A vector, or a matrix of rows by columns, in the type that it came in.

    Booleans count as 0 and 1, dates as days since 1970 and durations as days. NaN and NaT are
    missing.
    """

    values: np.ndarray
    taken_off: float = 0.0  # already, where integers were too long for float64
    orders: frozenset[str] = frozenset()  # of day, month and year, if it was text that they suit
    exact: "Categories | None" = None  # the cells, where the floats may have merged some

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Rows) -> "Numbers":
        return Numbers(self.values[rows], self.taken_off, self.orders)

    def missing(self) -> np.ndarray:
        absent = self.values != self.values
        return absent if absent.ndim == 1 else absent.any(axis=1)

    def origins(self) -> list[float]:
        """What to take off each column, so that no digit is lost."""
        if self.values.dtype.kind == "f":
            return [self.taken_off] * math.prod(self.values.shape[1:])
        columns = [self.values] if self.values.ndim == 1 else self.values.T
        return [self.taken_off or origin_of(column) for column in columns]

    def floats(self, origin: float = 0.0) -> np.ndarray:
        """The values less an origin, as float64. It is a view where it can be."""
        values = _less_origin(self.values, origin - self.taken_off)
        return values if values.flags.aligned else values.copy()


@dataclass(frozen=True)
class Categories:
    """Each row's position among ``levels``, or −1 where it is missing."""

    codes: np.ndarray
    levels: np.ndarray
    declared: bool = False  # as categories by the user, and not just stored as text
    numbers: np.ndarray | None = None  # behind the levels, where those are labels of values

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Rows) -> "Categories":
        return replace(self, codes=self.codes[rows])

    def missing(self) -> np.ndarray:
        return self.codes < 0

    def spread(self, values: np.ndarray, absent: Any) -> np.ndarray:
        """Give each row the value of its level."""
        return np.append(values, np.array([absent], values.dtype))[self.codes]

    def used(self, rows: Rows = slice(None)) -> np.ndarray:
        """Which levels occur in these rows."""
        seen = np.zeros(len(self.levels) + 1, bool)
        seen[self.codes[rows]] = True
        return seen[:-1]

    def in_order(self) -> "Categories":
        """With the levels sorted. Levels that do not compare stay as they are."""
        with contextlib.suppress(TypeError):
            order = np.argsort(self.levels, kind="stable")
            if (order[1:] < order[:-1]).any():
                codes = self.spread(np.argsort(order), -1)
                return Categories(codes, self.levels[order], self.declared)
        return self


Column = Numbers | Categories


def any_missing(columns: Sequence[Column]) -> np.ndarray:
    """Which rows are missing in any of the columns."""
    absent = columns[0].missing()
    for column in columns[1:]:
        absent |= column.missing()
    return absent
