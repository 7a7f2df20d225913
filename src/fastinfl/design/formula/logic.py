"""R's logic of three values: true, false and missing."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import require
from ..columns import Categories, is_long
from ..dates import read_date_text


def _inferred(cells: Any) -> Any:
    """Python objects as pandas infers them, except that a gap makes no floats of long integers."""
    pandas = require("pandas", "formula")
    inferred = pandas.Series(cells).infer_objects()
    rounded = inferred.dtype == float and is_long(inferred.to_numpy())
    return pandas.Series(pandas.array(cells)) if rounded else inferred


def level_series(values: Any) -> Any:
    """A factor's level in each row; anything else as it is."""
    if not isinstance(values, Categories):
        return values
    return _inferred(values.spread(values.levels.astype(object), None))


def is_na(values: Any) -> Any:
    return require("pandas", "formula").isna(level_series(values))


def _unknown_where(truth: Any, *operands: Any) -> Any:
    """pandas' nullable Booleans already know that false and missing is false."""
    absent = functools.reduce(operator.or_, (np.asarray(is_na(value)) for value in operands))
    if not absent.any():
        return truth
    pandas = require("pandas", "formula")
    if not np.ndim(truth):
        return np.nan
    return pandas.Series(truth, dtype="boolean").mask(np.broadcast_to(absent, np.shape(truth)))


def negation(value: Any) -> Any:
    return _unknown_where(value == 0, value)


def _beside(value: Any, other: Any) -> Any:
    """Text beside numbers is a number, and beside dates a date that must be unambiguous."""
    dtype = getattr(other, "dtype", None)
    kind = getattr(getattr(dtype, "categories", None), "dtype", dtype)
    if not isinstance(value, str) or kind is None or kind.kind not in "iufM":
        return value
    if kind.kind != "M":
        return int(value) if value.removeprefix("-").isdecimal() else float(value)
    if getattr(other.dtype, "tz", None) and value[:4].isdigit():
        return value  # pandas reads it in the zone of the column
    return read_date_text([value], "The formula", "")[0][0]


def compare(name: str, left: Any, right: Any) -> Any:
    """A comparison, given by its name in ``operator``."""
    left, right = level_series(left), level_series(right)
    left, right = _beside(left, right), _beside(right, left)
    return _unknown_where(getattr(operator, name)(left, right), left, right)


def member(values: Any, choices: Any) -> Any:
    """Unlike in R, it is unknown whether a missing value is among choices that have none."""
    pandas = require("pandas", "formula")
    values = pandas.Series(level_series(values))
    choices = [choices] if np.isscalar(choices) else choices
    choices = _inferred([_beside(choice, values) for choice in choices])
    found = values.isin(choices.dropna())
    return found | values.isna() if choices.hasnans else _unknown_where(found, values)


def joined(operation: Callable[[Any, Any], Any], *values: Any) -> Any:
    """``&`` or ``|``, for which any number but 0 is true."""
    return functools.reduce(operation, (_unknown_where(value != 0, value) for value in values))
