"""How the commands name rows: by their labels, or else counted from 1."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..data.source import Block
from ..errors import InputError
from ..executor import Executor
from ..model.fit import Fit


def _matches(wanted: Collection[str], labels: Any, start: int = 0) -> list[tuple[int, str]]:
    texts = map(str, np.asarray(labels).tolist())
    return [(row, label) for row, label in enumerate(texts, start) if label in wanted]


def _in_block(wanted: Collection[str], block: Block) -> list[tuple[int, str]]:
    return _matches(wanted, block.labels, block.start)


class Naming:
    """Makes a fit's results count from 1, and finds the rows that options name."""

    def __init__(self, fit: Fit) -> None:
        source = self._source = fit._source
        self._n_rows = fit._n_rows
        self.labelled = source.label_name is not None
        source.first_row = 1
        source.label_name = source.label_name or "counted from 1, below the header"
        self.sentence = f"Rows are {source.label_name}."

    def _by_label(self, names: Sequence[str], flag: str) -> list[int]:
        wanted = {unicodedata.normalize("NFC", name) for name in names}
        if self._source.streams_labels:
            parts = self._source.map(partial(_in_block, wanted), Executor(1), "Finding rows")
            found = [match for part in parts for match in part]
        else:
            found = _matches(wanted, self._source.labels())
        if absent := wanted - {label for _, label in found}:
            raise InputError(f"{flag}: no row has the label {min(absent)!r}. {self.sentence}")
        return [row for row, _ in found]

    def positions(self, names: Sequence[str] | None, flag: str) -> list[int]:
        """The positions of rows given by label, or as numbers and ranges such as 3-7."""
        if names and self.labelled:
            return self._by_label(names, flag)
        rows: list[int] = []
        for name in names or ():
            span = re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", name)
            if not span or not 1 <= int(span[1]) <= int(span[2] or span[1]) <= self._n_rows:
                raise InputError(
                    f"{flag}: {name!r} is no row. Count from 1 to {self._n_rows:,}, "
                    "or pass --id to use labels."
                )
            rows += range(int(span[1]) - 1, int(span[2] or span[1]))
        return rows
