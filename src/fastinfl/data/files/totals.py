"""Finds the rows of a table that sum up others. It goes by arithmetic, and never by a word.

A match can be chance, so its evidence is counted: in digits, beyond the step of a column's values.
"""

from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-3  # of a total, by which the sum of its printed parts may differ
_SURE = 2.5  # digits, for totals that account for the whole table: one chance in 300
_SUSPECT = 1  # with fewer, small counts add up by chance in many a table
_TELLING = 8  # for those of a part of it, which has had many more chances
_FOOTER = 8  # rows at most: the sum, the mean, and the six other usual summaries
_FEWEST = 3  # rows that a lone total must sum
_NEARBY = 256  # rows in which the next subtotal is looked for first, to spare a pass for each


class Totals(NamedTuple):
    """Positions of rows. Unless it ``is_sure``, they may be data."""

    rows: np.ndarray
    is_sure: bool


class _Chain(NamedTuple):
    """Totals that each follow their rows, from the top of a table down to ``end``."""

    rows: list[int]
    digits: float
    end: int


class _Table:
    """``values`` has NaN for no number. Rows that are not ``single`` are sums of a stretch."""

    def __init__(self, values: np.ndarray, single: np.ndarray) -> None:
        self.values, self.single, self._zeroed = values, single, np.nan_to_num(values)
        steps = np.diff(np.sort(values[single][:1000], axis=0), axis=0)
        self._steps = np.where(steps > 0, steps, np.inf).min(axis=0, initial=np.inf)

    def _digits(self, rows: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """The evidence that each row is the sum of the ``parts`` up to its own line of them."""
        sums, digits = parts.cumsum(axis=0), np.zeros(len(parts))
        cells = np.broadcast_to(self._zeroed[rows], sums.shape)
        gaps, sizes = np.abs(cells - sums), np.abs(cells)
        agrees = gaps < _ROUNDING * sizes
        at = np.flatnonzero(agrees.any(axis=1) & self.single[rows])
        # A sum of one number only repeats it.
        agrees = agrees[at] & ((parts[: at.max(initial=0) + 1] != 0).cumsum(axis=0)[at] > 1)
        numbers = np.broadcast_to(np.isfinite(self.values[rows]), sums.shape)[at].sum(axis=1)
        ratios = np.where(agrees, sizes[at] / np.maximum(gaps[at], self._steps), 1.0).clip(1)
        digits[at] = np.log10(ratios).sum(axis=1) * (agrees.sum(axis=1) >= numbers.clip(max=2))
        return digits

    def chain(self, order: np.ndarray) -> _Chain:
        """With the rows in this order. A total of the last few totals takes their place."""
        found: list[int] = []
        open_totals, digits, start = order[:0], 0.0, 0
        while start < len(order) and (digits or len(found) <= _FOOTER):
            own = self._digits(order[start : start + 1], self._zeroed[open_totals[::-1]])
            if own.any():
                open_totals, at = open_totals[: -1 - own.argmax()], start
            else:
                for rest in (order[start : start + _NEARBY], order[start:]):
                    if (own := self._digits(rest[1:], self._zeroed[rest[:-1]])).any():
                        break
                at = start + 1 + int(own.argmax() if own.any() else 0)
                pair = self._zeroed[order[start : start + 2]]
                if not (own.any() or (len(pair) == 2 and (pair[0] == pair[1]).all())):
                    break
            found.append(int(order[at]))
            open_totals, start = np.append(open_totals, order[at]), at + 1
            digits += own.max(initial=0.0)
        return _Chain(found, digits, start)

    def mean_row(self) -> int | None:
        """A last row that is the mean of all above it, with a value that none could have."""
        for at in range(max(_FEWEST, len(self.values) - _FOOTER), len(self.values)):
            known = np.isfinite(self.values[at]) & np.isfinite(self.values[:at]).any(axis=0)
            row, above = self.values[at, known], self.values[:at, known]
            gaps, spreads = np.abs(row - np.nanmean(above, axis=0)), np.nanstd(above, axis=0)
            # One number alone must match to far more digits.
            near = _ROUNDING ** (1 if (spreads > 0).sum() > 1 else 2) * np.minimum(
                np.abs(row), 10 * spreads
            )
            is_new = (above != row).all(axis=0) & ((row % 1 > 0) | (above % 1 > 0).any(axis=0))
            if (gaps <= near).all() and is_new.any():
                return at
        return None

    def summarizes(self, row: int, data: np.ndarray) -> bool:
        """Whether all the numbers in a row are one usual summary of the rows ``data``."""
        cells = np.ma.masked_invalid(self.values[data])
        summaries = [
            getattr(cells, name)(axis=0) for name in ("sum", "mean", "count", "min", "max")
        ]
        summaries += [np.ma.median(cells, axis=0), cells.std(axis=0, ddof=1), cells.std(axis=0)]
        own = np.ma.masked_invalid(self.values[row])
        return any((abs(own - value) <= _ROUNDING * abs(own)).all() for value in summaries)


def find_totals(values: np.ndarray, single: np.ndarray) -> Totals | None:
    """Totals may stand below their rows or above them, and the grand total anywhere."""
    table, n = _Table(values, single), len(values)
    sizes = np.nan_to_num(np.abs(values))
    shares, down = (sizes / sizes.sum(axis=0).clip(1e-300)).sum(axis=1), np.arange(n)
    largest = int((shares * single).argmax())
    orders = [down, down[::-1]]
    orders += [np.append(order[order != largest], largest) for order in orders]
    chains = list(map(table.chain, orders))
    # Summing rows leaves at least two for each total.
    whole = [
        c
        for c in chains
        if c.end == n and c.digits >= _SUSPECT and n >= max(_FEWEST + 1, 2.5 * len(c.rows))
    ]
    if best := max(whole, key=lambda chain: chain.digits, default=None):
        return Totals(np.sort(best.rows), best.digits >= _SURE)
    first, end = chains[0].rows, chains[0].end
    if not (chains[0].digits >= _SURE and n - end < min(_FOOTER, end / 2)):
        end = (table.mean_row() if single.all() else None) or 0
        first = [end] if end else []
    if first:
        data, footer = np.setdiff1d(down[:end], first), down[max(end, first[-1] + 1) :]
        is_sure = all(table.summarizes(row, data) for row in footer)
        return Totals(np.r_[first, footer] if is_sure else np.array(first), is_sure)
    best = max(chains, key=lambda chain: chain.digits)
    return Totals(np.sort(best.rows), False) if best.digits >= _TELLING else None
