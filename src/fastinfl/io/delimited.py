"""CSV and its kin: the separator and the header, and then Arrow's parser a piece at a time."""

import csv
import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
from pyarrow import csv as arrow_csv

from ..errors import InputError
from ..executor import Executor
from . import decoding
from .reader import HEAD, FileBatch, FileReader, Marks, ReadOptions, find_header

_SEPARATORS = (",", ";", "\t", "|", " ")
_LONGEST_CELL = 2**20  # bytes. Beyond that, a quote is taken for one that is never closed
_MOST_THREADS = 8  # each holds two pieces, and one thread reads for all


class Dialect(NamedTuple):
    """The separator, the header's cells, the lines up to its end, and the records below it."""

    separator: str
    header: list[str]
    skipped: int
    below: list[list[str]]


def quoted_cell(separator: str) -> bytes:
    """The pattern of a cell that starts with a quote, up to any that closes it."""
    before = re.escape(" \t" if separator == " " else separator).encode()
    return rb'(?<![^\n%s]) *("(?:[^"]|"")*+"?)' % before


def tidied(piece: bytes, separator: str) -> bytes:
    """Without the spaces before a quote. Where blanks part the cells, with one between them."""
    if separator == " " and any(gap in piece for gap in (b"\t", b"  ", b" \n", b"\n ")):
        piece = b"\n".join(line.strip(b" \t") for line in piece.split(b"\n"))
        if b'"' not in piece:
            return re.sub(rb"[ \t]+", b" ", piece)
        return re.sub(quoted_cell(" ") + rb"|[ \t]+", lambda found: found[1] or b" ", piece)
    is_spaced = b'"' in piece and f'{separator} "'.encode() in piece
    return re.sub(quoted_cell(separator), rb"\1", piece) if is_spaced else piece


def _attempt(head: bytes, separator: str, wanted: Collection[str]) -> tuple[tuple, Dialect] | None:
    lines = [line + "\n" for line in tidied(head, separator).decode().split("\n")]
    reader = csv.reader(lines, delimiter=separator)
    try:
        found = [(record, reader.line_num) for record in reader if "".join(record).strip()]
    except csv.Error:
        return None
    if not found:
        return None
    records = [record for record, _ in found]
    at, matched = find_header(records, wanted)
    header, below = records[at], records[at + 1 :]
    # R leaves the row names out of its header, which is then one cell short.
    fitting = sum(
        0 <= len(record) - len(header) <= 1 and not "".join(record[:-1]).count('"') % 2
        for record in below
    )
    score = matched, len(header) > 1, fitting / max(len(below), 1), separator != " ", len(header)
    return score, Dialect(separator, header, found[at][1], below)


def find_dialect(start: bytes, wanted: Collection[str]) -> Dialect | None:
    """The separator that lays bare the most wanted names; None if the first lines hold nothing."""
    skipped = len(start) - len(start.lstrip(b"\n"))
    head, separators = b"\n".join(start.split(b"\n", skipped + HEAD)[:-1]), list(_SEPARATORS)
    if declared := re.match(rb'(?i)"?sep=([ -~\t])"?[,;\t]*(?=\n)', head):
        head, separators = head[declared.end() :], [declared[1].decode()]
    attempts = filter(None, (_attempt(head, separator, wanted) for separator in separators))
    return max(attempts, key=lambda attempt: attempt[0], default=(0, None))[1]


def _blanked(piece: bytes, first: int, skipped: Sequence[range]) -> bytes:
    """With some lines emptied, so that the others keep their numbers."""
    if not (own := [lines for lines in skipped if lines.stop > first]):
        return piece
    lines = piece[:-1].split(b"\n", max(lines.stop for lines in own) - first)
    for part in own:
        at = slice(max(part.start - first, 0), part.stop - first)
        lines[at] = [b""] * len(lines[at])
    return b"\n".join([*lines, b""])


class Delimited(FileReader):
    """A text file with a header."""

    unit = "line"
    separator: str

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._skipped = list(options.skipped)
        before, start = next((own for own in self._lines() if not own[1].isspace()), (1, b""))
        dialect = find_dialect(start, options.wanted)
        if dialect is None:
            raise InputError(f"{path.name} is empty, or starts with an open quote or a huge cell.")
        self.separator = dialect.separator
        self._skipped.append(range(1, before + dialect.skipped))
        self._name_columns(self._full_header(dialect, start))

    def _full_header(self, dialect: Dialect, start: bytes) -> list[str]:
        """R's write.table gives the row names no cell in the header."""
        header, below = dialect.header, dialect.below
        if not below or any(len(record) != len(header) + 1 for record in below):
            return header
        if not any(record[-1].strip() for record in below):
            return [*header, ""]
        # With commas it may as well be a number that fell apart.
        quoted = start.split(b"\n", dialect.skipped + 1)[dialect.skipped].startswith(b'"')
        repeats = len({record[0] for record in below}) < len(below)
        if repeats or (not quoted and self.separator == ","):
            return header
        self.note(
            "row names",
            f"The header of {self.path.name} is one name short, so its first column is read as row "
            "names, the way R writes them.",
        )
        return ["", *header]

    def _lines(self) -> Iterator[tuple[int, bytes]]:
        """Each piece, after the number of its first line."""
        first = 1
        for piece in decoding.pieces(self):
            yield first, _blanked(piece, first, self._skipped)
            first += int(np.count_nonzero(np.frombuffer(piece, np.uint8) == 10))

    def _records(self) -> Iterator[tuple[int, bytes]]:
        """The same, but no piece ends within a quoted cell."""
        held, start = b"", 0
        for first, piece in self._lines():
            held, start = held + piece, start if held else first
            is_odd = b'"' in held and held.count(b'"') % 2
            last = re.findall(quoted_cell(self.separator), held)[-1:] if is_odd else []
            if not (last and last[0].endswith(b"\n") and len(last[0]) < _LONGEST_CELL):
                yield start, held
                held = b""
        yield from [(start, held)] if held else ()

    def _first_lines(self, piece: bytes, first: int) -> np.ndarray:
        """Of each record, where some cells hold line breaks."""
        ends = np.flatnonzero(np.frombuffer(piece, np.uint8) == 10)
        is_first = np.ones(len(ends), bool)
        mark = self.separator.encode()
        closed = re.compile(rb'(?<=") *[\n%s]' % re.escape(mark))
        for cell in re.finditer(quoted_cell(self.separator), piece):
            if b"\n" in cell[0]:
                line, last = np.searchsorted(ends, cell.span())
                # Stray quotes, or two ditto marks, would swallow the rows between.
                spans_rows = cell[1].count(mark) == (last - line) * (len(self.names) - 1) > 0
                is_ditto = spans_rows and re.match(rb'"[\n%s].*\d' % re.escape(mark), cell[1], re.S)
                if is_ditto or not closed.match(piece, cell.end()):
                    where = self.where(first + int(line))
                    raise InputError(f"A quote in {where} is never closed. Mend that line.")
                is_first[line + 1 : last + 1] = False
        return first + np.flatnonzero(is_first)

    def _parse(
        self, text: bytes, names: list[str], numbers: Marks, misfits: list[Any]
    ) -> pl.DataFrame:
        """The records with a cell for each name. The others go to ``misfits``."""

        def set_aside(record: Any) -> str:
            misfits.append(record)
            return "skip"

        mark = min(numbers.values(), default=".")
        types = {n: pa.float64() if numbers.get(n) == mark else pa.string() for n in names}
        table = arrow_csv.read_csv(
            pa.BufferReader(text),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
            arrow_csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=types, null_values=["", "NA"], decimal_point=mark
            ),
        )
        return pl.DataFrame(table)

    def _fitted(self, records: list[Any], lines: np.ndarray) -> pl.DataFrame:
        """Records that have the same number of cells, cut or filled to that of the header."""
        width, count = len(self.names), records[0].actual_columns
        names = [*self.names, *(f"\0{j}" for j in range(width, count))][:count]
        text = "".join(f"{record.text}\n" for record in records).encode()
        own = FileBatch(self._parse(text, names, {}, []), lines, self)
        beyond = FileBatch(own.frame[:, width:], lines, self) if count > width else own
        lacks_nothing = count < width and self.unnamed.issuperset(self.names[count:])
        if lacks_nothing or not len(odd := beyond.without_blank_rows()):
            return own.frame[:, :width]
        counts = f"The header has {width} cells, and {odd.where(0)} has {count}"
        if count > width or (count > 1 and self.separator == " "):
            raise InputError(
                f"{counts}. Put quotes around cells that hold {self.separator!r}. If a second "
                f"table starts there, pass skip_lines='{odd.lines[0]}-' (--skip-lines)."
            )
        if count > 1:
            self.note("short", f"{counts}. Cells that a line lacks are read as missing.")
        return own.frame

    def _batch(self, numbers: Marks, numbered: tuple[int, bytes]) -> FileBatch:
        first, piece = numbered[0], tidied(numbered[1], self.separator)
        misfits: list[Any] = []
        try:
            frame = self._parse(piece, self.names, numbers, misfits)
        except pa.ArrowInvalid as error:
            if numbers:  # some are not spelled in the plain way
                return self._batch({}, numbered)
            self._first_lines(piece, first)
            raise InputError(f"{self.path.name} cannot be read ({error}). Save it again.") from None
        if misfits and numbers:
            return self._batch({}, numbered)
        lines = np.arange(first, first + len(frame) + len(misfits))
        if b'"' in piece and (len(lines) != piece.count(b"\n") or piece.count(b'"') % 2):
            lines = self._first_lines(piece, first)
        if misfits:
            by_count = defaultdict(list)
            for record in misfits:
                by_count[record.actual_columns].append(record)
            places = [np.array([record.number - 1 for record in own]) for own in by_count.values()]
            parts = map(self._fitted, by_count.values(), (lines[at] for at in places))
            order = np.concatenate([np.delete(np.arange(len(lines)), np.hstack(places)), *places])
            frame = pl.concat([frame, *parts], how="diagonal")[np.argsort(order)]
        return FileBatch(frame, lines, self).without_blank_rows()

    def batches(self, columns: Sequence[str], numbers: Marks) -> Iterator[FileBatch]:
        run = Executor(min(Executor().workers, _MOST_THREADS))
        parse, pieces = partial(self._batch, numbers), self._records()
        yield from map(parse, itertools.islice(pieces, 1))  # many a pass needs no more
        yield from run.map(parse, pieces)
