"""Finds the levels of a file's categories and factors, and doubts some of their spellings."""

import functools
from collections import defaultdict

import numpy as np
import polars as pl

from ..design.columns import objects
from ..design.containers import as_array
from ..design.factors import check_discrete
from ..design.levels import Levels, united
from ..design.source import MAX_COLUMNS
from ..errors import InputError, listing, warn
from ..text import fold
from .cells import MARKS, level_text, to_numbers, whole_or_text
from .columns import CategoryCells, labels_in
from .dataset import Dataset
from .reader import Batch

Names = tuple[str, ...]  # of a factor's columns; several make an interaction
_CODE_SHARE = 1 / 4  # of the levels. NA may be one where so many others are two letters as well


def no_values(name: str) -> InputError:
    return InputError(f"Column {name!r} has no values. Fill it in, or leave it out.")


def _refuse_na_among_codes(name: str, text: pl.Series, data: Dataset) -> None:
    is_na = (text.str.to_lowercase() == "na") & ~text.is_in(list(data.missing.spellings))
    for na in text.filter(is_na) if data.missing.usual else ():
        shape = "".join("[A-Z]" if letter.isupper() else "[a-z]" for letter in na)
        codes = text.filter(text.str.contains(f"^{shape}$") & ~is_na)
        if len(codes) >= max(1, _CODE_SHARE * (len(text) - 1)):
            raise InputError(
                f"Column {name!r} holds {na!r} among codes such as {listing(codes[:3])}. If it is "
                "a code, pass keep_default_na=False (--no-default-na). If it means missing, pass "
                f"na_values={na!r} (--na-values)."
            )


def _doubt_alike(name: str, text: pl.Series, data: Dataset) -> None:
    """Levels that differ only in letter case, spaces or a last full stop may be slips."""
    # Among very many labels, two that are alike are more likely to be codes.
    if len(text) > MAX_COLUMNS or fold(name) in data.hints.categorical:
        return
    spellings = defaultdict(list)
    for level in text.sort():
        spellings[fold(level).rstrip(".")].append(level)
    for alike in [same for same in spellings.values() if len(same) > 1][:1]:
        said = f"Column {name!r} has the categories {listing(alike)}"
        if not data.first.typed:
            raise InputError(
                f"{said}. If they are one, spell them alike. If they differ, name the column in "
                "categorical (--categorical)."
            )
        warn(f"{said}, which are kept apart. If they are one, spell them alike.")


class Survey:
    """The distinct labels in some columns, in memory that grows with those alone."""

    def __init__(self, data: Dataset, names: Names, is_factor: bool) -> None:
        self._data, self._names, self._is_factor = data, names, is_factor
        self._parts: dict[str, list[pl.DataFrame]] = defaultdict(list)  # by their types
        self.rows = self.fewest_levels = 0

    def add(self, batch: Batch) -> None:
        cells = batch.columns(self._names)
        parts = self._parts[repr(cells.dtypes)]
        parts.append(cells.unique(maintain_order=True))
        if sum(map(len, parts)) > 3 * len(parts[0]):  # so that merging costs little on average
            parts[:] = [pl.concat(parts).unique(maintain_order=True)]
        self.rows, self.fewest_levels = self.rows + len(batch), len(parts[0])

    def _check(self, name: str, text: pl.Series) -> None:
        _refuse_na_among_codes(name, text, self._data)
        text = text.filter(~self._data.missing.among(text, numbers=False))
        _doubt_alike(name, text, self._data)
        for mark in MARKS if self._is_factor else ():
            if not (values := to_numbers(text[:MAX_COLUMNS], mark)).has_nulls():
                check_discrete(values.to_numpy(), len(text), self.rows, f"Column {name!r}")

    def cells(self) -> CategoryCells:
        """With the levels that are not missing: in their declared order, or else sorted."""
        frames = (pl.concat(own).unique(maintain_order=True) for own in self._parts.values())
        seen, names = functools.reduce(united, map(labels_in, frames)), self._names
        levels = seen.levels[seen.used()]
        parts = [levels] if len(names) == 1 else map(objects, zip(*levels, strict=True))
        texts = list(map(level_text, parts))
        kept = ~np.any([self._data.missing.among(text, numbers=False) for text in texts], axis=0)
        if not (len(levels) and kept.any()):
            raise no_values(":".join(names))
        for name, text in zip(names, texts, strict=True) if levels.dtype == object else ():
            self._check(name, text.unique(maintain_order=True))
        shown = pl.DataFrame({str(j): whole_or_text(t.filter(kept)) for j, t in enumerate(texts)})
        order = np.arange(len(shown)) if seen.declared and len(names) == 1 else _ascending(shown)
        shown, known = shown[order], Levels(as_array(levels[kept][order].tolist()))
        places = shown.to_struct().rle_id().to_numpy().astype(np.int64)
        shown = shown.unique(maintain_order=True)
        own = shown["0"].to_numpy() if len(names) == 1 else objects(shown.rows())
        codes = self._data.first.codes(names[0])
        numbers = [codes.get(level) for level in map(str, own)] if codes else [None]
        behind = None if None in numbers else np.array(numbers)
        return CategoryCells(names, known, np.append(places, -1), own, behind)


def _ascending(levels: pl.DataFrame) -> np.ndarray:
    """Their order. Text that is all numbers goes by their values."""
    values = levels["0"].cast(pl.Float64, strict=False)
    keys = levels if values.has_nulls() else levels.with_columns(values.alias("0"))
    return keys.with_row_index().sort(keys.columns, maintain_order=True)["index"].to_numpy()
