"""Rows from a formula and a table, through formulaic."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, listing, require
from .convert import Input, common_index, distinct_names, pandas_index, read_vector
from .frames import Frame
from .memory import MemorySource
from .source import MAX_COLUMNS, check_width


def _mentions(code: str, name: str) -> bool:
    return name in code and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", code) is not None


class _Model:
    """A parsed formula, and the columns and variables that it uses."""

    def __init__(self, formula: str, frame: Frame, context: Mapping[str, Any]) -> None:
        formulaic, pandas = require("formulaic", "formula"), require("pandas", "formula")
        self._builder = formulaic.materializers.PandasMaterializer
        names = self._builder(pandas.DataFrame(columns=frame.names), {}).layered_context
        parsed = self._parsed = formulaic.Formula.from_spec(formula, context=names)
        if not hasattr(parsed, "lhs") or any(
            isinstance(s, tuple) for s in (parsed.lhs, parsed.rhs)
        ):
            raise InputError(f"Write the formula as 'response ~ predictors', not {formula!r}.")
        factors = {f.expr for term in (*parsed.lhs, *parsed.rhs) for f in term.factors}
        for code in factors - set(frame.names):
            if re.search(r"\^\s*[-(0-9.]", re.sub(r"`.*?`|'.*?'|\".*?\"", "", code)):
                raise InputError(f"In {code}, ^ is Python's exclusive or. For a power, write **.")
        used = [name for name in frame.names if any(_mentions(code, name) for code in factors)]
        exact = " ".join(code for code in factors if "C(" in code or "[" in code)
        columns = {name: frame.plain(name, _mentions(exact, name)) for name in used}
        self.table = pandas.DataFrame(columns, index=range(len(frame)))
        self._refuse_identifiers([n for n in used if n in factors or f"C({n})" in factors])
        self._context = dict(context)
        for name in set(re.findall(r"\w+", " ".join(factors))) & context.keys() - set(used):
            self._align(name, frame)

    def _refuse_identifiers(self, variables: list[str]) -> None:
        """Stop before a column of names becomes a matrix with a dummy for every row."""
        for name in variables:
            column = self.table[name]
            if column.dtype.kind == "O" and column.nunique() > MAX_COLUMNS:
                raise InputError(
                    f"Column {name!r} has {column.nunique():,} categories, and a model may have "
                    f"{MAX_COLUMNS:,} columns. Leave it out, or merge its rare categories."
                )

    def _align(self, name: str, frame: Frame) -> None:
        """The table's rows go by position, so a pandas variable of the caller's must as well."""
        index = pandas_index(self._context[name])
        if index is not None and len(index) == len(frame):
            given = {"data": frame.index, name: index}
            common_index({what: Input([], len(frame), index=own) for what, own in given.items()})
            self._context[name] = self._context[name].reset_index(drop=True)

    def _matrices(self, rows: np.ndarray) -> tuple[Any, Any, np.ndarray]:
        table = self.table.iloc[rows].reset_index(drop=True)
        dropped: set[int] = set()
        with np.errstate(all="ignore"):  # log(0) is reported later, with its row
            # Sparse, so that too many dummies are refused before they fill the memory.
            builder = self._builder(table, self._context)
            y, x = builder.get_model_matrix(self._parsed, output="sparse", drop_rows=dropped)
        return y, x, np.delete(rows, list(dropped))

    def matrices(self) -> tuple[Any, Any, np.ndarray]:
        """The response, the model matrix, and the rows that they hold."""
        found = self._matrices(np.arange(len(self.table)))
        complete = np.flatnonzero(self.table.notna().all(axis=1))
        # One NaN makes a term such as scale(x) NaN throughout.
        return self._matrices(complete) if len(complete) and not len(found[2]) else found


def formula_source(
    formula: str,
    data: Any,
    weights: Any,
    drop_missing: bool,
    context: Mapping[str, Any],
    locate: Callable[[int], str] | None = None,
    columns: Sequence[str] = (),
) -> MemorySource:
    """Build the model matrix, with a row of NaN wherever formulaic found a value missing.

    For data from a file, messages use ``locate`` and the names of all its ``columns``.
    """
    faults = require("formulaic", "formula").errors.FormulaicError, SyntaxError, TypeError
    frame = Frame(data)
    if isinstance(weights, str):
        weights = read_vector(frame.column(weights, "column of weights"), "weights").values
    elif weights is not None:
        read = read_vector(weights, "weights")
        common_index({"data": Input([], len(frame), index=frame.index), "weights": read})
        weights = read.values
    try:
        model = _Model(formula, frame, context)
        y, x, kept = model.matrices()
    except InputError:
        raise
    except (*faults, ValueError, AttributeError) as error:
        cause, names = str(error).splitlines()[0], listing(columns or frame.names)
        raise InputError(
            f"The formula {formula!r} fails: {cause} The columns are {names}."
        ) from error
    if y.shape[1] != 1:
        raise InputError(f"The response of {formula!r} must be one column of numbers.")
    check_width(x.shape[1] - 1)
    arrays = [x.toarray(), y.toarray()[:, 0]]
    dropped = np.delete(np.arange(len(frame)), kept)
    if len(dropped):
        if not drop_missing:
            raise _missing(model.table, int(dropped[0]), locate)
        before = dropped - np.arange(len(dropped))
        arrays = [np.insert(a.astype(float), before, np.nan, axis=0) for a in arrays]
    source = MemorySource(arrays[0], arrays[1], weights, frame.index)
    source.lookup, source.locator = frame.column, locate
    source.names = tuple(distinct_names(x.model_spec.column_names, "The model"))
    source.response = str(y.model_spec.column_names[0])
    return source


def _missing(table: Any, row: int, locate: Callable[[int], str] | None) -> InputError:
    empty = table.columns[table.iloc[row].isna()]
    what = f"Column {empty[0]!r}" if len(empty) else "A term of the formula"
    where = locate(row) if locate else f"row {row}"
    return InputError(
        f"{what} has a missing value (NaN) in {where}. "
        'Fill it in, or pass missing="drop" to leave such rows out.'
    )
