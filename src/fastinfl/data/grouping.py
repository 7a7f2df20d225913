"""Sorts rows into groups by labels of any type."""

import contextlib
import sys
from typing import Any

import numpy as np

from ..errors import InputError
from .convert import as_table, is_dask, pandas_index
from .frames import exact_values
from .source import Source


def _as_array(labels: Any) -> np.ndarray:
    if isinstance(labels, list | tuple):  # NumPy would merge 1 and "1", or round large integers
        kinds = set(map(type, labels))
        plain = kinds == {float} or (kinds == {int} and max(map(abs, labels)) < 2**63)
        return np.array(labels) if plain else np.fromiter(labels, object, len(labels))
    table = as_table(labels, "labels")
    if hasattr(table, "columns"):
        columns = [exact_values(series).tolist() for series in table.iter_columns()]
        return _as_array(columns[0] if len(columns) == 1 else list(zip(*columns, strict=True)))
    values = np.asarray(labels) if table is None else exact_values(table)
    if isinstance(labels, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(labels), np.array(None), values)
    if values.ndim == 2:  # several columns name a group together
        rows = map(tuple, values.tolist())
        return values[:, 0] if values.shape[1] == 1 else np.fromiter(rows, object, len(values))
    return values


def read_labels(source: Source, labels: Any, n_rows: int) -> np.ndarray:
    """One label for each input row, from the labels themselves or the name of their column."""
    if isinstance(labels, str):
        if source.lookup is None:
            raise InputError(
                f"This fit has no table in which to look up {labels!r}. Pass a label for each row."
            )
        return _as_array(source.lookup(labels))
    labels = labels.compute() if is_dask(labels) else labels
    values = _as_array(labels)
    if values.shape != (n_rows,):
        raise InputError(
            f"labels has {values.size:,} entries and the input had {n_rows:,} rows. "
            "Pass one label for each row, dropped rows too."
        )
    index = pandas_index(labels)
    own = None if index is None or source.locator else source.labels()
    if source.remote and own is not None:
        own = sys.modules["pandas"].Index(list(own))
    if hasattr(own, "equals") and not index.equals(own):
        raise InputError(
            "The index of labels differs from that of the fit's rows. Align them, or pass an "
            "array to pair the rows by position."
        )
    return values


def _is_absent(label: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(_is_absent, label))
    pandas = sys.modules.get("pandas")
    return label is None or (pandas is not None and label is pandas.NA) or label != label


def _codes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Small whole numbers that order the labels, and which of the labels are missing."""
    if values.dtype.kind in "biu" and int(values.max()) - int(values.min()) < 2**24:
        wide = values.astype(np.int64)
        return wide - wide[values.argmin()], np.zeros(1, bool)
    if values.dtype.kind in "biufmM":
        return np.unique(values, return_inverse=True)[1], values != values
    items = values.tolist()
    try:
        distinct = list(dict.fromkeys(items))
    except TypeError as error:
        raise InputError(f"A label cannot name a group ({error}). Use text or numbers.") from None
    present = [label for label in distinct if not _is_absent(label)]
    with contextlib.suppress(TypeError):  # labels that do not compare stay in order of appearance
        present = sorted(present)
    position = dict.fromkeys(distinct, -1) | {label: i for i, label in enumerate(present)}
    codes = np.fromiter(map(position.__getitem__, items), np.int64, len(items))
    return codes, codes < 0


def group_rows(
    source: Source, labels: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sort ascending positions by label; return them, and where each group starts and ends."""
    codes, absent = _codes(labels if len(rows) == len(labels) else labels[rows])
    if absent.any():
        raise InputError(
            f"The group's label is missing in {source.locate(int(rows[absent.argmax()]))}. "
            "Give every row of the fit a label."
        )
    shift = len(labels).bit_length()  # a plain sort is several times faster than a stable argsort
    codes <<= shift
    codes |= rows
    codes.sort()
    groups = codes >> shift
    codes &= 2**shift - 1
    return codes, np.r_[0, np.flatnonzero(groups[1:] != groups[:-1]) + 1, len(rows)]
