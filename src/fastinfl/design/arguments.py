"""The model of ``fit(X, y)``: each column of X is a term."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .builder import MATRIX, OFFSET_KEY, RESPONSE, WEIGHTS, Builder, column_terms, used_levels
from .columns import Categories, Column, Numbers
from .containers import as_array, is_series
from .factors import Factors, absorbs, code_factors, read_roles
from .memory import MemorySource
from .reading import names_rows, read_column, read_numbers, read_response, read_stored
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


@dataclass
class Arguments:
    """X, y, the weights and the offset as typed columns. Predictors go by their names."""

    columns: dict[str, Column] = field(default_factory=dict)
    titles: dict[str, str] = field(default_factory=dict)  # what messages call each
    predictors: dict[str, list[str]] = field(
        default_factory=dict
    )  # and the names of each's columns
    response: str = "y"
    index: Any = None

    def read_predictors(
        self, X: Any, what: str = "X", letter: str = "x", mark: str = ""
    ) -> tuple[int, Any]:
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

    def add_factors(self, factors: Factors) -> None:
        self.columns |= factors.columns
        self.titles |= factors.titles

    def builder(self, used: Mapping[str, np.ndarray], n_rows: int, intercept: bool) -> Builder:
        for key in self.predictors:
            if isinstance(column := self.columns[key], Categories):
                _check_levels(self.titles[key], column, int(used[key].sum()), n_rows)
        terms = column_terms(list(self.predictors.items()), self.columns, used, intercept)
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


def _refuse_counts(y: Any) -> None:
    if tuple(getattr(y, "shape", ()))[1:] == (2,):
        raise InputError(
            "y has 2 columns. For successes and failures, pass the share of successes, with the "
            "trials as weights; or write cbind(successes, failures) in a formula."
        )


def read_arguments(
    X: Any, y: Any, weights: Any, offset: Any, binomial: bool, instruments: Any = None
) -> Arguments:
    """Type the columns, and check that they describe the same rows."""
    found, shapes = Arguments(), {}
    if binomial:
        _refuse_counts(y)
    if X is not None:
        shapes["X"] = found.read_predictors(X)
        if not found.columns:  # a table without columns has no length of its own
            del shapes["X"]
    if instruments is not None:
        shapes["instruments"] = found.read_predictors(instruments, "instruments", "z", INSTRUMENTS)
    vectors = (RESPONSE, "y", y), (WEIGHTS, "weights", weights), (OFFSET_KEY, "offset", offset)
    for key, what, data in vectors:
        if data is not None or key == RESPONSE:
            cells, name, index = one_column(data, what)
            if key == RESPONSE:
                found.columns[key] = read_response(read_stored(cells, what), what, binomial)
            else:
                found.columns[key] = read_numbers(cells, what)
            found.titles[key], shapes[what] = what, (len(cells), index)
            if key == RESPONSE and name not in ("", "y"):
                found.response, found.titles[key] = name, f"The response {name!r}"
    found.index = common_index(shapes)
    if not shapes["y"][0]:
        raise InputError("There are no rows. Pass more rows than coefficients.")
    return found


def array_source(
    X: Any,
    y: Any,
    weights: Any,
    offset: Any,
    intercept: bool,
    absorb: Any,
    cluster: Any,
    binomial: bool,
    instruments: Any = None,
) -> MemorySource:
    """The rows of arguments that are held in memory."""
    found = read_arguments(X, y, weights, offset, binomial, instruments)
    n_rows = len(found.columns[RESPONSE])
    roles = read_roles(absorb, cluster, n_rows)
    factors = code_factors(roles, {"the data": (n_rows, found.index)})
    found.add_factors(factors)
    builder = found.builder(used_levels(found.columns), n_rows, intercept or absorbs(roles))
    source = MemorySource(found.columns, builder, found.index)
    source.factors = factors.by_role
    source.inputs = [(title, found.columns[key]) for key, title in found.titles.items()]
    mapped = [data.filename for data in (X, y, weights, offset) if isinstance(data, np.memmap)]
    source.paths = tuple(Path(name) for name in mapped if name)
    return source
