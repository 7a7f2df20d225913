"""From a path to the files that it names, read as one table and watched for changes."""

import difflib
import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from ..errors import InputError, listing
from ..text import fold
from .cells import Missing, level_text, whole_or_text
from .delimited import Delimited
from .labelled import Labelled, find_format
from .observations import observations
from .parquet import Parquet, folder_keys
from .reader import FileBatch, FileReader, Marks, ReadOptions
from .workbook import Workbook


class RowsExcluded(BaseException):
    """The pass just ended included totals or notes. Later ones will not, so start again."""


def _magic(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(32)


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet" or _magic(path).startswith(b"PAR1")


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
        found = [file for file in found if _is_parquet(file)]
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
    found.sort(key=lambda f: re.sub(r"\d+", lambda n: n[0].zfill(20), str(f)) + f.name)
    return root, found


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ino


def _open(path: Path, options: ReadOptions, keys: dict[str, pl.Series]) -> FileReader:
    if not (start := _magic(path)):
        raise InputError(f"{path.name} is empty. Export it again.")
    if path.suffix.lower() != ".zip" and start[:4] in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
        return Workbook(path, options)
    if options.sheet is not None:
        raise InputError(f"{path.name} is no workbook. Leave out sheet (--sheet).")
    if not ((kind := find_format(path, start)) or _is_parquet(path)):
        return Delimited(path, options)
    if options.skipped:
        raise InputError(
            f"{path.name} has no lines to skip. Leave rows out with refit (--without)."
        )
    return Labelled(path, options, kind) if kind else Parquet(path, options, keys)


class Dataset:
    """Files with the same columns."""

    def __init__(self, path: Any, options: ReadOptions) -> None:
        if int(pl.__version__.partition(".")[0]) < 2:
            raise ImportError(
                f"Reading files needs Polars 2.0 or later, and {pl.__version__} is installed. "
                "Run: pip install --upgrade polars"
            )
        root, self.paths = _find(path)
        self._stamps = [_stamp(file) for file in self.paths]
        keys = folder_keys(root, self.paths)
        self._readers = [_open(f, options, own) for f, own in zip(self.paths, keys, strict=True)]
        first = self.first = self._readers[0]
        self.title, self.options = first.path.name if len(self.paths) == 1 else str(path), options
        # A typed file has real nulls, so its "NA" is a word.
        self.missing = Missing(options.missing.spellings, options.missing.usual and not first.typed)
        self.index = [n for n in first.index if all(n in own.names for own in self._readers)]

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
                raise InputError(f"{path.name} has changed since it was first read. Fit it again.")

    def batches(self, columns: Sequence[str], numbers: Marks) -> Iterator[FileBatch]:
        """Make one pass."""
        self._check()
        columns = list(dict.fromkeys(columns))
        unknown = [reader for reader in self._readers if reader.left_out is None]
        try:
            for reader in self._readers:
                if absent := [name for name in columns if name not in reader.names]:
                    raise InputError(
                        f"{reader.path} lacks the column {absent[0]!r}, which "
                        f"{self.first.path.name} has. Pass files with the same columns."
                    )
                own = reader.batches(columns, numbers)
                yield from filter(len, own if reader.typed else observations(reader, own))
        except (InputError, OSError):
            self._check()  # the likelier cause
            raise
        except pl.exceptions.PanicException as error:  # no Exception, so few callers would catch it
            self._check()
            raise InputError(f"{self.title} cannot be read ({error}). Write it again.") from error
        self._check()
        if any(reader.left_out is not None and len(reader.left_out) for reader in unknown):
            raise RowsExcluded

    def locate(self, row: int) -> str:
        """Name the line that a row stands on."""
        for batch in self.batches([], {}):
            if row < len(batch):
                break
            row -= len(batch)
        return batch.where(row)

    def labels(self, name: str) -> pl.Series:
        """A whole column of labels."""
        name = self.find(name)
        parts = (self.missing.labels(batch[name]) for batch in self.batches([name], {}))
        texts = [level_text(own.levels).extend_constant(None, 1).gather(own.codes) for own in parts]
        return whole_or_text(pl.concat(texts))
