"""The functions that a formula may call: formulaic's, and R's with its three-valued logic."""

import builtins
import functools
import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, listing, require
from ..columns import Categories, is_long, objects
from ..grouping import crossed
from ..levels import Levels
from ..reading import read_date_text, read_levels
from ..source import check_width
from .contrasts import CONTR, read_contrasts
from .splines import SPLINES, as_basis, stateful

# By their names in a formula, the methods of a `Panel`.
TIME_FUNCTIONS = {"l": "lag", "lag": "lag", "f": "lead", "d": "difference"}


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


@dataclass(frozen=True)
class FormulaFactor(Categories):
    """Categories, and how the formula wants them coded."""

    contrasts: Any = None
    spans_intercept: bool = True
    is_text: bool = False  # so that as.numeric gives its levels, and not their positions


def _cells(values: Any) -> Categories:
    return read_levels(values, "A factor")


def categorical(
    data: Any,
    contrasts: Any = None,
    *,
    levels: Any = None,
    spans_intercept: bool = True,
    contr: Any = None,
    base: Any = None,
) -> FormulaFactor:
    """formulaic's ``C``, and R's. Values outside ``levels`` are missing, as in R."""
    contrasts = read_contrasts(contr if contrasts is None else contrasts, base)
    if levels is not None and (isinstance(levels, str) or len(set(levels)) < len(levels)):
        raise InputError(
            "The levels of a factor must be a list, as in c('a', 'b'), with each once."
        )
    cells = _cells(data)
    cells = cells if levels is None else Levels(objects(list(levels)), True).code(cells)
    return FormulaFactor(cells.codes, cells.levels, True, None, contrasts, spans_intercept)


def _factor(data: Any, levels: Any = None, labels: Any = None, *, ordered: bool = False) -> Any:
    found = categorical(data, levels=levels)
    if labels is None:
        return found
    if not len(found.levels) == len(labels) == len(set(labels)):
        raise InputError(
            f"factor has {len(found.levels)} levels and {len(set(labels))} different labels. Give "
            "each level a label of its own, and merge levels with ifelse."
        )
    return replace(found, levels=objects(list(labels)))


def _relevel(data: Any, ref: Any) -> FormulaFactor:
    """As in R, a number is a position, counted from 1, and text is a level."""
    levels = _cells(data).levels.tolist()
    names = [str(level).removesuffix(".0") for level in levels]
    if ref not in (names if isinstance(ref, str) else range(1, len(levels) + 1)):
        raise InputError(f"relevel has no level {ref!r}. Choose from {listing(names)}.")
    first = levels.pop(names.index(ref) if isinstance(ref, str) else int(ref) - 1)
    return categorical(data, levels=[first, *levels])


def _interaction(*factors: Any) -> FormulaFactor:
    return categorical(crossed([_cells(factor) for factor in factors]))


def _as_numeric(values: Any) -> Any:
    if isinstance(values, FormulaFactor) and values.is_text:
        return values.spread(values.levels.astype(float), np.nan)
    if isinstance(values, Categories):
        return values.spread(np.arange(1.0, len(values.levels) + 1), np.nan)
    if getattr(values.dtype, "name", "") == "category":  # R gives the codes, which few expect
        raise InputError(
            "as.numeric of categories is ambiguous. Write as.numeric(as.character(g)) for the "
            "levels, or as.numeric(factor(g)) for their positions."
        )
    return values if values.dtype.kind in "mM" else values.astype(float)


def _as_date(values: Any, format: str = "ISO8601") -> Any:
    pandas = require("pandas", "formula")
    moments = pandas.to_datetime(values, format=format)
    return moments.dt.normalize() if isinstance(moments, pandas.Series) else moments.normalize()


def _log(values: Any, base: float | None = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test, branches = np.asarray(as_number(test), float), [_plain(yes), _plain(no)]
    if any(branch.dtype.kind in "OU" for branch in branches):  # or NA would become the text "nan"
        branches = [branch.astype(object) for branch in branches]
    chosen = np.where(test != 0, *branches)
    if not test.ndim:
        return chosen[()]
    return require("pandas", "formula").Series(chosen).mask(np.isnan(test))


def _plain(values: Any) -> np.ndarray:
    """NumPy has no Booleans with holes."""
    return np.asarray(as_number(values) if getattr(values, "hasnans", False) else values)


def _parallel(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Any]:
    def extreme(*values: Any, na_rm: bool = False) -> Any:
        return functools.reduce(lenient if na_rm else strict, map(as_number, values))

    return extreme


def _combine(*values: Any) -> Any:
    """R's ``c``, whose numbers take part in arithmetic."""
    items = [item for value in values for item in (value if np.ndim(value) else [value])]
    if any(isinstance(item, str) for item in items):
        return items
    numbers = np.array(items)
    return objects(items) if numbers.dtype == float and is_long(numbers) else numbers


def _cut(
    values: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> Any:
    """Intervals as R makes them. A value outside them all is missing."""
    values = np.asarray(values, float)
    if np.ndim(breaks):
        edges = np.sort(np.asarray(breaks, float))
    else:
        check_width(int(breaks))
        edges = np.linspace(np.nanmin(values), np.nanmax(values), int(breaks) + 1)
        edges[[0, -1]] += np.array([-1, 1]) * (edges[-1] - edges[0]) / 1000
    count = len(edges) - 1
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else count - 1
    codes[codes >= count] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1)
    names = _interval_names(edges, include_lowest, right)
    return _factor(Categories(codes, objects(names)), labels=labels)


def _interval_names(edges: np.ndarray, closed: bool, right: bool) -> list[str]:
    for digits in range(3, 18):
        shown = [f"{edge:.{digits}g}" for edge in edges]
        if len(set(shown)) == len(shown):
            break
    else:
        raise InputError("cut has breaks that are equal. Pass distinct breaks.")
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(shown)]
    if closed:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


def _quantile(values: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True) -> Any:
    return np.nanquantile(values, probs)


def _round(values: Any, digits: int = 0) -> Any:
    return np.round(values, digits)


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    """R's summaries of one variable, which here always pass over missing values."""

    def summary(x: Any, *, na_rm: bool = True) -> Any:
        if np.ndim(x) > 1:
            raise InputError("A summary takes one variable. Compute any other before the fit.")
        return function(as_number(x))

    return summary


def _extreme(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values, na_rm=True: function(np.hstack(values) if values[1:] else values[0])


def _of_one(function: np.ufunc) -> Callable[..., Any]:
    """NumPy would write its result into a second argument."""
    return lambda x: function(as_number(x))


def _poly(x: Any, degree: int = 1, *, raw: bool = False, _state: Any = None) -> Any:
    if np.ndim(x) > 1 or np.ndim(degree):
        raise InputError("poly takes one variable. Write poly(x, 2) + poly(z, 2) + x:z.")
    return require("formulaic.transforms", "formula").poly(x, degree, raw, _state=_state)


def _past_missing(transform: Callable[..., Any]) -> Callable[..., Any]:
    """formulaic's ``scale`` or ``center``, which then learns from the known values, as in R."""

    def learning(x: Any, *args: Any, _state: Any = None, **named: Any) -> Any:
        x, state = np.asarray(as_number(x), float), {} if _state is None else _state
        if not state:
            transform(x[~np.isnan(x).reshape(len(x), -1).any(axis=1)], *args, **named, _state=state)
        return transform(x, *args, **named, _state=state)

    return stateful(learning)


def _is_boolean(value: Any) -> bool:
    return isinstance(value, bool) or getattr(getattr(value, "dtype", None), "kind", "") == "b"


def as_number(value: Any) -> Any:
    """In arithmetic a Boolean is 0 or 1, where NumPy would take + for "or"."""
    if not _is_boolean(value):
        return value
    return float(value) if isinstance(value, bool) else value.astype(float)


def power(base: Any, exponent: Any) -> Any:
    """R's ``^``."""
    if _is_boolean(base) and _is_boolean(exponent):
        raise InputError("^ is a power, and no exclusive or. Between two conditions, write !=.")
    if isinstance(base, int) and isinstance(exponent, int):
        float(base) ** exponent  # it overflows at once, where integers would go on for ever
    return as_number(base) ** as_number(exponent)


def _same(value: Any) -> Any:
    return value


FACTOR_MAKERS: dict[str, Callable[..., Any]] = {
    "C": categorical,
    "factor": _factor,
    "as.factor": _factor,
    "ordered": _factor,
    "as.character": lambda data: replace(_factor(data), is_text=True),
    "relevel": _relevel,
}
# Each value of their result depends on one row alone, so they can work on a block at a time.
ROW_WISE: dict[str, Callable[..., Any]] = {
    "I": _same,
    "offset": _same,
    "log": _log,
    "exp10": lambda x: 10.0**x,
    "ceiling": _of_one(np.ceil),
    "round": _round,
    "ifelse": _ifelse,
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "is.na": is_na,
    "as.numeric": _as_numeric,
    "as.Date": _as_date,
    "as.integer": lambda values: np.trunc(_as_numeric(values)),
    "c": _combine,
    "cbind": lambda *values: np.column_stack([as_number(value) for value in values]),
    **{f"a{n}": _of_one(getattr(np, f"arc{n}")) for n in ("sin", "cos", "tan", "sinh", "tanh")},
    **{n: _of_one(getattr(np, n)) for n in ("sin", "cos", "tan", "tanh", "floor", "trunc", "sign")},
    **{n: _of_one(getattr(np, n)) for n in ("abs", "sqrt", "exp", "exp2", "expm1")},
    **{n: _of_one(getattr(np, n)) for n in ("log2", "log10", "log1p")},
}
_OTHERS: dict[str, Any] = {
    "interaction": _interaction,
    "cut": _cut,
    "rank": lambda values: require("pandas", "formula").Series(values).rank(),
    "quantile": _quantile,
    "var": _summary(functools.partial(np.nanvar, ddof=1)),
    "mean": _summary(np.nanmean),
    "median": _summary(np.nanmedian),
    "min": _extreme(np.nanmin),
    "max": _extreme(np.nanmax),
    "sd": _summary(functools.partial(np.nanstd, ddof=1)),
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "NA": np.nan,
    "Inf": np.inf,
    "pi": np.pi,
}
# These pass a missing value on by themselves, as in R.
KNOW_MISSING = {*FACTOR_MAKERS, *ROW_WISE, *_OTHERS, *TIME_FUNCTIONS}


@functools.cache
def built_in_names() -> dict[str, Any]:
    """All that a formula may use besides columns and the caller's variables."""
    own = require("formulaic.transforms", "formula").TRANSFORMS
    bases = {name: as_basis(f) for name, f in {**SPLINES, "poly": _poly}.items()}
    bases |= {name: as_basis(own[name]) for name in ("cr", "cs", "cc")}
    bases |= {name: _past_missing(own[name]) for name in ("scale", "center", "standardize")}
    ours = {"contr": CONTR, **bases, **FACTOR_MAKERS, **ROW_WISE, **_OTHERS}
    # A table's `Panel` takes the place of its functions.
    return {**vars(builtins), **own, **ours, **dict.fromkeys(TIME_FUNCTIONS, object)}
