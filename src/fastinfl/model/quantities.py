"""Reads what a user names as a coefficient: one of them, or a weighted sum of several."""

import ast
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, check_choice, listing

Coefficient = str | int | Mapping[str, float]


class Contrast(NamedTuple):
    """A weight for each coefficient of a fit."""

    name: str
    weights: np.ndarray


def _position(coef: Any, names: Sequence[str]) -> int:
    if isinstance(coef, int | np.integer) and 0 <= coef < len(names):
        return int(coef)
    if isinstance(coef, str) and coef not in names:
        # A variable with two categories has one dummy, so its own name leaves no doubt.
        stems = f"{coef}[", f"C({coef})["
        own = [name for name in names if name.startswith(stems) and name[-1] == "]"]
        own = [name for name in own if "]:" not in name]
        coef = own[0] if len(own) == 1 else coef
    return names.index(check_choice("coefficient", coef, names))


def _evaluate(node: ast.expr, terms: Mapping[str, str], names: Sequence[str]) -> Any:
    """A number, or a vector of weights. Whatever is not linear in them is a `SyntaxError`."""
    match node:
        case ast.Constant(int() | float() as value):
            return float(value)
        case ast.Name(word):
            return 1.0 * (np.arange(len(names)) == _position(terms.get(word, word), names))
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return _evaluate(operand, terms, names) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right):
            a, b = _evaluate(left, terms, names), _evaluate(right, terms, names)
            if isinstance(operator, ast.Add | ast.Sub) and np.ndim(a) == np.ndim(b):
                return a + b if isinstance(operator, ast.Add) else a - b
            if isinstance(operator, ast.Mult) and np.ndim(a) + np.ndim(b) < 2:
                return a * b
            if isinstance(operator, ast.Div) and not np.ndim(b) and b:
                return a / b
    raise SyntaxError


def _parse(text: str, names: Sequence[str]) -> np.ndarray:
    terms: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        terms[word := f"_term{len(terms)}"] = found[1] or found[0]
        return word

    longest_first = sorted((n for n in names if not n.isdigit()), key=len, reverse=True)
    known = "|".join(["(?!)", *map(re.escape, longest_first)])
    plain = re.sub(rf"`([^`]+)`|(?<![\w.])(?:{known})(?![\w.\[(])", stand_in, text)
    try:
        weights = _evaluate(ast.parse(plain.strip(), mode="eval").body, terms, names)
    except (SyntaxError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        weights = 0.0
    if not np.ndim(weights):
        raise InputError(
            f"Unknown coefficient {text!r}, and it is no weighted sum of coefficients either. "
            f"Write one as in '(a + b)/2 - c', with no constant, from {listing(names, 30)}."
        )
    return weights


def _spelled(weights: np.ndarray, names: Sequence[str]) -> str:
    terms = (
        f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):g}*'}{name}"
        for w, name in zip(weights, names, strict=True)
        if w
    )
    return " ".join(terms).removeprefix("+ ")


def read_coefficient(
    coef: Any, names: Sequence[str], aliased: Sequence[str], arbitrary: Sequence[str] = ()
) -> int | Contrast:
    """The position of an estimated coefficient; or a contrast, from a dict or from text."""
    weights = np.zeros(len(names))
    if isinstance(coef, Mapping):
        for term, weight in coef.items():
            if not isinstance(weight, numbers.Real):
                raise InputError(f"The weight of {term!r} must be a number, not {weight!r}.")
            weights[_position(term, names)] += float(weight)
    elif isinstance(coef, str) and coef not in names and re.search(r"[-+*/`]", coef):
        weights = _parse(coef, names)
    else:
        weights[_position(coef, names)] = 1.0
    used = np.flatnonzero(weights)
    if not (len(used) and np.isfinite(weights).all()):
        raise InputError("A contrast needs finite weights, and at least one that is not zero.")
    for name in (names[j] for j in used.tolist() if names[j] in aliased):
        raise InputError(f"The coefficient {name!r} is aliased. Choose an estimated one.")
    for name in (names[j] for j in used.tolist() if names[j] in arbitrary):
        raise InputError(
            f"The data do not determine {name!r}, and it has another value here than in the result "
            f"that was taken over. Fit that again without {listing(aliased)}."
        )
    if len(used) == 1 and weights[used[0]] == 1:
        return int(used[0])
    return Contrast(coef.strip() if isinstance(coef, str) else _spelled(weights, names), weights)
