"""Decides the columns of each term: which factors lose a level, and to which contrasts."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import InputError, require
from ..builder import Coding, Contrasts, Dummies, Part, Plain, Term, check_levels
from ..columns import Categories, Column, objects
from ..levels import level_names
from ..source import MAX_COLUMNS
from .contrasts import ContrastScheme
from .expression import BasisColumns
from .indicators import ByLevel
from .parsing import Formula
from .terms import Keys, Variable


def _spans_constant(variable: Variable, column: Column) -> bool:
    if isinstance(variable, ByLevel):
        return variable.spans_constant(column)
    if isinstance(column, Categories):
        return getattr(column, "spans_intercept", True)
    return isinstance(column, BasisColumns) and column.redundant is not None


def _full_rank(
    terms: Sequence[Keys], intercept: bool, spanning: Mapping[str, bool]
) -> dict[Keys, list[list[tuple[str, bool]]]]:
    """The products that stand for each term: their variables, and whether those lose a level.

    formulaic's rule for full rank needs only the kind of each variable, so two rows do.
    """
    if not any(spanning[key] for keys in terms for key in keys):
        return {keys: [[(key, False) for key in keys]] for keys in terms}
    formulaic, pandas = require("formulaic", "formula"), require("pandas", "formula")
    kinds = {key: pandas.Categorical([0, 1]) if spanning[key] else [0.0, 1.0] for key in spanning}
    products = list(map(":".join, terms))
    written = formulaic.Formula(["1", *products] if intercept else products, _ordering="none")
    matrix = written.get_model_matrix(pandas.DataFrame(kinds), output="numpy")
    return {
        keys: [[(own.factor.expr, own.reduced) for own in p.factors] for p in found.scoped_terms]
        for keys, found in zip(terms, matrix.model_spec.structure[intercept:], strict=True)
    }


def _contrasts(key: str, name: str, column: Any, used: np.ndarray, reduced: bool) -> Contrasts:
    check_levels(name, int(used.sum()))
    levels = level_names(column.levels[used])
    encode = require("formulaic.transforms", "formula").encode_contrasts
    given = column.contrasts
    contrasts = given.for_levels(name, levels) if isinstance(given, ContrastScheme) else given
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
    if not isinstance(column, BasisColumns):
        return Plain(key, [name])
    if not reduced:
        return Plain(key, column.names)
    kept = [j for j in range(len(column.names)) if j != column.redundant]
    return Plain(key, [column.names[j] for j in kept], kept)


def formula_terms(
    formula: Formula, columns: Mapping[str, Column], used: Mapping[str, np.ndarray]
) -> list[Term]:
    """The terms of the model, given its variables and the levels in use of each factor.

    Endogenous terms and instruments are each coded after the exogenous ones, which they thus
    cannot change. As in lme4, random slopes are coded as a model of their own.
    """
    slopes = {key: v.name for key, v in formula.variables.items() if v.after_bar}
    if (count := sum(int(used[key].sum()) for key in slopes)) > MAX_COLUMNS:
        raise InputError(
            f"{' + '.join(slopes.values())} asks for {count:,} varying slopes. Each takes a "
            f"column, and a model may have {MAX_COLUMNS:,}. Let them vary by a coarser factor."
        )
    spanning = {key: _spans_constant(v, columns[key]) for key, v in formula.variables.items()}

    @functools.cache
    def products(part: Part) -> dict[Keys, list[list[tuple[str, bool]]]]:
        is_random = part == Part.RANDOM
        parts = dict.fromkeys([part] if is_random else [Part.EXOGENOUS, part])
        terms = [keys for one in parts for keys, own in formula.terms if own == one]
        intercept = formula.random_intercept if is_random else formula.intercept
        return _full_rank(terms, bool(intercept), spanning)

    def coding(key: str, reduced: bool) -> Coding:
        if isinstance(variable := formula.variables[key], ByLevel):
            return variable.coding(key, columns[key], used[key], reduced)
        return _coding(key, variable.name, columns[key], used.get(key), reduced)

    def name(keys: Keys) -> str:
        return ":".join(formula.variables[key].name for key in keys)

    varies_by = {Part.RANDOM: ":".join(formula.effects[0])} if formula.effects else {}
    return [
        Term(list(itertools.starmap(coding, product)), part, varies_by.get(part, ""), name(keys))
        for keys, part in formula.terms
        for product in products(part)[keys]
    ]
