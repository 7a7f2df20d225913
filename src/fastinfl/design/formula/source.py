"""The rows of a formula on a table in memory."""

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ..arguments import one_column
from ..builder import OFFSET_KEY, RESPONSE, WEIGHTS, Builder, used_levels
from ..columns import Column, Numbers, any_missing
from ..factors import Factors, NamedColumn, absorbs, code_factors, column_names, name_of, read_roles
from ..memory import MemorySource
from ..reading import USE_BINOMIAL, as_numbers, read_numbers, read_response, read_stored
from ..tables import UserTable, common_index, find_table
from .coding import formula_terms
from .indicators import Scaled
from .panel import Panel
from .parsing import Formula, explained, parse_formula
from .translation import Scope

_OFFSET_APART = "\0offset apart"  # the key of an offset that is given beside offset() terms


@dataclass(frozen=True)
class FormulaContext:
    """What it takes to evaluate a formula on new rows."""

    formula: Formula | None  # None if it was lost in a pickle
    table: UserTable | None  # the rows of the fit; if they are streamed, one with all levels
    offset_apart: bool  # whether an offset was given as an argument

    def __reduce__(self) -> tuple[Any, ...]:
        """A lambda or a module in the formula must not keep the whole fit from being pickled."""
        try:
            pickle.dumps(self.formula)
        except (pickle.PicklingError, TypeError, AttributeError):
            return FormulaContext, (None, None, self.offset_apart)
        return FormulaContext, (self.formula, self.table, self.offset_apart)


def _one_number(column: Column, what: str) -> Numbers:
    numbers = as_numbers(column, what)
    if numbers.values.ndim > 1 and numbers.values.shape[1] > 1:
        raise InputError(f"{what} must be one column of numbers.")
    return Numbers(numbers.values.reshape(len(numbers)), numbers.taken_off)


def _shares_and_trials(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From columns of successes and failures. A row of no trials has weight zero."""
    trials, least = counts.sum(axis=1), counts.min(axis=1)
    # A bad count stands in for its share, so that the fit refuses it and can name its row.
    bad = (least < 0) | np.isinf(trials)
    trials = np.where(bad, 1.0, trials)
    shares = counts[:, 0] / np.where(trials == 0, 1.0, trials)
    return np.where(bad, np.where(least < 0, least, np.inf), shares), trials


def _response(response: Any, table: UserTable, weights: Any, binomial: bool) -> dict[str, Column]:
    """The response; and for successes and failures, the weights times their trials."""
    what = f"The response {response.name!r}"
    given = read_stored(table.column(response.column), what) if response.column else None
    y = read_response(response.evaluate(table) if given is None else given, what, binomial)
    if not isinstance(y, Numbers):
        return {RESPONSE: y}
    if y.values.shape[1:] != (2,):
        return {RESPONSE: _one_number(y, what)}
    if not binomial:
        raise InputError(f"{what} must be one column of numbers. {USE_BINOMIAL}")
    shares, trials = _shares_and_trials(y.floats())
    trials = trials if weights is None else trials * weights.floats()
    return {RESPONSE: Numbers(shares), WEIGHTS: Numbers(trials)}


def formula_columns(
    formula: Formula, table: UserTable, vectors: Mapping[str, Numbers], binomial: bool
) -> dict[str, Column]:
    """Evaluate every variable on some rows. ``vectors`` are any weights and offset given apart."""
    columns = {key: variable.evaluate(table) for key, variable in formula.variables.items()}
    columns |= {**vectors, **_response(formula.response, table, vectors.get(WEIGHTS), binomial)}
    if formula.offsets:
        parts = [_one_number(part.evaluate(table), part.name).floats() for part in formula.offsets]
        if OFFSET_KEY in vectors:
            columns[_OFFSET_APART] = vectors[OFFSET_KEY]
            parts.append(vectors[OFFSET_KEY].floats())
        columns[OFFSET_KEY] = Numbers(np.sum(parts, axis=0))
    return columns


def formula_builder(
    formula: Formula,
    columns: Mapping[str, Column],
    used: Mapping[str, np.ndarray],
    table: UserTable,
) -> Builder:
    """The builder of a formula's blocks, with dummies for the levels that are ``used``."""
    for key, levels in used.items():
        if key in formula.variables and levels.sum() == 1 and not isinstance(columns[key], Scaled):
            warn(
                f"{formula.variables[key].name} has one category only, in the complete rows, "
                "so it adds nothing to the model."
            )
    terms = formula_terms(formula, columns, used)
    builder = Builder.of(formula.response.name, terms, columns, used)
    apart = (_OFFSET_APART if formula.offsets else OFFSET_KEY) in columns
    return replace(builder, written=FormulaContext(formula, table, apart))


def evaluated_source(
    formula: Formula,
    table: UserTable,
    vectors: Mapping[str, Numbers],
    factors: Factors,
    binomial: bool,
    panel: Sequence[str],
) -> MemorySource:
    """Evaluate the variables on whole columns. Dummies are left to each block."""
    table.panel = Panel(table, panel) if panel else None
    columns = formula_columns(formula, table, vectors, binomial) | factors.columns
    builder = formula_builder(formula, columns, used_levels(columns), table)
    source = MemorySource(columns, builder, table.index)
    row_inputs = [n for part in formula.expressions for n in part.columns if n in part.row_inputs]
    given = [(f"Column {name!r}", table.column(name)) for name in dict.fromkeys(row_inputs)]
    terms = [(f"The term {v.name!r}", columns[key]) for key, v in formula.variables.items()]
    terms += [("The offset", columns[OFFSET_KEY])] if OFFSET_KEY in columns else []
    labels = [(title, columns[key]) for key, title in factors.titles.items()]
    source.inputs, source.lookup = given + terms + labels, table.column
    source.factors = factors.by_role
    if panel:
        absent = any_missing(list(columns.values()))
        source.incomplete_rows = np.flatnonzero(absent & ~table.panel.lacking)
    return source


def read_vector(given: Any, what: str, table: UserTable) -> Numbers:
    """The weights or the offset: the name of a column, or the values themselves."""
    if isinstance(given, str):
        return read_numbers(table.column(given, f"column of {what}"), what)
    cells, _, index = one_column(given, what)
    common_index({"data": (table.n_rows, table.index), what: (len(cells), index)})
    return read_numbers(cells, what)


def _labels(name: str, table: UserTable, scope: Mapping[str, Any]) -> Any:
    """After the bar too, a name is a column first, and then one of the caller's variables."""
    own = name in table.names or name in table.index_names or np.ndim(scope.get(name, 0)) != 1
    return name if own else NamedColumn(name, scope[name])


def formula_source(
    text: str,
    data: Any,
    weights: Any,
    offset: Any,
    scope: Mapping[str, Any],
    absorb: Any,
    cluster: Any,
    binomial: bool,
    panel: Any = None,
) -> tuple[MemorySource, bool]:
    """The rows of a formula, and whether it has an intercept."""
    table = find_table(data, "data")
    if table is None:
        raise InputError(f"data must be a table or a dict of columns, not {type(data).__name__}.")
    if not table.n_rows:
        raise InputError("There are no rows. Pass more rows than coefficients.")
    known = {n: n for n in (*table.names, *(n for n in table.index_names if n not in scope))}
    names, panel = [*table.names, *table.index_names], column_names(panel)
    if not all(isinstance(name, str) for name in panel):
        raise InputError("panel takes the names of columns, as in panel=('firm', 'year').")
    roles = read_roles(absorb, cluster, table.n_rows, names)
    others = {name_of(part) for parts in roles.values() for part in parts}
    others |= {*panel, offset} if isinstance(offset, str) else set(panel)
    given = (WEIGHTS, "weights", weights), (OFFSET_KEY, "offset", offset)

    def other_columns(taken: Sequence[str]) -> list[str]:
        return [name for name in table.names if name not in (*taken, *others)]

    with explained(text, table.names):
        lookup = Scope(known.get, scope)
        formula = parse_formula(text, lookup, other_columns, absorbs(roles), bool(panel))
    bar = [tuple(_labels(name, table, scope) for name in own) for own in formula.effects]
    roles = read_roles(absorb, cluster, table.n_rows, names, bar)
    purpose = "absorb" if formula.random_intercept is None else "random effects"
    factors = code_factors(roles, {"data": (table.n_rows, table.index)}, table.column, purpose)
    vectors = {key: read_vector(v, what, table) for key, what, v in given if v is not None}
    with explained(text, table.names):
        source = evaluated_source(formula, table, vectors, factors, binomial, panel)
    source.offset_name = offset if isinstance(offset, str) else None
    return source, formula.intercept
