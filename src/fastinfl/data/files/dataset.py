"""From a path to the files that it names, read as one table and watched for changes."""

import difflib
import glob
import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ...errors import InputError, listing
from ...text import fold
from .cells import Missing, as_text
from .columns import changed
from .decoding import check_encoding
from .delimited import Delimited
from .labelled import Labelled, find_format
from .parquet import Parquet
from .reader import Batch, Reader
from .workbook import Workbook


def _magic(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4)


def _find(given: Any) -> tuple[Path, list[Path]]:
    """A root folder, and the files in the order in which a person would count them."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"Expected a path, not {type(given).__name__}. For tables, use fit.")
    path = Path(given).expanduser().absolute()
    if path.is_file():
        return path.parent, [path]
    if path.is_dir():
        root, found = path, [file for file in path.rglob("*") if file.is_file()]
        found = [f for f in found if not any(p[0] in "._" for p in f.relative_to(root).parts)]
        found = [file for file in found if _magic(file) == b"PAR1" or file.suffix == ".parquet"]
        if not found:
            raise InputError(f"The folder {given} holds no Parquet file. Name a file or a pattern.")
    elif path.exists():
        raise InputError(f"{given} is a pipe or a device, and cannot be read twice. Save it first.")
    else:
        root = next(parent for parent in path.parents if parent.is_dir())
        names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)
        found = [root / name for name in names if (root / name).is_file()]
        if not found:
            raise InputError(f"There is no file {given}. Check the name and the folder.")
    return root, sorted(
        found, key=lambda f: re.sub(r"\d+", lambda n: n[0].zfill(20), str(f)) + f.name
    )


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ino


def _open(
    path: Path,
    root: Path,
    wanted: Collection[str],
    encoding: str | None,
    sheet: str | None,
    missing: Missing,
) -> Reader:
    magic, suffix = _magic(path), path.suffix.lower()
    if not magic:
        raise InputError(f"{path.name} is empty. Export it again.")
    if suffix != ".zip" and magic in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
        return Workbook(path, wanted, sheet, missing)
    if sheet is not None:
        raise InputError(f"{path.name} is no workbook. Leave out sheet (--sheet).")
    if magic == b"PAR1" or suffix == ".parquet":
        return Parquet(path, path.relative_to(root).parts[:-1])
    if kind := find_format(path):
        return Labelled(path, kind, encoding, missing.spellings)
    return Delimited(path, wanted, encoding)


class Dataset:
    """Files with the same columns. ``wanted`` are names that help to find the header."""

    def __init__(
        self,
        path: Any,
        wanted: Collection[str],
        encoding: str | None,
        sheet: str | None,
        missing: Missing,
    ) -> None:
        if int(pl.__version__.partition(".")[0]) < 2:
            raise ImportError(
                f"Reading files needs Polars 2.0 or later, and {pl.__version__} is installed. "
                "Run: pip install --upgrade polars"
            )
        check_encoding(encoding)
        root, self.paths = _find(path)
        self._stamps = [_stamp(file) for file in self.paths]
        self._readers = [_open(file, root, wanted, encoding, sheet, missing) for file in self.paths]
        first = self.first = self._readers[0]
        first.join(self._readers)
        self.title = first.path.name if len(self.paths) == 1 else str(path)
        self.separator, self.typed = first.separator, first.typed
        # A typed file has real nulls, so its "NA" is a word.
        self.missing = Missing(missing.spellings, missing.usual and not first.typed)

    def match(self, name: str) -> str | None:
        """The column of this name, whatever its case and spaces; None if there is none."""
        names = self.first.names
        found = [name] if name in names else [own for own in names if fold(own) == fold(name)]
        if len(found) > 1 or self.first.repeated.intersection(found):
            raise InputError(f"{self.title} has more than one column {name!r}. Rename them.")
        return found[0] if found else None

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self.match(name) is not None

    def find(self, name: Any) -> str:
        """The column of this name."""
        if not isinstance(name, str):
            raise InputError(f"Columns of a file are named by text, not by {type(name).__name__}.")
        if found := self.match(name):
            return found
        names = [own for own in self.first.names if own not in self.first.unnamed]
        close = difflib.get_close_matches(name, names, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        columns = listing((own[:40] for own in names), 20)
        raise InputError(f"{self.title} has no column {name!r}.{hint} Its header has {columns}.")

    def _check(self) -> None:
        for path, stamp in zip(self.paths, self._stamps, strict=True):
            if _stamp(path) != stamp:
                raise changed(path.name)

    def batches(self, columns: Sequence[str], numbers: Collection[str]) -> Iterator[Batch]:
        """Make one pass."""
        self._check()
        try:
            for reader in self._readers:
                if absent := [name for name in columns if name not in reader.names]:
                    raise InputError(
                        f"{reader.path} lacks the column {absent[0]!r}, which "
                        f"{self.first.path.name} has. Pass files with the same columns."
                    )
                yield from filter(len, reader.batches(columns, numbers))
        except (InputError, OSError):
            self._check()  # the likelier cause
            raise
        except pl.exceptions.PanicException as error:  # no Exception, so few callers would catch it
            self._check()
            raise InputError(f"{self.title} cannot be read ({error}). Write it again.") from error
        self._check()

    def locate(self, row: int) -> str:
        """Name the line that a row stands on."""
        for batch in self.batches([], ()):
            if row < len(batch):
                break
            row -= len(batch)
        return batch.where(row)

    def labels(self, name: str) -> np.ndarray:
        """A whole column of labels."""
        name = self.find(name)
        cells = (batch[name] for batch in self.batches([name], ()))
        return whole_or_text(pl.concat([self.label_text(part) for part in cells]))

    def label_text(self, cells: pl.Series) -> pl.Series:
        """Labels as text, null where they are missing."""
        text = as_text(cells)
        return text.set(self.missing.among(text, numbers=False), None)


def whole_or_text(text: pl.Series) -> np.ndarray:
    """Labels as whole numbers if nothing is lost by that, and otherwise as they are."""
    whole = text.cast(pl.Int64, strict=False)
    exact = not text.has_nulls() and whole.cast(pl.String).equals(text)
    return (whole if exact else text).to_numpy()
