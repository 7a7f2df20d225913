"""How each column is read: as numbers or as categories."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from ...errors import InputError
from .cells import MARKS, Missing, as_text, to_numbers
from .reader import Batch


def changed(name: str) -> InputError:
    """The error for a file that is not as it was."""
    return InputError(f"{name} has changed since it was first read. Fit the model again.")


@dataclass(frozen=True)
class Numbers:
    """A numeric column, less a round ``origin`` where float64 could not hold its integers."""

    name: str
    mark: str
    missing: Missing
    origin: int

    @property
    def names(self) -> list[str]:
        return [self.name]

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


@dataclass(frozen=True)
class Factor:
    """A column of categories. The first is the reference, and each other gets a dummy."""

    name: str
    levels: Sequence[str]
    missing: Missing

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[T.{level}]" for level in self.levels[1:]]

    def read(self, batch: Batch) -> pl.Series:
        """The position of each cell among the levels, null where it is missing."""
        cells = batch[self.name]
        cells = cells.cast(pl.String) if cells.dtype in (pl.Categorical, pl.Enum) else cells
        distinct = cells.drop_nulls().unique()
        text = as_text(distinct)
        codes = text.cast(pl.Enum(self.levels), strict=False).to_physical().cast(pl.Float64)
        if (codes.is_null() & ~self.missing.among(text, numbers=False)).any():
            raise changed(batch.reader.path.name)
        return cells.replace_strict(distinct, codes, default=None, return_dtype=pl.Float64)


Column = Numbers | Factor
