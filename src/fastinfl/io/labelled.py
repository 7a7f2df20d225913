"""Stata, SPSS and SAS files, which pyreadstat reads, with their value labels."""

import codecs
import mmap
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from ..design.levels import spelling
from ..errors import InputError, require
from ..text import fold
from .cells import as_text
from .reader import FileBatch, FileReader, Marks, ReadOptions

_BATCH_CELLS = 2**21  # as Python objects, some 70 MB
_MOST_SCANS = 16  # a packed SPSS file is unpacked from its start for each batch
_RECORD = 80  # bytes, in SAS's transport files
# By the ending of pyreadstat's function: the program, how a file starts, and its suffixes.
_FORMATS = {
    "dta": ("Stata", rb"<stata_dta>|[f-s][\0-\2]\x01", ()),  # text may be .dta too
    "sav": ("SPSS", rb"\$FL[23]", (".sav", ".zsav")),
    "por": ("SPSS", rb"(?!)", (".por",)),
    "sas7bdat": ("SAS", rb"\0{12}\xc2\xea\x81\x60", (".sas7bdat",)),
    "xport": ("SAS", rb"HEADER RECORD\*{7}LIB", (".xpt",)),
}
# Display formats of dates and of moments, of which pyreadstat knows only the plainest.
_DATES = r"%-?t?d.*|(MOYR|[QW]K?YR|MONYY|YYMON|YYQ|YYMM|WORDDAT|WEEKDAT|[DMY]{6}|DATE\d).*"
_MOMENTS = r"%-?tc.*|DATETIME.*"


def find_format(path: Path, start: bytes) -> str | None:
    """The format of a file that starts so, if it is one of these."""
    marked = (kind for kind, own in _FORMATS.items() if re.match(own[1], start))
    named = (kind for kind, own in _FORMATS.items() if path.suffix.lower() in own[2])
    return next(marked, None) or next(named, None)


def _check_transport(path: Path, row_bytes: int) -> None:
    """pyreadstat takes all that follows the first header for rows, and misses a cut."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        found = re.finditer(rb"HEADER RECORD\*{7}OBS.{5}HEADER RECORD!{7}", data)
        starts = [header.start() + _RECORD for header in found if not header.start() % _RECORD]
        if len(starts) > 1:
            raise InputError(f"{path.name} holds {len(starts)} data sets. Export the one to fit.")
        rows, spare = divmod(len(data) - starts[0], max(row_bytes, 1))
        stated = data[starts[0] - 32 : starts[0] - 17].strip()  # only version 8 counts its rows
        is_padded = spare <= _RECORD and not data[len(data) - spare :].strip(b" ")
        if len(data) % _RECORD or (stated.isdigit() and int(stated) > rows) or not is_padded:
            raise InputError(f"{path.name} is cut short. Copy or export it again.")


class Labelled(FileReader):
    """One file of a ``kind``."""

    typed = True

    def __init__(self, path: Path, options: ReadOptions, kind: str) -> None:
        super().__init__(path, options)
        self._kind = kind
        encoding = options.encoding if kind != "por" else None  # its reader takes none
        self._encoding = {"encoding": codecs.lookup(encoding).name} if encoding else {}
        catalogues = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
        about = self._about = self._read(metadataonly=True)[1]
        self._label_sets = about.value_labels
        for catalogue in [own for own in catalogues if kind == "sas7bdat" and own.is_file()][:1]:
            found = require("pyreadstat", "files").read_sas7bcat(catalogue)[1]
            self._label_sets = found.value_labels
        if kind == "xport":
            _check_transport(path, sum(about.variable_storage_width.values()))
        self._name_columns(about.column_names)
        self._stored = dict(zip(self.names, about.column_names, strict=True))
        self._levels: dict[str, dict[str, str]] = {}

    def _read(self, **options: Any) -> Any:
        library = require("pyreadstat", "files")
        try:
            read = getattr(library, f"read_{self._kind}")
            return read(self.path, output_format="dict", **options, **self._encoding)
        except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
            raise InputError(
                f"{self.path.name} cannot be read as a {_FORMATS[self._kind][0]} file ({error}). "
                "Save it again, or if its text is at fault, pass its encoding (--encoding)."
            ) from error

    def _columns(self, names: Sequence[str], **rows: int) -> Iterator[pl.Series]:
        stored = [self._stored[name] for name in names]
        shown = {self._about.original_variable_types[own] or "" for own in stored}
        dates, moments = ([f for f in shown if re.fullmatch(p, f)] for p in (_DATES, _MOMENTS))
        formats = {"extra_date_formats": dates, "extra_datetime_formats": moments}
        data = self._read(usecols=stored, **formats, **rows)[0]
        for own in stored:
            kind = self._about.readstat_variable_types[own]
            dtype = pl.String if kind == "string" else None
            cells = pl.Series(data[own], dtype=dtype, strict=False)
            if cells.dtype == pl.Time:  # pyreadstat wraps durations at 24 hours
                raw = self._read(usecols=[own], disable_datetime_conversion=True, **rows)[0][own]
                ticks = 1e3 if self._kind == "dta" else 1e6
                cells = (pl.Series(raw, dtype=pl.Float64) * ticks).round().cast(pl.Duration("us"))
            yield cells.cast(pl.Float32) if kind == "float" and cells.dtype.is_float() else cells

    def _frames(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Only Stata and SPSS say reliably how many rows there are. Other files come whole."""
        rows = max(self._about.number_rows or 0, 0) if self._kind in ("dta", "sav") else 0
        size = max(1, _BATCH_CELLS // len(names), rows // _MOST_SCANS if self._kind == "sav" else 0)
        for start in range(0, rows or 1, size):
            limit = min(size, rows - start)
            columns = list(self._columns(names, row_offset=start, row_limit=limit))
            if rows and any(len(cells) != limit for cells in columns):
                raise InputError(f"{self.path.name} is cut short. Copy or export it again.")
            yield pl.DataFrame(dict(zip(names, columns, strict=True)))

    def _find_levels(self, name: str) -> dict[str, str]:
        """By its code, each value's label; none unless the labels stand for categories."""
        given = self._label_sets.get(self._about.variable_to_label.get(self._stored[name])) or {}
        ordered = sorted(given, key=lambda code: (isinstance(code, str), code))
        labels = {spelling(code): given[code].strip() for code in ordered if given[code].strip()}
        is_scale = self._about.variable_measure.get(self._stored[name]) == "scale"
        are_digits = 2 * sum(code == own for code, own in labels.items()) >= len(labels)
        if not labels or ((is_scale or are_digits) and fold(name) not in self.options.categorical):
            return {}
        seen = {code for frame in self._frames([name]) for code in as_text(frame[name].unique())}
        seen -= {None, *self.options.missing.spellings}
        if seen - labels.keys() and (known := seen & labels.keys()):
            self.note(
                f"labels of {name}",
                f"Only some values of column {name!r} have labels, such as {labels[min(known)]!r}, "
                "so it is read as its codes. If they are categories, name it in categorical "
                "(--categorical); if a code means no answer, name that in na_values (--na-values).",
            )
        uses = Counter(labels.values())  # codes that share a label stay apart
        levels = {c: own if uses[own] == 1 else f"{own} ({c})" for c, own in labels.items()}
        return levels if seen <= labels.keys() else {}

    def _levels_of(self, name: str) -> dict[str, str]:
        if name not in self._levels:
            self._levels[name] = self._find_levels(name)
        return self._levels[name]

    def codes(self, name: str) -> Mapping[str, float]:
        if self._about.readstat_variable_types[self._stored[name]] == "string":
            return {}
        levels = self._levels_of(name).items()
        return {level: float(code) for code, level in levels if not code.isalpha()}

    def _with_labels(self, cells: pl.Series) -> pl.Series:
        if not (levels := self._levels_of(cells.name)):
            return cells
        kept = {c: own for c, own in levels.items() if c not in self.options.missing.spellings}
        kind = pl.Enum(list(levels.values()))
        return as_text(cells).replace_strict(kept, default=None, return_dtype=kind)

    def batches(self, columns: Sequence[str], numbers: Marks) -> Iterator[FileBatch]:
        line = 1
        for frame in self._frames(columns or self.names[:1]):
            frame = pl.DataFrame(list(map(self._with_labels, frame)))
            yield FileBatch(frame, range(line, line := line + frame.height), self)
