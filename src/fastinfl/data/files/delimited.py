"""CSV and its kin: Polars parses each piece, and Python's reader those that Polars rejects."""

import csv
import io
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ...errors import InputError
from ...executor import Executor
from .decoding import Decoder
from .layout import Layout, find_layout, parse
from .reader import Batch, Reader
from .totals import without_totals

_END = "\x1e"  # a last line, which an open quote would swallow


class Delimited(Reader):
    """A text file with a header."""

    separator: str

    def __init__(self, path: Path, wanted: Collection[str], encoding: str | None) -> None:
        super().__init__(path)
        self._decoder = Decoder(path, encoding, wanted, self.note)
        start = next(self._decoder.pieces(), b"")
        if start[:4096].count(0) > len(start[:4096]) / 2 or b"\1" in start[:4096]:
            raise InputError(
                f"{path.name} is no table. Pass CSV, TSV, Parquet, xlsx, or "
                "a Stata, SPSS or SAS file."
            )
        layout = find_layout(start, wanted)
        if layout is None:
            raise InputError(f"{path.name} is empty, or starts with an open quote or a huge cell.")
        self.separator, self._skipped = layout.separator, layout.skipped
        self._name_columns(self._full_header(layout, start))

    def _full_header(self, layout: Layout, start: bytes) -> list[str]:
        """Make up for a header that is one cell shorter than every record."""
        header, below = layout.header, layout.below
        if not below or any(len(record) != len(header) + 1 for record in below):
            return header
        if not any(record[-1].strip() for record in below):
            return [*header, ""]
        # R's write.table does this. With commas it may as well be a number that fell apart.
        quoted = start.split(b"\n", layout.skipped + 1)[layout.skipped].startswith(b'"')
        if len({record[0] for record in below}) == len(below) and (quoted or self.separator != ","):
            self.note(
                "row names",
                f"The header of {self.path.name} is one name short, so its first column is read "
                "as row names, the way R writes them.",
            )
            return ["", *header]
        return header

    def _parse(self, piece: bytes, numbers: Collection[str]) -> pl.DataFrame | None:
        """Parse a well-formed piece with one record on each line; None for any other."""
        quoted = b'"' in piece
        if quoted and (piece.count(b'"') % 2 or f'{self.separator} "'.encode() in piece):
            return None
        if self.separator == " " or not piece:
            return None
        schema = {name: pl.Float64 if name in numbers else pl.String for name in self.names}
        try:
            frame = pl.read_csv(piece, has_header=False, separator=self.separator, schema=schema)
        except (pl.exceptions.PolarsError, OSError):  # a spelling to clean, or a start like zlib's
            return self._parse(piece, ()) if numbers else None
        return None if quoted and frame.height != piece.count(b"\n") else frame

    def _checked(self, piece: bytes, frame: pl.DataFrame, line: int) -> Batch | None:
        """The rows that are not blank; None if any lacks cells."""
        batch = Batch(frame, range(line, line + frame.height), self).without_blank_rows()
        if batch[self.names[-1]].has_nulls():  # Polars pads a short record in silence
            codes = np.frombuffer(piece, np.uint8)
            starts = np.r_[0, np.flatnonzero(codes == 10)[:-1] + 1]
            counts = np.add.reduceat(codes == ord(self.separator), starts, dtype=np.int32)
            if (counts[np.asarray(batch.lines) - line] < len(self.names) - 1).any():
                return None
        return batch

    def _unclosed(self, line: int) -> InputError:
        return InputError(
            f"A quote in {self.where(line)} is never closed, or a cell there has over 131,072 "
            "characters. Mend that line."
        )

    def _fitted(self, record: list[str], line: int) -> list[str]:
        """A record with as many cells as the header."""
        width = len(self.names)
        counts = f"header has {width} cells, and {self.where(line)} has {len(record)}"
        if "".join(record[width:]).strip():
            raise InputError(f"The {counts}. Put quotes around cells that hold {self.separator!r}.")
        if len(record) < width and not self.unnamed.issuperset(self.names[len(record) :]):
            self.note("short", f"The {counts}. Cells that a line lacks are read as missing.")
        return (record + [""] * width)[:width]

    def _carefully(self, piece: bytes, line: int) -> tuple[Batch, int, bytes]:
        """Parse any piece; return also the lines used, and an unfinished last record."""
        text = io.StringIO(piece.decode(), newline="\n").readlines()
        reader, used = parse([*text, _END], self.separator), 0
        records, lines = [], []
        try:
            for record in reader:
                if reader.line_num > len(text):
                    break
                if reader.line_num > used + 1:  # two stray quotes must not swallow the rows between
                    list(parse(text[used : reader.line_num], self.separator, strict=True))
                if "".join(record).strip():
                    fits = len(record) == len(self.names)
                    records.append(record if fits else self._fitted(record, line + used))
                    lines.append(line + used)
                used = reader.line_num
        except csv.Error:
            raise self._unclosed(line + used) from None
        frame = pl.DataFrame(records, dict.fromkeys(self.names, pl.String), orient="row")
        return Batch(frame, np.array(lines, np.int64), self), used, "".join(text[used:]).encode()

    def _batches(self, numbers: Collection[str]) -> Iterator[Batch]:
        line, unfinished = self._skipped + 1, b""

        def parsed(numbered: tuple[int, bytes]) -> tuple[bytes, pl.DataFrame | None]:
            i, piece = numbered
            piece = piece if i else piece.split(b"\n", self._skipped)[-1]
            return piece, self._parse(piece, numbers)

        # Polars gives so small a piece to one thread. A pass for text may well end at the first.
        run = Executor(min(Executor().workers, 8) if numbers else 1)
        for piece, frame in run.map(parsed, enumerate(self._decoder.pieces())):
            batch = None if frame is None or unfinished else self._checked(piece, frame, line)
            if frame is None or batch is None:
                batch, used, unfinished = self._carefully(unfinished + piece, line)
            else:
                used = frame.height
            line += used
            yield batch
        if unfinished:
            raise self._unclosed(line)

    def batches(self, columns: Sequence[str], numbers: Collection[str]) -> Iterator[Batch]:
        return without_totals(self._batches(numbers))
