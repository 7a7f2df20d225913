"""The functions that a formula may call: formulaic's, and those that R users expect."""

import builtins
import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, listing, require
from ..columns import Categories, objects
from ..containers import distinct_cells
from ..grouping import crossed


@dataclass(frozen=True)
class Factor(Categories):
    """Categories, and how the formula wants them coded."""

    contrasts: Any = None
    spans_intercept: bool = True


def _cells(values: Any) -> Categories:
    return values if isinstance(values, Categories) else distinct_cells(values, "A factor")


def categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Factor:
    """formulaic's ``C``. Values outside ``levels`` are missing, as in R."""
    cells = _cells(data) if levels is None else _cells(data).with_levels(objects(list(levels)))
    return Factor(
        cells.codes, cells.levels, True, contrasts=contrasts, spans_intercept=spans_intercept
    )


def _factor(data: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Factor:
    found = categorical(data, levels=levels)
    if labels is not None and len(labels) != len(found.levels):
        raise InputError(f"factor has {len(found.levels)} levels and {len(labels)} labels.")
    return found if labels is None else replace(found, levels=objects(list(labels)))


def _relevel(data: Any, ref: Any) -> Factor:
    """As in R, a number is a position, counted from 1, and text is a level."""
    levels = _cells(data).levels.tolist()
    names = [str(level).removesuffix(".0") for level in levels]
    if ref not in (names if isinstance(ref, str) else range(1, len(levels) + 1)):
        raise InputError(f"relevel has no level {ref!r}. Choose from {listing(names)}.")
    first = levels.pop(names.index(ref) if isinstance(ref, str) else int(ref) - 1)
    return categorical(data, levels=[first, *levels])


def _interaction(*factors: Any) -> Factor:
    return categorical(crossed([_cells(factor) for factor in factors]))


def _as_numeric(values: Any) -> Any:
    if isinstance(values, Categories):
        return values.spread(np.arange(1.0, len(values.levels) + 1), np.nan)
    if getattr(values.dtype, "name", "") == "category":  # R gives the codes, which few expect
        raise InputError("as.numeric of categories is ambiguous. Convert the column first.")
    return values if values.dtype.kind in "mM" else values.astype(float)


def _log(values: Any, base: float | None = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(np.asarray(test, float) != 0, yes, no)


def _round(values: Any, digits: int = 0) -> Any:
    return np.round(values, digits)


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    """R's summaries, which here always pass over missing values."""

    def summarize(*values: Any, na_rm: bool = True) -> Any:
        return function(values[0] if len(values) == 1 else np.hstack(values))

    return summarize


def _is_boolean(value: Any) -> bool:
    return isinstance(value, bool) or getattr(getattr(value, "dtype", None), "kind", "") == "b"


def as_number(value: Any) -> Any:
    """In arithmetic a Boolean is 0 or 1, where NumPy would take + for "or"."""
    return value * 1.0 if _is_boolean(value) else value


def as_truth(value: Any) -> Any:
    """Booleans with holes are stored as floats. Whole numbers keep their bits."""
    return value != 0 if getattr(getattr(value, "dtype", None), "kind", "") == "f" else value


def negation(value: Any) -> Any:
    return value == 0


def power(base: Any, exponent: Any) -> Any:
    """R's ``^``. Between two Booleans it stays Python's exclusive or."""
    if _is_boolean(base) and _is_boolean(exponent):
        return base ^ exponent
    return as_number(base) ** as_number(exponent)


def member(values: Any, choices: Sequence[Any]) -> Any:
    return require("pandas", "formula").Series(values).isin(np.ravel(objects(list(choices))))


def _same(value: Any) -> Any:
    return value


FACTOR_MAKERS: dict[str, Callable[..., Any]] = {
    "C": categorical,
    "factor": _factor,
    "as.factor": _factor,
    "ordered": _factor,
    "as.character": _factor,
    "relevel": _relevel,
}
# Each value of their result depends on one row alone, so they can work on a block at a time.
ROW_WISE: dict[str, Callable[..., Any]] = {
    "I": _same,
    "offset": _same,
    "log": _log,
    "exp10": functools.partial(operator.pow, 10.0),
    "ceiling": np.ceil,
    "round": _round,
    "ifelse": _ifelse,
    "pmin": lambda *values: functools.reduce(np.minimum, values),
    "pmax": lambda *values: functools.reduce(np.maximum, values),
    "is.na": lambda values: values != values,
    "as.numeric": _as_numeric,
    "as.integer": lambda values: np.trunc(_as_numeric(values)),
    "c": lambda *values: list(values),
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    **{
        name: getattr(np, name)
        for name in "abs sqrt log1p expm1 sin cos tan tanh floor trunc sign".split()  # noqa: SIM905
    },
}
_OTHERS: dict[str, Any] = {
    "interaction": _interaction,
    "mean": _summary(np.nanmean),
    "median": _summary(np.nanmedian),
    "min": _summary(np.nanmin),
    "max": _summary(np.nanmax),
    "sd": _summary(functools.partial(np.nanstd, ddof=1)),
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "NA": np.nan,
    "pi": np.pi,
}


@functools.cache
def built_in_names() -> dict[str, Any]:
    """All that a formula may use besides columns and the caller's variables."""
    own = require("formulaic.transforms", "formula").TRANSFORMS
    return {**vars(builtins), **own, **FACTOR_MAKERS, **ROW_WISE, **_OTHERS}
