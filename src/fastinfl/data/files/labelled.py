"""Stata, SPSS and SAS files, with their missing codes and value labels."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from ...errors import InputError, require
from .calendars import with_dates
from .reader import Batch, Reader
from .transport import check_transport

_BATCH_CELLS = 2**21
_MOST_SCANS = 16  # a packed SPSS file is unpacked from its start for each batch
_TYPES = {"string": pl.String, "float": pl.Float32, "double": pl.Float64}
Value = tuple[float | str, str]  # a code and its label


class Format(NamedTuple):
    """The program that writes a kind of file, and pyreadstat's function for it."""

    program: str
    function: str


_STATA, _SPSS, _PORTABLE = (
    Format("Stata", "read_dta"),
    Format("SPSS", "read_sav"),
    Format("SPSS", "read_por"),
)
_SAS, _TRANSPORT = Format("SAS", "read_sas7bdat"), Format("SAS", "read_xport")
_STARTS = {
    b"<stata_dta>": _STATA,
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
        self._options = {"encoding": encoding} if encoding and kind != _PORTABLE else {}
        about = self._about = self._read(metadataonly=True)[1]
        if kind == _TRANSPORT:
            check_transport(path, sum(about.variable_storage_width.values()))
        self._name_columns(about.column_names)
        self._stored = dict(zip(self.names, about.column_names, strict=True))
        labels = self._catalogued() if kind == _SAS else about.variable_value_labels
        self.value_labels = {name: self._usable(name, labels) for name in self.names}
        self.siblings = [self]
        self.shared_levels: dict[str, dict[Value, str] | None] = {}

    def _call(self, function: str, path: Path, **options: Any) -> Any:
        library = require("pyreadstat", "files")
        try:
            return getattr(library, function)(
                path, output_format="dict", **self._options, **options
            )
        except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
            raise self._damaged(path, error) from error

    def _damaged(self, path: Path, error: Exception | str) -> InputError:
        cause = str(error).partition("\n")[0]
        return InputError(
            f"{path.name} cannot be read as a {self._format.program} file ({cause}). "
            "Save it again, or pass its encoding (--encoding)."
        )

    def _read(self, **options: Any) -> Any:
        """Missing codes of every kind come as None."""
        function = self._format.function
        return self._call(function, self.path, disable_datetime_conversion=True, **options)

    def _catalogued(self) -> dict[str, dict[Any, str]]:
        """SAS keeps value labels in a file of their own."""
        uses = self._about.variable_to_label
        for path in (self.path.with_suffix(".sas7bcat"), self.path.with_name("formats.sas7bcat")):
            if uses and path.is_file():
                sets = self._call("read_sas7bcat", path)[1].value_labels
                return {name: sets.get(used, {}) for name, used in uses.items()}
        return {}

    def _type(self, name: str) -> Any:
        return _TYPES.get(self._about.readstat_variable_types[self._stored[name]], pl.Int64)

    def _usable(self, name: str, labels: dict[str, dict[Any, str]]) -> dict[Any, str]:
        """A column's labels, without those of missing codes such as .a."""
        text = self._type(name) == pl.String
        return {
            code if text else float(code): label.strip()
            for code, label in labels.get(self._stored[name], {}).items()
            if isinstance(code, str) == text and label.strip()
        }

    def _cells(self, name: str, values: Sequence[Any]) -> pl.Series:
        cells = pl.Series(values, dtype=self._type(name))
        if cells.dtype == pl.String:
            return cells.replace("", None)
        display = self._about.original_variable_types[self._stored[name]]
        return with_dates(cells, self._format.program, display)

    def stored_frames(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Only Stata and SPSS say reliably how many rows there are. Other files come whole."""
        rows = self._about.number_rows if self._format in (_STATA, _SPSS) else None
        rows, size = max(rows or 0, 0), max(1, _BATCH_CELLS // len(names))
        size = max(size, -(-rows // _MOST_SCANS)) if self._format == _SPSS else size
        stored = [self._stored[name] for name in names]
        for start in range(0, rows or 1, size):
            limit = min(size, rows - start)
            data = self._read(usecols=stored, row_offset=start, row_limit=limit)[0]
            try:
                frame = pl.DataFrame({n: self._cells(n, data[self._stored[n]]) for n in names})
            except pl.exceptions.PolarsError as error:
                raise self._damaged(self.path, error) from error
            if rows and frame.height != limit:
                raise self._damaged(self.path, "rows are missing")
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
