"""Decides the columns of each term: which factors lose a level, and to which contrasts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, require
from ..builder import Coding, Contrasts, Dummies, Plain, Term, check_levels, level_names
from ..columns import Categories, Column, objects
from ..source import MAX_COLUMNS
from .contrasts import Scheme
from .expression import Basis
from .indicators import ByLevel
from .parsing import Formula, Variable, is_varying_slope


def _spans_constant(variable: Variable, column: Column) -> bool:
    if isinstance(variable, ByLevel):
        return variable.spans_constant(column)
    if isinstance(column, Categories):
        return getattr(column, "spans_intercept", True)
    return isinstance(column, Basis) and column.redundant is not None


def _structure(formula: Formula, columns: Mapping[str, Column]) -> list[Any]:
    """formulaic's rule for full rank needs only the kind of each variable, so two rows do."""
    formulaic, pandas = require("formulaic", "formula"), require("pandas", "formula")
    stand_ins = {
        key: pandas.Categorical([0, 1]) if _spans_constant(variable, columns[key]) else [0.0, 1.0]
        for key, variable in formula.variables.items()
    }
    terms = ["1"] * formula.intercept + [":".join(term.keys) for term in formula.terms]
    table = pandas.DataFrame(stand_ins, index=[0, 1])
    matrix = formulaic.Formula(terms, _ordering="none").get_model_matrix(table, output="numpy")
    return matrix.model_spec.structure[int(formula.intercept) :]


def _contrasts(key: str, name: str, column: Any, used: np.ndarray, reduced: bool) -> Contrasts:
    check_levels(name, int(used.sum()))
    levels = level_names(column.levels[used])
    encode = require("formulaic.transforms", "formula").encode_contrasts
    given = column.contrasts
    contrasts = given.for_levels(name, levels) if isinstance(given, Scheme) else given
    coded = encode(objects(levels), contrasts, levels=levels, reduced_rank=reduced, output="numpy")
    about = coded.__formulaic_metadata__
    matrix = np.zeros((len(used), len(about.column_names)))
    matrix[used] = np.asarray(coded.__wrapped__, float)
    names = [about.format.format(name=name, field=field) for field in about.column_names]
    return Contrasts(key, names, matrix)


def _coding(key: str, name: str, column: Column, used: Any, reduced: bool) -> Coding:
    if isinstance(column, Categories):
        if getattr(column, "contrasts", None) is not None:
            return _contrasts(key, name, column, used, reduced)
        return Dummies.of(key, name, column.levels, used, reduced)
    if not isinstance(column, Basis):
        return Plain(key, [name])
    if not reduced:
        return Plain(key, column.names)
    kept = [j for j in range(len(column.names)) if j != column.redundant]
    return Plain(key, [column.names[j] for j in kept], kept)


def check_slopes(names: Sequence[str], count: int) -> None:
    """Refuse more varying slopes than there can be columns."""
    if count > MAX_COLUMNS:
        raise InputError(
            f"{' + '.join(names)} asks for {count:,} varying slopes. Each takes a column, and a "
            f"model may have {MAX_COLUMNS:,}. Let the slopes vary by a coarser factor."
        )


def _terms(
    formula: Formula, columns: Mapping[str, Column], used: Mapping[str, np.ndarray]
) -> list[Term]:
    slopes = {key: v.name for key, v in formula.variables.items() if is_varying_slope(v)}
    check_slopes(list(slopes.values()), sum(int(used[key].sum()) for key in slopes))

    def coding(key: str, reduced: bool) -> Coding:
        if isinstance(variable := formula.variables[key], ByLevel):
            return variable.coding(key, columns[key], used[key], reduced)
        return _coding(key, variable.name, columns[key], used.get(key), reduced)

    if not any(_spans_constant(v, columns[key]) for key, v in formula.variables.items()):
        return [Term([coding(key, False) for key in t.keys], t.scale) for t in formula.terms]
    return [
        Term([coding(part.factor.expr, part.reduced) for part in piece.factors], term.scale)
        for term, structure in zip(formula.terms, _structure(formula, columns), strict=True)
        for piece in structure.scoped_terms
    ]


def formula_terms(
    formula: Formula, columns: Mapping[str, Column], used: Mapping[str, np.ndarray]
) -> list[Term]:
    """The terms of the model, given its variables and the levels in use of each factor.

    Any random slopes come last. As in lme4, they are coded as a model of their own.
    """
    terms = _terms(formula, columns, used) if formula.terms else []
    if (random := formula.random) and random.terms:
        own = replace(formula, terms=random.terms, intercept=random.intercept)
        terms += [replace(term, varies_by=random.factor) for term in _terms(own, columns, used)]
    return terms
