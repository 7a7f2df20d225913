"""How each column is read: as numbers, as dates or as categories."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ..design.columns import Categories, Numbers
from ..design.grouping import crossed
from ..design.levels import Levels
from ..design.reading import USE_BINOMIAL, parse_dates
from ..errors import InputError
from ..lazy import cached_property
from ..text import and_more
from .cells import DASHES, NumberFormat, as_text, bare, level_text, read_labels, to_numbers, unit_of
from .dataset import Dataset
from .reader import FileBatch, ReadOptions

_MOST_SPELLINGS = 20  # that a message lists. With ten times as many, the column is no measurement
_REMEDIES = {
    "word": "Correct what is not a number, name it in na_values (--na-values) if it means missing, "
    "or name the column in categorical (--categorical).",
    "outcome": f"A response must be numbers. {USE_BINOMIAL}",
    "mark": "A column has one decimal mark. Correct the cells, or pass it as decimal (--decimal).",
    "unit": "A column is all in one currency or all in percent. Give its cells the same unit.",
    "dash": "Among amounts of money a dash may mean zero or missing. Name it in zero_values "
    "(--zero-values) or in na_values (--na-values).",
    "date": "Write all dates of a column in one way, or name it in categorical (--categorical).",
}


class BadCells:
    """The cells that a pass cannot read: by column and spelling, the first place and the count."""

    def __init__(self) -> None:
        self.found: dict[tuple[str, str], tuple[str, int]] = {}
        self._causes: dict[str, None] = {}
        self.currencies: dict[str, str] = {}  # the first in each column that starts with none

    def add(self, batch: FileBatch, name: str, rows: pl.Series, cause: str) -> None:
        if not len(rows):
            return
        cells = pl.DataFrame({"text": as_text(batch[name].gather(rows)), "row": rows})
        distinct = cells.group_by("text", maintain_order=True).agg(pl.first("row"), pl.len())
        for text, row, count in distinct.head(10 * _MOST_SPELLINGS).rows():
            where, earlier = self.found.get((name, text), (batch.where(row), 0))
            self.found[name, text], self._causes[cause] = (where, earlier + count), None

    def error(self) -> InputError:
        columns: dict[str, list[str]] = {}
        for (name, text), (where, count) in self.found.items():
            cells = f" ({count:,} cells)" if count > 1 else ""
            columns.setdefault(name, []).append(f"{text[:60]!r} in {where}{cells}")
        said = [
            f"Column {name!r} holds {', '.join(own[:_MOST_SPELLINGS])}"
            f"{and_more(len(own), _MOST_SPELLINGS)}."
            for name, own in columns.items()
        ]
        return InputError(" ".join([*said, *map(_REMEDIES.__getitem__, self._causes)]))


@dataclass(frozen=True, eq=False)
class NumberCells:
    """A numeric column, less a round ``origin`` where float64 could not hold its integers."""

    names: tuple[str]
    options: ReadOptions
    mark: str
    style: NumberFormat
    origin: int
    outcomes: bool  # whether it is the response, and looks like two categories

    @property
    def is_plain(self) -> bool:
        """Whether a parser of floats reads it rightly, if at all."""
        return self.style.unit != "%" and not self.origin

    def typed(self, values: pl.Series) -> Numbers:
        """What ``read`` gave, for the builder."""
        return Numbers(values.to_numpy(), float(self.origin))

    def example(self) -> Numbers:
        return self.typed(pl.Series([1.0]))

    def _checked(self, batch: FileBatch, values: pl.Series, bad: BadCells) -> pl.Series:
        """Look at the cells that are no plain numbers."""
        cells, missing = batch[self.names[0]].cast(pl.String), self.options.missing
        has_unit = cells.str.contains(r"\p{Sc}|%") | (self.style.unit == "%")
        is_plain = values.is_not_null() & ~has_unit
        if not len(at := (~is_plain & (cells != "")).arg_true()):
            return values
        text, own = as_text(cells.gather(at)), values.gather(at)
        short, units, zeros = bare(text), unit_of(text), list(self.options.zeros)
        is_zero = text.is_in(zeros) | short.is_in(zeros)
        absent = list(missing.spellings)
        is_open = ~(is_zero | text.is_in(absent) | short.is_in(absent))
        is_dash = is_open & short.is_in(DASHES) & (self.style.is_money | (units != ""))
        is_word = is_open & own.is_null() & ~is_dash & ~missing.among(text, numbers=True)
        has_other_mark = to_numbers(text, "," if self.mark == "." else ".").is_not_null()
        unit = self.style.unit
        for currency in () if unit else units.filter(~units.is_in(["", "%"]))[:1]:
            unit = bad.currencies.setdefault(self.names[0], currency)
        causes = {
            "outcome" if self.outcomes else "word": is_word & ~has_other_mark,
            "mark": is_word & has_other_mark,
            "unit": is_open & (own != 0) & (units != unit),
            "dash": is_dash,
        }
        for cause, is_bad in causes.items():
            bad.add(batch, self.names[0], at.filter(is_bad), cause)
        return values.scatter(at.filter(is_zero), 0.0).scatter(at.filter(~is_open & ~is_zero), None)

    def read(self, batch: FileBatch, bad: BadCells) -> pl.Series:
        """The column as float64, null or NaN where it is missing."""
        cells = batch[self.names[0]]
        values = to_numbers(cells, self.mark)
        if not (cells.dtype.is_numeric() or cells.dtype == pl.Boolean):
            values = self._checked(batch, values, bad)
        if spellings := self.options.missing.spellings:
            sentinels = to_numbers(pl.Series(spellings), self.mark).drop_nulls()
            if cells.dtype.is_float():  # rounded as they were when they were stored
                sentinels = sentinels.cast(cells.dtype).cast(pl.Float64)
            values = values.replace(sentinels.unique(), None) if len(sentinels) else values
        if not self.origin or cells.dtype.is_float():
            return values - float(self.origin) if self.origin else values
        exact = cells.cast(pl.Int128, strict=False) - pl.Series([self.origin], dtype=pl.Int128)
        is_exact = exact.is_not_null() & values.is_not_null()
        return exact.cast(pl.Float64).zip_with(is_exact, values - float(self.origin))


def stored_times(cells: pl.Series) -> pl.Series:
    """Dates, times of day and durations in two types that NumPy has too."""
    if cells.dtype in (pl.Duration, pl.Time):
        return cells.cast(pl.Duration("ns") if cells.dtype == pl.Time else cells.dtype)
    if isinstance(cells.dtype, pl.Datetime):
        return cells.to_physical().cast(pl.Datetime(cells.dtype.time_unit))
    return cells.cast(pl.Datetime("us"))


@dataclass(frozen=True, eq=False)
class DateCells:
    """A column of dates or durations. Those that are text have their parts in this ``order``."""

    names: tuple[str]
    options: ReadOptions
    order: str
    first: np.ndarray  # one of them

    def typed(self, values: pl.Series) -> Numbers:
        return Numbers(values.to_numpy())

    def example(self) -> Numbers:
        return Numbers(self.first)

    def read(self, batch: FileBatch, bad: BadCells) -> pl.Series:
        if batch[self.names[0]].dtype.is_temporal():
            return stored_times(batch[self.names[0]])
        cells = batch[self.names[0]].cast(pl.String)
        text = as_text(distinct := cells.unique())
        is_there = ~self.options.missing.among(text, numbers=True)
        dates = pl.Series(parse_dates(text.filter(is_there).to_list(), self.order))
        distinct = distinct.filter(is_there)
        if dates.has_nulls():
            is_bad = cells.is_in(distinct.filter(dates.is_null()).to_list())
            bad.add(batch, self.names[0], is_bad.arg_true(), "date")
        return cells.replace_strict(distinct, dates, default=None, return_dtype=dates.dtype)


def labels_in(cells: pl.DataFrame) -> Categories:
    """Those of a column, or the combinations of several."""
    return crossed([read_labels(own) for own in cells])


@dataclass(frozen=True, eq=False)
class CategoryCells:
    """Categories, or the labels of a factor. What `labels_in` gives is looked up in ``known``."""

    names: Sequence[str]
    known: Levels
    places: np.ndarray  # of each of those among the levels, and last −1 for none
    levels: np.ndarray
    numbers: np.ndarray | None = None  # behind them, where they are labels of values

    def typed(self, codes: pl.Series) -> Categories:
        return Categories(codes.to_numpy(writable=True), self.levels, True, self.numbers)

    def example(self) -> Categories:
        return self.typed(pl.Series([0]))

    def read(self, batch: FileBatch, bad: BadCells) -> pl.Series:
        """The position of each row among the levels, −1 where it has none."""
        cells = batch.columns(self.names)
        first = cells["0"]
        # Most cells are spelled as their level is, and are found with no step of Python.
        if self.known.values.dtype == np.int64 and first.dtype in (pl.String, pl.Int64):
            whole = first.cast(pl.Int64, strict=False)
            codes = pl.Series(self.known.places(whole.fill_null(0).to_numpy()))
            codes = codes.set(whole.is_null(), None)
        elif cells.dtypes == [pl.String]:
            codes = first.cast(self._spelled, strict=False).to_physical().cast(pl.Int64)
        else:
            return pl.Series(self.places[self.known.code(labels_in(cells)).codes])
        if len(others := codes.is_null().arg_true()):
            codes.scatter(others, self.known.code(labels_in(cells[others])).codes)
        return pl.Series(self.places[codes.to_numpy()])

    @cached_property
    def _spelled(self) -> pl.Enum:
        return pl.Enum(level_text(self.known.values))


FileColumn = NumberCells | DateCells | CategoryCells
Readers = Mapping[str, FileColumn]


def read_batches(
    data: Dataset, readers: Readers, others: Sequence[str] = ()
) -> Iterator[tuple[FileBatch, dict[str, Any]]]:
    """Each batch, also with the columns ``others``, and what each reader makes of it.

    After a bad cell the pass goes on in silence, so that one error can list them all.
    """
    distinct, bad = list(dict.fromkeys(readers.values())), BadCells()
    plain = [reader for reader in distinct if isinstance(reader, NumberCells) and reader.is_plain]
    spelled = [name for reader in distinct if reader not in plain for name in reader.names]
    numbers = {own.names[0]: own.mark for own in plain if own.names[0] not in (*spelled, *others)}
    for batch in data.batches([*numbers, *spelled, *others], numbers):
        values = {reader: reader.read(batch, bad) for reader in distinct}
        if len(bad.found) >= 10 * _MOST_SPELLINGS:
            break
        if not bad.found:
            yield batch, {key: values[reader] for key, reader in readers.items()}
    if bad.found:
        raise bad.error()
