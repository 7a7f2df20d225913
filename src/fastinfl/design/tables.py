"""Finds the columns of whatever a user passes: a table, a dict, a series or a matrix."""

import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..errors import InputError, check_choice, listing, require
from .containers import as_array, is_from, is_series, stored_numbers


def is_dask(data: Any) -> bool:
    """Whether this is a Dask collection, without importing Dask."""
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(data)


def _exact_index(labels: Any, name: Any) -> Any:
    """Labels end in NumPy, where long integers with a gap would become floats."""
    return sys.modules["pandas"].Index(labels, object, name=name)


def pandas_index(data: Any) -> Any:
    """The index of a pandas object, or None."""
    index = data.index if is_from("pandas", data, "DataFrame", "Series") else None
    if index is None or index.dtype.kind not in "iu" or isinstance(index.dtype, np.dtype):
        return index
    if stored_numbers(index) is None:
        return _exact_index(index.to_numpy(object, na_value=None), index.name)
    return index


def distinct_names(names: Iterable[Any], what: str) -> list[str]:
    """Column names as text, which must differ."""
    texts = [str(name) for name in names]
    repeated = [name for name, count in Counter(texts).items() if count > 1]
    if repeated:
        raise InputError(f"{what} has more than one column named {listing(repeated)}. Rename them.")
    return texts


def common_index(inputs: Mapping[str, tuple[int, Any]]) -> Any:
    """Check that arguments, each a length and any pandas index, describe the same rows."""
    first, (n_rows, _) = next(iter(inputs.items()))
    for what, (length, _) in inputs.items():
        if length != n_rows:
            raise InputError(
                f"{first} has {n_rows:,} rows and {what} has {length:,}. "
                "Pass one value for each row."
            )
    indexed = [(what, index) for what, (_, index) in inputs.items() if index is not None]
    for what, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            pairs = enumerate(zip(indexed[0][1], index, strict=True))
            row = next((i for i, (a, b) in pairs if repr(a) != repr(b)), 0)
            raise InputError(
                f"The indexes of {indexed[0][0]} and {what} differ, first in row {row}. "
                "Align them, or pass arrays to pair the rows by position."
            )
    return indexed[0][1] if indexed else None


class UserTable:
    """Named columns as their library holds them, and the labels of the rows if there are any."""

    panel: Any = None  # a `Panel`, if the rows have a unit and a time

    def __init__(self, columns: Mapping[str, Any], n_rows: int, index: Any = None) -> None:
        self._columns, self.n_rows, self.index = columns, n_rows, index
        self.names = list(columns)
        self.index_names = [n for n in getattr(index, "names", ()) if isinstance(n, str)]

    def column(self, name: str, what: str = "column") -> Any:
        """A column, or else a level of the index."""
        if name in self._columns:
            return self._columns[name]
        check_choice(what, name, [*self.names, *self.index_names])
        return self.index.get_level_values(name)


def _arrow_table(data: Any, what: str) -> UserTable:
    """pandas leaves a note in a table of what was its index, and what its categories."""
    columns = dict(zip(distinct_names(data.column_names, what), data.columns, strict=True))
    about, index = data.schema.pandas_metadata or {}, None
    stored = [name for name in about.get("index_columns", ()) if str(name) in columns]
    if stored and "pandas" in sys.modules:
        own = data.select(stored)
        index = own.to_pandas().index
        if len(stored) == 1 and index.dtype.kind == "f" and stored_numbers(own[0]) is None:
            index = _exact_index(own[0].to_pylist(), index.name)
    for column in about.get("columns", ()):
        name = column["field_name"]
        if column["pandas_type"] == "categorical" and name in columns:
            columns[name] = columns[name].to_pandas()
    return UserTable({n: c for n, c in columns.items() if n not in stored}, len(data), index)


def _dict_table(data: Mapping[Any, Any], what: str) -> UserTable:
    columns = dict(zip(distinct_names(data, what), data.values(), strict=True))
    sized = {n: c for n, c in columns.items() if hasattr(c, "__len__") and not isinstance(c, str)}
    plain = all(pandas_index(c) is None and not isinstance(c, Mapping) for c in sized.values())
    if plain and len(sized) == len(columns) and len(set(map(len, sized.values()))) == 1:
        return UserTable(columns, len(next(iter(sized.values()))))
    # pandas would make floats of a list of integers with a gap.
    columns |= {n: as_array(c) for n, c in sized.items() if isinstance(c, list | tuple)}
    try:  # pandas aligns series, and repeats single values
        table = require("pandas", "formula").DataFrame(columns)
    except (ValueError, TypeError) as error:
        raise InputError(f"{what} is no table: {error}. Pass columns of one length.") from error
    return UserTable(dict(table.items()), len(table))


def find_table(data: Any, what: str) -> UserTable | None:
    """The columns of a table or a dict; None for anything else."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        return UserTable({name: data[name] for name in data.dtype.names}, len(data))
    if isinstance(data, np.ndarray | list | tuple | range) or is_series(data):
        return None
    if is_dask(data):
        raise InputError(f"{what} is a Dask collection. Compute it first, or use fit.")
    if isinstance(data, Mapping):
        return _dict_table(data, what)
    if is_from("pyarrow", data, "Table", "RecordBatch"):
        return _arrow_table(data, what)
    if is_from("pandas", data, "DataFrame"):
        names = distinct_names(data.columns, what)
        columns = [column for _, column in data.items()]
        return UserTable(dict(zip(names, columns, strict=True)), len(data), pandas_index(data))
    import narwhals as nw

    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        raise InputError(f"{what} is a lazy table. Collect it first, or use fit_file.")
    if not isinstance(table, nw.DataFrame):
        return None
    return UserTable({s.name: s.to_native() for s in table.iter_columns()}, len(table))
