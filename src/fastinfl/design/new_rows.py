"""Reads rows that a model was not fitted to, and codes them as the fit's own were."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, check_choice, listing, require
from .arguments import MATRIX, named_columns, read_array
from .builder import OFFSET, Builder, Term
from .columns import Categories, Column, Numbers, objects
from .containers import is_absent
from .factors import code_labels
from .formula.expression import Recall
from .formula.indicators import Scaled
from .formula.parsing import Formula
from .formula.source import read_vector
from .formula.terms import Variable
from .grouping import crossed
from .levels import Levels, level_names, spelling
from .reading import as_numbers, read_numbers, read_stored
from .source import NO_WEIGHTS, Block, Factor, Source
from .tables import UserTable, find_table

_TIMES = {"M": "dates", "m": "durations"}


def _labels(cells: Any, what: str) -> Categories:
    if isinstance(cells, Categories):
        return cells
    return code_labels(cells.values if isinstance(cells, Numbers) else cells, what)


def _numbers_like(seen: Numbers, cells: Any, what: str) -> Numbers:
    numbers = read_numbers(cells, what)
    if numbers.missing().all() and seen.values.dtype.kind in _TIMES:
        return Numbers(np.full(len(numbers), "NaT", seen.values.dtype))
    then, now = (_TIMES.get(column.values.dtype.kind, "numbers") for column in (seen, numbers))
    if then != now:
        raise InputError(f"{what} holds {now}, and held {then} in the fit. Pass {then}.")
    return numbers


def _around(old: Column, cells: Any, what: str) -> Column:
    """New cells, then the fit's own, and then the new ones again."""
    if isinstance(old, Numbers):
        new = _numbers_like(old, cells, what)
        return Numbers(
            np.concatenate([c.floats() if c.taken_off else c.values for c in (new, old, new)])
        )
    own = _labels(cells, what)
    places = Levels(old.levels, True).places(own.levels)
    if more := level_names(own.levels[places < 0]):
        places[places < 0] = len(old.levels) + np.arange(len(more))
        more = list(map(spelling, more)) if isinstance(old.levels[0], str) else more
        old = replace(old, levels=objects([*level_names(old.levels), *more]), numbers=None)
    codes = own.spread(places, -1)
    return replace(old, codes=np.concatenate([codes, old.codes, codes]))


def same_column(one: Column, other: Column) -> bool:
    """Whether they are equal up to rounding, and to the order of levels."""
    if isinstance(one, Scaled) and isinstance(other, Scaled):  # noqa: SIM102
        if not same_column(Numbers(one.times), Numbers(other.times)):
            return False
    if isinstance(one, Categories) and isinstance(other, Categories):
        return np.array_equal(Levels(other.levels, True).code(one).codes, other.codes)
    a, b = (as_numbers(column, "A term").floats() for column in (one, other))
    rounding = 1e-12 * np.abs(b[np.isfinite(b)]).max(initial=0.0)
    return a.shape == b.shape and np.allclose(a, b, 0.0, rounding, equal_nan=True)


def _beside(term: Variable, old: UserTable, new: UserTable) -> Column | None:
    """Evaluate among the fit's rows, which supply the levels. None if rows affect each other."""
    n, stop = new.n_rows, new.n_rows + old.n_rows
    columns: dict[str, Any] = {}
    for name in term.columns:
        own, what = old.column(name), f"Column {name!r}"
        columns[name] = _around(read_stored(own, what), new.column(name), what)
        if zone := getattr(getattr(own, "dtype", None), "tz", None):  # for its hours and months
            moments = require("pandas", "formula").to_datetime(columns[name].values, utc=True)
            columns[name] = moments.tz_convert(zone)
    recall = Recall()
    before = term.evaluate(old, recall.learn)
    found = term.evaluate(UserTable(columns, stop + n), recall.repeat)
    kept = same_column(found[n:stop], before)
    return found[:n] if kept and same_column(found[:n], found[stop:]) else None


def evaluate_beside(term: Variable, old: UserTable, new: UserTable) -> Any:
    """A variable of a formula in new rows, as it would be among the old ones."""
    if term.column:
        return new.column(term.column)
    try:
        found = None if term.is_lagged else _beside(term, old, new)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
        raise InputError(
            f"The term {term.name!r} fails on the new rows: {cause}. Pass values like those of the "
            "fit. A vector that the term takes from outside the data must become a column."
        ) from error
    if found is None:
        raise InputError(
            f"The term {term.name!r} depends on other rows, so these new ones would change it. "
            "Compute it as a column of the data, and fit again."
        )
    return found


def _columns_of(factor: Factor) -> Sequence[str]:
    first, names = factor.levels[0], factor.name.split(":")
    return names if isinstance(first, tuple) and len(first) == len(names) else [factor.name]


def formula_of(builder: Builder) -> Formula:
    """That of a fit which has one."""
    if builder.written.formula is None:
        raise InputError(
            "This fit is a copy, and its formula calls a function that could not be pickled. "
            "Use the original, or define the function at the top of a module."
        )
    return builder.written.formula


def with_terms(builder: Builder, terms: Sequence[Term]) -> Builder:
    """The builder of some of the terms, which asks for no other variables."""
    seen = {part.key: builder.seen[part.key] for term in terms for part in term.parts}
    names = tuple(name for term in terms for name in term.names)
    places = {name: j for j, name in enumerate(builder.names)}
    origin = builder.origin[[*map(places.__getitem__, names), -1]]
    return replace(builder, terms=terms, names=names, origin=origin, seen=seen)


class NewRows:
    """Takes the user's variables to blocks like those of a source."""

    def __init__(self, source: Source, builder: Builder) -> None:
        self._source, self._builder = source, builder
        self._written = self._builder.written
        self._terms: dict[str, Variable] = {}
        self._offsets: list[Variable] = []
        self._names: dict[str, Sequence[str]] = {}  # of the user's columns behind each variable
        if self._written:
            self._terms, self._offsets = formula_of(builder).variables, formula_of(builder).offsets
        for part in (part for term in self._builder.terms for part in term.parts):
            own = part.names if self._is_matrix(part.key) else [part.key]
            self._names[part.key] = self._terms[part.key].columns if self._written else own
        self._variables = list(dict.fromkeys(n for names in self._names.values() for n in names))
        self._in_offsets = [name for term in self._offsets for name in term.columns]

    def _is_matrix(self, key: str) -> bool:
        seen = self._builder.seen[key]
        return not self._written and isinstance(seen, Numbers) and seen.values.ndim == 2

    def _require(self, names: Sequence[str], table: UserTable, what: str) -> None:
        given = {*table.names, *table.index_names}
        if lacking := [name for name in dict.fromkeys(names) if name not in given]:
            why = ""
            if any(map(self._is_matrix, self._names)):
                why = (
                    " A fit to a matrix or from statsmodels knows only the columns of that matrix, "
                    "with any constant; fit_formula keeps the variables behind them."
                )
            raise InputError(
                f"{what} lacks {listing(lacking)}. Pass each of "
                f"{listing(dict.fromkeys(names), 30)} by its name.{why}"
            )

    def _table(self, data: Any) -> UserTable:
        table, names = find_table(data, "data"), self._variables
        if table is not None:
            unnamed = MATRIX in self._names and not set(table.names) & set(names)
            if not (unnamed and len(table.names) == len(names)):
                return table
            return UserTable(
                dict(zip(names, map(table.column, table.names), strict=True)),
                table.n_rows,
                table.index,
            )
        if (series := named_columns(data, "data")) and (self._written or len(names) > 1):
            return UserTable(*series)
        if self._written:
            raise InputError(f"data must be a table or a dict of columns, with {listing(names)}.")
        cells = read_array(data, "data")
        columns = [data if series else cells] if cells.ndim == 1 else list(cells.T)
        if len(columns) != len(names):
            raise InputError(
                f"data has {len(columns)} columns, and the fit has {len(names)}: {listing(names)}. "
                "Pass a matrix with a row for each prediction."
            )
        return UserTable(dict(zip(names, columns, strict=True)), len(cells))

    def _cells(self, key: str, table: UserTable) -> tuple[Any, str]:
        """One variable, and what messages call it."""
        if term := self._terms.get(key):
            return evaluate_beside(term, self._written.table, table), repr(term.name)
        if not self._is_matrix(key):
            return table.column(key), repr(key)
        columns = [
            read_numbers(table.column(n), f"Column {n!r}").floats() for n in self._names[key]
        ]
        return Numbers(np.column_stack(columns)), "X"

    def _block(self, table: UserTable, roles: Sequence[str], offset: np.ndarray | None) -> Block:
        """y is zero, or NaN in a row that lacks a value."""
        columns: dict[str, Column] = {}
        further = {} if offset is None else {OFFSET: offset}
        absent = np.zeros(table.n_rows, bool) if offset is None else np.isnan(offset)
        labels: list[tuple[str, Categories, np.ndarray, np.ndarray]] = []

        def coded(what: str, cells: Categories, levels: np.ndarray, used: np.ndarray) -> np.ndarray:
            codes = Levels(levels, True).code(cells).codes
            labels.append((what, cells, ~np.append(used, False)[codes], levels[used]))
            absent[cells.missing()] = True
            return codes

        for key, seen in self._builder.seen.items():
            cells, what = self._cells(key, table)
            if isinstance(seen, Numbers):
                columns[key] = _numbers_like(seen, cells, f"The variable {what}")
                absent |= columns[key].missing()
            else:
                codes = coded(what, _labels(cells, what), seen.levels, self._builder.used[key])
                like = cells if isinstance(cells, Scaled) else seen
                columns[key] = replace(like, codes=codes, levels=seen.levels)
        for role in roles:
            factor = self._source.factors[role]
            cells = crossed([_labels(table.column(n), repr(n)) for n in _columns_of(factor)])
            further[role] = coded(
                repr(factor.name), cells, factor.levels, np.ones(len(factor.levels), bool)
            )
        for what, cells, unseen, levels in labels:
            for row in np.flatnonzero(unseen & ~absent)[:1]:
                raise InputError(
                    f"{what} is {level_names(cells.levels)[cells.codes[row]]!r} in row {row}, a "
                    f"level that the fit has not seen. Choose from {listing(level_names(levels))}."
                )
        x = self._builder.predictors(columns, table.n_rows)
        for name, values in (*zip(self._builder.names, x.T, strict=True), ("offset", offset)):
            if values is not None and (infinite := ~np.isfinite(values) & ~absent).any():
                raise InputError(f"{name!r} is infinite in row {infinite.argmax()}. Correct it.")
        return Block(0, x, np.where(absent, np.nan, 0.0), NO_WEIGHTS, None, further)

    def _offset(self, table: UserTable, given: Any) -> np.ndarray | None:
        apart = self._written.offset_apart if self._written else OFFSET in self._builder.further
        given = self._source.offset_name if given is None else given
        if apart and given is None:
            raise InputError(
                "The fit was given an offset or an exposure, which is not known for new rows. Pass "
                "offset, as values or the name of a column. For an exposure, it is the log."
            )
        if given is not None and not apart:
            raise InputError("The fit was given no offset argument. Leave offset out.")
        parts = [evaluate_beside(term, self._written.table, table) for term in self._offsets]
        if apart:
            given = (
                np.full(table.n_rows, given)
                if isinstance(given, int | float | np.number)
                else given
            )
            parts.append(read_vector(given, "offset", table))
        values = [read_numbers(part, "The offset").floats().ravel() for part in parts]
        return np.sum(values, axis=0) if values else None

    def of_data(self, data: Any, offset: Any) -> Block:
        """A table or a matrix, with its offset and absorbed levels. y is NaN where one lacks."""
        table, roles = self._table(data), self._source.absorbed
        factors = [name for role in roles for name in _columns_of(self._source.factors[role])]
        self._require([*self._variables, *self._in_offsets, *factors], table, "data")
        return self._block(table, roles, self._offset(table, offset))

    def of_values(self, values: Any) -> Block:
        """One complete row, from a value for each variable. It has no offset."""
        if not isinstance(values, Mapping):
            raise InputError(
                f"values must be a dict with a value for each of {listing(self._variables)}."
            )
        table = UserTable({str(name): [value] for name, value in values.items()}, 1)
        for name, value in values.items():
            check_choice("variable", str(name), [*self._variables, *self._in_offsets])
            if np.ndim(value) or is_absent(value):
                raise InputError(f"{name!r} is {value!r}. Pass one value that is not missing.")
        self._require(self._variables, table, "values")
        block = self._block(table, (), None)
        if np.isnan(block.y[0]):
            raise InputError(
                f"A term of the formula is undefined at {dict(values)}. Pass values in its range."
            )
        return block
