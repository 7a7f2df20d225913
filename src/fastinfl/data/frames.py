"""Columns of any table, in the plain pandas types on which formulas and groups are safe."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, check_choice, require
from .convert import as_table, distinct_names, pandas_index


def exact_values(series: Any) -> np.ndarray:
    """A narwhals column as an array, of objects where NumPy would lose nulls or digits."""
    import narwhals as nw

    kind = series.dtype
    native = kind.is_integer() and kind not in (nw.Int128, nw.UInt128)
    if kind.is_float() or kind == nw.Datetime or (native and not series.null_count()):
        return series.to_numpy()
    return np.fromiter(series.to_list(), object, len(series))


def _from_narwhals(series: Any, pandas: Any) -> Any:
    import narwhals as nw

    kind = series.dtype
    if kind == nw.Enum:  # its order decides the reference level
        return pandas.Categorical(series.to_list(), categories=list(kind.categories))
    wide = kind in (nw.Decimal, nw.Int128, nw.UInt128)
    if wide or ((kind.is_numeric() or kind == nw.Boolean) and series.null_count()):
        return series.cast(nw.Float64).to_numpy()
    return series.to_numpy() if kind == nw.Boolean else exact_values(series)


def _from_pandas(series: Any, pandas: Any) -> Any:
    kind = series.dtype
    if isinstance(kind, np.dtype | pandas.CategoricalDtype) or kind.kind in "mM":
        return series
    if kind.kind in "biuf":
        return series.astype(float if series.hasnans else getattr(kind, "numpy_dtype", float))
    return series.to_numpy(object, na_value=None)


class Frame:
    """A table or a dict of columns, of which only those that are asked for are converted."""

    def __init__(self, data: Any) -> None:
        self._pandas = require("pandas", "formula")
        self.index = pandas_index(data)
        if isinstance(data, Mapping):
            try:
                data = self._pandas.DataFrame(data)
            except (ValueError, TypeError) as error:
                raise InputError(
                    f"data is no table: {error}. Pass columns of one length."
                ) from error
        self._table = as_table(data, "data")
        if not hasattr(self._table, "columns"):
            kind = type(data).__name__
            raise InputError(f"data must be a table or a dict of columns, not {kind}.")
        self._own = dict(
            zip(distinct_names(self._table.columns, "data"), self._table.columns, strict=True)
        )
        self.names = list(self._own)

    def __len__(self) -> int:
        return len(self._table)

    def column(self, name: str, what: str = "column") -> Any:
        """A column as the table holds it, or else a level of its index."""
        levels = [] if self.index is None else [n for n in self.index.names if isinstance(n, str)]
        if check_choice(what, name, [*self.names, *levels]) not in self._own:
            return self.index.get_level_values(name)
        return self._table.get_column(self._own[name]).to_native()

    def plain(self, name: str, whole: bool) -> Any:
        """A column for a formula. Products of integers overflow, so only ``whole`` ones stay so."""
        column = self.column(name)
        if pandas_index(column) is None:
            column = _from_narwhals(self._table.get_column(name), self._pandas)
        else:
            column = _from_pandas(column.reset_index(drop=True), self._pandas)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
            stays = whole and column.dtype.kind != "f"
            return column.astype(np.promote_types(column.dtype, np.int64) if stays else float)
        return column
