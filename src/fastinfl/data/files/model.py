"""The sources of a file's rows: streamed, or loaded for a formula."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from ...errors import InputError, require
from ..formula import formula_source
from .choice import Choice, FileOptions, Opened, as_list
from .columns import Column, Factor, Numbers
from .source import FileSource, label_cells, labels_of

# A name, perhaps quoted, and whether it stands alone in C(). Functions and keywords are none.
_VARIABLE = re.compile(
    r"""(?P<open>\bC\(\s*)?(?:`(?P<ticked>[^`]+)`|Q\(['"](?P<quoted>.+?)['"]\)|'.*?'|".*?"|"""
    r"""(?<![\w.])(?P<bare>[^\W\d]\w*+(?:(?:\.\w+)++|(?!\s*(?:\(|=[^=])))))(?P<end>(?=\s*[,)]))?"""
)
_ALL_OTHERS = re.compile(r"(?<![\w.)\]`])\.(?![\w.])")


def file_source(path: Any, response: Any, predictors: Any, options: FileOptions) -> Opened:
    """Stream the response and the predictors, by default all other columns."""
    choice = Choice(path, [response, *as_list(predictors)], options)
    y = choice.data.find(response)
    x = choice.others([y]) if predictors is None else choice.find(predictors)
    x = [name for name in x if name not in choice.omitted]
    if y in x:
        raise InputError(f"{y!r} is the response. Leave it out of the predictors.")
    columns, labels = choice.columns(x, [y]), choice.labels([*x, y])
    numbers = {name: column for name, column in columns.items() if isinstance(column, Numbers)}
    weights = numbers[choice.weights] if choice.weights else None
    source = FileSource(choice.data, [columns[name] for name in x], numbers[y], weights, labels)
    return choice.describe(source, labels)


def _for_formula(column: Column, values: pl.Series) -> Any:
    """A column as pandas would hold it: codes that are numbers are still numbers."""
    if isinstance(column, Numbers):
        numbers = values.to_numpy() + float(column.origin)
        whole = (np.abs(numbers) < 2**53).all() and (numbers == np.rint(numbers)).all()
        return numbers.astype(np.int64) if whole else numbers
    assert isinstance(column, Factor)
    text, levels = pl.Series(column.levels), list(column.levels)
    for kind in (pl.Float64, pl.Int64):
        cast = text.cast(kind, strict=False).fill_nan(None)
        levels = cast.to_list() if cast.drop_nulls().n_unique() == len(text) else levels
    codes = values.fill_null(-1).cast(pl.Int32).to_numpy()
    return require("pandas", "formula").Categorical.from_codes(codes, levels)


def _prefixes(match: re.Match[str]) -> list[str]:
    """The columns that a name may mean, longest first: ``x.abs`` may be a method of ``x``."""
    if match["bare"]:
        return list(itertools.accumulate(match["bare"].split("."), "{}.{}".format))[::-1]
    return list(filter(None, [match["ticked"], match["quoted"]]))


def file_formula_source(
    path: Any, formula: Any, options: FileOptions, drop_missing: bool, context: Mapping[str, Any]
) -> Opened:
    """Load the columns that a formula uses: its terms may depend on a whole column."""
    if not isinstance(formula, str) or "~" not in formula:
        raise InputError(f"Write the formula as 'response ~ predictors', not {formula!r}.")
    matches = list(_VARIABLE.finditer(formula))
    choice = Choice(path, [name for match in matches for name in _prefixes(match)], options)
    data, spelled, computed = choice.data, {}, set()
    for match in matches:
        for name in _prefixes(match):
            own = data.match(name)
            if own and (own == name or name not in context) and own not in choice.omitted:
                spelled[name] = own
                computed |= set() if match["open"] and match["end"] is not None else {own}
                break
    choice.categorical |= set(spelled.values()) - computed
    left = formula.partition("~")[0].strip(" `")
    response = (
        [data.find(left)]
        if left in spelled or (left.isidentifier() and left not in context)
        else []
    )
    if _ALL_OTHERS.search(re.sub("`.*?`", "x", formula)):
        spelled |= {name: name for name in choice.others(spelled.values())}
    columns, labels = choice.columns(spelled.values(), response), choice.labels(spelled.values())

    parts, names = [], []
    for batch in data.batches(list(dict.fromkeys([*columns, *labels])), ()):
        parts.append({name: column.read(batch) for name, column in columns.items()})
        names += labels_of(label_cells(batch, labels)).to_list() if labels else []
    values = {
        n: _for_formula(c, pl.concat([part[n] for part in parts])) for n, c in columns.items()
    }
    table = {name: values[own] for name, own in spelled.items()}
    if labels:
        table = require("pandas", "formula").DataFrame(table, index=names)
    weights = values[choice.weights] if choice.weights else None
    source = formula_source(
        formula, table, weights, drop_missing, context, data.locate, data.first.names
    )
    return choice.describe(source, labels)
