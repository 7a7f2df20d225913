"""The columns of a fit's own rows, with one variable set to other values."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import InputError, check_choice
from ..executor import Executor
from .builder import OFFSET
from .columns import Categories, Column, Numbers
from .formula.expression import Recall
from .formula.indicators import Scaled
from .formula.parsing import explained
from .levels import Levels, level_names
from .new_rows import evaluate_beside, formula_of, same_column, with_terms
from .reading import as_numbers, read_stored
from .source import Block, Source
from .tables import UserTable

T = TypeVar("T")
_TITLE = "Marginal effects"


class Setter(NamedTuple):
    """For one block. ``own`` and ``design`` give the columns that move, and then any offset."""

    values: np.ndarray  # of the variable; for categories, their codes
    own: np.ndarray
    design: Callable[[np.ndarray], np.ndarray]  # at other values

    def change(self, values: Any) -> np.ndarray:
        return self.design(np.broadcast_to(values, self.values.shape)) - self.own


class Counterfactual(ABC):
    """A variable of a model, and the ``columns`` of its blocks that hold it."""

    name: str
    columns: np.ndarray
    levels: np.ndarray | None = None  # if it holds categories
    is_factor = False  # if so, or if a term takes its numbers for categories
    has_steps = False  # whether a term cuts it into intervals
    stands_alone = True  # whether it is in one term, as itself or as a factor

    @abstractmethod
    def map(self, function: Callable[[Block, Setter], T], run: Executor) -> Iterator[T]:
        """Apply a function to every block."""

    def level_names(self, values: np.ndarray) -> list[Any]:
        return level_names(values if self.levels is None else self.levels[values.astype(int)])


def _as_columns(places: np.ndarray | None, width: int, values: np.ndarray) -> np.ndarray:
    """A number as it is, or the dummies of a level; and an offset of zero."""
    if places is None:
        return np.column_stack([values, np.zeros(len(values))])
    return 1.0 * (places[values.astype(int), None] == np.arange(width + 1))


def _on_columns(
    function: Callable[[Block, Setter], T], columns: np.ndarray, dummies: Any, block: Block
) -> T:
    if dummies:
        x, (places, codes) = block.x[:, columns], dummies
        values = codes[np.where(x.any(axis=1), x.argmax(axis=1), -1)]
    else:
        values, places = block.numbers[:, np.searchsorted(block.numeric, columns[0])], None
    design = partial(_as_columns, places, len(columns))
    return function(block, Setter(values, design(values), design))


class _InMatrix(Counterfactual):
    """Without a formula each variable is one column, or one set of dummies."""

    def __init__(self, source: Source, name: str, estimated: Sequence[str]) -> None:
        builder, self._source, self._dummies = source.builder, source, None
        terms = [builder.term_of.get(column, column) for column in source.names]
        known = (term for term, own in zip(terms, source.names, strict=True) if own in estimated)
        self.name = check_choice("variable", name, dict.fromkeys(known))
        self.columns = np.flatnonzero(np.array(terms, object) == name)
        for part in (term.parts[0] for term in builder.terms if term.name == name):
            self.levels, self.is_factor = builder.seen[part.key].levels, True
            used = np.flatnonzero(builder.used[part.key])
            self._dummies = part.places, np.r_[used[part.places[used] >= 0], used[0]]
        holding = [term for term in terms if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", term)]
        if builder.peer_terms and (len(holding) > 1 or not name.isidentifier()):
            raise InputError(
                "This result keeps only its design matrix, which does not tell how its columns "
                f"depend on {name!r}. Fit its formula with fit_formula."
            )

    def map(self, function: Callable[[Block, Setter], T], run: Executor) -> Iterator[T]:
        apply = partial(_on_columns, function, self.columns, self._dummies)
        return self._source.map(apply, run, _TITLE)


class _InFormula(Counterfactual):
    """Evaluates the terms that hold it again, with the knots, means and levels of the fit."""

    def __init__(self, source: Source, name: str, estimated: Sequence[str]) -> None:
        builder, self._source, self._formula = source.builder, source, formula_of(source.builder)
        variables, table = self._formula.variables, builder.written.table
        terms = [term for term in builder.terms if set(term.names) & set(estimated)]
        inputs = [n for term in terms for part in term.parts for n in variables[part.key].columns]
        self.name = check_choice("variable", name, dict.fromkeys(inputs))
        holding = {key: v for key, v in variables.items() if name in v.columns}
        terms = [term for term in terms if any(part.key in holding for part in term.parts)]
        self._builder = with_terms(builder, terms)
        self.columns = np.array([source.names.index(own) for own in self._builder.names], int)
        self._offsets = {
            f"\0{i}": v for i, v in enumerate(self._formula.offsets) if name in v.columns
        }
        self._variables = {key: variables[key] for key in self._builder.seen} | self._offsets
        needed = {own for variable in self._variables.values() for own in variable.columns}
        self._inputs = {own: read_stored(table.column(own), f"Column {own!r}") for own in needed}

        # Each block is evaluated beside a row of every level, so that no reference level is absent.
        self._recalls, self._anchors = {key: Recall() for key in self._variables}, np.arange(1)
        for key in self._variables:
            self._learn(key, table)
        self.levels = getattr(self._inputs[name], "levels", None)
        self.is_factor |= self.levels is not None
        only, *others = self._variables.values()
        self.stands_alone = not others and name in (only.column, getattr(only, "factor_of", None))

    def _learn(self, key: str, table: UserTable) -> None:
        """Evaluate one variable of the formula on the rows of the fit."""
        variable = self._variables[key]
        first = UserTable({name: column[:1] for name, column in self._inputs.items()}, 1)
        evaluate_beside(variable, table, first)  # which refuses one that depends on other rows
        found = variable.evaluate(table, self._recalls[key].learn)
        if variable.column and isinstance(found, Numbers):  # text may spell dates
            self._inputs[variable.column] = found
        elif not same_column(variable.evaluate(UserTable(self._inputs, table.n_rows)), found):
            raise InputError(f"Marginal effects need {variable.name!r} as a column of the data.")
        if isinstance(found, Categories):
            self._anchors = np.union1d(self._anchors, np.unique(found.codes, return_index=True)[1])
        if self.name in variable.computed:
            is_truth = isinstance(found, Numbers) and found.values.dtype == bool
            self.has_steps |= is_truth or (
                isinstance(found, Categories) and not isinstance(found, Scaled)
            )
        else:
            self.is_factor |= self.name in variable.columns

    def _design(self, inputs: Mapping[str, Column], n: int, values: np.ndarray) -> np.ndarray:
        """The first n rows of ``inputs`` take the values. NaN marks a level that the fit lacks."""
        own, builder = inputs[self.name], self._builder
        if isinstance(own, Categories):
            changed: Column = replace(own, codes=np.r_[values, own.codes[n:]].astype(np.int64))
        elif self.is_factor or own.values.dtype == bool:
            changed = replace(own, values=np.r_[values, own.values[n:]].astype(own.values.dtype))
        else:
            changed = Numbers(np.r_[values, own.floats()[n:]])
        table, lacking = UserTable({**inputs, self.name: changed}, len(own)), np.zeros(n, bool)
        with explained(self._formula.text, table.names):
            found = {
                k: v.evaluate(table, self._recalls[k].repeat)[:n]
                for k, v in self._variables.items()
            }
        for key, seen in builder.seen.items():
            if isinstance(seen, Categories) and isinstance(cells := found[key], Categories):
                codes = Levels(seen.levels, True).code(cells).codes
                found[key] = replace(cells, codes=codes, levels=seen.levels)
                lacking |= ~np.append(builder.used[key], False)[codes]
        offset = sum(
            (as_numbers(found[k], OFFSET).floats().ravel() for k in self._offsets), np.zeros(n)
        )
        design = np.column_stack([builder.predictors(found, n), offset])
        design[lacking] = np.nan
        return design

    def _apply(self, function: Callable[[Block, Setter], T], block: Block, inputs: Any = None) -> T:
        if inputs is None:
            rows = np.r_[block.positions(), self._anchors]
            inputs = {name: column[rows] for name, column in self._inputs.items()}
        own = inputs[self.name][: len(block)]
        values = (
            own.codes
            if isinstance(own, Categories)
            else own.values
            if self.is_factor
            else own.floats()
        )
        design = partial(self._design, {name: inputs[name] for name in self._inputs}, len(block))
        return function(block, Setter(values, design(values), design))

    def map(self, function: Callable[[Block, Setter], T], run: Executor) -> Iterator[T]:
        stream = getattr(self._source, "map_with_inputs", self._source.map)
        return stream(partial(self._apply, function), run, _TITLE)


def counterfactual(source: Source, name: str, estimated: Sequence[str]) -> Counterfactual:
    """The variable of that name. Only the columns ``estimated`` count, and so no instruments."""
    effects = (source.factors[role].name for role in source.absorbed)
    if name == source.offset_name or any(name in (own, *own.split(":")) for own in effects):
        raise InputError(
            f"{name!r} is the offset, or has absorbed or random effects, so its effect is no "
            "function of the coefficients. Make it a term of the formula."
        )
    return (_InFormula if source.builder.written else _InMatrix)(source, name, estimated)
