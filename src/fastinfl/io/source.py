"""The rows of a file's model: streamed, or loaded where a formula's terms need whole columns."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import polars as pl

from ..design.builder import RESPONSE, Builder, categorical_columns, column_terms, used_levels
from ..design.columns import Categories, Column, Numbers, is_long, objects
from ..design.factors import Factors, absorbs
from ..design.formula.indicators import ByLevel
from ..design.formula.parsing import Formula, explained, parse_formula
from ..design.formula.source import evaluated_source, formula_builder, formula_columns
from ..design.formula.syntax import split_sides
from ..design.formula.translation import Scope
from ..design.grouping import read_groups
from ..design.reading import as_numbers, read_response, read_stored
from ..design.source import Block, Grouping, Source, block_rows
from ..design.tables import UserTable
from ..errors import InputError, require
from ..executor import Executor
from .cells import as_text, level_text, whole_or_text
from .columns import CategoryCells, FileColumn, NumberCells, Readers, read_batches
from .dataset import Dataset
from .reader import FileBatch
from .roles import ColumnRoles

T = TypeVar("T")
_LABEL = "\0label"
# A source, whether it has an intercept, and what says where its missing cells are.
Opened = tuple[Source, bool, Callable[[], str | None]]


def labels_of(cells: pl.Series) -> pl.Series:
    """Labels as the file spells them. Only whole numbers that are stored as such stay numbers."""
    return cells if cells.dtype.is_integer() else as_text(cells)


def label_cells(batch: FileBatch, names: Sequence[str]) -> pl.Series:
    """The column of labels, or several joined by spaces."""
    if len(names) == 1:
        return batch[names[0]]
    parts = [as_text(batch[name]) for name in names]
    return pl.select(pl.concat_str(parts, separator=" ", ignore_nulls=True)).to_series()


class _Labels:
    """Labels that are converted only where they are asked for."""

    def __init__(self, cells: pl.Series) -> None:
        self.cells = cells

    def __getitem__(self, rows: np.ndarray) -> "_Labels":
        return _Labels(self.cells.gather(rows))

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        labels = labels_of(self.cells)
        if labels.dtype.is_integer() and labels.has_nulls():
            return np.array(labels.to_list(), object)
        return labels.to_numpy()


def _groups_in(data: Dataset, block: Block) -> Categories:
    return data.missing.labels(block.labels.cells)


def _spell(levels: np.ndarray) -> Categories:
    return read_groups(whole_or_text(level_text(objects(levels.tolist()))), "labels")


class FileSource(Source):
    """Reads the files again for each pass, and holds a few batches at a time."""

    def __init__(
        self, choice: ColumnRoles, readers: Readers, labels: list[str], evaluate: Any, build: Any
    ) -> None:
        """``evaluate`` takes a table to the model's variables, and ``build`` those to a builder."""
        self._data, self._readers, self._labels = choice.data, readers, labels
        self._evaluate, self._build = evaluate, build
        self.n_rows, self.streams_labels = 0, bool(labels)
        example = {key: reader.example() for key, reader in readers.items()}
        factors = Factors.of(choice.roles, example)
        self.factors, self._titles = factors.by_role, factors.titles
        self._example = evaluate(UserTable(example, 1)) | factors.columns
        dummies = categorical_columns(self._example)
        self._use_levels({key: np.ones(len(c.levels), bool) for key, c in dummies.items()})

    def _use_levels(self, used: Mapping[str, np.ndarray]) -> None:
        self._used = used
        self.use_builder(self._build(self._example, used))

    def without_empty_levels(self, run: Executor) -> Source | None:
        used = {key: np.zeros_like(levels) for key, levels in self._used.items()}
        for frame in self._frames() if used else ():
            for key, seen in used_levels(self._variables(frame)).items():
                used[key] |= seen
        if all(levels.all() for levels in used.values()):
            return None
        other = copy.copy(self)
        FileSource._use_levels(other, used)
        return other

    def grouping(self, labels: Any) -> Grouping | None:
        if not isinstance(labels, str):
            return None
        other = copy.copy(self)
        other._labels = [self._data.find(labels)]  # noqa: SLF001 (a copy of itself)
        return Grouping(other, partial(_groups_in, self._data), _spell)

    def missing_in(self, row: int) -> str | None:
        start, frame = next(piece for piece in self._pieces() if piece[0] + len(piece[1]) > row)
        columns = self._typed(frame.slice(row - start, 1))
        lacking = (key for key, column in columns.items() if column.missing()[0])
        return next((self._titles.get(key, f"Column {key!r}") for key in lacking), None)

    def _frames(self) -> Iterator[pl.DataFrame]:
        """Batches with every cell converted."""
        for batch, columns in read_batches(self._data, self._readers, self._labels):
            labels = {_LABEL: label_cells(batch, self._labels)} if self._labels else {}
            yield pl.DataFrame(columns | labels)

    def _pieces(self) -> Iterator[tuple[int, pl.DataFrame]]:
        """The rows in blocks of one size, so that how they are stored changes no result."""
        size, start = self.builder.coded_rows or block_rows(len(self.names)), 0
        held: list[pl.DataFrame] = []
        for frame in itertools.chain(self._frames(), [None]):
            held += [] if frame is None else [frame]
            if frame is not None and sum(map(len, held)) < size:
                continue
            alike = all(part.dtypes == held[0].dtypes for part in held)  # labels may differ
            whole = pl.concat(held, how="vertical" if alike else "vertical_relaxed", rechunk=False)
            while len(whole) >= (1 if frame is None else size):
                yield start, whole[:size]
                start, whole = start + min(size, len(whole)), whole[size:]
            held = [whole]
        self.n_rows = start

    def _typed(self, frame: pl.DataFrame) -> dict[str, Column]:
        return {key: reader.typed(frame.get_column(key)) for key, reader in self._readers.items()}

    def _variables(self, frame: pl.DataFrame) -> dict[str, Column]:
        columns = self._typed(frame)
        factors = {key: columns[key] for key in self._titles}
        return self._evaluate(UserTable(columns, len(frame))) | factors

    def _block(self, start: int, frame: pl.DataFrame) -> Block:
        labels = _Labels(frame[_LABEL]) if self._labels else None
        return self.prepare(self.builder.block(start, self._variables(frame), labels))

    def sample(self) -> Block:
        """From the first block that has a complete row."""
        for piece in self._pieces():
            block = self._block(*piece)
            if np.isfinite(block.y + block.numbers.sum(axis=1)).any():
                break
        return block

    def map_with_inputs(
        self, function: Callable[[Block, Mapping[str, Column]], T], run: Executor, title: str
    ) -> Iterator[T]:
        """As `map`, for a function that also takes the file's columns behind each block."""
        return run.map(lambda p: function(self._block(*p), self._typed(p[1])), self._pieces())

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        def apply(piece: tuple[int, pl.DataFrame]) -> tuple[int, T]:
            return len(piece[1]), function(self._block(*piece))

        with run.bar(title, self.n_rows or None) as advance:
            for rows, result in run.map(apply, self._pieces()):
                advance(rows)
                yield result


def _gaps(data: Dataset, readers: Readers) -> str | None:
    for batch, columns in read_batches(data, readers):
        gaps = {":".join(r.names): r.typed(columns[key]).missing() for key, r in readers.items()}
        if found := [(int(gap.argmax()), name) for name, gap in gaps.items() if gap.any()]:
            (row, first), most = min(found), max(gaps, key=lambda name: gaps[name].sum())
            more = f", and often {most!r}" if gaps[most].sum() > 2 * gaps[first].sum() else ""
            return f"first {first!r} in {batch.where(row)}{more}"
    return None


def _described(source: Source, choice: ColumnRoles, labels: Sequence[str]) -> Source:
    """Let a source say where its rows come from, and what they are called."""
    data, ids = choice.data, " and ".join(map(repr, choice.ids))
    source.paths, source.lookup, source.locator = tuple(data.paths), data.labels, data.locate
    if labels:
        source.label_name = f"named by {ids}" if ids else "named as in the file"
    return source


def _vectors(choice: ColumnRoles, table: UserTable) -> dict[str, Numbers]:
    return {key: as_numbers(table.column(n), f"Column {n!r}") for key, n in choice.vectors.items()}


def _plain_variables(
    choice: ColumnRoles, x: list[str], y: str, table: UserTable
) -> dict[str, Column]:
    own = {name: table.column(name) for name in x}
    own[RESPONSE] = read_response(table.column(y), f"Column {y!r}", choice.binomial)
    return own | _vectors(choice, table)


def _plain_builder(x: list[str], y: str, intercept: bool, columns: Any, used: Any) -> Builder:
    terms = column_terms([(name, [name]) for name in x], columns, used, intercept)
    return Builder.of(y, terms, columns, used)


def file_source(choice: ColumnRoles, response: Any, predictors: Any, intercept: bool) -> Opened:
    """Stream the response and the predictors, by default all other columns."""
    y = choice.data.find(response)
    x = choice.others([y]) if predictors is None else choice.find(predictors)
    x = [name for name in x if name not in choice.omitted]
    if y in x:
        raise InputError(f"{y!r} is the response. Leave it out of the predictors.")
    builder = partial(_plain_builder, x, y, intercept or absorbs(choice.roles))
    readers, labels = choice.readers(x, y), choice.labels([*x, y])
    source = FileSource(choice, readers, labels, partial(_plain_variables, choice, x, y), builder)
    return _described(source, choice, labels), intercept, partial(_gaps, choice.data, readers)


def _with_numeric_levels(reader: FileColumn) -> FileColumn:
    """In a formula, codes that are numbers are still numbers, as in ``C(k, levels=[2, 1])``."""
    if not isinstance(reader, CategoryCells):
        return reader
    text, levels = level_text(reader.levels), reader.levels.tolist()
    for kind in (pl.Float64, pl.Int128):
        cast = text.cast(kind, strict=False).fill_nan(None)
        levels = cast.to_list() if cast.drop_nulls().n_unique() == len(text) else levels
    return replace(reader, levels=objects(levels))


def _whole_column(data: Dataset, reader: FileColumn, cells: pl.Series) -> Column:
    """Whole numbers stay so, since ``C(k)`` names its levels by them. Long ones are read again."""
    if not isinstance(reader, NumberCells):
        return reader.typed(cells)
    column = reader.typed(cells)
    values, absent, name = column.floats(), pl.Series(column.missing()), reader.names[0]
    if not is_long(values):
        whole = np.isfinite(values).all() and (values == np.rint(values)).all()
        return Numbers(values.astype(np.int64)) if whole else column
    text = pl.concat([as_text(batch[name]) for batch in data.batches([name], {})])
    exact = text.set(absent, None).cast(pl.Int128, strict=False)
    return read_stored(exact, f"Column {name!r}") if exact.null_count() == absent.sum() else column


def _loaded(
    choice: ColumnRoles, formula: Formula, readers: Readers, labels: Sequence[str]
) -> Source:
    parts, names = [], []
    for batch, values in read_batches(choice.data, readers, labels):
        parts.append(values)
        names += labels_of(label_cells(batch, labels)).to_list() if labels else []
    whole = {key: pl.concat([part[key] for part in parts]) for key in readers}
    columns = {key: _whole_column(choice.data, readers[key], own) for key, own in whole.items()}
    kind = object if None in names else None  # or integers would become floats
    index = require("pandas", "formula").Index(names, kind) if labels else None
    table = UserTable(columns, len(next(iter(columns.values()))), index)
    vectors, factors = _vectors(choice, table), Factors.of(choice.roles, columns)
    return evaluated_source(formula, table, vectors, factors, choice.binomial, choice.panel)


def _formula_variables(
    choice: ColumnRoles, formula: Formula, table: UserTable
) -> dict[str, Column]:
    with explained(formula.text, choice.data.first.names):
        return formula_columns(formula, table, _vectors(choice, table), choice.binomial)


def file_formula_source(choice: ColumnRoles, text: str, scope: Mapping[str, Any]) -> Opened:
    """Stream a formula whose terms go row by row; load the columns of any other."""
    data, left = choice.data, split_sides(text)[0]
    if left.isidentifier() and left not in scope:
        data.find(left)  # for its error, which suggests a name

    def find(name: str) -> str | None:
        own = data.match(name)
        return own if (own == name or name not in scope) and own not in choice.omitted else None

    with explained(text, data.first.names):
        given = absorbs(choice.roles), bool(choice.panel)
        formula = parse_formula(text, Scope(find, scope), choice.others, *given)
    choice.set_roles(formula.effects)
    used = [name for part in formula.expressions for name in part.columns] + choice.panel
    computed = {name for part in formula.expressions for name in part.computed}
    choice.categorical |= set(used) - computed - set(choice.panel[-1:])
    readers, labels = choice.readers(used, formula.response.column), choice.labels(used)
    readers |= {name: _with_numeric_levels(readers[name]) for name in used}
    with explained(text, data.first.names):
        example = UserTable({key: reader.example() for key, reader in readers.items()}, 1)
        if choice.panel or not all(part.streams(example) for part in formula.expressions):
            source = _loaded(choice, formula, readers, labels)
        else:
            builder = partial(formula_builder, formula, table=example)
            evaluate = partial(_formula_variables, choice, formula)
            source = FileSource(choice, readers, labels, evaluate, builder)
            seen, variables = source.builder.seen, formula.variables.items()
            # Which combinations of levels occur is known only after a pass.
            if any(isinstance(v, ByLevel) and v.crosses(seen[key]) for key, v in variables):
                source = source.without_empty_levels(Executor()) or source
    return _described(source, choice, labels), formula.intercept, partial(_gaps, data, readers)
