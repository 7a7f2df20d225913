"""Rows from a formula and a table, through formulaic."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError, check_choice, listing, require
from .convert import Input, as_table, common_index, distinct_names, pandas_index, read_vector
from .memory import MemorySource
from .source import MAX_COLUMNS, check_width


def _as_pandas(data: Any) -> Any:
    """The table in pandas, which formulaic always has and supports best."""
    pandas = require("pandas", "formula")
    if isinstance(data, Mapping):
        try:
            return pandas.DataFrame(data)
        except ValueError as error:
            raise InputError(f"data is no table: {error}. Pass columns of one length.") from error
    table = as_table(data, "data")
    if not hasattr(table, "columns"):
        raise InputError(f"data must be a table or a dict of columns, not {type(data).__name__}.")
    if pandas_index(data) is not None:
        return data
    import narwhals as nw

    columns = {}
    for name, kind in table.schema.items():
        series = table.get_column(name)
        if kind == nw.Decimal or (kind == nw.Boolean and series.null_count()):
            series = series.cast(nw.Float64)
        if kind == nw.Enum:  # its order decides the reference level
            levels = series.cat.get_categories().to_list()
            columns[name] = pandas.Categorical(series.to_list(), categories=levels)
        else:
            columns[name] = series.to_numpy()
    return pandas.DataFrame(columns)


def _refuse_identifiers(frame: Any, variables: list[str]) -> None:
    """Stop before a column of names becomes a matrix with a dummy for every row."""
    for name in variables:
        column = frame[name]
        if column.dtype.kind == "O" and column.nunique() > MAX_COLUMNS:
            raise InputError(
                f"Column {name!r} has {column.nunique():,} categories, and a model may have "
                f"{MAX_COLUMNS:,} columns. Leave it out, or merge its rare categories."
            )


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
    formulaic = require("formulaic", "formula")
    frame = _as_pandas(data)
    index = pandas_index(data)
    if isinstance(weights, str):
        weights = frame[check_choice("column of weights", weights, map(str, frame.columns))]
    if weights is not None:
        read = read_vector(weights, "weights")
        common_index({"data": Input([], len(frame), index=index), "weights": read})
        weights = read.values
    frame = frame.reset_index(drop=True)
    try:
        builder = formulaic.materializers.PandasMaterializer(frame, context)
        parsed = formulaic.Formula.from_spec(formula, context=builder.layered_context)
        if not hasattr(parsed, "lhs") or isinstance(parsed.rhs, tuple):
            raise InputError(f"Write the formula as 'response ~ predictors', not {formula!r}.")
        factors = {str(factor) for term in parsed.rhs for factor in term.factors}
        plain = [n for n in frame.columns if n in factors or f"C({n})" in factors]
        _refuse_identifiers(frame, plain)
        with np.errstate(all="ignore"):  # log(0) is reported below, with its row
            # Sparse, so that too many dummies are refused before they fill the memory.
            dropped: set[int] = set()
            y, x = builder.get_model_matrix(parsed, output="sparse", drop_rows=dropped)
    except InputError:
        raise
    except (formulaic.errors.FormulaicError, SyntaxError, TypeError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"The formula {formula!r} fails: {cause} The columns are {listing(columns or frame)}."
        ) from error
    if y.shape[1] != 1:
        raise InputError(f"The response of {formula!r} must be one column of numbers.")
    check_width(x.shape[1] - 1)
    arrays = [x.toarray(), y.toarray()[:, 0]]
    if dropped:
        if not drop_missing:
            raise _missing(frame, parsed.required_variables, min(dropped), locate)
        before = np.sort(list(dropped)) - np.arange(len(dropped))
        arrays = [np.insert(a.astype(float), before, np.nan, axis=0) for a in arrays]
    source = MemorySource(arrays[0], arrays[1], weights, index)
    source.lookup, source.locator = partial(_column, frame), locate
    source.names = tuple(distinct_names(x.model_spec.column_names, "The model"))
    source.response = str(y.model_spec.column_names[0])
    return source


def _column(frame: Any, name: str) -> Any:
    return frame[check_choice("column", name, map(str, frame.columns))].to_numpy()


def _missing(
    frame: Any, variables: set[str], row: int, locate: Callable[[int], str] | None
) -> InputError:
    empty = [name for name in frame.columns if name in variables and frame[name].isna().iloc[row]]
    what = f"Column {empty[0]!r}" if empty else "A term of the formula"
    where = locate(row) if locate else f"row {row}"
    return InputError(
        f"{what} has a missing value (NaN) in {where}. "
        'Fill it in, or pass missing="drop" to leave such rows out.'
    )
