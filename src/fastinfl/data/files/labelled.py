"""Stata, SPSS and SAS files, with their missing codes and value labels."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from .calendars import with_dates
from .reader import Batch, Reader
from .readstat import Format, StoredFile
from .transport import check_transport

_BATCH_CELLS = 2**21
_MOST_SCANS = 16  # a packed SPSS file is unpacked from its start for each batch
_TYPES = {"string": pl.String, "float": pl.Float32, "double": pl.Float64}
Value = tuple[float | str, str]  # a code and its label

_STATA, _UNICODE_STATA = Format("Stata", "read_dta"), Format("Stata", "read_dta", "utf-8")
_SPSS, _PORTABLE = Format("SPSS", "read_sav"), Format("SPSS", "read_por", decodes_itself=True)
_SAS, _TRANSPORT = Format("SAS", "read_sas7bdat"), Format("SAS", "read_xport")
_CATALOGUE = Format("SAS", "read_sas7bcat")
_STARTS = {
    b"<stata_dta><header><release>117": _STATA,
    b"<stata_dta>": _UNICODE_STATA,
    b"$FL2": _SPSS,
    b"$FL3": _SPSS,
    bytes(12) + b"\xc2\xea\x81\x60": _SAS,
    b"HEADER RECORD*******LIB": _TRANSPORT,
}
_SUFFIXES = {
    ".sav": _SPSS,
    ".zsav": _SPSS,
    ".por": _PORTABLE,
    ".sas7bdat": _SAS,
    ".xpt": _TRANSPORT,
}


def find_format(path: Path) -> Format | None:
    """The format of a file, if it is one of these."""
    with path.open("rb") as stream:
        start = stream.read(32)
    # Before Stata 13 a file began with its release, its byte order and a 1. Text may be .dta too.
    if len(start) > 2 and 102 <= start[0] <= 115 and start[1] <= 2 and start[2] == 1:
        return _STATA
    marked = (kind for magic, kind in _STARTS.items() if start.startswith(magic))
    return next(marked, _SUFFIXES.get(path.suffix.lower()))


def _level_names(values: Collection[Value]) -> dict[Value, str]:
    """Labels in the order of their codes. Codes that share a label stay apart."""
    uses = Counter(label for _, label in values)
    return {
        (code, label): label if uses[label] == 1 else f"{label} ({str(code).removesuffix('.0')})"
        for code, label in sorted(values)
    }


class Labelled(Reader):
    """One file. ``na_values`` are the caller's own missing codes."""

    typed = True
    _unit = "row"

    def __init__(
        self, path: Path, kind: Format, encoding: str | None, na_values: Sequence[str]
    ) -> None:
        super().__init__(path)
        self._format, self._na_values = kind, list(na_values)
        self._file = StoredFile(path, kind, encoding, self.note)
        about = self._about = self._file.about()
        if kind == _TRANSPORT:
            check_transport(path, sum(about.variable_storage_width.values()))
        self._name_columns([self._file.decode(name) for name in about.column_names])
        self._stored = dict(zip(self.names, about.column_names, strict=True))
        own = self._file, about.value_labels
        file, sets = self._catalogue(encoding) or own
        self.value_labels = {name: self._usable(name, file, sets) for name in self.names}
        self.siblings = [self]
        self.shared_levels: dict[str, dict[Value, str] | None] = {}

    def _catalogue(self, encoding: str | None) -> tuple[StoredFile, dict[str, Any]] | None:
        """SAS keeps its sets of value labels in a file of their own."""
        for path in (self.path.with_suffix(".sas7bcat"), self.path.with_name("formats.sas7bcat")):
            if self._format == _SAS and self._about.variable_to_label and path.is_file():
                file = StoredFile(path, _CATALOGUE, encoding, self.note)
                return file, file.about().value_labels
        return None

    def _type(self, name: str) -> Any:
        return _TYPES.get(self._about.readstat_variable_types[self._stored[name]], pl.Int64)

    def _usable(self, name: str, file: StoredFile, sets: dict[str, Any]) -> dict[Any, str]:
        """A column's labels, without those of missing codes such as .a."""
        text = self._type(name) == pl.String
        stored = sets.get(self._about.variable_to_label.get(self._stored[name]), {})
        return {
            file.decode(code, is_label=True) if text else float(code): words
            for code, label in stored.items()
            if isinstance(code, str) == text
            and (words := file.decode(label, is_label=True).strip())
        }

    def _cells(self, name: str, values: Sequence[Any]) -> pl.Series:
        """Missing codes of every kind come as None."""
        cells = pl.Series(values, dtype=self._type(name))
        if cells.dtype == pl.String:
            # Stata's long strings have no width, and pyreadstat always decodes them as UTF-8.
            encoded = self._about.variable_storage_width[self._stored[name]]
            distinct = cells.drop_nulls().unique() if encoded else ()
            texts = {cell: self._file.decode(cell) for cell in distinct}
            return cells.replace({**texts, "": None})
        display = self._about.original_variable_types[self._stored[name]]
        return with_dates(cells, self._format.program, display)

    def stored_frames(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Only Stata and SPSS say reliably how many rows there are. Other files come whole."""
        counted = self._format in (_STATA, _UNICODE_STATA, _SPSS)
        rows = self._about.number_rows if counted else None
        rows, size = max(rows or 0, 0), max(1, _BATCH_CELLS // len(names))
        size = max(size, -(-rows // _MOST_SCANS)) if self._format == _SPSS else size
        stored = [self._stored[name] for name in names]
        for start in range(0, rows or 1, size):
            limit = min(size, rows - start)
            data = self._file.read(
                usecols=stored, row_offset=start, row_limit=limit, disable_datetime_conversion=True
            )[0]
            try:
                frame = pl.DataFrame({n: self._cells(n, data[self._stored[n]]) for n in names})
            except pl.exceptions.PolarsError as error:
                raise self._file.damaged(error) from error
            if rows and frame.height != limit:
                raise self._file.damaged("rows are missing")
            yield frame

    def _coded(self, cells: pl.Series) -> pl.Series:
        """Cells as the keys of their labels, without the caller's missing codes."""
        cells = cells if cells.dtype == pl.String else cells.cast(pl.Float64).fill_nan(None)
        codes = pl.Series(self._na_values, dtype=pl.String).cast(cells.dtype, strict=False)
        return cells.set(cells.is_in(codes.drop_nulls().to_list()).fill_null(False), None)

    def _survey(self, columns: Sequence[str]) -> None:
        """Find which columns have a label for every value in all the files, in one pass."""
        names = [n for n in columns if n not in self.shared_levels]
        names = [n for n in names if any(file.value_labels.get(n) for file in self.siblings)]
        seen: dict[str, set[Value]] = {name: set() for name in names}
        unlabelled = set()
        for file in self.siblings:
            own = [name for name in names if name in file.names]
            for frame in file.stored_frames(own) if own else ():
                for name, cells in frame.to_dict().items():
                    if cells.dtype.is_temporal():
                        unlabelled.add(name)
                        continue
                    labels, codes = (
                        file.value_labels[name],
                        self._coded(cells).drop_nulls().unique(),
                    )
                    known = codes.filter(codes.is_in(list(labels)))
                    seen[name].update((code, labels[code]) for code in known)
                    unlabelled.update([name] if len(known) < len(codes) else [])
        for name, values in seen.items():
            alike = len({type(code) for code, _ in values}) == 1
            self.shared_levels[name] = (
                _level_names(values) if alike and name not in unlabelled else None
            )
            if values and name in unlabelled:
                self.note(
                    f"labels of {name}",
                    f"Only some values of column {name!r} have labels, such as "
                    f"{min(label for _, label in values)!r}, so it is read as its codes. If they "
                    "are categories, name it in categorical (--categorical); if a code means no "
                    "answer, name that in na_values (--na-values).",
                )

    def join(self, readers: Sequence[Reader]) -> None:
        files = [reader for reader in readers if isinstance(reader, Labelled)]
        for file in files:
            file.siblings, file.shared_levels = files, self.shared_levels

    def codes(self, name: str) -> dict[str, float] | None:
        self._survey([name])
        levels = self.shared_levels.get(name) or {}
        return {level: c for (c, _), level in levels.items() if not isinstance(c, str)} or None

    def _with_labels(self, name: str, cells: pl.Series) -> pl.Series:
        levels = self.shared_levels.get(name)
        if not levels:
            return cells
        own = {
            c: levels[c, label]
            for c, label in self.value_labels[name].items()
            if (c, label) in levels
        }
        text = self._coded(cells).replace_strict(own, default=None, return_dtype=pl.String)
        return text.cast(pl.Enum(list(levels.values())))

    def batches(self, columns: Sequence[str], numbers: Collection[str]) -> Iterator[Batch]:
        self._survey(columns)
        line = 1
        for frame in self.stored_frames(list(dict.fromkeys(columns)) or self.names[:1]):
            cells = {name: self._with_labels(name, c) for name, c in frame.to_dict().items()}
            yield Batch(pl.DataFrame(cells), range(line, line := line + frame.height), self)
