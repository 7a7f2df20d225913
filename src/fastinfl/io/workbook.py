"""Excel workbooks, which are read whole."""

import itertools
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import polars as pl

from ..errors import InputError, check_choice, listing, require
from .cells import Missing, NumberFormat
from .reader import HEAD, FileBatch, FileReader, Marks, ReadOptions, find_header


def _text(cell: Any, mark: str = ".") -> str:
    if not isinstance(cell, float):
        return str(cell)
    # A further zero keeps the number 1.234 from looking like a thousand and more.
    digits = str(cell).removesuffix(".0")
    return (digits + "0" if digits[-4:-3] == "." else digits).replace(".", mark)


def _column(cells: Sequence[Any], missing: Missing) -> pl.Series:
    """In the type of its cells if they have one, and otherwise as text."""
    words = pl.Series(list({cell for cell in cells if isinstance(cell, str)}), dtype=pl.String)
    kinds = set(map(type, cells)) - {str}
    if kinds and missing.among(words.str.strip_chars(), numbers=True).all():
        own = [None if isinstance(cell, str) else cell for cell in cells]
        if kinds <= {time, timedelta}:
            day = datetime.min
            spans = [datetime.combine(day, c) - day if type(c) is time else c for c in own]
            return pl.Series(spans)
        if kinds <= {date, datetime} or (kinds <= {float, int} and len(words) <= ("" in words)):
            return pl.Series(own, strict=False)
    style = NumberFormat.of(words, missing)
    mark = (style and style.is_numeric and style.mark) or "."  # one for the whole column
    return pl.Series([_text(cell, mark) for cell in cells], dtype=pl.String)


class Workbook(FileReader):
    """The sheet that was asked for, or else the first visible one that has the wanted names."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        calamine = require("python_calamine", "files")
        try:
            with path.open("rb") as stream:
                book = calamine.load_workbook(stream)
                shown = calamine.SheetVisibleEnum.Visible
                is_shown = {sheet.name: sheet.visible == shown for sheet in book.sheets_metadata}
                sheet = self._choose(book, is_shown)
                rows, merged = self._rows(sheet), sheet.merged_cell_ranges or ()
        except calamine.CalamineError as error:
            cause = str(error).splitlines()[0]
            raise InputError(f"{path.name} cannot be read ({cause}). Save it as xlsx.") from error
        below = self._header(rows)[0] + 1
        self._name_columns([_text(cell) for cell in rows[below - 1]])
        for (top, left), (bottom, _) in merged:  # only its first cell holds the value
            for row in rows[top + 1 : bottom + 1] if below <= top < len(rows) else ():
                row[left : left + 1] = rows[top][left : left + 1]
        columns = (_column(cells[below:], options.missing) for cells in zip(*rows, strict=True))
        frame = pl.DataFrame(dict(zip(self.names, columns, strict=True)))
        self._batch = FileBatch(frame, range(below + 1, len(rows) + 1), self).without_blank_rows()

    def _rows(self, sheet: Any, count: int | None = None) -> list[list[Any]]:
        rows = sheet.to_python(skip_empty_area=False, nrows=count)
        for lines in self.options.skipped:
            at = slice(lines.start - 1, lines.stop - 1)
            rows[at] = [[""] * len(row) for row in rows[at]]
        return rows

    def _header(self, rows: list[list[Any]]) -> tuple[int, int]:
        """As `find_header`. A sheet without cells has −1 of the wanted names."""
        not_blank = (i for i, row in enumerate(rows) if "".join(map(str, row)).strip())
        if not (filled := list(itertools.islice(not_blank, HEAD))):
            return 0, -1
        at, matched = find_header([list(map(_text, rows[i])) for i in filled], self.options.wanted)
        return filled[at], matched

    def _choose(self, book: Any, is_shown: dict[str, bool]) -> Any:
        given, title = self.options.sheet, self.path.name
        visible = [name for name in is_shown if is_shown[name]]
        names = [check_choice("sheet", given, is_shown)] if given else visible
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=True) for name in names}
        count = None if self.options.skipped else HEAD
        matches = {name: self._header(self._rows(s, count))[1] for name, s in sheets.items()}
        most, hidden = max(matches.values(), default=-1), is_shown.keys() - sheets.keys()
        hint = f" To read a hidden sheet ({listing(sorted(hidden))}), pass it as sheet (--sheet)."
        hint = hint if hidden and not given else ""
        if most < 0:
            raise InputError(f"{title} has no cells in {listing(sheets) or 'sight'}.{hint}")
        if hint and not most:
            self.note("hidden", f"No visible sheet of {title} has these columns.{hint}")
        best = [name for name in sheets if matches[name] == most]
        if len(best) > 1:
            self.note(
                "sheet",
                f"{title} has the sheets {listing(best)}, and {best[0]!r} is read. "
                "Pass sheet (--sheet) for another.",
            )
        return sheets[best[0]]

    def batches(self, columns: Sequence[str], numbers: Marks) -> Iterator[FileBatch]:
        return iter([self._batch])
