"""Reads what a user names as ``coef``: a coefficient, a function of several, a term or a list."""

import ast
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, check_choice, listing
from .hypotheses import Linear, Linearization, Quantity, Several, Test, WholeTerm, coefficient, wald
from .marginal_effects import read_effect
from .model import Model

__all__ = ["Coefficient", "Quantity", "Test", "coefficient", "read_linear", "read_quantity", "wald"]

Coefficient = str | int | Mapping[str, float] | Sequence[str | int | Mapping[str, float]] | Quantity

_EFFECT = re.compile(r"ame\(\s*((?:`[^`]+`|\[[^\]]*\]|[^()`\[])+?)\s*\)")
# Each with its derivative.
_FUNCTIONS: dict[str, tuple[Any, Any]] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
}


def _differentiate(node: ast.expr, words: Sequence[str], x: np.ndarray) -> tuple[Any, Any, int]:
    """The value (s, 1) and gradient (s, k) of an expression in k words, at the s rows of ``x``.

    Last comes its degree: 0 for a constant, 1 if it is linear, and otherwise more.
    """
    match node:
        case ast.Constant(int() | float() as value):
            return np.float64(value), 0.0, 0
        case ast.Name(word):
            return x[:, [words.index(word)]], np.eye(1, len(words), words.index(word)), 1
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            a, da, degree = _differentiate(operand, words, x)
            return (-a, -da, degree) if isinstance(sign, ast.USub) else (a, da, degree)
        case ast.Call(ast.Name(name), [operand], []) if name in _FUNCTIONS:
            (function, slope), (a, da, degree) = _FUNCTIONS[name], _differentiate(operand, words, x)
            return function(a), slope(a) * da if degree else 0.0, 2 * degree
        case ast.BinOp(left, operator, right):
            (a, da, m), (b, db, n) = _differentiate(left, words, x), _differentiate(right, words, x)
            match operator:
                case ast.Add():
                    return a + b, da + db, max(m, n)
                case ast.Sub():
                    return a - b, da - db, max(m, n)
                case ast.Mult():
                    return a * b, da * b + a * db, m + n
                case ast.Div():
                    return a / b, (da - a / b * db) / b, m + 2 * n
                case ast.Pow():
                    by_base = b * a ** (b - 1) * da if m else 0.0
                    return a**b, by_base + (a**b * np.log(a) * db if n else 0.0), 2 * (m + n)
    raise SyntaxError


class _Function(Several):
    """A smooth function of quantities. Its error is that of the delta method."""

    is_joint = False

    def __init__(
        self, model: Model, name: str, tree: ast.expr, parts: Mapping[str, Quantity]
    ) -> None:
        super().__init__(model, name, list(parts.values()))
        self._tree, self._words = tree, list(parts)

    def _combine(self, found: Sequence[Linearization]) -> Linearization:
        inner, weights = super()._combine(found)
        with np.errstate(all="ignore"):
            values, gradient, _ = _differentiate(self._tree, self._words, inner)
            outer = gradient[:, None, :] @ weights
        defined = np.isfinite(values) & np.isfinite(outer).all(axis=2)
        return np.where(defined, values, np.nan), np.where(defined[:, :, None], outer, np.nan)

    def is_estimable(self, whole: Model, rest: Model) -> bool:
        """It may be where its parts are not, as with a ratio of differences."""
        if all(part.is_linear for part, _ in self._parts):
            return Quantity.is_estimable(self, whole, rest)
        return super().is_estimable(whole, rest)


def _term(model: Model, name: str) -> str | None:
    """The term that a name stands for. That of a variable will do for the factor made of it."""

    def variables(term: str) -> list[str]:
        return sorted(term.replace(" ", "").split(":"))

    if name in model.terms:
        return name
    factor = re.compile(rf"(C|i|factor|as\.factor)\(`?{re.escape(name)}`?(,[^()]*(\(.*\))?)?\)")
    found = [term for term in model.terms if variables(term) == variables(name)]
    found = found or [term for term in model.terms if factor.fullmatch(term)]
    return found[0] if len(found) == 1 else None


def _position(model: Model, coef: Any) -> int:
    """Of one coefficient, which may be all that a term has."""
    names = model.names
    if isinstance(coef, int | np.integer) and 0 <= coef < len(names):
        return int(coef)
    if isinstance(coef, str) and coef not in names and (term := _term(model, coef)):
        if len(own := model.terms[term]) > 1:
            raise InputError(
                f"The term {term!r} has several coefficients. Name it alone for their joint test, "
                f"or choose from {listing([names[j] for j in own])}."
            )
        return int(own[0])
    wide = [term for term, own in model.terms.items() if len(own) > 1]
    return names.index(check_choice("coefficient", coef, [*wide, *names]))


def _simple(model: Model, coef: Any) -> Quantity:
    """One coefficient, or an average marginal effect."""
    if isinstance(coef, str) and coef not in model.names and (effect := _EFFECT.fullmatch(coef)):
        return read_effect(model, effect[1])
    return coefficient(model, _position(model, coef))


def _spelled(weights: np.ndarray, names: Sequence[str]) -> str:
    terms = (
        f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):g}*'}{name}"
        for w, name in zip(weights, names, strict=True)
        if w
    )
    return " ".join(terms).removeprefix("+ ")


def _contrast(model: Model, weights: np.ndarray, name: str = "", constant: float = 0.0) -> Quantity:
    if not (weights.any() and np.isfinite(weights).all() and np.isfinite(constant)):
        raise InputError("A contrast needs finite weights, and at least one that is not zero.")
    if weights[weights != 0].tolist() == [1.0] and not constant:
        return coefficient(model, int(weights.argmax()))
    return Linear(model, name or _spelled(weights, model.names), weights, constant)


def _parse(model: Model, text: str) -> Quantity:
    """Arithmetic on coefficients, whose names need not be words."""
    spellings: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        spellings[word := f"_term{len(spellings)}"] = found["quoted"] or found[0]
        return word

    names = sorted((n for n in (*model.names, *model.terms) if not n.isdigit()), key=len)
    known = "|".join(["(?!)", *map(re.escape, reversed(names))])
    plain = re.sub(
        rf"`(?P<quoted>[^`]+)`|(?<![\w.])(?:{known}|{_EFFECT.pattern})(?![\w.\[(])", stand_in, text
    )
    try:
        tree = ast.parse(plain.strip().replace("^", "**"), mode="eval").body
        called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        named = (n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in called)
        words = list(dict.fromkeys(named))
        with np.errstate(all="ignore"):
            constant, gradient, degree = _differentiate(tree, words, np.zeros((1, len(words))))
    except (SyntaxError, ValueError, OverflowError, RecursionError):
        degree = 0
    if not degree:
        raise InputError(
            f"Unknown coefficient {text!r}, and it is no function of coefficients either. Write "
            "one with + - * / ^ exp log sqrt, as in '(a + b)/2 - c', from "
            f"{listing(model.names, 30)}."
        )
    parts = {word: _simple(model, spellings.get(word, word)) for word in words}
    for part in (part for part in parts.values() if part.is_joint):
        raise InputError(
            f"{part.name} is a joint test. In arithmetic name a level, as in ame(g[b])."
        )
    function = _Function(model, text.strip(), tree, parts)
    if degree > 1 or not all(part.is_linear for part in parts.values()):
        return function
    weights = np.zeros(len(model.names))
    for slope, part in zip(gradient[0], parts.values(), strict=True):
        weights[part.used] += slope * part.linearize(model)[1][0]
    return _contrast(model, weights, text.strip(), constant.item())


def _several(model: Model, entries: list[Any]) -> Quantity:
    if not entries:
        raise InputError("The list of coefficients is empty. Name at least one.")
    if all(isinstance(e, numbers.Real) for e in entries) and len(set(entries)) < len(entries):
        raise InputError("A list of numbers holds positions, each once. Pass weights as a dict.")
    parts = [read_quantity(model, entry) for entry in entries]
    name = ", ".join(part.name for part in parts)
    return Several(model, name, parts) if len(parts) > 1 else parts[0]


def _read(model: Model, coef: Any) -> Quantity:
    coef = coef.tolist() if isinstance(coef, np.ndarray) else coef
    if hasattr(coef, "items") and any(isinstance(name, str) for name, _ in coef.items()):
        coef = dict(coef.items())  # a series of weights
    if isinstance(coef, Mapping):
        weights = np.zeros(len(model.names))
        for name, weight in coef.items():
            if not isinstance(weight, numbers.Real):
                raise InputError(f"The weight of {name!r} must be a number, not {weight!r}.")
            weights[_position(model, name)] += float(weight)
        return _contrast(model, weights)
    if isinstance(coef, Iterable) and not isinstance(coef, str | bytes):
        return _several(model, list(coef))
    if isinstance(coef, str) and coef not in model.names:
        if term := _term(model, coef):
            own = model.terms[term]
            if len(estimated := own[~np.isnan(model.coef[own])]) > 1:
                return WholeTerm(model, term, estimated)
            return coefficient(model, int((*estimated, *own)[0]))
        if re.search(r"[-+*/^`(]", coef) and not _EFFECT.fullmatch(coef):
            return _parse(model, coef)
    return _simple(model, coef)


def read_quantity(model: Model, coef: Any) -> Quantity:
    """What ``coef`` names, if the model estimates it."""
    if isinstance(coef, Quantity):
        return coef
    quantity = _read(model, coef)
    for name in (model.names[j] for j in quantity.used):
        if name in model.aliased:
            raise InputError(f"The coefficient {name!r} is aliased. Choose an estimated one.")
        if name in model.arbitrary:
            raise InputError(
                f"The data do not determine {name!r}, and it has another value here than in the "
                f"result that was taken over. Fit that again without {listing(model.aliased)}."
            )
    if isinstance(quantity, _Function) and not np.nan_to_num(quantity.linearize(model)[1]).any():
        raise InputError(
            f"{quantity.name!r} is undefined at the estimates, or does not change with them, so "
            "it has no standard error. Check the signs of the coefficients in it."
        )
    return quantity


def read_linear(model: Model, coef: Any, what: str) -> tuple[Model, int]:
    """A model that has ``coef`` as a coefficient, and its position. ``what`` needs it linear."""
    quantity = read_quantity(model, coef)
    if not quantity.is_linear:
        kind = "a joint test" if quantity.is_joint else "not linear in the coefficients"
        raise InputError(
            f"{what} needs one coefficient or linear contrast, and {quantity.name!r} is {kind}. "
            "Name one, or use leave_out or overturn."
        )
    return quantity.as_coefficient(model)
