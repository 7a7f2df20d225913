"""Excel workbooks, which are read whole."""

from collections.abc import Collection, Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ...errors import InputError, check_choice, listing, require
from .cells import Missing, bare, is_number
from .reader import Batch, Reader, find_header
from .totals import without_totals

_HEAD = 300
_DATE_CELL = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9:.]+$"  # as the reader spells one
_CALENDAR_START = timedelta(days=61)  # Excel's dates before March 1900 are times, or wrong


def _sheet(book: Any, name: str, kind: str) -> Any:
    return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind)


def _load(book: Any, sheet: str, kind: str) -> pl.DataFrame:
    return _sheet(book, sheet, kind).to_polars()


def _records(text: pl.DataFrame) -> list[tuple[str, ...]]:
    return text.head(_HEAD).fill_null("").rows()


def _exact(text: pl.Series, numbers: pl.Series, numeric: pl.Series) -> pl.Series:
    """A column with all the digits of its number cells, which the reader's text rounds away."""
    numeric = numeric.is_not_null() & ~text.is_in(["true", "false"])
    if numeric.sum() == text.count():
        return numbers
    # A further zero keeps the number 1.234 from looking like a thousand and more.
    digits = numbers.cast(pl.String).str.replace(r"\.0$", "").str.replace(r"(\.\d{3})$", "${1}0")
    typed = bare(text.filter(~numeric.fill_null(True)))
    if (is_number(typed, ",") & ~is_number(typed, ".")).any():  # one mark for the whole column
        digits = digits.str.replace(".", ",", literal=True)
    return digits.zip_with(numeric.fill_null(False), text)


def _dates(moments: pl.Series, spans: pl.Series) -> pl.Series:
    """Date cells as dates, as moments if some have a time, or as durations if that is all."""
    if spans.null_count() == moments.null_count() and (spans < _CALENDAR_START).any():
        return spans
    return moments.dt.date() if (moments == moments.dt.truncate("1d")).all() else moments


class Workbook(Reader):
    """The sheet that was asked for, or else the first visible one that has the wanted names."""

    _unit = "row"

    def __init__(
        self, path: Path, wanted: Collection[str], sheet: str | None, missing: Missing
    ) -> None:
        super().__init__(path)
        fastexcel = require("fastexcel", "files")
        try:
            book = fastexcel.read_excel(path.read_bytes())
            sheet, text = self._choose(book, wanted, sheet)
            numbers, numeric = _load(book, sheet, "float"), _load(book, sheet, "boolean")
            dated = [j for j, cells in enumerate(text) if cells.str.contains(_DATE_CELL).any()]
            times = [_load(book, sheet, kind) for kind in ("datetime", "duration") if dated]
        except fastexcel.FastExcelError as error:
            cause = str(error).splitlines()[0]
            raise InputError(f"{path.name} cannot be read ({cause}). Save it as xlsx.") from error
        records = _records(text)
        below = find_header(records, wanted)[0] + 1
        self._name_columns(records[below - 1])
        parts = zip(self.names, text[below:], numbers[below:], numeric[below:], strict=True)
        frame = pl.DataFrame({name: _exact(*columns) for name, *columns in parts})
        batch = Batch(frame, range(below + 1, len(text) + 1), self).without_blank_rows()
        batch = next(without_totals(iter([batch])), batch)
        columns, rows = batch.frame.to_dict(), np.asarray(batch.lines, np.int64) - 1
        for j in dated:
            cells = batch[self.names[j]]
            moments, spans = (table.to_series(j).gather(rows) for table in times)
            # Any number can be read as a date, but a date cell cannot be read as a number.
            is_date = moments.is_not_null() & numbers.to_series(j).gather(rows).is_null()
            absent = missing.among(cells.str.strip_chars(), numbers=True)
            if is_date.any() and (is_date | absent).all():
                gaps = ~is_date | absent
                columns[self.names[j]] = _dates(moments.set(gaps, None), spans.set(gaps, None))
        self._batch = Batch(pl.DataFrame(columns), batch.lines, self)

    def _choose(
        self, book: Any, wanted: Collection[str], sheet: str | None
    ) -> tuple[str, pl.DataFrame]:
        names = [check_choice("sheet", sheet, book.sheet_names)] if sheet else book.sheet_names
        sheets = {name: _sheet(book, name, "string") for name in names}
        texts = {n: s.to_polars() for n, s in sheets.items() if sheet or s.visible == "visible"}
        hidden = [name for name in names if name not in texts]
        hint = f" To read a hidden sheet ({listing(hidden)}), pass it as sheet (--sheet)."
        matches = {
            name: find_header(records, wanted)[1]
            for name, text in texts.items()
            if "".join(map("".join, records := _records(text))).strip()
        }
        if not matches:
            empty = f"{self.path.name} has no cells in {listing(texts) or 'sight'}."
            raise InputError(empty + hint if hidden else empty)
        if hidden and wanted and not any(matches.values()):
            self.note("hidden", f"No visible sheet of {self.path.name} has these columns.{hint}")
        best = [name for name, count in matches.items() if count == max(matches.values())]
        if len(best) > 1:
            self.note(
                "sheet",
                f"{self.path.name} has the sheets {listing(best)}, and {best[0]!r} is read. "
                "Pass sheet (--sheet) for another.",
            )
        return best[0], texts[best[0]]

    def batches(self, columns: Sequence[str], numbers: Collection[str]) -> Iterator[Batch]:
        return iter([self._batch])
