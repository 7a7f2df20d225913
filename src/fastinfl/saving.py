"""Writes output files whole or not at all, and CSV that a spreadsheet opens safely."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from .errors import InputError, require

if TYPE_CHECKING:
    import polars as pl


def check_output(path: Any, inputs: Iterable[Path] = ()) -> Path:
    """Return ``path`` if a file can go there without replacing an input."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file to write, not {type(path).__name__}.")
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist. Make it first.")
    if target.exists() and any(source.exists() and target.samefile(source) for source in inputs):
        raise InputError(f"{target} is the input, and would be overwritten. Choose another name.")
    return target


@contextmanager
def replacing(path: Any, inputs: Iterable[Path] = ()) -> Iterator[BinaryIO]:
    """Give a temporary file that takes the place of ``path`` once it is safely written."""
    target = check_output(path, inputs)
    if target.exists() and not target.is_file():  # a pipe or a device must not be renamed over
        with target.open("wb") as stream:
            yield stream
        return
    target = target.resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def names_folder(path: Any) -> bool:
    """Whether a path is an existing folder, or ends like one."""
    if not isinstance(path, str | os.PathLike):
        return False
    return os.fspath(path).endswith(("/", os.sep)) or Path(path).expanduser().is_dir()


@contextmanager
def filling(path: Any) -> Iterator[Path]:
    """Give a temporary folder, whose files move to the empty folder ``path`` once all are safe."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        raise InputError(f"{target} is not an empty folder. Give a new one, or the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist. Make it first.")
    draft = target / f".{secrets.token_hex(4)}.tmp"
    draft.mkdir(parents=True)
    try:
        yield draft
        for file in sorted(draft.iterdir()):
            file.replace(target / file.name)
    finally:
        shutil.rmtree(draft)


def csv_bytes(frame: "pl.DataFrame", header: bool = True, separator: str = ",") -> bytes:
    """UTF-8, with an apostrophe before any text that a spreadsheet would take for a formula."""
    polars = require("polars", "files")
    frame = frame.with_columns(polars.col(polars.Duration).dt.to_string())
    text = polars.col(polars.String)
    formula = text.str.contains(r"^(\s*[=+@-]|[\t\r])") & ~text.str.contains(r"^-[0-9.]+$")
    safe = polars.when(formula).then(text.str.replace("^", "'")).otherwise(text)
    return frame.with_columns(safe).write_csv(include_header=header, separator=separator).encode()
