"""One variable of a formula: which columns it uses, and its values for any rows."""

import ast
import copy
import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ...errors import InputError, require, warn
from ..columns import Categories, Column, Numbers, is_long
from ..reading import as_numbers, read_column, read_dates, read_stored
from ..tables import UserTable, common_index, pandas_index
from . import functions
from .splines import SPLINES
from .translation import Scope, Translation

# With one of these on a column, the user has said what its missing values mean.
_TESTS = {"is.na", "isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"}
# These fill a hole, or take their value from other rows.
_NOT_FROM_THE_ROW = {
    "fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate", "shift",
    "diff", "rolling", "transform", "mean", "median", "min", "max", "sum", "sd", "std", "var",
    "quantile", "nanmean", "nanmedian", "nanmin", "nanmax", "nanstd", "nanquantile", "len",
    *functions.TIME_FUNCTIONS,
}  # fmt: skip
_LOGIC: dict[str, Callable[..., Any]] = {
    "_not": functions.negation,
    "_in": functions.member,
    "_compare": functions.compare,
    "_and": functools.partial(functions.joined, operator.and_),
    "_or": functools.partial(functions.joined, operator.or_),
}
_COMPARISONS = {
    ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne",
}  # fmt: skip


@dataclass(frozen=True)
class BasisColumns(Numbers):
    """The several columns of a term such as ``poly(x, 3)``."""

    names: tuple[str, ...] = ()
    redundant: int | None = None  # the column to leave out beside a constant


def _call(helper: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


def as_written(site: int, function: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
    """Make a call, and remember nothing of it."""
    return function(*args, **named)


class Recall:
    """Keeps what calls learn from the rows of a fit, such as knots and means, for new rows.

    Its two methods are ways to make the calls of one expression, each known by its ``site`` there.
    """

    def __init__(self) -> None:
        self._states: dict[int, dict[str, Any]] = {}
        self._summaries: dict[int, Any] = {}

    def learn(self, site: int, function: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
        """On the rows of the fit."""
        if getattr(function, "__is_stateful_transform__", False):  # formulaic's protocol
            self._states[site] = {}
            return function(*args, **named, _state=self._states[site])
        value, pandas = function(*args, **named), require("pandas", "formula")
        inputs = getattr(function, "__self__", None), *args
        lengths = tuple(len(own) for own in inputs if isinstance(own, pandas.Series))[:1]
        shorter = isinstance(value, np.ndarray | pandas.Series) and np.shape(value)[:1] < lengths
        if lengths and (shorter or pandas.api.types.is_scalar(value)):
            self._summaries[site] = value
        return value

    def repeat(self, site: int, function: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
        """On any others."""
        if site in self._summaries:
            return self._summaries[site]
        state = {"_state": self._states[site]} if site in self._states else {}
        return function(*args, **named, **state)


class _WithRsRules(ast.NodeTransformer):
    """Booleans count in arithmetic, and logic works on columns and knows missing values."""

    sites = 0

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        self.sites += 1
        arguments = [ast.Constant(self.sites), node.func, *node.args]
        return ast.Call(ast.Name("_through", ast.Load()), arguments, node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = (_call("_number", self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_not", operand)
        return ast.UnaryOp(node.op, _call("_number", operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        helper = "_and" if isinstance(node.op, ast.And) else "_or"
        return _call(helper, *map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        if len(node.ops) > 1 or type(node.ops[0]) not in (*_COMPARISONS, ast.In):
            return cast(ast.expr, self.generic_visit(node))
        sides = self.visit(node.left), self.visit(node.comparators[0])
        if isinstance(node.ops[0], ast.In):
            return _call("_in", *sides)
        return _call("_compare", ast.Constant(_COMPARISONS[type(node.ops[0])]), *sides)


def _is_long(column: Column) -> bool:
    return isinstance(column, Numbers) and (column.exact is not None or is_long(column.values))


def _series(column: Column, own: Any, whole: bool) -> Any:
    """As pandas holds it. Integers overflow in products, so they stay only if ``whole``."""
    pandas = require("pandas", "formula")
    if isinstance(column, Categories):
        if column.declared:
            return pandas.Series(pandas.Categorical.from_codes(column.codes, column.levels))
        return pandas.Series(column.spread(column.levels.astype(object), None), dtype=object)
    values = column.values
    if getattr(getattr(own, "dtype", None), "tz", None):
        return pandas.Series(own.array)
    if column.exact is not None and whole:
        return functions.level_series(column.exact)
    if values.dtype.kind in "iu" and whole:
        values = values if is_long(values) else values.astype(np.int64, copy=False)
    elif values.dtype.kind in "iuf":
        values = column.floats()
    return pandas.Series(values, copy=False)


def _blanked(column: Column, absent: np.ndarray) -> Column:
    if not absent.any():
        return column
    if isinstance(column, Categories):
        return replace(column, codes=np.where(absent, -1, column.codes))
    values = column.floats().copy()
    values[absent] = np.nan
    return replace(column, values=values, taken_off=0.0)


class Expression:
    """Code in R's syntax or Python's, or without ``text`` a variable. Results use its ``name``."""

    after_bar = False

    def __init__(self, text: str | None, name: str, scope: Scope) -> None:
        self.name, self._text = name, text
        code = self._code = Translation(name if text is None else text, scope, text is None)
        self.columns = list(code.columns.values())
        self.column = self._column_of(code.tree)  # None unless it is nothing but a column
        self.is_offset = self._function(code.tree) == "offset"
        self._nodes = list(ast.walk(code.tree))
        self.is_lagged = any(self._function(n) in functions.TIME_FUNCTIONS for n in self._nodes)
        tests = [n for n in self._nodes if self._function(n) in _TESTS]
        self._tested = {name for n in tests for name in self._within(n)}
        self.row_inputs = set(self._row_inputs(code.tree)) - self._tested
        self.factor_of = self._factor_of(code.tree)  # the column of which it only makes a factor
        self.computed = set() if self.factor_of else set(self.columns)  # needed as they are
        self._keeps_integers = any(
            isinstance(n, ast.Subscript) or self._function(n) in functions.FACTOR_MAKERS
            for n in self._nodes
        )
        exact = map(ast.iter_child_nodes, filter(self._tells_apart, self._nodes))
        as_ids = {id(operand) for operands in exact for operand in operands}
        computed = {self._column_of(n) for n in self._nodes if id(n) not in as_ids}
        self._ids = set(self.columns) - computed  # these need every digit, and cannot overflow
        self._quotes_text = any(isinstance(getattr(n, "value", None), str) for n in self._nodes)
        fixed = {n.func for n in self._nodes if isinstance(n, ast.Call) and self._has_all_knots(n)}
        self._streams = all(n in fixed or self._is_row_wise(n) for n in self._nodes)
        self._as_text = {name for n in self._nodes for name in self._taken_as_text(n)}
        # Python's functions may hide a hole, so around them the holes are tracked apart.
        self._is_plain_r = all(map(self._knows_missing, self._nodes))
        tree = ast.Expression(_WithRsRules().visit(copy.deepcopy(code.tree)))
        self._compiled = compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled code has no pickle, so the text is parsed again with the names that it used."""
        code = self._code
        scope = {code.spelled[a]: code.values[a] for a in code.callers if code.values[a] is not np}
        return Expression, (self._text, self.name, Scope(code.matched.get, scope))

    def _column_of(self, node: ast.AST) -> str | None:
        return self._code.columns.get(node.id) if isinstance(node, ast.Name) else None

    def _function(self, node: ast.AST) -> str | None:
        """The name of the built-in function or the method that a node calls."""
        called = node.func if isinstance(node, ast.Call) else None
        if isinstance(called, ast.Name) and called.id not in self._code.callers:
            return self._code.spelled.get(called.id, called.id)
        return called.attr if isinstance(called, ast.Attribute) else None

    def _within(self, node: ast.AST) -> set[str]:
        return set(filter(None, map(self._column_of, ast.walk(node))))

    def _calls_own_function(self, node: ast.AST) -> bool:
        called = getattr(node, "func", None)
        return isinstance(called, ast.Name) and called.id in self._code.callers

    def _knows_missing(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            return self._function(node) in (*functions.KNOW_MISSING, "_power")
        return not isinstance(node, ast.Attribute | ast.Subscript | ast.comprehension | ast.IfExp)

    def _tells_apart(self, node: ast.AST) -> bool:
        """Whether the last digit of an operand can decide a node's value."""
        remainder = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod)
        return remainder or isinstance(node, ast.Compare) or self._function(node) == "interaction"

    def _taken_as_text(self, node: ast.AST) -> Iterator[str]:
        """The columns that a node wants as they are spelled, even if they spell dates."""
        name = self._function(node)
        if isinstance(node, ast.Call):
            wants = name in functions.FACTOR_MAKERS or name in ("interaction", "is.na")
            wants |= not self._knows_missing(node) and not isinstance(node.func, ast.Name)
            wants |= name == "as.Date" and len(node.args) + len(node.keywords) > 1
            wants |= self._calls_own_function(node)
        elif isinstance(node, ast.Compare):
            wants = isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In)
        else:
            wants = isinstance(node, ast.Attribute) and node.attr != "dt"
        if wants:
            yield from filter(None, map(self._column_of, ast.iter_child_nodes(node)))

    def _row_inputs(self, node: ast.AST) -> Iterator[str]:
        """Row-wise input columns."""
        if column := self._column_of(node):
            yield column
        elif self._function(node) not in _NOT_FROM_THE_ROW and not self._calls_own_function(node):
            for child in ast.iter_child_nodes(node):
                yield from self._row_inputs(child)

    def _factor_of(self, node: ast.AST) -> str | None:
        if self._function(node) not in functions.FACTOR_MAKERS or len(self.columns) != 1:
            return None
        assert isinstance(node, ast.Call)
        arguments: list[ast.AST] = [*node.args, *node.keywords]
        first, *others = arguments
        if any(map(self._within, others)):
            return None
        return self._column_of(first) or self._factor_of(first)

    def _has_all_knots(self, call: ast.Call) -> bool:
        """Whether it is a spline that takes nothing from other rows."""
        nones = [n for n in self._nodes if isinstance(n, ast.Constant) and n.value is None]
        given = {k.arg for k in call.keywords if not self._within(k) and k.value not in nones}
        return self._function(call) in SPLINES and given >= {"knots", "Boundary_knots"}

    def _is_row_wise(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Attribute):
            owner = self._code.values.get(getattr(node.value, "id", ""))
            member = getattr(np, node.attr, None) if owner is np else None
            return isinstance(member, np.ufunc | float) or member is np.where
        if isinstance(node, ast.Name) and node.id in self._code.values:
            value = self._code.values[node.id]
            known = any(value is own for own in (np, functions.power, *functions.ROW_WISE.values()))
            return known or isinstance(value, np.ufunc) or np.isscalar(value)
        return not isinstance(node, ast.Subscript | ast.comprehension | ast.Lambda)

    def streams(self, example: UserTable) -> bool:
        """Whether it means the same on a block of rows as on all. Levels must be known already."""
        if self.factor_of:
            return isinstance(example.column(self.factor_of), Categories)
        # Blocks hold floats, in which long ids merge.
        origins = [getattr(example.column(name), "taken_off", 0) for name in self._ids]
        written = [getattr(node, "value", 0) for node in self._nodes if self._ids]
        if any(origins) or any(isinstance(value, int) and value >= 2**53 for value in written):
            return False
        plain = self.column is not None
        return plain or (self._streams and isinstance(self.evaluate(example), Numbers))

    def _inputs(self, table: UserTable) -> dict[str, Any]:
        inputs = dict(self._code.values)
        for alias, name in self._code.spelled.items():
            if name in functions.TIME_FUNCTIONS and alias not in self._code.callers:
                inputs[alias] = getattr(table.panel, functions.TIME_FUNCTIONS[name])
        for alias in self._code.callers:  # rows go by position, so a caller's series must as well
            index = pandas_index(inputs[alias])
            if index is not None and len(index) == table.n_rows:
                own = {self._code.spelled[alias]: (len(index), index)}
                common_index({"data": (table.n_rows, table.index), **own})
                inputs[alias] = inputs[alias].reset_index(drop=True)
        for alias, name in self._code.columns.items():
            own, column = table.column(name), _stored(table, name)
            if isinstance(column, Categories) and self.factor_of:
                inputs[alias] = column
                continue
            if isinstance(column, Categories) and column.numbers is not None:
                column = column if self._quotes_text else as_numbers(column, name)
            if name not in self._as_text:
                column = read_dates(column, f"Column {name!r}")
            long_ids = name in self._ids and _is_long(column)
            inputs[alias] = _series(column, own, self._keeps_integers or long_ids)
        return inputs

    def _typed(self, value: Any, n_rows: int) -> Column:
        about = getattr(value, "__formulaic_metadata__", None)
        if about is not None and about.kind.value == "categorical":
            value = functions.categorical(value.__wrapped__)
        elif isinstance(value, Mapping) or len(getattr(value, "shape", ())) == 2:
            value = _basis(self.name, value)
        value = getattr(value, "__wrapped__", value)
        if np.isscalar(value) or not hasattr(value, "__len__") or len(value) != n_rows:
            raise ValueError(f"{self.name} does not give one value for each row.")
        return read_column(value, f"The term {self.name!r}")

    def _run(self, inputs: dict[str, Any], n_rows: int) -> Column:
        absent = np.zeros(n_rows, bool)

        def two_valued(logical: Callable[..., Any], *operands: Any) -> Any:
            """Python's functions know no third truth value, so the rows that have it are noted."""
            truth = logical(*operands)
            if self._is_plain_r or not getattr(truth, "hasnans", False):
                return truth
            if len(truth) == n_rows and not self._tested:
                absent[truth.isna()] = True
            return truth.fillna(False).astype(bool)

        helpers = {name: functools.partial(two_valued, own) for name, own in _LOGIC.items()}
        with np.errstate(all="ignore"):  # log(0) is reported later, with its row
            value = eval(self._compiled, {**inputs, **helpers, "_number": functions.as_number})
        return _blanked(self._typed(value, n_rows), absent)

    def evaluate(self, table: UserTable, through: Callable[..., Any] = as_written) -> Column:
        """The values, missing wherever one that they are made from is. Calls go ``through``."""
        if self.column:
            return read_column(table.column(self.column), f"Column {self.column!r}")
        inputs = self._inputs(table) | {"_through": through}
        found = self._run(inputs, table.n_rows)
        if self._is_plain_r:
            return found
        holes = {name: _stored(table, name).missing() for name in self.columns}
        absent = np.zeros(table.n_rows, bool)
        for name in self.row_inputs:
            absent |= holes[name]
        if absent.any() and not absent.all() and found.missing().all() and not self.is_lagged:
            return self._on_rows(inputs, ~absent)  # one NaN spoils all of center(x)
        found = _blanked(found, absent)
        self._warn_of_filled(holes, found)
        return found

    def _on_rows(self, inputs: dict[str, Any], rows: np.ndarray) -> Column:
        for alias in self._code.columns:
            inputs[alias] = inputs[alias][rows].reset_index(drop=True)
        found, back = self._run(inputs, int(rows.sum())), np.cumsum(rows) - 1
        if isinstance(found, Numbers):
            return _blanked(replace(found, values=found.values[back]), ~rows)
        return _blanked(found[back], ~rows)

    def _warn_of_filled(self, holes: Mapping[str, np.ndarray], found: Column) -> None:
        for node in filter(self._calls_own_function, self._nodes):
            for name in sorted(self._within(node) - self._tested):
                if filled := int((holes[name] & ~found.missing()).sum()):
                    warn(
                        f"{self.name} has a value in {filled:,} rows where {name!r} is missing, "
                        "and they stay in the fit. Have it return NaN there if they should not."
                    )


def _stored(table: UserTable, name: str) -> Column:
    return read_stored(table.column(name), f"Column {name!r}")


def _basis(name: str, value: Any) -> BasisColumns:
    as_columns: Callable[[Any], Any] = require("formulaic.utils.cast", "formula").as_columns
    columns = as_columns(value)
    about = getattr(columns, "__formulaic_metadata__", None)
    fields = [field for field in columns if not str(field).startswith("__")]
    if not fields:
        raise InputError(f"The term {name!r} has no columns. Leave it out.")
    values = np.column_stack([np.asarray(columns[field], float) for field in fields])
    spans = about is not None and about.spans_intercept
    redundant = fields.index(about.drop_field) if about is not None and spans else None
    names = tuple(f"{name}[{field}]" for field in fields)
    return BasisColumns(values, names=names, redundant=redundant)
