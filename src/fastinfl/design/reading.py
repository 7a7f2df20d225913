"""The one place that decides what a column is: numbers, dates or categories.

Containers only hand over their cells. Files have spellings of their own, which io/cells.py
takes off; their dates and categories then go by the same rules.
"""

import datetime
import decimal
import itertools
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, listing, require, warn
from .columns import Categories, Column, Numbers, is_long, objects
from .containers import distinct_cells, stored_numbers

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_AND_TIME = re.compile(
    r"^(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[- ]?{_MONTH}[- ]?(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}})"
    r"(?:[ T](?P<time>\d\d?:\d\d.*))?$",
    re.IGNORECASE,
)
ORDERS = (
    "%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d",
    "%d %b %Y", "%d %b %y", "%b %d %Y",
)  # fmt: skip
_SAMPLE = 200  # texts, which show the shape of a column
_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)
_DATES = (datetime.date, np.datetime64)
_DURATIONS = (datetime.timedelta, np.timedelta64)
_NUMBER_TEXT = re.compile(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
_AS_CATEGORIES = "For categories, write C(...) in a formula, or give it a categorical type."
USE_BINOMIAL = 'For two outcomes, pass family="binomial" (--family binomial).'


def _sample(texts: Sequence[str]) -> Sequence[str]:
    return texts[:: 1 + len(texts) // _SAMPLE]


def looks_like_dates(texts: Sequence[str]) -> bool:
    """Whether most of these distinct texts have the shape of a date."""
    sample = _sample(texts)
    return 2 * sum(bool(_DATE_AND_TIME.match(text.strip())) for text in sample) > len(sample)


def parse_dates(texts: Sequence[str], order: str) -> np.ndarray:
    """In UTC where they name a zone, and NaT where they do not suit the order of their parts."""
    pandas = require("pandas", "formula")
    text: Any = pandas.Series(texts, dtype=object).str.strip()
    if order != ORDERS[0] or not text.str.match(r"\d{4}-\d\d-\d\d").all():
        parts = text.str.extract(_DATE_AND_TIME).fillna("").astype(object)
        words = parts["date"].str.findall(r"\d+|(?<![A-Za-z])[A-Za-z]{3}").str.join(" ")
        days = pandas.to_datetime(words, format=order, errors="coerce")
        text = np.datetime_as_string(days.to_numpy(), "D").astype(object) + " " + parts["time"]
    moments = pandas.to_datetime(text, format="mixed", utc=True, errors="coerce")
    return moments.dt.tz_localize(None).to_numpy("M8[us]")


def date_orders(texts: Sequence[str], orders: Sequence[str] = ORDERS) -> Sequence[str]:
    """Those of the ``orders`` that suit the most texts."""
    if len(texts) > 2 * _SAMPLE:  # a few rule out most
        orders = date_orders(_sample(texts), orders)
    if len(orders) == 1:
        return orders
    suited = [np.isfinite(parse_dates(texts, order)).sum() for order in orders]
    return [order for order, count in zip(orders, suited, strict=True) if count == max(suited)]


def refuse_ambiguous(texts: Sequence[str], orders: Sequence[str], what: str, remedy: str) -> None:
    """Stop if the orders read some text in two ways."""
    for first, other in itertools.pairwise(parse_dates(texts, o) for o in orders if orders[1:]):
        for at in np.flatnonzero((first != other) & np.isfinite(first))[:1]:
            raise InputError(
                f"{what} holds dates such as {texts[at]!r}, which could have the day or the month "
                f"first. Write them as year-month-day. {remedy}"
            )


def read_date_text(
    texts: Sequence[str], what: str, remedy: str
) -> tuple[np.ndarray, Sequence[str]]:
    """The dates of all texts of a column, and the orders that read them so."""
    orders = date_orders(texts)
    refuse_ambiguous(texts, orders, what, remedy)
    dates = parse_dates(texts, orders[0])
    for at in np.flatnonzero(np.isnat(dates))[:1]:
        raise InputError(
            f"{what} holds dates, but {texts[at][:60]!r} is none, or is written in another way. "
            f"Correct it. {remedy}"
        )
    return dates, orders


def names_rows(levels: int, cells: int) -> bool:
    """Whether text has so many different values that it must be an identifier."""
    return levels > max(2, 0.8 * cells)


def _moment(cell: Any) -> np.datetime64:
    if getattr(cell, "tzinfo", None):
        cell = cell.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(cell, "us")


def read_levels(data: Any, what: str) -> Categories:
    """A column whose values only tell rows apart."""
    if isinstance(data, Categories):
        return data
    cells = distinct_cells(data, what)
    if cells.levels.dtype.kind == "f" and is_long(cells.levels):
        warn(
            f"{what} holds floats of 2^53 or more, so neighbouring ids may have merged. "
            "Keep ids as text or as integers, such as pandas' Int64, which allows missing values."
        )
    return cells


def _long_integers(cells: Categories, floats: np.ndarray) -> Numbers:
    """Integers that lie close together keep their last digits once the first is taken off."""
    whole = objects(list(map(int, cells.levels)))
    origin = int(floats[0]) if np.allclose(floats, floats[0], rtol=0.5) else 0
    rest = cells.spread((whole - origin).astype(np.float64), np.nan)
    return Numbers(rest, float(origin), exact=Categories(cells.codes, whole))


def _object_numbers(cells: Categories, what: str) -> Numbers | None:
    """Python objects that are all numbers, all dates or all durations."""
    levels = cells.levels.tolist()
    kinds = set(map(type, levels))
    if kinds and all(issubclass(kind, _DURATIONS) for kind in kinds):
        return Numbers(cells.spread(np.array(levels, "m8[us]"), "NaT"))
    if kinds and all(issubclass(kind, _DATES) for kind in kinds):
        return Numbers(cells.spread(np.array([_moment(level) for level in levels]), "NaT"))
    if not all(issubclass(kind, _NUMBERS) for kind in kinds):
        return None
    try:
        floats = np.array(levels, np.float64)
    except OverflowError:
        raise InputError(f"{what} holds a whole number beyond 1e308. Rescale it.") from None
    rounded = is_long(floats) and float not in kinds and np.isfinite(floats).all()
    if rounded and all(level == int(level) for level in levels):
        return _long_integers(cells, floats)
    return Numbers(cells.spread(floats, np.nan))


def read_stored(data: Any, what: str) -> Column:
    """A column by its type alone: text stays text, whatever it spells."""
    if isinstance(data, Numbers | Categories):
        return data
    values = stored_numbers(data)
    if values is None:
        cells = distinct_cells(data, what)
        converted = None if cells.declared else _object_numbers(cells, what)
        return cells if converted is None else converted
    if values.dtype.kind == "c":
        raise InputError(f"{what} holds complex numbers. Pass the real or the imaginary part.")
    return Numbers(values)


def _first(cells: Categories, chosen: np.ndarray) -> str:
    row = int(cells.spread(chosen, False).argmax())
    return f"{cells.levels[cells.codes[row]]!r} in row {row}"


def read_dates(column: Column, what: str) -> Column:
    """Text that spells dates as dates, and any other column as it is."""
    if isinstance(column, Numbers) or column.declared:
        return column
    levels = column.levels.tolist()
    if not (all(isinstance(level, str) for level in levels) and looks_like_dates(levels)):
        return column
    dates, orders = read_date_text(levels, what, _AS_CATEGORIES)
    return Numbers(column.spread(dates, "NaT"), orders=frozenset(orders))


def read_column(data: Any, what: str) -> Column:
    """A predictor: numbers of any type, dates in any form, or else categories."""
    cells = read_stored(data, what)
    if isinstance(cells, Numbers) or cells.declared:
        return cells
    levels = cells.levels.tolist()
    numeric = np.array([isinstance(level, _NUMBERS + _DATES) for level in levels])
    if numeric.any():
        stray = _first(cells, ~numeric if not numeric.all() else numeric)
        raise InputError(
            f"{what} holds {stray}, among values of another kind. Correct it, or mark it as "
            f"missing. {_AS_CATEGORIES}"
        )
    if not all(isinstance(level, str) for level in levels):
        return cells
    if isinstance(dates := read_dates(cells, what), Numbers):
        return dates
    spelled = [level for level in levels[:1000] if _NUMBER_TEXT.fullmatch(level)]
    measured = 2 * len(levels) > len(cells) or not all(map(str.isdigit, spelled))
    if measured and 2 * len(spelled) > len(levels[:1000]):
        warn(
            f"{what} stores numbers as text, such as {spelled[0]!r}, and is read as categories. "
            f"Convert it to numbers if it measures something. {_AS_CATEGORIES}"
        )
    return cells


def read_numbers(data: Any, what: str) -> Numbers:
    """A column that cannot be categories, such as weights."""
    return as_numbers(read_stored(data, what), what)


def as_numbers(column: Column, what: str) -> Numbers:
    """Return a column if it holds numbers or dates."""
    if isinstance(column, Numbers):
        return column
    if column.numbers is not None:
        return Numbers(column.spread(column.numbers, np.nan))
    levels = column.levels.tolist()
    words = np.array([column.declared or not isinstance(level, _NUMBERS) for level in levels])
    if isinstance(dates := read_dates(replace(column, declared=False), what), Numbers):
        return dates
    held = _first(column, words) if levels else "None"
    held = f"the category {held}" if column.declared else held
    raise InputError(f"{what} holds {held}, and must hold numbers. Convert it to numbers.")


def read_response(column: Column, what: str, binomial: bool) -> Column:
    """Categories stay so if they can be a binomial family's outcomes. All else must be numbers."""
    if isinstance(column, Numbers):
        return column
    words = column.declared or all(isinstance(level, str | bytes) for level in column.levels)
    if binomial and words:
        return column
    try:
        return as_numbers(column, what)
    except InputError as error:
        if words and column.used().sum() == 2:
            raise InputError(f"{error} {USE_BINOMIAL}") from None
        raise


def too_many_outcomes(name: str, levels: list[Any]) -> InputError:
    """The error for a binomial response of more than two categories."""
    return InputError(
        f"The response {name!r} has {len(levels):,} categories, {listing(levels, 6)}, and a "
        "binomial one must have two. Merge them, mark some as missing, or compare with one, as in "
        f"{name} == {levels[-1]!r}."
    )


@dataclass(frozen=True)
class Event:
    """The level of a categorical response that counts as 1: as in R, the second of two."""

    code: int
    name: str  # of the response, such as "status == 'yes'"

    @classmethod
    def of(cls, name: str, levels: list[Any], used: np.ndarray) -> "Event":
        """Levels that are not ``used`` do not count."""
        codes = np.flatnonzero(used).tolist()
        if len(codes) > 2:
            raise too_many_outcomes(name, [levels[code] for code in codes])
        if len(codes) < 2:
            held = f"is {levels[codes[0]]!r} in every" if codes else "has no"
            raise InputError(
                f"The response {name!r} {held} complete row, so a binomial model has nothing to "
                "explain. Add rows with each outcome, or leave out a column with missing values."
            )
        return cls(codes[1], f"{name} == {levels[codes[1]]!r}")

    def floats(self, column: Categories) -> np.ndarray:
        """1 for the event, 0 for another level, and NaN for none."""
        return column.spread(1.0 * (np.arange(len(column.levels)) == self.code), np.nan)
