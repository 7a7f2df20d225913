"""Finds the separator and the header of a text file, from the names that the caller uses."""

import csv
import re
from collections.abc import Collection
from typing import NamedTuple

from .reader import HEAD, find_header

_SEPARATORS = (",", ";", "\t", "|", " ")


class Dialect(NamedTuple):
    """The separator, the header's cells, the lines up to its end, and the records below it."""

    separator: str
    header: list[str]
    skipped: int
    below: list[list[str]]


def quoted_cell(separator: str) -> bytes:
    """The pattern of a cell that starts with a quote, up to any that closes it."""
    before = re.escape(separator + "\t" * (separator == " ")).encode()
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
