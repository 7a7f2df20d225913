"""Finds the separator and the header of a delimited text file."""

import csv
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from .reader import find_header

_SEPARATORS = (",", ";", "\t", "|", " ")
_LINES = 300
_QUOTED_OR_TAB = re.compile(r'((?<!\S)"(?:[^"]|"")*+")|\t')
_NUMBER_AND_MORE = re.compile(r'\s*[-+.0-9e]+ +[-+."0-9]')


class Layout(NamedTuple):
    """The separator, the header's cells, the lines up to its end, and the records below it."""

    separator: str
    header: list[str]
    skipped: int
    below: list[list[str]]


def _spaced(line: str) -> str:
    """A line with spaces for the tabs between its cells."""
    line = line.strip() + "\n"
    return _QUOTED_OR_TAB.sub(lambda found: found[1] or " ", line) if "\t" in line else line


def parse(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    """Python's reader, which forgives stray quotes and spaces where Polars does not."""
    if separator == " ":
        lines = map(_spaced, lines)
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
    if separator == " " and "\t" in lines[found[at][1] - 1].strip() and fitting < len(below) / 2:
        return None  # the spaces are part of the names
    score = matched, len(header) > 1 and separator != " ", fitting / max(len(below), 1), len(header)
    return score, Layout(separator, header, found[at][1], below)


def _mixes_blanks(tabs: Layout, blanks: Layout) -> bool:
    """Whether tabs alone fail to part the cells, where spaces and tabs together do."""
    width = len(tabs.header)
    if any(len(record) != len(blanks.header) for record in blanks.below):
        return False

    def misfit(record: list[str]) -> bool:
        split_quote = any(' "' in cell and cell.count('"') % 2 for cell in record)
        return len(record) < width or split_quote or bool("".join(record[width:]).strip())

    misfits = list(filter(misfit, tabs.below))
    crowded = all(len(r) > width or any(map(_NUMBER_AND_MORE.match, r)) for r in misfits)
    return bool(misfits) and (crowded or 2 * len(misfits) > len(tabs.below))


def find_layout(start: bytes, wanted: Collection[str]) -> Layout | None:
    """Try each separator on the first lines; None if they hold nothing."""
    lines = [line.decode() + "\n" for line in start.split(b"\n", _LINES)[:_LINES]]
    separators: Iterable[str] = _SEPARATORS
    if declared := re.fullmatch(r'"?sep=([ -~\t])"?[,;\t]*\n', lines[0], re.IGNORECASE):
        lines[0], separators = "\n", declared.group(1)
    attempts = {mark: found for mark in separators if (found := _attempt(lines, mark, wanted))}
    if {"\t", " "} <= attempts.keys() and _mixes_blanks(attempts["\t"][1], attempts[" "][1]):
        del attempts["\t"]
    return max(attempts.values(), key=lambda attempt: attempt[0], default=(0, None))[1]
