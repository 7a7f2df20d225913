"""Spots a last row of totals, which would pass for the most influential observation."""

import re
from collections.abc import Iterator

import polars as pl

from .cells import MARKS, to_numbers
from .reader import Batch

_WORDS = re.compile(
    r"\W*(grand )?(totals?|totale|totaal|sum|suma|summe|somme|gesamt|итого|всего|合[计計]|합계)\W*",
    re.IGNORECASE,
)


def _adds_up(column: pl.Series, whole: bool) -> bool | None:
    """Whether the last cell can be the sum; None if it is no number, or zero."""
    verdict = None
    for mark in MARKS if column.dtype == pl.String else ".":
        if last := to_numbers(column[-1:], mark)[0]:
            rest = float(to_numbers(column[:-1], mark).sum())
            if abs(last - rest) <= 1e-3 * abs(last) if whole else abs(last) >= abs(rest):
                return True
            verdict = False
    return verdict


def _is_totals(frame: pl.DataFrame, whole: bool) -> bool:
    """One column that adds up will do for a row that says so; otherwise all must."""
    if any(isinstance(cell, str) and _WORDS.fullmatch(cell) for cell in frame.row(-1)):
        return any(_adds_up(column, whole) for column in frame)
    sums = 0
    for column in frame if whole and frame.height > 4 else ():
        verdict = _adds_up(column, whole)
        if verdict is False:
            return False
        sums += bool(verdict)
    return sums >= 3


def without_totals(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Pass batches on, and leave out a last row of totals with a warning."""
    filled = filter(len, batches)
    last, whole = next(filled, None), True
    if last is None:
        return
    for batch in filled:
        yield last
        last, whole = batch, False
    if _is_totals(last.frame, whole):
        last.reader.note("totals", f"The totals in {last.where(-1)} are left out.")
        last = Batch(last.frame[:-1], last.lines[:-1], last.reader)
    yield last
