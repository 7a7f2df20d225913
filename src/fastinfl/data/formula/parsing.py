"""From the text of a formula to its response, terms and offsets."""

import functools
import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...errors import InputError, listing, require, warn
from .bar import SLOPES
from .expression import Expression
from .indicators import ByLevel, read_by_level
from .random import split_random
from .translation import FindColumn, split_sides

Variable = Expression | ByLevel
_PACKAGE = re.compile(r"""(`[^`]*`|'[^']*'|"[^"]*")|\b(?:splines|stats|fixest)::""")


class FormulaTerm(NamedTuple):
    """A product of variables, given by their keys, and of any number written beside them."""

    keys: tuple[str, ...]
    scale: float


class RandomTerms(NamedTuple):
    """What varies by the first factor of a mixed model."""

    factor: str
    terms: list[FormulaTerm]
    intercept: bool


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Terms come in order of degree, as in R, after any varying slopes."""

    response: Expression
    variables: dict[str, Variable]
    terms: list[FormulaTerm]
    intercept: bool
    offsets: list[Expression]
    binomial: bool  # whether the response may be two categories, or two columns of counts
    random: RandomTerms | None = None

    @property
    def expressions(self) -> list[Variable]:
        return [self.response, *self.variables.values(), *self.offsets]


@contextmanager
def explained(formula: str, columns: Sequence[str]) -> Iterator[None]:
    """Turn whatever a formula's code raises into an error that lists the columns."""
    try:
        yield
    except (InputError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
        hint = " Put backticks around a name that is not a plain word."
        in_a_call = isinstance(error, TypeError | AttributeError)  # so its names were found
        raise InputError(
            f"The formula {formula!r} fails: {cause}. The columns are {listing(columns)}."
            + hint * (not in_a_call)
        ) from error


def _shown(code: str) -> str:
    """Python is named as formulaic prints it, and R's own syntax as it was typed."""
    tidy = require("formulaic.parser.algos.sanitize_tokens", "formula").sanitize_python_code
    try:
        return code if "^" in code else tidy(code)
    except SyntaxError:
        return code


class _Variables:
    """Gives each variable a plain key, so that formulaic need not parse any code."""

    def __init__(self, find: FindColumn, scope: Mapping[str, Any]) -> None:
        self._find, self._scope = find, scope
        self._keys: dict[str, str] = {}
        self.expressions: dict[str, Variable] = {}

    def key(self, text: str, is_code: bool) -> str:
        name = _shown(text) if is_code else text
        found = self._code(text, name) if is_code else self._plain(text)
        key = self._keys.setdefault(found.column or f"\0{name}", f"v{len(self._keys)}")
        self.expressions.setdefault(key, found)
        return key

    def _code(self, text: str, name: str) -> Variable:
        by_level = read_by_level(text, name, self._find, self._scope)
        return by_level or Expression(text, name, self._find, self._scope)

    def _plain(self, text: str) -> Expression:
        """A plain name may hold any character, so it does not go through the scanner."""
        found = Expression("_", text, lambda _: self._find(text), self._scope)
        return found if found.column else Expression(f"`{text}`", text, self._find, self._scope)

    def with_keys(self, side: str, others: Callable[[list[str]], Iterable[str]]) -> str:
        """``others`` says what a dot stands for, given the columns of any varying slopes."""
        side = _PACKAGE.sub(lambda found: found[1] or "", side)  # splines::ns is ns
        tokens = list(require("formulaic.parser.algos.tokenize", "formula").tokenize(side))
        slopes = [self.key(t.token, True) for t in tokens if t.token.startswith(SLOPES)]
        taken = [name for key in slopes for name in self.expressions[key].columns]
        pieces = []
        for token in tokens:
            kind = token.kind.value
            if token.token == "." and kind == "value":
                keys = [self.key(name, False) for name in others(taken)]
                pieces.append(f"({' + '.join(keys) or 1})")
            elif kind in ("name", "python"):
                pieces.append(self.key(token.token, kind == "python"))
            else:
                pieces.append("%in%" if token.token == "in" else token.token)
        return " ".join(pieces)


def _parser() -> Any:
    """formulaic's, with R's ``%in%``. Its own adds the outer terms, and binds as ``*`` does."""
    types = require("formulaic.parser.types", "formula")

    def within(inner: Any, outer: Any) -> Any:
        return types.OrderedSet(functools.reduce(operator.mul, [*outer, term]) for term in inner)

    parser = require("formulaic.parser", "formula").DefaultFormulaParser()
    parser.operator_resolver.operator_table["in"] = [
        types.Operator("in", arity=2, precedence=250, associativity="left", to_terms=within)
    ]
    return parser


def _response(text: str, find: FindColumn, scope: Mapping[str, Any]) -> Expression:
    """The left side is arithmetic, as in R, and no list of terms."""
    text = text[1:-1] if text.startswith("{") and text.endswith("}") else text
    found = Expression(text, _shown(text), find, scope)
    found.name = found.name.strip("`") if found.column else found.name
    return found


def is_varying_slope(variable: Variable) -> bool:
    return isinstance(variable, ByLevel) and variable.after_bar


def _same(one: Variable, other: Expression) -> bool:
    return one.column == other.column if one.column else one.name == other.name


def _read_terms(
    keyed: str, variables: _Variables, response: Expression, formula: str
) -> tuple[list[FormulaTerm], bool, list[Any]]:
    """The terms of a right side, whether it has an intercept, and its offsets."""
    formulaic = require("formulaic", "formula")
    parsed = formulaic.Formula(keyed, _parser=_parser())
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"Write the formula as 'response ~ predictors', not {formula!r}.")

    terms, intercept = [], False
    offsets: list[Any] = []
    for term in parsed:
        keys = tuple(f.expr for f in term.factors if f.expr in variables.expressions)
        scale = math.prod(float(f.expr) for f in term.factors if f.expr not in keys)
        if any(variables.expressions[key].is_offset for key in keys):
            if len(term.factors) > 1:
                raise InputError("An offset cannot be part of an interaction. Add it on its own.")
            offsets.append(variables.expressions[keys[0]])
        elif len(keys) == 1 and _same(variables.expressions[keys[0]], response):
            warn(
                f"The response {response.name!r} is also on the right side, and is left out there."
            )
        elif keys:
            terms.append(FormulaTerm(keys, scale))
        else:
            intercept = True
    return terms, intercept, offsets


def parse_formula(
    formula: str,
    find: FindColumn,
    other_columns: Callable[[Sequence[str]], Iterable[str]],
    scope: Mapping[str, Any],
    absorbs: bool,
    binomial: bool,
) -> Formula:
    """``other_columns`` says what a dot stands for, given the columns of the response.

    Absorbed effects span the constant, so beside them terms are coded as beside an intercept.
    """
    left, right = split_sides(formula)
    (right, written), random = split_random(right), None
    response, variables = _response(left, find, scope), _Variables(find, scope)

    def read(side: str) -> tuple[list[FormulaTerm], bool, list[Any]]:
        keyed = variables.with_keys(side, lambda taken: other_columns([*response.columns, *taken]))
        return _read_terms(keyed, variables, response, formula)

    terms, intercept, offsets = read(right)
    # Of collinear columns the later one is aliased, and that must be the user's, as when absorbing.
    terms.sort(key=lambda term: not is_varying_slope(variables.expressions[term.keys[0]]))
    if written:
        slopes, has_intercept, misplaced = read(written.terms)
        random = RandomTerms(":".join(written.factors[0]), slopes, has_intercept)
        if misplaced or not (slopes or has_intercept):
            raise InputError(
                f"({written.terms} | {random.factor}) is no random effect. Before its bar come 1, "
                "or the terms whose slopes vary."
            )
    every = terms + (random.terms if random else [])
    used = {key: variables.expressions[key] for term in every for key in term.keys}
    intercept |= absorbs and not random
    return Formula(response, used, terms, intercept, offsets, binomial, random)
