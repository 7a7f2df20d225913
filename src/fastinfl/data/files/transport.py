"""Checks a SAS transport file. pyreadstat takes all that follows the first header for rows."""

import mmap
import re
from pathlib import Path

from ...errors import InputError

_RECORD = 80
_HEADER = re.compile(rb"HEADER RECORD\*{7}(MEMB|OBS).{4,5}HEADER RECORD!{7}")


def check_transport(path: Path, row_bytes: int) -> None:
    """Refuse a file unless it holds one data set, and all of it."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        headers = [(m[1], m.start()) for m in _HEADER.finditer(data) if not m.start() % _RECORD]
        if (count := sum(kind == b"MEMB" for kind, _ in headers)) > 1:
            raise InputError(
                f"{path.name} holds {count} data sets. Export the one to fit to a file of its own."
            )
        start = headers[-1][1] + _RECORD
        rows, spare = divmod(len(data) - start, max(row_bytes, 1))
        stated = data[start - 32 : start - 17].strip()  # only version 8 counts its rows
        lacks_rows = stated.isdigit() and int(stated) > rows
        # Blanks fill the last record.
        padded = spare <= _RECORD and not data[len(data) - spare :].strip(b" ")
        if len(data) % _RECORD or lacks_rows or not padded:
            raise InputError(f"{path.name} is cut short. Copy or export it again.")
