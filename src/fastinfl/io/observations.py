"""Tells the observations of a table that people made from its totals, notes and further headers.

A match can be chance, so its evidence is counted in digits: three are one chance in a thousand.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from ..errors import InputError, listing
from ..text import fold, listed
from .cells import NumberFormat, as_text, to_numbers
from .reader import FileBatch, FileReader

# Shares of a total. Rounding always explains a gap under the first, and never one over the second.
_ROUNDING, _MOST_ROUNDING = 1e-3, 0.05
_SURE = 2.5  # digits, for totals that account for the whole table
_SUSPECT = 1.2  # with fewer, small counts add up by chance in many a table
_TELLING = 8  # for totals of a part of it, which have had many more chances
_SURE_MEAN = 4  # ordinary rows lie near the mean, and several rows are tried
_FOOTER = 8  # rows at most: the sum, the mean, and the six other usual summaries
_FEWEST = 3  # rows that a lone total must sum; two add up to a third too often
_MOST_TOTALS = 0.4  # of the rows. Near a half, they are rows that come in pairs
_NEARBY = 256  # rows in which the next subtotal is looked for first, to spare a pass for each
_DECIMALS = 9  # a number with more is taken as not rounded
_SINGLE = 1e-6  # of a column's largest: the noise of numbers that were once in single precision
_MOST_WATCHED = 6  # columns: more would add time, and no evidence that is needed
_FEW_ROWS = 100  # more than a condensed batch has, so that none is condensed twice
_Headers = dict[int, list[str]]  # by line, the words that stand in place of numbers
_Rows = tuple[np.ndarray, np.ndarray]  # numbers, and their lines. Line 0 is the sum of a stretch


class TotalRows(NamedTuple):
    """Positions of rows. They are "sure", may be data, or are only "some" of the totals."""

    rows: np.ndarray
    verdict: Literal["sure", "doubtful", "some"]


class _Chain(NamedTuple):
    """Totals that each follow their rows, from the top of a table down to ``end``."""

    rows: list[int]
    digits: float
    end: int


def _steps(values: np.ndarray) -> np.ndarray:
    """The greatest common divisor of each column's numbers, as they are printed."""
    values = np.nan_to_num(values).clip(-1e9, 1e9)
    tidy = values.round(3)
    is_noisy = np.abs(values - tidy) <= _SINGLE * np.abs(values).max(axis=0, initial=0.0)
    ticks = np.rint(np.where(is_noisy, tidy, values) * 10.0**_DECIMALS).astype(np.int64)
    return np.maximum(np.gcd.reduce(ticks, axis=0), 1) / 10.0**_DECIMALS


def _last_digits(row: np.ndarray) -> np.ndarray:
    """The unit of each number's last decimal."""
    units = 10.0 ** -np.arange(_DECIMALS + 1)[:, None]
    is_whole = np.abs(row / units - np.rint(row / units)) < _ROUNDING**2
    return np.where(is_whole, units, units[-1]).max(axis=0)


def _shares(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(values).sum(axis=0)
    return values / np.where(sizes > 0, sizes, 1.0)


def _informative(values: np.ndarray) -> np.ndarray:
    """Without the columns that add up by design: multiples of an earlier one, and doublings."""
    first = np.nan_to_num(values[:_NEARBY])
    shares = _shares(first)
    distances = np.abs(shares[:, None] - shares[..., None]).sum(axis=0)
    is_multiple = np.triu(distances < _MOST_ROUNDING / 2, 1).any(axis=0)
    tops = [np.unique(column)[-1 - _FEWEST :] for column in first.T]
    doubles = [
        len(top) > _FEWEST and np.allclose(top[1:], 2 * top[:-1], _MOST_ROUNDING, 0) for top in tops
    ]
    return values[:, ~(is_multiple | doubles)]


class _NumericRows:
    """``values`` has NaN for no number. Rows that are not ``single`` are sums of a stretch."""

    def __init__(self, values: np.ndarray, single: np.ndarray) -> None:
        self.values, self._single, self._zeroed = values, single, np.nan_to_num(values)
        self._steps = _steps(values[single][:_NEARBY])

    def _digits(self, rows: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """The evidence that each of the ``rows`` is the sum of the ``parts`` up to its place."""
        cells, sums = self._zeroed[rows], self._zeroed[parts].cumsum(axis=0)
        sizes, gaps, digits = np.abs(cells), np.abs(cells - sums), np.zeros(len(parts))
        at = np.flatnonzero((gaps < _MOST_ROUNDING * sizes).any(axis=1) & self._single[rows])
        rounded = np.minimum(self._steps * np.sqrt(at[:, None] + 2), _MOST_ROUNDING * sizes[at])
        agrees = gaps[at] < np.maximum(_ROUNDING * sizes[at], rounded)
        before = self.values[parts[: at.max(initial=0) + 1]]
        counts = (np.abs(before) > 0).cumsum(axis=0)[at]
        agrees &= counts > 1  # the sum of one number only repeats it
        ratios = np.where(agrees, sizes[at] / np.maximum(2 * gaps[at], self._steps), 1.0)
        # A column with a gap says nothing. One that differs may hold rates, unless it nearly adds
        # up: then the row is only large. Each such miss costs a digit, and so does a lone match.
        differs = ~agrees & np.isfinite(self.values[rows[at]] + before.cumsum(axis=0)[at])
        misses = (differs & (gaps[at] < sizes[at] / 2) & (counts > 1)).sum(axis=1)
        is_lone = (agrees.sum(axis=1) == 1) & differs.any(axis=1)
        digits[at] = np.log10(ratios.clip(1)).sum(axis=1) - misses - is_lone
        return digits.clip(0)

    def _next_total(self, rest: np.ndarray) -> tuple[int, float] | None:
        """Which of these rows sums up all before it, and the evidence."""
        for rows in (rest[:_NEARBY], rest):
            if (digits := self._digits(rows[1:], rows[:-1])).any():
                return 1 + int(digits.argmax()), digits.max()
        is_repeated = len(rest) > 1 and (self._zeroed[rest[0]] == self._zeroed[rest[1]]).all()
        return (1, 0.0) if is_repeated else None  # as the subtotal of one row is

    def chain(self, order: np.ndarray) -> _Chain:
        """With the rows in this order. A total of the last few totals takes their place."""
        found: list[int] = []
        unsummed, digits, start = order[:0], 0.0, 0
        while start < len(order) and (digits or len(found) <= _FOOTER):
            of_totals = self._digits(np.full(len(unsummed), order[start]), unsummed[::-1])
            total = self._next_total(order[start:])
            if of_totals.max(initial=0.0) > (total[1] if total else 0.0):
                unsummed, total = unsummed[: -1 - of_totals.argmax()], (0, of_totals.max())
            if not total:
                break
            found.append(int(order[start + total[0]]))
            unsummed, start = np.append(unsummed, found[-1]), start + total[0] + 1
            digits += total[1]
        return _Chain(found, digits, start)

    def is_mean(self, at: int) -> bool:
        """Whether all numbers of a row are the means of those above it, beyond chance."""
        known = np.isfinite(self.values[at]) & np.isfinite(self.values[:at]).any(axis=0)
        row, above = self.values[at, known], self.values[:at, known]
        printed = np.maximum(self._steps[known], _last_digits(row))
        gaps, spreads = np.abs(row - np.nanmean(above, axis=0)), np.nanstd(above, axis=0)
        digits = np.log10((spreads / printed).clip(1)).sum()
        # No observation has more decimals than all others, unless it is the centre of a design.
        steps = _steps(above[:_NEARBY])
        is_finer = (_steps(np.vstack([above[:_NEARBY], row])) < steps) & (spreads > steps)
        agrees = (gaps <= printed / 2 + 10.0**-_DECIMALS * np.abs(row)).all()
        return bool(agrees and (digits >= _SURE_MEAN or is_finer.any()))

    def summarizes(self, row: int, data: np.ndarray) -> bool:
        """Whether all the numbers in a row are one usual summary of the rows ``data``."""
        cells, own = np.ma.masked_invalid(self.values[data]), np.ma.masked_invalid(self.values[row])
        summaries = [cells.sum(0), cells.mean(0), cells.count(0), cells.min(0), cells.max(0)]
        summaries += [np.ma.median(cells, 0), cells.std(0, ddof=1), cells.std(0)]
        near = np.maximum(_ROUNDING * abs(own), _last_digits(self.values[row]) / 2)
        return any((abs(own - value) <= near).all() for value in summaries)


def _with_footer(table: _NumericRows, totals: list[int]) -> TotalRows:
    """The rows below the last total go too, if each is a summary. Otherwise all is in doubt."""
    data = np.setdiff1d(np.arange(totals[-1]), totals)
    footer = range(totals[-1] + 1, len(table.values))
    if all(table.summarizes(row, data) for row in footer):
        return TotalRows(np.array([*totals, *footer]), "sure")
    return TotalRows(np.array(totals), "doubtful")


def find_totals(values: np.ndarray, single: np.ndarray) -> TotalRows | None:
    """Totals may stand below their rows or above them, and the grand total anywhere."""
    table, n = _NumericRows(_informative(values), single), len(values)
    shares = _shares(np.nan_to_num(np.abs(table.values))).sum(axis=1)
    largest = int((shares * single).argmax())
    orders = [np.arange(n), np.arange(n)[::-1]]
    orders += [np.append(order[order != largest], largest) for order in orders]
    downward, *others = map(table.chain, orders)
    chains = sorted([downward, *others], key=lambda chain: -chain.digits)
    for rows, digits, end in chains:
        if end == n > _FEWEST and digits >= _SUSPECT and len(rows) <= _MOST_TOTALS * n:
            return TotalRows(np.sort(rows), "sure" if digits >= _SURE else "doubtful")
    if downward.digits >= _SURE and n - downward.end < min(_FOOTER, downward.end / 2):
        return _with_footer(table, downward.rows)
    last_rows = range(max(_FEWEST, n - _FOOTER), n) if single.all() else ()
    if (mean := next(filter(table.is_mean, last_rows), None)) is not None:
        return _with_footer(table, [mean])
    if chains[0].digits < _TELLING:
        return None
    # The running sum of changes or residuals wanders, and meets many a value on its way.
    is_signed = (table.values < 0).any(axis=0)
    if is_signed.any():
        return None if is_signed.all() else find_totals(table.values[:, ~is_signed], single)
    return TotalRows(np.sort(chains[0].rows), "some")


def _numeric_columns(batch: FileBatch) -> dict[str, str]:
    """The first few, each with its decimal mark. Those that the caller names come first."""
    reader, wanted = batch.reader, set(map(fold, batch.reader.options.wanted))

    def mark(name: str) -> str | None:
        if batch[name].dtype != pl.String:
            return "." if batch[name].dtype.is_numeric() else None
        style = NumberFormat.of(batch[name], reader.options.missing)
        usual = reader.options.decimal or ("," if reader.separator == ";" else ".")
        return (style.mark or usual) if style and style.is_numeric else None

    names = sorted(set(reader.names) - {reader.row_names}, key=reader.names.index)
    marks = ((name, mark(name)) for name in sorted(names, key=lambda n: fold(n) not in wanted))
    return dict(itertools.islice(((name, own) for name, own in marks if own), _MOST_WATCHED))


def _condensed(values: np.ndarray, lines: np.ndarray) -> _Rows:
    """The largest rows, which alone can be totals of very many, and the sums between them."""
    zeroed = np.where(np.isfinite(values), values, 0.0)
    kept = np.unique(np.abs(zeroed).argmax(axis=0))
    starts = np.setdiff1d(np.r_[0, kept, kept + 1], len(lines))
    return np.add.reduceat(zeroed, starts), np.where(np.isin(starts, kept), lines[starts], 0)


def _headers(rows: FileBatch, names: list[str], first_numbers: float) -> _Headers:
    """Among rows without numbers, those with words for them: by line, those words.

    Further down, one word throughout is more likely to mean missing, unless it is a name.
    """
    missing, texts = rows.reader.options.missing, [as_text(rows[name]) for name in names]
    words = [t.set(missing.among(t, True) | t.str.contains(r"^\W*[0-9]"), None) for t in texts]
    found = {int(n): [*filter(None, row)] for n, *row in zip(rows.lines, *words, strict=True)}
    return {
        line: own
        for line, own in found.items()
        if len(own if line < first_numbers else {*own}) > 1 or {*own} & {*names}
    }


def _further_header(reader: FileReader, headers: _Headers, first_numbers: int) -> InputError:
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


def _lines(reader: FileReader, lines: np.ndarray) -> str:
    unit = reader.unit + "s" if len(lines) > 1 else reader.unit
    return f"{unit} {listed(list(map(str, lines[:30])), len(lines))} of {reader.path.name}"


def _totals(reader: FileReader, values: np.ndarray, lines: np.ndarray) -> np.ndarray:
    found = None if reader.options.keep_totals else find_totals(values, lines > 0)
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


def observations(reader: FileReader, batches: Iterator[FileBatch]) -> Iterator[FileBatch]:
    """Pass batches on. The first whole pass finds ``left_out``, and the later ones lack those."""
    if (left_out := reader.left_out) is not None:
        yield from (b.filter(~np.isin(b.lines, left_out)) if len(left_out) else b for b in batches)
        return
    parts: list[_Rows] = []
    marks: dict[str, str] = {}
    headers: _Headers = {}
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
