"""From whatever a user passes to columns of numbers, without copying where possible."""

import decimal
import numbers
import sys
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, listing
from .source import check_width

_FACTOR_REMEDY = "Convert it to numbers, or use fit_formula, which turns categories into dummies."


@dataclass
class Input:
    """One argument: a matrix or a list of columns, with any names and pandas index it had."""

    values: np.ndarray | list[np.ndarray]
    n_rows: int
    names: list[str] | None = None
    index: Any = None


def _from_objects(values: np.ndarray, what: str) -> np.ndarray:
    pandas = sys.modules.get("pandas")
    numeric = (numbers.Real, decimal.Decimal, np.bool_)
    absent = (type(None), type(pandas.NA)) if pandas else (type(None),)
    kinds = set(map(type, values.flat))
    if int in kinds and any(isinstance(v, int) and abs(v) > 10**308 for v in values.flat):
        raise InputError(f"{what} holds a whole number beyond 1e308. Rescale it.")
    if all(issubclass(kind, numeric) for kind in kinds):
        return values.astype(np.float64)
    for at, value in np.ndenumerate(values):
        if not isinstance(value, numeric + absent):
            place = f"row {at[0]}" + (f", column {at[1]}" if len(at) > 1 else "")
            raise InputError(f"{what} holds {value!r} in {place}. {_FACTOR_REMEDY}")
    missing = np.frompyfunc(lambda value: isinstance(value, absent), 1, 1)(values).astype(bool)
    return np.where(missing, np.nan, values).astype(np.float64)


def numeric_array(data: Any, what: str) -> np.ndarray:
    """An array of real numbers, in its own type where it has one."""
    if hasattr(data, "toarray"):
        raise InputError(f"{what} is a sparse matrix. Pass {what}.toarray().")
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise InputError(f"{what} has rows of different lengths. Pass a full table.") from error
    if values.ndim == 0:
        raise InputError(f"{what} must be an array or a table of numbers, not {data!r}.")
    if values.dtype.kind == "c":
        raise InputError(f"{what} holds complex numbers. Pass the real or the imaginary part.")
    if values.dtype.kind in "OUST":
        values = _from_objects(np.asarray(data, dtype=object), what)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{what} has type {values.dtype}. {_FACTOR_REMEDY}")
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        return np.where(np.ma.getmaskarray(data), np.nan, values)
    return values


def _from_series(series: Any, what: str) -> np.ndarray:
    import narwhals as nw

    kind = series.dtype
    if kind.is_numeric() or kind == nw.Boolean:
        if not kind.is_float() and (
            kind in (nw.Decimal, nw.Int128, nw.UInt128) or series.null_count()
        ):
            series = series.cast(nw.Float64)
    elif kind not in (nw.Object, nw.String, nw.Unknown):
        raise InputError(f"{what} has type {type(kind).__name__}. {_FACTOR_REMEDY}")
    return numeric_array(series.to_numpy(), what)


def distinct_names(names: Iterable[Any], what: str) -> list[str]:
    """Column names as text, which must differ."""
    texts = [str(name) for name in names]
    repeated = [name for name, count in Counter(texts).items() if count > 1]
    if repeated:
        raise InputError(f"{what} has more than one column named {listing(repeated)}. Rename them.")
    return texts


def is_dask(data: Any) -> bool:
    """Whether this is a Dask collection, without importing Dask."""
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(data)


def as_table(data: Any, what: str) -> Any:
    """Wrap a table or a series in narwhals; return None for anything else."""
    if isinstance(data, np.ndarray | list | tuple):
        return None
    import narwhals as nw

    if nw.dependencies.is_pandas_dataframe(data):
        distinct_names(data.columns, what)
    if is_dask(data):
        raise InputError(f"{what} is a Dask collection. Compute it first, or use fit.")
    pyarrow = sys.modules.get("pyarrow")
    if pyarrow and isinstance(data, pyarrow.Table | pyarrow.RecordBatch):
        distinct_names(data.column_names, what)
    if pyarrow and isinstance(data, pyarrow.Array):
        data = pyarrow.chunked_array([data])
    if pyarrow and isinstance(data, pyarrow.RecordBatch):
        data = pyarrow.Table.from_batches([data])
    table = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        raise InputError(f"{what} is a lazy table. Collect it first, or use fit_file.")
    return table if isinstance(table, nw.DataFrame | nw.Series) else None


def pandas_index(data: Any) -> Any:
    """The index of a pandas object, or None."""
    pandas = sys.modules.get("pandas")
    return data.index if pandas and isinstance(data, pandas.DataFrame | pandas.Series) else None


def read_matrix(data: Any, what: str) -> Input:
    """Read an argument that has one or more columns."""
    table = as_table(data, what)
    if table is None:
        values = numeric_array(data, what)
        if values.ndim > 2:
            raise InputError(f"{what} has {values.ndim} dimensions. Pass rows by columns.")
        values = values[:, None] if values.ndim == 1 else values
        check_width(values.shape[1])
        return Input(values, len(values))
    if hasattr(table, "columns"):
        check_width(len(table.columns))
        names: list[str] | None = distinct_names(table.columns, what)
        columns = [
            _from_series(table.get_column(name), f"Column {name!r} of {what}")
            for name in table.columns
        ]
    else:
        names = None if table.name in (None, "") else [str(table.name)]
        columns = [_from_series(table, what)]
    return Input(columns, len(table), names, pandas_index(data))


def read_vector(data: Any, what: str) -> Input:
    """Read an argument that has exactly one column; ``values`` is that column."""
    read = read_matrix(data, what)
    columns = read.values if isinstance(read.values, list) else read.values.T
    if len(columns) != 1:
        raise InputError(f"{what} has {len(columns)} columns. Pass one value for each row.")
    return Input(columns[0], read.n_rows, read.names, read.index)


def common_index(inputs: dict[str, Input]) -> Any:
    """Check that arguments describe the same rows, and return their pandas index, if any."""
    (first, lead), *others = inputs.items()
    for what, other in others:
        if other.n_rows != lead.n_rows:
            raise InputError(
                f"{first} has {lead.n_rows:,} rows and {what} has {other.n_rows:,}. "
                "Pass one value for each row."
            )
    indexed = [(what, read.index) for what, read in inputs.items() if read.index is not None]
    for what, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            pairs = enumerate(zip(indexed[0][1], index, strict=True))
            row = next((i for i, (a, b) in pairs if repr(a) != repr(b)), 0)
            raise InputError(
                f"The indexes of {indexed[0][0]} and {what} differ, first in row {row}. "
                "Align them, or pass arrays to pair the rows by position."
            )
    return indexed[0][1] if indexed else None


def origin_of(column: np.ndarray) -> float:
    """A round number near 64-bit integers too large for float64, such as nanosecond times."""
    if column.dtype.kind not in "iu" or column.dtype.itemsize < 8 or not len(column):
        return 0.0
    sample = np.sort(column[:: max(1, len(column) // 64)])
    middle = int(sample[len(sample) // 2])
    return float(middle >> 32 << 32) if abs(middle) > 2**52 else 0.0


def to_floats(column: np.ndarray, origin: float) -> np.ndarray:
    """A contiguous float64 column less its origin, taken off before any digit is lost."""
    if origin and column.dtype.kind in "iu":
        return ((column >> 32) * 2.0**32 - origin) + (column & 0xFFFFFFFF)
    values = np.ascontiguousarray(column, np.float64)
    values = values if values.flags.aligned else values.copy()
    return values - origin if origin else values


def stack_floats(values: np.ndarray | list[np.ndarray], origin: np.ndarray, n: int) -> np.ndarray:
    """A float64 matrix from a matrix or a list of columns, which is a view where it can be."""
    if isinstance(values, np.ndarray) and not origin.any():
        matrix = np.asarray(values, np.float64)
        return matrix if matrix.flags.aligned else matrix.copy()
    matrix = np.empty((n, len(origin)), order="F")
    for j, column in enumerate(values if isinstance(values, list) else values.T):
        matrix[:, j] = to_floats(column, origin[j]) if origin[j] else column
    return matrix
