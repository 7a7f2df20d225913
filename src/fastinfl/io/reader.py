"""What every kind of file provides: names of columns, and batches of cells."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from ..errors import warn
from ..text import fold
from .cells import Missing

_ROW_NAMES = re.compile(r"|Unnamed: 0(\.[0-9]+)?|rownames")  # as R and pandas head their index
Marks = Mapping[str, str]  # columns of numbers, each with its decimal mark
HEAD = 300  # lines among which a header is looked for, which is more than any notes take


@dataclass(frozen=True)
class ReadOptions:
    """The caller's settings for reading a file."""

    wanted: Collection[str] = ()  # names of columns, which show where the header is
    missing: Missing = field(default_factory=Missing)
    categorical: Collection[str] = ()  # folded names of columns whose levels stand as spelled
    zeros: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skipped: Sequence[range] = ()  # lines, counted from 1
    keep_totals: bool = False


@dataclass(frozen=True)
class FileBatch:
    """Consecutive rows, and the line of the file that each stands on."""

    frame: pl.DataFrame
    lines: np.ndarray | range
    reader: "FileReader"

    def __len__(self) -> int:
        return self.frame.height

    def __getitem__(self, name: str) -> pl.Series:
        return self.frame.get_column(name).alias("cell")  # Polars takes some names for patterns

    def columns(self, names: Sequence[str]) -> pl.DataFrame:
        """Some of them, by their numbers from "0"."""
        return pl.DataFrame({str(j): self[name] for j, name in enumerate(names)})

    def where(self, row: int) -> str:
        """Name a row of the batch in a message."""
        return self.reader.where(int(self.lines[row]))

    def filter(self, kept: np.ndarray) -> "FileBatch":
        return FileBatch(self.frame.filter(kept), np.asarray(self.lines)[kept], self.reader)

    def without_blank_rows(self) -> "FileBatch":
        """Drop the rows that hold nothing at all."""
        if any(own.dtype != pl.String and not own.has_nulls() for own in self.frame):
            return self
        blank = pl.repeat(True, len(self), eager=True)
        for column in map(self.__getitem__, self.frame.columns):
            text = column.dtype == pl.String
            blank &= (column.str.strip_chars() == "").fill_null(True) if text else column.is_null()
            if not blank.any():
                return self
        return self.filter(~blank.to_numpy())


def find_header(records: Sequence[Sequence[str]], wanted: Collection[str]) -> tuple[int, int]:
    """Which record names the columns, and how many of the wanted names it holds."""
    names = set(map(fold, wanted))
    filled = [sum(bool(cell.strip()) for cell in record) for record in records]
    usual = Counter(count for count in filled if count).most_common(1)[0][0]
    # A title, or a line such as "Response: price", may hold a name too; it is not as wide.
    scores = [
        (len(names & set(map(fold, record))), count >= max(usual - 1, min(usual, 2)))
        for record, count in zip(records, filled, strict=True)
    ]
    best = max(range(len(records)), key=lambda i: (min(scores[i][0], 1), *scores[i][::-1]))
    return best, scores[best][0]


class FileReader(ABC):
    """One file, readable any number of times."""

    separator: str | None = None
    typed = False  # whether the file says of each column what it holds, and so is no report
    unit = "row"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.options = path, options
        self.names: list[str] = []
        self.row_names: str | None = None
        self.index: list[str] = []  # the columns that the file itself marks as its row index
        self.unnamed: set[str] = set()
        self.repeated: set[str] = set()
        self.left_out: np.ndarray | None = None  # lines of totals and notes, once they are known
        self._said: set[str] = set()

    def _name_columns(self, header: Sequence[str]) -> None:
        """Give every column a name of its own."""
        for j, name in enumerate(cell.strip() for cell in header):
            if name in self.names:
                self.repeated.add(name)
            own = name if name and name not in self.names else f"column {j + 1}"
            while own != name and (own in header or own in self.names):
                own += "_"
            self.names.append(own)
            if j == 0 and _ROW_NAMES.fullmatch(name):
                self.row_names = own
            elif re.fullmatch(r"(Unnamed: [0-9.]+)?", name):
                self.unnamed.add(own)

    def where(self, line: int) -> str:
        """Name a line in a message."""
        return f"{self.unit} {line} of {self.path.name}"

    def note(self, topic: str, message: str) -> None:
        """Warn of something once, however many passes meet it."""
        if topic not in self._said:
            self._said.add(topic)
            warn(message)

    def codes(self, name: str) -> Mapping[str, float]:
        """The number behind each level, if a column's levels are the labels of numbers."""
        return {}

    @abstractmethod
    def batches(self, columns: Sequence[str], numbers: Marks) -> Iterator[FileBatch]:
        """Yield at least these columns. ``numbers`` may be parsed already."""
