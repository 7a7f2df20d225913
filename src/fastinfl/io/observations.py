"""Tells the observations of a table that people made from its totals, notes and further headers."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import polars as pl

from ..errors import InputError, listing
from ..text import fold, listed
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


def _headers(rows: Batch, names: list[str], first_numbers: float) -> dict[int, list[str]]:
    """Among rows without numbers, those with words for them: by line, those words.

    Further down, one word throughout is more likely to mean missing, unless it is a name.
    """
    missing, texts = rows.reader.hints.missing, [as_text(rows[name]) for name in names]
    words = [t.set(missing.among(t, True) | t.str.contains(r"^\W*[0-9]"), None) for t in texts]
    found = {int(n): [*filter(None, row)] for n, *row in zip(rows.lines, *words, strict=True)}
    return {
        line: own
        for line, own in found.items()
        if len(own if line < first_numbers else {*own}) > 1 or {*own} & {*names}
    }


def _further_header(
    reader: Reader, headers: dict[int, list[str]], first_numbers: int
) -> InputError:
    line = min(headers)
    said = f"In place of numbers, {reader.where(line)} holds {listing(headers[line], 3)}"
    if line < first_numbers:
        return InputError(
            f"{said}, so the header has further rows. Read the table with "
            f"skip_lines='{line}-{first_numbers - 1}' (--skip-lines)."
        )
    return InputError(
        f"{said}. If a second table starts there, read the first with skip_lines='{line}-' "
        f"(--skip-lines), or the second with '1-{line - 1}'. If the table goes on, skip '{line}'."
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
    if found.verdict == "sure":
        reader.note("totals", f"The totals in {_lines(reader, own)} are left out. {keep}")
        return own
    remedy = "Delete those and all further totals."
    if found.verdict == "doubtful":
        skipped = ",".join(map(str, own))
        remedy = f"If they are totals, pass skip_lines='{skipped}' (--skip-lines)."
        if own[-1] < lines[-1]:
            remedy += f" If the rows below are no observations either, pass '{skipped}-'."
    raise InputError(f"The numbers in {_lines(reader, own)} sum up other rows. {remedy} {keep}")


def observations(reader: Reader, batches: Iterator[Batch]) -> Iterator[Batch]:
    """Pass batches on. The first whole pass finds ``left_out``, and the later ones lack those."""
    if (left_out := reader.left_out) is not None:
        yield from (b.filter(~np.isin(b.lines, left_out)) if len(left_out) else b for b in batches)
        return
    parts: list[_Rows] = []
    marks: dict[str, str] = {}
    headers: dict[int, list[str]] = {}
    notes = np.empty(0, np.int64)
    without_numbers = [notes]
    for batch in filter(len, batches):
        if marks := marks or _numeric_columns(batch):
            columns = [to_numbers(batch[name], mark).to_numpy() for name, mark in marks.items()]
            values, lines = np.array(columns).T, np.asarray(batch.lines)
            has_numbers = np.isfinite(values).any(axis=1)
            kept = slice(None) if has_numbers.all() else has_numbers
            parts += [(values[kept], lines[kept])] if has_numbers.any() else []
            # The first and the last rows stay as they are, to show any subtotals.
            if len(parts) > 2 and len(parts[-2][1]) > _FEW_ROWS:
                parts[-2] = _condensed(*parts[-2])
            if not has_numbers.all():
                rest = batch.filter(~has_numbers)
                headers |= _headers(rest, list(marks), parts[0][1][0] if parts else math.inf)
                filled = sum(as_text(rest[name]).is_not_null().to_numpy() for name in reader.names)
                notes = np.r_[notes, np.asarray(rest.lines)[filled == 1]]
                without_numbers += [np.asarray(rest.lines)]
            if headers and parts and min(headers) < parts[-1][1][-1]:
                raise _further_header(reader, headers, parts[0][1][0])
        yield batch
    if not parts:
        reader.left_out = notes[:0]
    else:
        values, lines = map(np.concatenate, zip(*parts, strict=True))
        totals = _totals(reader, np.where(np.isinf(values), np.nan, values), lines)
        if lines[-1] in totals:  # nothing below the last total is an observation
            notes = np.concatenate(without_numbers)
        notes = notes[(notes > lines[-1]) & (len(reader.names) > 1)]
        # A name alone, right below the other names, is an observation that lacks its values.
        is_name = lines[-1] + 1 in notes and reader.names[0] not in marks and not len(totals)
        reader.left_out = np.r_[totals, notes[:0] if is_name else notes, [*headers]]
