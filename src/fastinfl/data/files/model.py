"""Picks the columns of a file that a model names."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ...errors import InputError, check_choice, require, warn
from ..formula import formula_source
from ..source import Source
from .cells import MARKS, as_text
from .columns import Column, Factor, Numbers
from .dataset import Dataset
from .profile import read_columns
from .source import FileSource, labels_of

Opened = tuple[Source, Callable[[], str | None]]  # and a way to name its first missing cell

_VARIABLE = re.compile(r"""(\bC\(\s*)?(?:`([^`]+)`|Q\(['"](.+?)['"]\)|([^\W\d][\w.]*+)(?!\s*\())""")
_ALL_OTHERS = re.compile(r"[~+(]\s*\.\s*(?:$|[-+)*:^])")


def _as_list(names: Any) -> list[Any]:
    single = isinstance(names, str) or not isinstance(names, Iterable)
    return [] if names is None else [names] if single else list(names)


@dataclass(frozen=True)
class FileOptions:
    """The arguments of ``fit_file`` that say how to read a file."""

    weights: str | None
    id: str | None
    omit: Any
    categorical: Any
    na_values: Any
    decimal: str | None
    encoding: str | None
    sheet: str | None


class _Choice:
    """A data set, and the columns that the options give a role."""

    def __init__(self, path: Any, names: Sequence[Any], options: FileOptions) -> None:
        if options.decimal is not None:
            check_choice("decimal mark", options.decimal, MARKS)
        wanted = [name for name in (*names, options.weights, options.id) if isinstance(name, str)]
        data = self.data = Dataset(path, wanted, options.encoding, options.sheet)
        self._options = options
        self._columns: dict[str, Column] = {}
        self.weights = None if options.weights is None else data.find(options.weights)
        self.id = None if options.id is None else data.find(options.id)
        self.omitted = {data.find(name) for name in _as_list(options.omit)}
        self.categorical = {data.find(name) for name in _as_list(options.categorical)}

    def _head(self, names: list[str]) -> dict[str, pl.Series]:
        batch = next(self.data.batches(names, ()), None) if names else None
        return {name: as_text(batch.frame[name]) for name in names} if batch else {}

    def others(self, taken: Iterable[str]) -> list[str]:
        """The columns that have no other role."""
        file = self.data.first
        used = {*taken, self.weights, self.id, file.row_names, *self.omitted}
        for name, cells in self._head(sorted(file.unnamed - used)).items():
            if cells.count():
                warn(f"In {self.data.title}, {name} has no name and is left out of the model.")
        names = [name for name in file.names if name not in used and name not in file.unnamed]
        return [self.data.find(name) for name in names]

    def label(self, taken: Iterable[str]) -> str | None:
        """The id, or else a column of row names that does more than count."""
        name = self.data.first.row_names
        if any(not cells.count() for cells in self._head([self.id] if self.id else []).values()):
            raise InputError(
                f"Column {self.id!r} has no values. Choose another id (--id), or none."
            )
        if self.id or name is None or name in (*taken, *self.omitted):
            return self.id
        for cells in self._head([name]).values():
            offsets = cells.cast(pl.Int64, strict=False) - np.arange(len(cells))
            if not cells.count() or offsets.unique().to_list() in ([0], [1]):
                return None
        return name

    def columns(self, names: Iterable[str], numbers: Iterable[str | None]) -> dict[str, Column]:
        """How to read these columns, and those that must be numbers."""
        kinds = {name: "categories" if name in self.categorical else None for name in names}
        kinds |= {name: "numbers" for name in (*numbers, self.weights) if name}
        na_values = [str(value) for value in _as_list(self._options.na_values)]
        self._columns = read_columns(self.data, kinds, na_values, self._options.decimal)
        return self._columns

    def first_gap(self) -> str | None:
        """Name the first missing cell among the columns that were read."""
        for batch in self.data.batches(list(self._columns), ()):
            gaps = {
                name: c.read(batch).is_nan().fill_null(True) for name, c in self._columns.items()
            }
            if found := [(gap.arg_true()[0], name) for name, gap in gaps.items() if gap.any()]:
                return f"{min(found)[1]!r} in {batch.where(min(found)[0])}"
        return None

    def describe(self, source: Source, label: str | None) -> Opened:
        """Let a source say where its rows come from, and what they are called."""
        source.paths = tuple(self.data.paths)
        source.lookup, source.locator = self.data.labels, self.data.locate
        if label:
            source.label_name = f"named by {label!r}" if self.id else "named as in the file"
        return source, self.first_gap


def file_source(path: Any, response: Any, predictors: Any, options: FileOptions) -> Opened:
    """Stream the response and the predictors, by default all other columns."""
    choice = _Choice(path, [response, *_as_list(predictors)], options)
    y = choice.data.find(response)
    if predictors is None:
        x = choice.others([y])
    else:
        x = [choice.data.find(name) for name in _as_list(predictors)]
        x = [name for name in x if name not in choice.omitted]
    if y in x:
        raise InputError(f"{y!r} is the response. Leave it out of the predictors.")
    columns, label = choice.columns(x, [y]), choice.label([*x, y])
    numbers = {name: column for name, column in columns.items() if isinstance(column, Numbers)}
    weights = numbers[choice.weights] if choice.weights else None
    source = FileSource(choice.data, [columns[name] for name in x], numbers[y], weights, label)
    return choice.describe(source, label)


def _for_formula(column: Column, values: pl.Series) -> Any:
    if isinstance(column, Factor):
        codes = values.fill_null(-1).cast(pl.Int32).to_numpy()
        return require("pandas", "formula").Categorical.from_codes(codes, list(column.levels))
    return values.to_numpy() + column.origin


def file_formula_source(
    path: Any, formula: Any, options: FileOptions, drop_missing: bool, context: Mapping[str, Any]
) -> Opened:
    """Load the columns that a formula uses: its terms may depend on a whole column."""
    if not isinstance(formula, str) or "~" not in formula:
        raise InputError(f"Write the formula as 'response ~ predictors', not {formula!r}.")
    terms = [(m[2] or m[3] or m[4], bool(m[1]), m.start()) for m in _VARIABLE.finditer(formula)]
    choice = _Choice(path, [name for name, _, _ in terms], options)
    data = choice.data
    spelled = {name: own for name, _, _ in terms if (own := data.match(name))}
    as_numbers = {name for name, wrapped, _ in terms if not wrapped}
    choice.categorical |= {own for name, own in spelled.items() if name not in as_numbers}
    left = [spelled[name] for name, _, at in terms if at < formula.index("~") and name in spelled]
    if not left:
        data.find(terms[0][0] if terms else formula)
    if _ALL_OTHERS.search(formula):
        spelled |= {name: name for name in choice.others(spelled.values())}
    spelled = {name: own for name, own in spelled.items() if own not in choice.omitted}
    plain_response = left if formula.partition("~")[0].strip(" `") in spelled else []
    columns, label = (
        choice.columns(spelled.values(), plain_response),
        choice.label(spelled.values()),
    )

    parts, labels = [], []
    for batch in data.batches(list(dict.fromkeys([*columns, *filter(None, [label])])), ()):
        parts.append(pl.DataFrame({name: column.read(batch) for name, column in columns.items()}))
        labels += [labels_of(batch.frame[label])] if label else []
    whole = pl.concat(parts)
    values = {name: _for_formula(column, whole[name]) for name, column in columns.items()}
    table = {name: values[own] for name, own in spelled.items()}
    if label:
        table = require("pandas", "formula").DataFrame(table, index=pl.concat(labels).to_list())
    weights = values[choice.weights] if choice.weights else None
    source = formula_source(
        formula, table, weights, drop_missing, context, data.locate, data.first.names
    )
    return choice.describe(source, label)
