"""Finds the separator and the header of a delimited text file."""

import csv
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from .reader import find_header

_SEPARATORS = (",", ";", "\t", "|", " ")
_LINES = 300


class Layout(NamedTuple):
    """The separator, the header's cells, the lines up to its end, and the records below it."""

    separator: str
    header: list[str]
    skipped: int
    below: list[list[str]]


def parse(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    """Python's reader, which forgives stray quotes and spaces where Polars does not."""
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _attempt(
    lines: list[str], separator: str, wanted: Collection[str]
) -> tuple[tuple[float, ...], Layout] | None:
    reader = parse(lines, separator)
    try:
        found = [(record, reader.line_num) for record in reader if "".join(record).strip()]
    except csv.Error:
        return None
    if not found:
        return None
    records = [record for record, _ in found]
    at, matched = find_header(records, wanted)
    header, below = records[at], records[at + 1 :]
    fitting = sum({0: 1.0, 1: 0.6}.get(len(record) - len(header), 0.0) for record in below)
    score = matched, len(header) > 1 and separator != " ", fitting / max(len(below), 1), len(header)
    return score, Layout(separator, header, found[at][1], below)


def find_layout(start: bytes, wanted: Collection[str]) -> Layout | None:
    """Try each separator on the first lines; None if they hold nothing."""
    lines = [line.decode() + "\n" for line in start.split(b"\n", _LINES)[:_LINES]]
    separators: Iterable[str] = _SEPARATORS
    if declared := re.fullmatch(r'"?sep=([ -~\t])"?[,;\t]*\n', lines[0], re.IGNORECASE):
        lines[0], separators = "\n", declared.group(1)
    attempts = filter(None, (_attempt(lines, separator, wanted) for separator in separators))
    return max(attempts, key=lambda attempt: attempt[0], default=(0, None))[1]
