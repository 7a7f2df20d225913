"""Dates that are written as text."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from ..errors import InputError

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_AND_TIME = re.compile(
    rf"(?P<date>\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{{4}}|\d\d)"
    rf"|\d\d?[- ]?{_MONTH}[- ]?(\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}})"
    r"([ T](?P<time>\d\d?:\d\d.*))?",
    re.IGNORECASE,
)
_ORDERS = (
    "%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d",
    "%d %b %Y", "%d %b %y", "%b %d %Y",
)  # fmt: skip


def looks_like_dates(texts: Sequence[str]) -> bool:
    """Whether most of these distinct texts have the shape of a date."""
    sample = texts[:: 1 + len(texts) // 200]
    return 2 * sum(bool(_DATE_AND_TIME.fullmatch(text.strip())) for text in sample) > len(sample)


def _with_time(day: datetime, clock: str) -> datetime:
    if half := re.fullmatch(r"(\d+)(:.*?) ?([ap])m", clock, re.IGNORECASE):
        clock = f"{int(half[1]) % 12 + 12 * (half[3] in 'pP')}{half[2]}"
    clock = clock.replace(" UTC", "Z").zfill(len(clock) + (clock[1] == ":"))
    return datetime.fromisoformat(f"{day.date()}T{clock}")


def _parse(text: str, order: str) -> datetime | None:
    found = _DATE_AND_TIME.fullmatch(text.strip())
    if not found:
        return None
    try:
        if order == _ORDERS[0] and found["date"][4::3] == "--" and len(found["date"]) == 10:
            moment = datetime.fromisoformat(found["date"])  # many times faster than strptime
        else:
            parts = re.findall(r"\d+|(?<![A-Za-z])[A-Za-z]{3}", found["date"])
            moment = datetime.strptime(" ".join(parts), order)
        moment = _with_time(moment, found["time"]) if found["time"] else moment
    except ValueError:
        return None
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


class DateText:
    """The orders of day, month and year that suit all the texts of a column seen so far."""

    def __init__(self, what: str, remedy: str) -> None:
        self._what, self._remedy = what, remedy
        self._orders = list(_ORDERS)
        self._doubtful: dict[frozenset[str], str] = {}  # a text that two orders read differently

    @property
    def settled(self) -> bool:
        return len(self._orders) == 1

    @property
    def orders(self) -> frozenset[str]:
        return frozenset(self._orders)

    def _no_date(self, text: str) -> InputError:
        return InputError(
            f"{self._what} holds dates, but {text[:60]!r} is none, or is written in another way. "
            f"Correct it. {self._remedy}"
        )

    def add(self, texts: Sequence[str]) -> None:
        """Rule out the orders that some text does not suit."""
        for text in texts:
            if self.settled:
                return
            read = {order: day for order in self._orders if (day := _parse(text, order))}
            if not read:
                raise self._no_date(text)
            self._orders = list(read)
            for one in read:
                for other in (order for order in read if read[order] != read[one]):
                    self._doubtful.setdefault(frozenset([one, other]), text)

    def refuse_doubt(self) -> None:
        """Stop if the texts can still be read in two ways."""
        for orders, text in self._doubtful.items():
            if orders <= set(self._orders):
                raise InputError(
                    f"{self._what} holds dates such as {text!r}, which could have the day or the "
                    f"month first. Write them as year-month-day. {self._remedy}"
                )

    def parse(self, texts: Sequence[str]) -> np.ndarray:
        """The dates of some texts, in UTC where they name a zone."""
        moments = [_parse(text, self._orders[0]) for text in texts]
        if None in moments:
            raise self._no_date(texts[moments.index(None)])
        return np.array(moments, "M8[us]")
