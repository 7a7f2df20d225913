"""How each column is read: as numbers, as dates or as categories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ...errors import InputError
from ..columns import Categories, Numbers
from ..dates import DateText
from ..response import USE_BINOMIAL
from .cells import MARKS, Missing, as_text, to_numbers
from .reader import Batch


def changed(name: str) -> InputError:
    """The error for a file that is not as it was."""
    return InputError(f"{name} has changed since it was first read. Fit the model again.")


@dataclass(frozen=True)
class NumberCells:
    """A numeric column, less a round ``origin`` where float64 could not hold its integers."""

    name: str
    mark: str
    missing: Missing
    origin: int
    outcomes: bool = False  # whether it is the response, and looks like two categories

    def typed(self, values: pl.Series) -> Numbers:
        """What ``read`` gave, for the builder."""
        return Numbers(values.to_numpy(), float(self.origin))

    def example(self) -> Numbers:
        return Numbers(np.ones(1), float(self.origin))

    def _refuse_words(self, batch: Batch, values: pl.Series) -> None:
        at = values.is_null().arg_true()
        text = as_text(batch[self.name].gather(at))
        for i in (~self.missing.among(text, numbers=True)).arg_true()[:1]:
            cell = f"Column {self.name!r} holds {text[i][:60]!r} in {batch.where(at[i])}"
            if to_numbers(text[i : i + 1], MARKS[self.mark == "."])[0] is not None:
                raise InputError(
                    f"{cell}, but its decimal mark is taken to be {self.mark!r}. Correct the cell, "
                    "or pass the mark as decimal (--decimal)."
                )
            if self.outcomes:
                raise InputError(f"{cell}, which is not a number. {USE_BINOMIAL}")
            raise InputError(
                f"{cell}, which is not a number. Correct it, name it in na_values (--na-values), "
                "or name the column in categorical (--categorical)."
            )

    def read(self, batch: Batch) -> pl.Series:
        """The column as float64, null or NaN where it is missing."""
        cells = batch[self.name]
        values = to_numbers(cells, self.mark)
        if values.null_count() > cells.null_count():
            self._refuse_words(batch, values)
        if self.missing.spellings:
            sentinels = to_numbers(pl.Series(self.missing.spellings), self.mark).drop_nulls()
            if cells.dtype.is_float():  # rounded as they were when they were stored
                sentinels = sentinels.cast(cells.dtype).cast(pl.Float64)
            values = values.replace(sentinels.unique(), None) if len(sentinels) else values
        if not self.origin:
            return values
        rounded = values - float(self.origin)
        if cells.dtype.is_float():
            return rounded
        exact = cells.cast(pl.Int128, strict=False) - pl.Series([self.origin], dtype=pl.Int128)
        return exact.cast(pl.Float64).zip_with(exact.is_not_null() & values.is_not_null(), rounded)


def stored_times(cells: pl.Series) -> pl.Series:
    """Dates, times of day and durations in two types that NumPy has too."""
    if cells.dtype in (pl.Duration, pl.Time):
        return cells.cast(pl.Duration("ns") if cells.dtype == pl.Time else cells.dtype)
    if isinstance(cells.dtype, pl.Datetime):
        return cells.to_physical().cast(pl.Datetime(cells.dtype.time_unit))
    return cells.cast(pl.Datetime("us"))


@dataclass(frozen=True)
class DateCells:
    """A column of dates or durations; ``text`` reads them where they are not stored as such."""

    name: str
    missing: Missing
    text: DateText | None
    first: np.ndarray  # one of them

    def typed(self, values: pl.Series) -> Numbers:
        return Numbers(values.to_numpy())

    def example(self) -> Numbers:
        return Numbers(self.first)

    def read(self, batch: Batch) -> pl.Series:
        cells = batch[self.name]
        if self.text is None or cells.dtype.is_temporal():
            return stored_times(cells)
        text = as_text(cells)
        distinct = text.drop_nulls().unique(maintain_order=True)
        distinct = distinct.filter(~self.missing.among(distinct, numbers=True))
        dates = pl.Series(self.text.parse(distinct.to_list()))
        return text.replace_strict(distinct, dates, default=None, return_dtype=dates.dtype)


@dataclass(frozen=True)
class CategoryCells:
    """A column of categories, which the file spells as ``texts``."""

    name: str
    texts: Sequence[str]
    levels: np.ndarray
    missing: Missing
    numbers: Mapping[str, float] | None  # behind the texts, where those are labels of values

    def typed(self, values: pl.Series) -> Categories:
        codes = values.alias("code").fill_null(-1).cast(pl.Int32).to_numpy()
        numbers = np.array([self.numbers[t] for t in self.texts], float) if self.numbers else None
        return Categories(codes, self.levels, True, numbers)

    def example(self) -> Categories:
        return self.typed(pl.Series([0]))

    def read(self, batch: Batch) -> pl.Series:
        """The position of each cell among the levels, null where it is missing."""
        cells = batch[self.name]
        cells = cells.cast(pl.String) if cells.dtype in (pl.Categorical, pl.Enum) else cells
        distinct = cells.drop_nulls().unique()
        text = as_text(distinct)
        codes = text.cast(pl.Enum(self.texts), strict=False).to_physical().cast(pl.Float64)
        if (codes.is_null() & ~self.missing.among(text, numbers=False)).any():
            raise changed(batch.reader.path.name)
        return cells.replace_strict(distinct, codes, default=None, return_dtype=pl.Float64)


FileColumn = NumberCells | DateCells | CategoryCells
