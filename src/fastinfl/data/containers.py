"""Gets the cells of one column out of NumPy, pandas, Polars or Arrow, and judges none of them."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from .columns import Categories, is_long, objects

_DENSE_RANGE = 2**24  # whole numbers this close together are counted, which beats sorting


def is_from(library: str, data: Any, *kinds: str) -> bool:
    """Whether data are of one of a library's types, without importing the library."""
    module = sys.modules.get(library)
    return module is not None and isinstance(data, tuple(getattr(module, k) for k in kinds))


def _is_pandas(data: Any) -> bool:
    return is_from("pandas", data, "Series", "Index", "Categorical") or is_from(
        "pandas.api.extensions", data, "ExtensionArray"
    )


def _is_arrow(data: Any) -> bool:
    return is_from("pyarrow", data, "Array", "ChunkedArray")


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


def _unless_rounded(floats: np.ndarray, were_floats: bool) -> np.ndarray | None:
    return floats if were_floats or not is_long(floats) else None


def _pandas_numbers(data: Any) -> np.ndarray | None:
    kind = data.dtype
    if isinstance(kind, np.dtype):
        return np.asarray(data) if kind.kind in "biufmMc" else None
    if hasattr(kind, "pyarrow_dtype"):
        return _arrow_numbers(sys.modules["pyarrow"].array(data))
    if kind.kind == "M":  # with a time zone
        return data.to_numpy(f"M8[{kind.unit}]")
    if kind.kind not in "biuf":
        return None
    if np.any(data.isna()):
        return _unless_rounded(data.to_numpy(float, na_value=np.nan), kind.kind == "f")
    return data.to_numpy(getattr(kind, "numpy_dtype", float))


def _is_wide(kind: Any) -> bool:
    """Whether a type of Polars has no like in NumPy. Older releases lack some of these."""
    return kind.base_type().__name__ in ("Decimal", "Int128", "UInt128")


def _polars_numbers(data: Any) -> np.ndarray | None:
    polars, kind = sys.modules["polars"], data.dtype
    if kind in (polars.Date, polars.Datetime, polars.Duration):
        return data.to_numpy()
    if not (kind.is_numeric() or kind in (polars.Boolean, polars.Null)):
        return None
    if _is_wide(kind) or kind == polars.Null or data.has_nulls():
        return _unless_rounded(data.cast(polars.Float64).to_numpy(), kind.is_float())
    return data.to_numpy()


def _arrow_numbers(data: Any) -> np.ndarray | None:
    types, kind = sys.modules["pyarrow"].types, data.type
    timed = types.is_date(kind) or types.is_timestamp(kind) or types.is_duration(kind)
    plain = types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)
    if types.is_decimal(kind):  # through text, since the direct cast rounds wrongly
        data = data.cast("string").cast("float64")
    elif types.is_null(kind) or (plain and data.null_count):
        data = data.cast("float64", safe=False)
    else:
        return data.to_numpy(zero_copy_only=False) if timed or plain else None
    return _unless_rounded(data.to_numpy(zero_copy_only=False), types.is_floating(kind))


def stored_numbers(data: Any) -> np.ndarray | None:
    """The column, without a copy where possible, if it is of numbers or times that NumPy holds."""
    if _is_pandas(data):
        return _pandas_numbers(data)
    if is_from("polars", data, "Series"):
        return _polars_numbers(data)
    if _is_arrow(data):
        return _arrow_numbers(data)
    values = as_array(data)
    return values if values.dtype.kind in "biufmMc" else None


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
    if hasattr(data.dtype, "pyarrow_dtype"):
        return _arrow_cells(sys.modules["pyarrow"].array(data))
    if isinstance(data.dtype, np.dtype) and data.dtype != object:
        return _numpy_cells(np.asarray(data))
    codes, levels = pandas.factorize(data)
    return Categories(codes, np.asarray(levels)).in_order()


def _polars_cells(data: Any) -> Categories:
    polars = sys.modules["polars"]
    if data.dtype in (polars.String, polars.Categorical):
        declared, text = data.dtype == polars.Categorical, data.cast(polars.String)
        ordered = text.cast(polars.Enum(text.drop_nulls().unique().sort()))
        return replace(_polars_cells(ordered), declared=declared)
    if data.dtype == polars.Enum:
        codes = data.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return Categories(codes, objects(data.dtype.categories.to_list()), declared=True)
    exact = None if data.has_nulls() or _is_wide(data.dtype) else _polars_numbers(data)
    return _numpy_cells(objects(data.to_list()) if exact is None else exact)


def _arrow_cells(data: Any) -> Categories:
    arrow = sys.modules["pyarrow"]
    declared = arrow.types.is_dictionary(data.type)
    if arrow.types.is_nested(data.type) or arrow.types.is_null(data.type):
        return _numpy_cells(objects(data.to_pylist()))
    encoded = data if declared else data.dictionary_encode()
    if isinstance(encoded, arrow.ChunkedArray):
        encoded = encoded.unify_dictionaries().combine_chunks()
    codes = encoded.indices.cast("int64").fill_null(-1).to_numpy()
    own = encoded.dictionary
    levels = objects(own.to_pylist()) if own.null_count else own.to_numpy(zero_copy_only=False)
    cells = Categories(codes, levels, declared)
    if own.null_count or (levels != levels).any():
        cells = cells.with_levels(levels[[not is_absent(level) for level in levels]])
    return cells if declared and data.type.ordered else cells.in_order()


def distinct_cells(data: Any, what: str) -> Categories:
    """The column's exact values as levels: in their declared order, or else sorted."""
    try:
        if _is_pandas(data):
            return _pandas_cells(data)
        if is_from("polars", data, "Series"):
            return _polars_cells(data)
        return _arrow_cells(data) if _is_arrow(data) else _numpy_cells(as_array(data))
    except TypeError as error:
        raise InputError(
            f"{what} holds a value that cannot name a group ({error}). Use text or numbers."
        ) from None
