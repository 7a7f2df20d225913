"""Excel workbooks, which are read whole."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from ...errors import InputError, check_choice, listing, require
from .cells import bare, is_number
from .reader import Batch, Reader, find_header
from .totals import without_totals

_HEAD = 300


def _load(book: Any, sheet: str, kind: str) -> pl.DataFrame:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind).to_polars()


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


class Workbook(Reader):
    """The sheet that was asked for, or else the first that has the wanted names."""

    _unit = "row"

    def __init__(self, path: Path, wanted: Collection[str], sheet: str | None) -> None:
        super().__init__(path)
        fastexcel = require("fastexcel", "files")
        try:
            book = fastexcel.read_excel(path.read_bytes())
            sheet, text = self._choose(book, wanted, sheet)
            numbers, numeric = _load(book, sheet, "float"), _load(book, sheet, "boolean")
        except fastexcel.FastExcelError as error:
            cause = str(error).splitlines()[0]
            raise InputError(f"{path.name} cannot be read ({cause}). Save it as xlsx.") from error
        records = _records(text)
        below = find_header(records, wanted)[0] + 1
        self._name_columns(records[below - 1])
        parts = zip(self.names, text[below:], numbers[below:], numeric[below:], strict=True)
        frame = pl.DataFrame({name: _exact(*columns) for name, *columns in parts})
        self._batch = Batch(frame, range(below + 1, len(text) + 1), self).without_blank_rows()

    def _choose(
        self, book: Any, wanted: Collection[str], sheet: str | None
    ) -> tuple[str, pl.DataFrame]:
        names = [check_choice("sheet", sheet, book.sheet_names)] if sheet else book.sheet_names
        texts = {name: _load(book, name, "string") for name in names}
        matches = {
            name: find_header(records, wanted)[1]
            for name, text in texts.items()
            if "".join(map("".join, records := _records(text))).strip()
        }
        if not matches:
            raise InputError(f"{self.path.name} has no cells in {listing(names)}.")
        best = [name for name, count in matches.items() if count == max(matches.values())]
        if len(best) > 1:
            self.note(
                "sheet",
                f"{self.path.name} has the sheets {listing(best)}, and {best[0]!r} is read. "
                "Pass sheet (--sheet) for another.",
            )
        return best[0], texts[best[0]]

    def batches(self, columns: Sequence[str], numbers: Collection[str]) -> Iterator[Batch]:
        return without_totals(iter([self._batch]))
