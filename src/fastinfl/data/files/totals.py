"""Spots last rows of totals or means, which would pass for observations."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from .cells import MARKS, to_numbers
from .reader import Batch

_WORDS = re.compile(
    r"\W*(grand )?(totals?|totale|totaal|sum|suma|summe|somme|gesamt|итого|всего|合[计計]|합계|mean"
    r"|average|avg|mittelwert|moyenne|median|min|minimum|max|maximum|count|sd|std|stdev)\W*",
    re.IGNORECASE,
)
_MOST_ROWS = 8


def _sums_up(column: pl.Series, rows: int, at: int, whole: bool, mean: bool) -> bool | None:
    """Whether a cell can be the sum, or mean, of the first rows; None if it is no number, or 0."""
    verdict = None
    for mark in MARKS if column.dtype == pl.String else ".":
        if cell := to_numbers(column[at : at + 1], mark)[0]:
            above = to_numbers(column[:rows], mark)
            total = float(above.sum())
            targets = [total, total / max(above.count(), 1)][: 1 + mean]
            near = any(abs(cell - target) <= 1e-3 * abs(cell) for target in targets)
            if near if whole else abs(cell) >= abs(total):
                return True
            verdict = False
    return verdict


def _data_rows(batch: Batch, whole: bool) -> int:
    """One column that sums up will do for rows that say so; otherwise all must."""
    columns, rows = [batch[name] for name in batch.frame.columns], len(batch)
    while rows > max(2, len(batch) - _MOST_ROWS) and any(
        isinstance(cell, str) and _WORDS.fullmatch(cell) for cell in batch.frame.row(rows - 1)
    ):
        rows -= 1
    if rows < len(batch):
        cells = ((column, at) for at in range(rows, len(batch)) for column in columns)
        return rows if any(_sums_up(c, rows, at, whole, True) for c, at in cells) else len(batch)
    sums = 0
    for column in columns if whole and rows > 4 else ():
        verdict = _sums_up(column, rows - 1, rows - 1, whole, False)
        if verdict is False:
            return rows
        sums += bool(verdict)
    return rows - (sums >= 3)


def without_totals(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Pass batches on, and leave out last rows of totals with a warning."""
    filled = filter(len, batches)
    last, whole = next(filled, None), True
    if last is None:
        return
    for batch in filled:
        if len(batch) > 2 * _MOST_ROWS:
            yield last
            last, whole = batch, False
        else:  # too few rows to judge on their own
            frame = pl.concat([last.frame, batch.frame], how="vertical_relaxed")
            last = Batch(frame, np.concatenate([last.lines, batch.lines]), last.reader)
    rows = _data_rows(last, whole)
    if rows < len(last):
        last.reader.note("totals", f"The totals from {last.where(rows)} on are left out.")
    yield Batch(last.frame.head(rows), last.lines[:rows], last.reader)
