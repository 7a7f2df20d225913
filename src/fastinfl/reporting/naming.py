"""Names the rows of a survey by their labels."""

import copy
import sys
from typing import Self

import numpy as np

from .. import text
from ..design.source import Source
from ..text import listed

LISTED = 50  # rows of one kind in a table
_ALL_NAMED, _FEW = 12, 5  # a sentence names so many rows, or else the first few of more


class Namer:
    """Fetches the labels once, and cuts them to suit a terminal."""

    def __init__(self, source: Source, rows: np.ndarray) -> None:
        labels = source.labels(rows)
        self.labelled, self.width = labels is not None, 30
        self._labels = dict(zip(rows, np.asarray(rows if labels is None else labels), strict=True))
        self.numbers = all(self[row].isdigit() for row in rows[:LISTED])

    def __getitem__(self, row: int) -> str:
        return text.abridged(self._labels[row], self.width)

    def shorten(self, label: object) -> str:
        """Any label or name, as safe text."""
        return text.printable(label, self.width)

    def in_full(self) -> Self:
        """The same, with whole labels."""
        whole = copy.copy(self)
        whole.width = sys.maxsize
        return whole

    def briefly(self, suspects: np.ndarray) -> str:
        """A few rows by name, or more by their number."""
        return self.phrase(suspects) if len(suspects) <= 3 else f"the {len(suspects):,} rows named"

    def phrase(self, rows: np.ndarray) -> str:
        """Such as "rows 3, 8 and 9". Of many rows it names the first."""
        lead = ("row " if len(rows) == 1 else "rows ") if self.numbers else ""
        shown = np.sort(rows) if len(rows) <= _ALL_NAMED else rows[:_FEW]
        return lead + listed([self[row] for row in shown], len(rows))
