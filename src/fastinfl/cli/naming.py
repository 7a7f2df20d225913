"""How the commands name rows: by their labels, or else counted from 1."""

import re
from collections.abc import Sequence

from ..design.labels import find_labels
from ..errors import InputError
from ..fitting.fit import Fit, model_of


def _parts(name: str) -> list[str]:
    return list(filter(None, map(str.strip, name.split(","))))


class Naming:
    """Makes a fit's results count from 1, and finds the rows that options name."""

    def __init__(self, fit: Fit) -> None:
        source = self._source = model_of(fit).source
        self._n_rows = model_of(fit).n_rows
        self.labelled = source.label_name is not None
        for rows in (source, model_of(fit).spec.source):  # refits start from the second
            rows.first_row = 1
            rows.label_name = rows.label_name or "counted from 1, below the header"
        self.sentence = f"Rows are {source.label_name}."

    def _by_label(self, names: Sequence[str], flag: str) -> list[int]:
        """Commas separate labels, unless a label has them in it."""
        wanted = [*names, *(part for name in names for part in _parts(name))]
        found = dict(zip(wanted, find_labels(self._source, wanted), strict=True))
        labels = [part for name in names for part in ([name] if found[name] else _parts(name))]
        if absent := [label for label in labels if not found[label]]:
            raise InputError(f"{flag}: no row has the label {absent[0]!r}. {self.sentence}")
        return [row for label in labels for row in found[label]]

    def positions(self, names: Sequence[str] | None, flag: str) -> list[int]:
        """The positions of rows given by label, or as numbers and ranges such as 3-7."""
        if names and self.labelled:
            return self._by_label(names, flag)
        rows: list[int] = []
        for name in _parts(",".join(names or ())):
            span = re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", name)
            if not span or not 1 <= int(span[1]) <= int(span[2] or span[1]) <= self._n_rows:
                raise InputError(
                    f"{flag}: {name!r} is no row. Count from 1 to {self._n_rows:,}, "
                    "or pass --id to use labels."
                )
            rows += range(int(span[1]) - 1, int(span[2] or span[1]))
        return rows
