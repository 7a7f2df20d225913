"""Finds the rows of a table that sum up others. It goes by arithmetic, and never by a word.

A match can be chance, so its evidence is counted in digits: three are one chance in a thousand.
"""

from typing import Literal, NamedTuple

import numpy as np

# Shares of a total. Rounding always explains a gap under the first, and never one over the second.
_ROUNDING, _MOST_ROUNDING = 1e-3, 0.05
_SURE = 2.5  # digits, for totals that account for the whole table
_SUSPECT = 1.2  # with fewer, small counts add up by chance in many a table
_TELLING = 8  # for totals of a part of it, which have had many more chances
_SURE_MEAN = 4  # ordinary rows lie near the mean, and several rows are tried
_FOOTER = 8  # rows at most: the sum, the mean, and the six other usual summaries
_FEWEST = 3  # rows that a lone total must sum
_MOST_TOTALS = 0.4  # of the rows. Near a half, they are rows that come in pairs
_NEARBY = 256  # rows in which the next subtotal is looked for first, to spare a pass for each
_DECIMALS = 9  # a number with more is taken as not rounded
_SINGLE = 1e-6  # of a column's largest: the noise of numbers that were once in single precision


class Totals(NamedTuple):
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


class _Table:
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


def _with_footer(table: _Table, totals: list[int]) -> Totals:
    """The rows below the last total go too, if each is a summary. Otherwise all is in doubt."""
    data = np.setdiff1d(np.arange(totals[-1]), totals)
    footer = range(totals[-1] + 1, len(table.values))
    if all(table.summarizes(row, data) for row in footer):
        return Totals(np.array([*totals, *footer]), "sure")
    return Totals(np.array(totals), "doubtful")


def find_totals(values: np.ndarray, single: np.ndarray) -> Totals | None:
    """Totals may stand below their rows or above them, and the grand total anywhere."""
    table, n = _Table(_informative(values), single), len(values)
    shares = _shares(np.nan_to_num(np.abs(table.values))).sum(axis=1)
    largest = int((shares * single).argmax())
    orders = [np.arange(n), np.arange(n)[::-1]]
    orders += [np.append(order[order != largest], largest) for order in orders]
    downward, *others = map(table.chain, orders)
    chains = sorted([downward, *others], key=lambda chain: -chain.digits)
    for rows, digits, end in chains:
        if end == n > _FEWEST and digits >= _SUSPECT and len(rows) <= _MOST_TOTALS * n:
            return Totals(np.sort(rows), "sure" if digits >= _SURE else "doubtful")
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
    return Totals(np.sort(chains[0].rows), "some")
