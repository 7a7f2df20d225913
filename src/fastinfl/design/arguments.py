"""The model of ``fit(X, y)``: each column of X is a term."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .builder import MATRIX, OFFSET_KEY, RESPONSE, WEIGHTS, Builder, column_terms, used_levels
from .columns import Categories, Column, Numbers
from .containers import as_array, is_series
from .factors import Parts, absorbs, code_factors, read_roles
from .memory import MemorySource
from .reading import as_numbers, names_rows, read_column, read_numbers, read_response, read_stored
from .source import check_width
from .tables import common_index, find_table, pandas_index

INSTRUMENTS = "\0instruments "  # starts the keys of their columns


def read_array(data: Any, what: str) -> np.ndarray:
    """The cells of a vector or a matrix, as they are."""
    if hasattr(data, "toarray"):
        raise InputError(f"{what} is a sparse matrix. Pass {what}.toarray().")
    try:
        values = as_array(data) if isinstance(data, np.ndarray) else np.asarray(data)
    except ValueError as error:
        raise InputError(f"{what} has rows of different lengths. Pass a full table.") from error
    if values.ndim == 0:
        raise InputError(f"{what} must be an array or a table of numbers, not {data!r}.")
    if values.ndim > 2:
        raise InputError(f"{what} has {values.ndim} dimensions. Pass rows by columns.")
    # NumPy turns a list of numbers and words into words throughout.
    return np.asarray(data, dtype=object) if values.dtype.kind in "US" else values


def read_matrix(data: Any, what: str) -> Numbers:
    """An array of rows by columns, which has no names and so no categories."""
    values = read_array(data, what)
    values = values[:, None] if values.ndim == 1 else values
    check_width(values.shape[1])
    if values.dtype != object or not values.size:
        return read_numbers(values.astype(float) if values.dtype == object else values, what)
    columns = []
    for j, cells in enumerate(values.T):
        try:
            columns.append(read_numbers(cells, what).floats())
        except InputError as error:
            place = f", column {j}, and must" if values.shape[1] > 1 else ", and must"
            remedy = " In a table or a formula, text becomes dummies."
            raise InputError(str(error).replace(", and must", place) + remedy) from None
    return Numbers(np.column_stack(columns))


def named_columns(data: Any, what: str) -> tuple[dict[str, Any], int, Any] | None:
    """The columns of a table or a named series, their length and any index; None for an array."""
    if table := find_table(data, what):
        check_width(len(table.names))
        return {name: table.column(name) for name in table.names}, table.n_rows, table.index
    if not is_series(data):
        return None
    name = getattr(data, "name", None)
    return {"" if name is None else str(name): data}, len(data), pandas_index(data)


def read_floats(data: Any, what: str) -> tuple[np.ndarray, list[str] | None]:
    """A table or an array of numbers as one float64 matrix, and any names of its columns."""
    if found := named_columns(data, what):
        columns = [read_numbers(c, f"Column {n!r} of {what}").floats() for n, c in found[0].items()]
        return np.column_stack(columns), list(found[0])
    return read_matrix(data, what).floats(), None


def one_column(data: Any, what: str) -> tuple[Any, str, Any]:
    """An argument that has one value for each row, with any name and index that it had."""
    if found := named_columns(data, what):
        columns, index = list(found[0].items()), found[2]
    else:
        values, index = read_array(data, what), None
        columns = [("", own) for own in (values.T if values.ndim == 2 else [values])]
    if len(columns) != 1:
        raise InputError(f"{what} has {len(columns)} columns. Pass one value for each row.")
    [(name, column)] = columns
    return column, name, index


class FitInputs(NamedTuple):
    """The arguments of ``fit`` that describe the data."""

    X: Any
    y: Any
    weights: Any
    offset: Any
    intercept: bool
    absorb: Any
    cluster: Any
    binomial: bool  # whether y may hold categories
    instruments: Any = None


class InputColumns:
    """Those arguments as typed columns of the same rows. Predictors go by their names.

    ``roles`` take the place of ``absorb`` and ``cluster``, if those were read already.
    """

    def __init__(self, given: FitInputs, roles: Mapping[str, Parts] | None = None) -> None:
        self.columns: dict[str, Column] = {}
        self.titles: dict[str, str] = {}  # what messages call each
        self.predictors: dict[str, list[str]] = {}  # the names of each one's columns
        self.response, shapes = "y", {}
        if given.binomial and tuple(getattr(given.y, "shape", ()))[1:] == (2,):
            raise InputError(
                "y has 2 columns. For successes and failures, pass the share of successes, with "
                "the trials as weights; or write cbind(successes, failures) in a formula."
            )
        if given.X is not None:
            shapes["X"] = self._read_predictors(given.X, "X", "x", "")
            if not self.columns:  # a table without columns has no length of its own
                del shapes["X"]
        if (z := given.instruments) is not None:
            shapes["instruments"] = self._read_predictors(z, "instruments", "z", INSTRUMENTS)
        for key, what in (RESPONSE, "y"), (WEIGHTS, "weights"), (OFFSET_KEY, "offset"):
            if (data := getattr(given, what)) is not None or key == RESPONSE:
                shapes[what] = self._read_vector(key, what, data, given.binomial)
        self.index, self.n_rows = common_index(shapes), shapes["y"][0]
        if not self.n_rows:
            raise InputError("There are no rows. Pass more rows than coefficients.")
        roles = read_roles(given.absorb, given.cluster, self.n_rows) if roles is None else roles
        factors = code_factors(roles, {"the data": (self.n_rows, self.index)})
        self.columns |= factors.columns
        self.titles |= factors.titles
        self.factors, self._intercept = factors.by_role, given.intercept or absorbs(roles)

    def _read_vector(self, key: str, what: str, data: Any, binomial: bool) -> tuple[int, Any]:
        cells, name, index = one_column(data, what)
        is_y, self.titles[key] = key == RESPONSE, what
        own = read_stored(cells, what)
        self.columns[key] = read_response(own, what, binomial) if is_y else as_numbers(own, what)
        if is_y and name not in ("", "y"):
            self.response, self.titles[key] = name, f"The response {name!r}"
        return len(cells), index

    def _read_predictors(self, X: Any, what: str, letter: str, mark: str) -> tuple[int, Any]:
        """Columns without names go by a ``letter``. Their keys start with ``mark``."""
        found = named_columns(X, what)
        if found is None:
            matrix = self.columns[mark + MATRIX] = read_matrix(X, what)
            names = [f"{letter}{j + 1}" for j in range(matrix.values.shape[1])]
            self.predictors[mark + MATRIX] = names
            return len(matrix), None
        for given, cells in found[0].items():
            key = mark + (name := given or f"{letter}1")
            if name in self.predictors:
                raise InputError(f"{name!r} is in both X and {what}. Pass the excluded alone.")
            self.titles[key], self.predictors[key] = f"Column {name!r} of {what}", [name]
            self.columns[key] = read_column(cells, self.titles[key])
        return found[1:]

    def builder(self, used: Mapping[str, np.ndarray], n_rows: int) -> Builder:
        for key in self.predictors:
            if isinstance(column := self.columns[key], Categories):
                _check_levels(self.titles[key], column, int(used[key].sum()), n_rows)
        terms = column_terms(list(self.predictors.items()), self.columns, used, self._intercept)
        return Builder.of(self.response, terms, self.columns, used)


def _check_levels(title: str, column: Categories, count: int, n_rows: int) -> None:
    if count == 1:
        raise InputError(f"{title} has one category only, in the complete rows. Leave it out.")
    if not column.declared and names_rows(count, n_rows):
        raise InputError(
            f"{title} holds text with a different value in nearly every row, such as "
            f"{column.levels[0]!r}. If it names the rows, make it the index. Otherwise "
            "convert it, or leave it out."
        )


def array_source(given: FitInputs) -> MemorySource:
    """The rows of arguments that are held in memory."""
    found = InputColumns(given)
    builder = found.builder(used_levels(found.columns), found.n_rows)
    source = MemorySource(found.columns, builder, found.index)
    source.factors = found.factors
    source.inputs = [(title, found.columns[key]) for key, title in found.titles.items()]
    mapped = [data.filename for data in given[:4] if isinstance(data, np.memmap)]
    source.paths = tuple(Path(name) for name in mapped if name)
    return source
