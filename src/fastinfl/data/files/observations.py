"""Tells the observations of a table that people made from its totals, notes and further headers."""

import itertools
from collections.abc import Iterator

import numpy as np
import polars as pl

from ...errors import InputError, listing
from ...text import fold, listed
from .cells import Spelling, as_text, to_numbers
from .reader import Batch, Reader
from .totals import find_totals

_MOST_WATCHED = 6  # columns: more would add time, and no evidence that is needed
_FEW_ROWS = 100  # more than a condensed batch has
_Rows = tuple[np.ndarray, np.ndarray]  # numbers, and their lines. Line 0 is the sum of a stretch


def _numeric_columns(batch: Batch) -> dict[str, str]:
    """The first few, each with its decimal mark. Those that the caller names come first."""
    reader, wanted = batch.reader, set(map(fold, batch.reader.hints.wanted))

    def mark(name: str) -> str | None:
        if batch[name].dtype != pl.String:
            return "." if batch[name].dtype.is_numeric() else None
        spelling = Spelling.of(batch[name], reader.hints.missing)
        usual = reader.hints.decimal or ("," if reader.separator == ";" else ".")
        return (spelling.mark or usual) if spelling and spelling.is_numeric else None

    names = sorted(set(reader.names) - {reader.row_names}, key=reader.names.index)
    marks = ((name, mark(name)) for name in sorted(names, key=lambda n: fold(n) not in wanted))
    return dict(itertools.islice(((name, own) for name, own in marks if own), _MOST_WATCHED))


def _condensed(values: np.ndarray, lines: np.ndarray) -> _Rows:
    """The largest rows, which alone can be totals of very many, and the sums between them."""
    zeroed = np.where(np.isfinite(values), values, 0.0)
    kept = np.unique(np.abs(zeroed).argmax(axis=0))
    starts = np.setdiff1d(np.r_[0, kept, kept + 1], len(lines))
    return np.add.reduceat(zeroed, starts), np.where(np.isin(starts, kept), lines[starts], 0)


def _refuse_headers(batch: Batch, names: list[str], first_numbers: int | None) -> None:
    """Among rows without numbers, a header repeats a name, or has different words for them."""
    reader, texts = batch.reader, [as_text(batch[name]) for name in names]
    words = [text.set(reader.hints.missing.among(text, numbers=True), None) for text in texts]
    headers = {
        int(line): [*filter(None, row)]
        for line, *row in zip(batch.lines, *words, strict=True)
        if len({*filter(None, row)}) > 1 or {*row} & {*names}
    }
    if not headers:
        return
    line, cells = next(iter(headers.items()))
    said = f"In place of numbers, {reader.where(line)} holds {listing(cells, 3)}"
    if first_numbers is None or line < first_numbers:
        lines = f"{line}-{max(own for own in headers if own < (first_numbers or np.inf))}"
        raise InputError(
            f"{said}, so the header has further rows. Read the table with skip_lines='{lines}' "
            "(--skip-lines)."
        )
    raise InputError(
        f"{said}, so a second table starts there. Read the first with skip_lines='{line}-' "
        f"(--skip-lines), or the second with '1-{line - 1}'."
    )


def _lines(reader: Reader, lines: np.ndarray) -> str:
    unit = reader.unit + "s" if len(lines) > 1 else reader.unit
    return f"{unit} {listed(list(map(str, lines[:30])), len(lines))} of {reader.path.name}"


def _totals(reader: Reader, values: np.ndarray, lines: np.ndarray) -> np.ndarray:
    found = None if reader.hints.keep_totals else find_totals(values, lines > 0)
    if not found:
        return lines[:0]
    own = lines[found.rows]
    keep = "If they are observations, pass keep_totals=True (--keep-totals)."
    if not found.is_sure:
        raise InputError(
            f"The numbers in {_lines(reader, own)} sum up other rows. If they are totals, delete "
            f"them, or pass skip_lines='{','.join(map(str, own[:30]))}' (--skip-lines). {keep}"
        )
    reader.note("totals", f"The totals in {_lines(reader, own)} are left out. {keep}")
    return own


def observations(reader: Reader, batches: Iterator[Batch]) -> Iterator[Batch]:
    """Pass batches on. The first whole pass finds ``left_out``, and the later ones lack those."""
    if (left_out := reader.left_out) is not None:
        yield from (b.filter(~np.isin(b.lines, left_out)) if len(left_out) else b for b in batches)
        return
    parts: list[_Rows] = []
    marks: dict[str, str] = {}
    notes = np.empty(0, np.int64)
    for batch in filter(len, batches):
        if marks := marks or _numeric_columns(batch):
            columns = [to_numbers(batch[name], mark).to_numpy() for name, mark in marks.items()]
            values, lines = np.array(columns).T, np.asarray(batch.lines)
            has_numbers = np.isfinite(values).any(axis=1)
            if has_numbers.any():
                kept = slice(None) if has_numbers.all() else has_numbers
                parts.append((values[kept], lines[kept]))
            # The first and the last rows stay as they are, to show any subtotals.
            if len(parts) > 2 and len(parts[-2][1]) > _FEW_ROWS:
                parts[-2] = _condensed(*parts[-2])
            if not has_numbers.all():
                rest = batch.filter(~has_numbers)
                _refuse_headers(rest, list(marks), parts[0][1][0] if parts else None)
                filled = sum(as_text(rest[name]).is_not_null().to_numpy() for name in reader.names)
                notes = np.r_[notes, np.asarray(rest.lines)[filled == 1]]
        yield batch
    if parts:
        values, lines = map(np.concatenate, zip(*parts, strict=True))
        values[np.isinf(values)] = np.nan
        totals, notes = _totals(reader, values, lines), notes[notes > lines[-1]]
        # A name alone, right below the other names, is an observation that lacks its values.
        is_name = lines[-1] + 1 in notes and reader.names[0] not in marks and not len(totals)
        left_out = totals if is_name or len(reader.names) == 1 else np.r_[notes, totals]
    reader.left_out = notes[:0] if left_out is None else left_out
