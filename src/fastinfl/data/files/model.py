"""The model of a file: streamed, or loaded where a formula's terms need whole columns."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ...errors import InputError, require
from ...executor import Executor
from ..builder import RESPONSE, Builder, column_terms
from ..columns import Column, Numbers, is_long, objects
from ..factors import Factors, absorbs, column_names
from ..formula.indicators import ByLevel
from ..formula.parsing import Formula, explained, parse_formula
from ..formula.source import evaluated_source, formula_builder, formula_columns
from ..formula.syntax import split_sides
from ..formula.translation import candidate_names
from ..reading import as_numbers, read_stored
from ..response import read_response
from ..source import Source
from ..tables import UserTable
from .cells import as_text
from .choice import Choice, FileOptions, Opened
from .columns import CategoryCells, FileColumn
from .dataset import Dataset
from .factors import columns_of
from .source import FileSource, Recipe, label_cells, labels_of


def _numbers(table: UserTable, name: str) -> Numbers:
    return as_numbers(table.column(name), f"Column {name!r}")


def _vectors(table: UserTable, names: Mapping[str, str]) -> dict[str, Numbers]:
    return {key: _numbers(table, name) for key, name in names.items()}


def _plain_variables(
    x: Sequence[str], y: str, binomial: bool, vectors: Mapping[str, str], table: UserTable
) -> dict[str, Column]:
    own = {name: table.column(name) for name in x}
    own[RESPONSE] = read_response(table.column(y), f"Column {y!r}", binomial)
    return own | _vectors(table, vectors)


def _plain_builder(
    x: Sequence[str],
    y: str,
    intercept: bool,
    columns: Mapping[str, Column],
    used: Mapping[str, np.ndarray],
) -> Builder:
    terms = column_terms([(name, [name]) for name in x], columns, used, intercept)
    return Builder.of(y, terms, columns, used)


def _formula_variables(
    text: str, choice: Choice, formula: Formula, table: UserTable
) -> dict[str, Column]:
    with explained(text, choice.data.first.names):
        return formula_columns(formula, table, _vectors(table, choice.vectors), choice.binomial)


def file_source(
    path: Any, response: Any, predictors: Any, intercept: bool, options: FileOptions
) -> Opened:
    """Stream the response and the predictors, by default all other columns."""
    choice = Choice(path, [response, *column_names(predictors)], options)
    y = choice.data.find(response)
    x = choice.others([y]) if predictors is None else choice.find(predictors)
    x = [name for name in x if name not in choice.omitted]
    if y in x:
        raise InputError(f"{y!r} is the response. Leave it out of the predictors.")

    variables = functools.partial(_plain_variables, x, y, options.binomial, choice.vectors)
    builder = functools.partial(_plain_builder, x, y, intercept or absorbs(choice.roles))
    readers, labels = choice.columns(x, y), choice.labels([*x, y])
    source = FileSource(choice.data, readers, Recipe(variables, builder), labels, choice.factors)
    return choice.describe(source, labels, intercept)


def _with_numeric_levels(reader: FileColumn) -> FileColumn:
    """In a formula, codes that are numbers are still numbers, as in ``C(k, levels=[2, 1])``."""
    if not isinstance(reader, CategoryCells):
        return reader
    text, levels = pl.Series(reader.texts, dtype=pl.String), list(reader.texts)
    for kind in (pl.Float64, pl.Int128):
        cast = text.cast(kind, strict=False).fill_nan(None)
        levels = cast.to_list() if cast.drop_nulls().n_unique() == len(text) else levels
    return replace(reader, levels=objects(levels))


def _whole_column(data: Dataset, reader: FileColumn, parts: Sequence[pl.Series]) -> Column:
    """Whole numbers stay so, since ``C(k)`` names its levels by them. Long ones are read again."""
    column = reader.typed(pl.concat(parts))
    if not isinstance(column, Numbers) or column.values.dtype.kind != "f":
        return column
    values, absent = column.floats(), pl.Series(column.missing())
    if not is_long(values):
        whole = np.isfinite(values).all() and (values == np.rint(values)).all()
        return Numbers(values.astype(np.int64)) if whole else column
    text = pl.concat([as_text(batch[reader.name]) for batch in data.batches([reader.name], ())])
    for kind in (pl.Int64, pl.Int128):
        if (exact := text.set(absent, None).cast(kind, strict=False)).null_count() == absent.sum():
            return read_stored(exact, f"Column {reader.name!r}")
    return column


def _loaded(
    choice: Choice, formula: Formula, readers: Mapping[str, FileColumn], labels: Sequence[str]
) -> Source:
    parts, codes, names = [], [], []
    wanted = [*readers, *labels, *columns_of(choice.factors.values())]
    for batch in choice.data.batches(list(dict.fromkeys(wanted)), ()):
        codes.append({role: factor.read(batch) for role, factor in choice.factors.items()})
        parts.append({name: reader.read(batch) for name, reader in readers.items()})
        names += labels_of(label_cells(batch, labels)).to_list() if labels else []
    columns = {
        n: _whole_column(choice.data, r, [part[n] for part in parts]) for n, r in readers.items()
    }
    kind = object if None in names else None  # or integers would become floats
    index = require("pandas", "formula").Index(names, kind) if labels else None
    table = UserTable(columns, len(next(iter(columns.values()))), index)
    vectors = _vectors(table, choice.vectors)
    cells = {r: f.typed(pl.concat([own[r] for own in codes])) for r, f in choice.factors.items()}
    return evaluated_source(
        formula, table, vectors, Factors.of(choice.roles, cells), choice.binomial, choice.panel
    )


def _without_empty_cells(source: Source, formula: Formula) -> Source:
    """Which combinations of levels occur is known only after a pass."""
    seen = source.builder.seen
    if any(isinstance(v, ByLevel) and v.crosses(seen[k]) for k, v in formula.variables.items()):
        return source.without_empty_levels(Executor()) or source
    return source


def file_formula_source(
    path: Any, text: Any, options: FileOptions, scope: Mapping[str, Any]
) -> Opened:
    """Stream a formula whose terms go row by row; load the columns of any other."""
    left = split_sides(text)[0]
    choice = Choice(path, list(candidate_names(text)), options)
    data = choice.data
    if left.isidentifier() and left not in scope:
        data.find(left)  # for its error, which suggests a name

    def find(name: str) -> str | None:
        own = data.match(name)
        return own if (own == name or name not in scope) and own not in choice.omitted else None

    with explained(text, data.first.names):
        formula = parse_formula(
            text, find, choice.others, scope, absorbs(choice.roles), bool(choice.panel)
        )
    choice.set_roles(formula.effects)
    used = list(dict.fromkeys(name for part in formula.expressions for name in part.columns))
    computed = {name for part in formula.expressions for name in part.computed}
    choice.categorical |= {*used, *choice.panel} - computed
    choice.categorical -= set(choice.panel[-1:])
    readers = choice.columns([*used, *choice.panel], formula.response.column)
    readers = {name: _with_numeric_levels(reader) for name, reader in readers.items()}
    labels = choice.labels(used)

    variables = functools.partial(_formula_variables, text, choice, formula)
    with explained(text, data.first.names):
        example = UserTable({name: reader.example() for name, reader in readers.items()}, 1)
        if not choice.panel and all(part.streams(example) for part in formula.expressions):
            builder = functools.partial(formula_builder, formula, table=example)
            recipe = Recipe(variables, builder)
            source: Source = FileSource(data, readers, recipe, labels, choice.factors)
            source = _without_empty_cells(source, formula)
        else:
            source = _loaded(choice, formula, readers, labels)
    return choice.describe(source, labels, formula.intercept)
