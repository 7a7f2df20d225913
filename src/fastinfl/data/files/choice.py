"""Finds the columns of a data set that the caller gives a role."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...errors import InputError, check_choice, warn
from ..builder import OFFSET_KEY, WEIGHTS
from ..factors import column_names, read_roles
from ..source import Source
from .cells import MARKS, Missing, as_text
from .columns import FileColumn
from .dataset import Dataset
from .factors import LabelCells, Names, columns_of, read_factors
from .profile import read_columns


class Opened(NamedTuple):
    """The rows of a file's model."""

    source: Source
    intercept: bool
    gaps: Callable[[], str | None]  # says where its missing cells are


def _parts(name: Any) -> list[Any]:
    return list(filter(None, map(str.strip, name.split(",")))) if isinstance(name, str) else [name]


@dataclass(frozen=True)
class FileOptions:
    """The arguments of ``fit_file`` that say how to read a file."""

    weights: str | None
    id: Any
    omit: Any
    categorical: Any
    na_values: Any
    keep_default_na: bool
    decimal: str | None
    encoding: str | None
    sheet: str | None
    absorb: Any
    cluster: Any
    offset: str | None
    binomial: bool  # whether the response may hold categories
    panel: Any


class Choice:
    """A data set, and the columns that the options name."""

    def __init__(self, path: Any, names: Sequence[Any], options: FileOptions) -> None:
        if options.decimal is not None:
            check_choice("decimal mark", options.decimal, MARKS)
        roles = (
            *column_names(options.id),
            *column_names(options.absorb),
            *column_names(options.cluster),
        )
        given = [n for n in (*names, options.weights, options.offset, *roles) if isinstance(n, str)]
        wanted = {*given, *(part for name in given for part in _parts(name))}
        missing = Missing(tuple(map(str, column_names(options.na_values))), options.keep_default_na)
        self.data = Dataset(path, wanted, options.encoding, options.sheet, missing)
        self._decimal, self.binomial = options.decimal, options.binomial
        self._columns: dict[str, FileColumn] = {}
        if "(" in str(options.offset) and not self.data.match(str(options.offset)):
            # The nearest name would be that of the exposure, without its log.
            raise InputError(
                f"The offset must be a column, and {options.offset!r} is none. To compute it, "
                f"add offset({options.offset}) to a formula (--formula)."
            )
        vectors = {WEIGHTS: options.weights, OFFSET_KEY: options.offset}
        self.vectors = {key: self.data.find(n) for key, n in vectors.items() if n is not None}
        self._ids, self.omitted = self.find(options.id), set(self.find(options.omit))
        self.categorical = set(self.find(options.categorical))
        self.panel, self._options = self.find(options.panel), options
        self.set_roles(())
        self.factors: dict[str, LabelCells] = {}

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
        batch = next(self.data.batches(names, ()), None) if names else None
        return {name: as_text(batch[name]) for name in names} if batch else {}

    def others(self, taken: Iterable[str]) -> list[str]:
        """The columns that have no other role."""
        file = self.data.first
        used = {*taken, *self._ids, file.row_names, *file.index, *self.omitted, *self.panel}
        used.update(self.vectors.values(), *self.roles.values())
        for name, cells in self._head(sorted(file.unnamed - used)).items():
            if cells.count():
                warn(f"In {self.data.title}, {name!r} has no real name, and is no predictor.")
        return self.find([n for n in file.names if n not in used and n not in file.unnamed])

    def labels(self, taken: Iterable[str]) -> list[str]:
        """The ids; or else the file's index, or a column of row names that does more than count."""
        for name, cells in self._head(self._ids).items():
            if not cells.count():
                raise InputError(f"Column {name!r} has no values. Choose another id (--id).")
        if self.data.first.index and not self._ids:
            return self.data.first.index
        own = self.data.first.row_names
        if self._ids or own is None or own in (*taken, *self.omitted):
            return self._ids
        for cells in self._head([own]).values():
            offsets = cells.cast(pl.Int64, strict=False) - np.arange(len(cells))
            if not cells.count() or offsets.unique().to_list() in ([0], [1]):
                return []
        return [own]

    def columns(self, names: Iterable[str], response: str | None) -> dict[str, FileColumn]:
        """How to read these columns, the response and the vectors. It also codes the factors."""
        kinds = {name: "categories" if name in self.categorical else None for name in names}
        numbers = dict.fromkeys(self.vectors.values(), "numbers")
        if response and self.binomial:
            kinds[response] = "categories" if response in self.categorical else None
        elif response:
            numbers[response] = "response"
        for name, kind in numbers.items():  # labelled values give their numbers
            kinds[name] = "categories" if self.data.first.codes(name) else kind
        self._columns = read_columns(self.data, kinds, self._decimal)
        self.factors = read_factors(self.data, self.roles)
        return self._columns

    def _gaps(self) -> str | None:
        names = [*self._columns, *columns_of(self.factors.values())]
        for batch in self.data.batches(list(dict.fromkeys(names)), ()):
            gaps = {
                n: pl.Series(c.typed(c.read(batch)).missing()) for n, c in self._columns.items()
            }
            gaps |= {":".join(f.names): f.read(batch) < 0 for f in self.factors.values()}
            if found := [(gap.arg_true()[0], name) for name, gap in gaps.items() if gap.any()]:
                (row, first), most = min(found), max(gaps, key=lambda name: gaps[name].sum())
                more = f", and often {most!r}" if gaps[most].sum() > 2 * gaps[first].sum() else ""
                return f"first {first!r} in {batch.where(row)}{more}"
        return None

    def describe(self, source: Source, labels: Sequence[str], intercept: bool) -> Opened:
        """Let a source say where its rows come from, and what they are called."""
        source.paths = tuple(self.data.paths)
        source.lookup, source.locator = self.data.labels, self.data.locate
        if labels:
            ids = " and ".join(map(repr, self._ids))
            source.label_name = f"named by {ids}" if ids else "named as in the file"
        return Opened(source, intercept, self._gaps)
