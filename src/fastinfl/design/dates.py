"""Dates that are written as text."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, require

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
