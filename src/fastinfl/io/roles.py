"""Finds the columns of a data set that the caller gives a role."""

import codecs
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ..design.builder import OFFSET_KEY, WEIGHTS, further_key
from ..design.factors import column_names, read_roles
from ..errors import InputError, check_choice, warn
from ..text import fold
from .cells import MARKS, Missing, as_text
from .columns import FileColumn
from .dataset import Dataset
from .profile import Names, read_columns
from .reader import ReadOptions


def _parts(name: Any) -> list[Any]:
    return list(filter(None, map(str.strip, name.split(",")))) if isinstance(name, str) else [name]


def _line_range(given: Any) -> range:
    found = re.fullmatch(r"([1-9][0-9]*)(-([0-9]*))?", str(given))
    if not found or int(found[3] or found[1]) < int(found[1]):
        raise InputError(f"skip_lines takes lines such as 2, '2-3' or '15-', not {given!r}.")
    return range(int(found[1]), int(found[3] or (sys.maxsize // 2 if found[2] else found[1])) + 1)


@dataclass(frozen=True)
class FileOptions:
    """The arguments of ``fit_file`` that name columns or say how to read them."""

    weights: str | None
    id: Any
    omit: Any
    categorical: Any
    absorb: Any
    cluster: Any
    offset: str | None
    panel: Any
    na_values: Any
    keep_default_na: bool
    zero_values: Any
    decimal: str | None
    encoding: str | None
    sheet: str | None
    skip_lines: Any
    keep_totals: bool

    def for_reading(self, names: Sequence[Any]) -> ReadOptions:
        """``names`` are the other columns that the caller has spelled."""
        try:
            codecs.getincrementaldecoder(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise InputError(f"Unknown encoding {self.encoding!r}. Try 'cp1252'.") from None
        roles = (self.weights, self.offset, self.id, self.absorb, self.cluster, self.panel)
        given = [n for own in (names, *roles) for n in column_names(own) if isinstance(n, str)]
        return ReadOptions(
            {*given, *(part for name in given for part in _parts(name))},
            Missing(tuple(map(str, column_names(self.na_values))), self.keep_default_na),
            {fold(str(n)) for own in column_names(self.categorical) for n in (own, *_parts(own))},
            tuple(map(str, column_names(self.zero_values))),
            None if self.decimal is None else check_choice("decimal mark", self.decimal, MARKS),
            self.encoding,
            self.sheet,
            [_line_range(part) for own in column_names(self.skip_lines) for part in _parts(own)],
            self.keep_totals,
        )


class ColumnRoles:
    """The columns of a data set that the options name. A ``binomial`` response may be words."""

    def __init__(self, data: Dataset, options: FileOptions, binomial: bool) -> None:
        self.data, self._options, self.binomial = data, options, binomial
        if "(" in str(options.offset) and options.offset not in data:
            # The nearest name would be that of the exposure, without its log.
            raise InputError(
                f"The offset must be a column, and {options.offset!r} is none. To compute it, "
                f"add offset({options.offset}) to a formula (--formula)."
            )
        vectors = {WEIGHTS: options.weights, OFFSET_KEY: options.offset}
        self.vectors = {key: data.find(n) for key, n in vectors.items() if n is not None}
        self.ids, self.omitted = self.find(options.id), set(self.find(options.omit))
        self.categorical, self.panel = set(self.find(options.categorical)), self.find(options.panel)
        self.set_roles(())

    def set_roles(self, after_bar: Sequence[Names]) -> None:
        """Find the columns of each factor that is absorbed or clustered by."""
        given = self._options.absorb, self._options.cluster
        absorb, cluster = (None if own is None else self._listed(own) for own in given)
        roles = read_roles(absorb, cluster, None, self.data, after_bar)
        self.roles = {role: tuple(map(self.data.find, names)) for role, names in roles.items()}

    def _listed(self, names: Any) -> list[Any]:
        """Commas separate names, unless a column has them in its."""
        return [p for n in column_names(names) for p in ([n] if n in self.data else _parts(n))]

    def find(self, names: Any) -> list[str]:
        """The columns of these names."""
        return list(map(self.data.find, self._listed(names)))

    def _head(self, names: list[str]) -> dict[str, pl.Series]:
        batch = next(self.data.batches(names, {}), None) if names else None
        return {name: as_text(batch[name]) for name in names} if batch else {}

    def others(self, taken: Iterable[str]) -> list[str]:
        """The columns that have no other role."""
        file = self.data.first
        used = {*taken, *self.ids, file.row_names, *file.index, *self.omitted, *self.panel}
        used.update(self.vectors.values(), *self.roles.values())
        for name, cells in self._head(sorted(file.unnamed - used)).items():
            if cells.count():
                warn(f"In {self.data.title}, {name!r} has no real name, and is no predictor.")
        return self.find([n for n in file.names if n not in used and n not in file.unnamed])

    def labels(self, taken: Iterable[str]) -> list[str]:
        """The ids; or else the file's index, or a column of row names that does more than count."""
        for name, cells in self._head(self.ids).items():
            if not cells.count():
                raise InputError(f"Column {name!r} has no values. Choose another id (--id).")
        own = self.data.first.row_names
        if self.ids or self.data.index or own is None or own in (*taken, *self.omitted):
            return self.ids or self.data.index
        for cells in self._head([own]).values():
            offsets = cells.cast(pl.Int64, strict=False) - np.arange(len(cells))
            if not cells.count() or offsets.drop_nulls().unique().to_list() in ([0], [1]):
                return []
        return [own]

    def readers(self, names: Iterable[str], response: str | None) -> dict[str, FileColumn]:
        """How to read these columns, the response, the vectors, and by their keys the factors."""
        kinds = {name: "categories" if name in self.categorical else None for name in names}
        numbers = dict.fromkeys(self.vectors.values(), "numbers")
        if response and self.binomial:
            kinds[response] = "categories" if response in self.categorical else None
        elif response:
            numbers[response] = "response"
        for name, kind in numbers.items():  # labelled values give their numbers
            kinds[name] = "categories" if self.data.first.codes(name) else kind
        columns, factors = read_columns(self.data, kinds, set(self.roles.values()))
        return columns | {further_key(role): factors[own] for role, own in self.roles.items()}
