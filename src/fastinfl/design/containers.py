"""The raw values of one column of NumPy, pandas, Polars or Arrow."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from .columns import Categories, is_long, objects

if TYPE_CHECKING:
    import narwhals as nw

_DENSE_RANGE = 2**24  # whole numbers this close together are counted, which beats sorting
_SERIES = {
    "pandas": ("Series", "Index"),
    "pandas.api.extensions": ("ExtensionArray",),
    "polars": ("Series",),
    "pyarrow": ("Array", "ChunkedArray"),
}


def is_from(library: str, data: Any, *kinds: str) -> bool:
    """Whether data are of one of a library's types, without importing the library."""
    module = sys.modules.get(library)
    return module is not None and isinstance(data, tuple(getattr(module, k) for k in kinds))


def is_series(data: Any) -> bool:
    """Whether this is one column of pandas, Polars or Arrow."""
    return any(is_from(library, data, *kinds) for library, kinds in _SERIES.items())


def _series(data: Any) -> "nw.Series[Any]":
    import narwhals as nw  # arrays need not wait for it

    if is_from("pyarrow", data, "Array"):
        data = sys.modules["pyarrow"].chunked_array([data])
    elif not is_from("polars", data, "Series") and not is_from("pyarrow", data, "ChunkedArray"):
        data = sys.modules["pandas"].Series(data, copy=False)
    return nw.from_native(data, series_only=True)


def as_array(data: Any) -> np.ndarray:
    """An array of a sequence, of objects wherever NumPy would change a value."""
    if isinstance(data, list | tuple):
        kinds = set(map(type, data))
        plain = kinds in ({float}, {bool}) or (kinds == {int} and max(map(abs, data)) < 2**63)
        return np.array(data) if plain else objects(data)
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        if data.dtype.kind in "fmM":
            return data.filled(np.nan if data.dtype.kind == "f" else data.dtype.type("NaT"))
        return np.where(np.ma.getmaskarray(data), np.array(None), data)
    return np.asarray(data)


def _in_numpy(data: Any) -> bool:
    return not is_series(data) or isinstance(getattr(data, "dtype", None), np.dtype)


def stored_numbers(data: Any) -> np.ndarray | None:
    """The column, without a copy where possible, if it is of numbers or times that NumPy holds."""
    if _in_numpy(data):
        values = as_array(data)
        return values if values.dtype.kind in "biufmMc" else None
    series = _series(data)
    kind, name = series.dtype, type(series.dtype).__name__
    if getattr(kind, "time_zone", None):
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if kind.is_temporal() and name != "Time":
        values = series.to_numpy()
        return values if values.dtype != object else None
    if not (kind.is_numeric() or kind.is_boolean()) or name in ("Decimal", "Int128", "UInt128"):
        return None
    if kind.is_integer() and series.null_count():  # floats must hold them
        ends = np.array([series.min(), series.max()], float) if series.count() else np.zeros(2)
        if is_long(ends):
            return None
    series = series.cast(sys.modules["narwhals"].Float64) if series.null_count() else series
    return series.to_numpy()


def is_absent(cell: Any) -> bool:
    """Whether a cell stands for no value, in any library's way."""
    if isinstance(cell, tuple):
        return any(map(is_absent, cell))
    pandas = sys.modules.get("pandas")
    return cell is None or (pandas is not None and cell is pandas.NA) or bool(cell != cell)


def _numpy_cells(values: np.ndarray) -> Categories:
    if values.dtype.kind in "iu" and len(values):
        low = values.min()
        if int(values.max()) - int(low) < min(_DENSE_RANGE, 8 * len(values)):
            steps = values.astype(np.int64, copy=False) - low.astype(np.int64)
            seen = np.zeros(steps.max() + 1, bool)
            seen[steps] = True
            levels = (np.flatnonzero(seen) + low.astype(np.int64)).astype(values.dtype)
            return Categories(steps if seen.all() else (np.cumsum(seen) - 1)[steps], levels)
    if values.dtype.kind in "biufmM":
        levels, codes = np.unique(values, return_inverse=True)
        present = levels == levels
        return Categories(np.where(present[codes], codes, -1), levels[present])
    items = values.tolist()
    distinct = dict.fromkeys(items, -1)
    present = [cell for cell in distinct if not is_absent(cell)]
    distinct |= {cell: i for i, cell in enumerate(present)}
    codes = np.fromiter(map(distinct.__getitem__, items), np.int64, len(items))
    return Categories(codes, objects(present)).in_order()


def _pandas_cells(data: Any) -> Categories:
    pandas = sys.modules["pandas"]
    if isinstance(data.dtype, pandas.CategoricalDtype):
        own = pandas.Categorical(data)
        return Categories(own.codes, np.asarray(own.categories), declared=True)
    codes, levels = pandas.factorize(data)
    return Categories(codes, np.asarray(levels)).in_order()


def _dictionary_cells(data: Any) -> Categories:
    """Those of Arrow's categories, whose order narwhals does not give."""
    whole = data.unify_dictionaries().combine_chunks()
    own = _numpy_cells(as_array(whole.dictionary.to_pylist()))
    ranks = np.where(own.codes < 0, -1, np.cumsum(own.codes >= 0) - 1)
    codes = np.append(ranks, -1)[whole.indices.cast("int64").fill_null(-1).to_numpy()]
    cells = Categories(codes, own.levels[own.codes[own.codes >= 0]], declared=True)
    return cells if data.type.ordered else cells.in_order()


def _series_cells(series: "nw.Series[Any]") -> Categories:
    nw, kind = sys.modules["narwhals"], series.dtype
    if kind == nw.Categorical and series.implementation.is_pyarrow():
        return _dictionary_cells(series.to_native())
    if kind.is_nested() or kind in (nw.Object, nw.Unknown):
        return _numpy_cells(objects(series.to_list()))
    if (values := stored_numbers(series.drop_nulls().to_native())) is not None:
        own, spread = _numpy_cells(values), np.full(len(series), -1)
        spread[~series.is_null().to_numpy()] = own.codes
        return Categories(spread, own.levels)
    declared = kind in (nw.Categorical, nw.Enum)
    series = series.cast(nw.String) if declared or kind == nw.String else series
    levels = getattr(kind, "categories", None) or series.unique().drop_nulls().sort().to_list()
    if not levels:
        return Categories(np.full(len(series), -1), objects([]))
    codes = series.replace_strict(levels, range(len(levels)), default=-1, return_dtype=nw.Int64)
    return Categories(codes.to_numpy(), as_array(levels), declared)


def distinct_cells(data: Any, what: str) -> Categories:
    """The column's exact values as levels: in their declared order, or else sorted."""
    try:
        if not is_series(data):
            return _numpy_cells(as_array(data))
        if (values := stored_numbers(data)) is not None and not (values != values).any():
            return _numpy_cells(values)
        if hasattr(getattr(data, "dtype", None), "pyarrow_dtype"):
            data = sys.modules["pyarrow"].array(data)
        return _pandas_cells(data) if hasattr(data, "isna") else _series_cells(_series(data))
    except TypeError as error:
        raise InputError(
            f"{what} holds a value that cannot name a group ({error}). Use text or numbers."
        ) from None
