"""R's algebra of terms, which expands one part of a formula."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from ...errors import InputError, require
from ..source import MAX_COLUMNS
from .expression import Expression
from .indicators import ByLevel, read_i
from .panel import each_lag
from .syntax import Node, without_spaces
from .translation import Scope

Variable = Expression | ByLevel
Keys = tuple[str, ...]  # of the variables whose product is a term
Signed = tuple[str, Node]


def shown(code: str) -> str:
    """Python is named as formulaic prints it, and R's own syntax as it was typed."""
    tidy = require("formulaic.parser.algos.sanitize_tokens", "formula").sanitize_python_code
    try:
        return code if "^" in code else tidy(code)
    except SyntaxError:
        return code


def summands(node: Node) -> list[Signed]:
    """Each with its sign."""
    return list(zip(node.operators, node.parts, strict=True)) if node.kind == "+" else [("+", node)]


def without(terms: Iterable[Keys], others: Iterable[Keys]) -> list[Keys]:
    """The distinct terms that are not among the others. a:b is b:a."""
    seen, kept = set(map(frozenset, others)), []
    for term in terms:
        if frozenset(term) not in seen:
            seen.add(frozenset(term))
            kept.append(term)
    return kept


def _product(terms: Iterable[Keys]) -> Keys:
    return tuple(dict.fromkeys(itertools.chain(*terms)))


def _check_count(count: int, node: Node) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{node.text[:60]!r} expands to more than {MAX_COLUMNS:,} terms, which is more columns "
            "than a model may have. Write out the interactions that you need."
        )


def _combined(node: Node, left: list[Keys], step: tuple[str, list[Keys]]) -> list[Keys]:
    """Apply one of the operators :, *, / and %in%."""
    operator, right = step
    factors = [left, right]
    if operator == "/":
        factors = [[_product(left)], right]
    elif operator == "%in%":
        factors = [[_product(right)], left]
    margins = {"*": left + right, "/": left}.get(operator, [])
    _check_count(len(margins) + math.prod(map(len, factors)), node)
    return without([*margins, *map(_product, itertools.product(*factors))], ())


def intercept_of(parts: Sequence[Signed], default: bool = True) -> bool:
    """As in R, the last 0 or 1 decides, also within added brackets."""
    for sign, node in parts:
        if node.kind == "number":
            default = (abs(float(node.text)) == 1) == ((sign == "+") != node.text.startswith("-"))
        elif node.kind == "(" and sign == "+":
            default = intercept_of(summands(node.parts[0]), default)
    return default


class TermExpander:
    """Expands trees, and keeps the variables that they hold. ``dot`` gives the columns of a dot."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._keys: dict[str, str] = {}
        self.variables: dict[str, Variable] = {}
        self.dot: Callable[[], Iterable[str]] | None = None

    def key(self, variable: Variable) -> str:
        """A plain word, and the same for each spelling of a variable."""
        spelling = variable.column or "\0" + without_spaces(variable.name)
        key = self._keys.setdefault(spelling, f"v{len(self._keys)}")
        self.variables.setdefault(key, variable)
        return key

    def _code(self, text: str) -> Expression:
        return Expression(text, shown(text), self._scope)

    def _variables(self, node: Node) -> Iterator[Variable]:
        function, *arguments = [part.text for part in node.parts] if node.kind == "call" else [""]
        is_ours = not callable(self._scope.values.get(function))
        if node.text == ".":
            if self.dot is None:
                raise InputError("A dot can stand only among the first terms. Name the columns.")
            yield from (Expression(None, name, self._scope) for name in self.dot())
        elif node.kind == "name":
            yield Expression(None, node.text.strip("`"), self._scope)
        elif function == "i" and is_ours:
            yield read_i(shown(node.text), arguments, self._scope)
        else:
            lags = each_lag(function, arguments, self._scope) if is_ours else []
            yield from map(self._code, lags or [node.text])

    def _power(self, node: Node) -> list[Keys]:
        """Of a sum, its interactions up to that order. Of one variable, as in fixest, its power."""
        terms, power = self.of(node.parts[0]), node.parts[-1]
        if len(node.parts) == 2 and power.kind == "number":
            if len(terms) == len(terms[0]) == 1 and node.parts[0].text != ".":
                return [(self.key(self._code(f"I({node.text})")),)]
            if power.text.isdigit() and int(power.text) and (len(terms) > 1 or len(terms[0]) == 1):
                orders = range(1, min(int(power.text), len(terms)) + 1)
                _check_count(sum(math.comb(len(terms), order) for order in orders), node)
                subsets = (itertools.combinations(terms, order) for order in orders)
                return without(map(_product, itertools.chain(*subsets)), ())
        raise InputError(
            f"{node.text!r} is no term. Write x^2 for a square, (a + b)^2 for interactions, and "
            "other arithmetic inside I()."
        )

    def of_sum(self, parts: Sequence[Signed], has_intercept: bool = True) -> list[Keys]:
        """A 0 or a 1 is no term. It is refused where it cannot speak of the intercept."""
        terms: list[Keys] = []
        for sign, node in parts:
            if node.kind == "number" and has_intercept and abs(float(node.text)) in (0, 1):
                continue
            if node.kind == "(":
                own = self.of_sum(summands(node.parts[0]), has_intercept and sign == "+")
            else:
                own = self.of(node)
            if sign == "-" and any(self.variables[key].is_offset for key in _product(own)):
                raise InputError("An offset cannot be taken away. Write + offset(-z).")
            terms = terms + own if sign == "+" else without(terms, own)
        return without(terms, ())

    def of(self, node: Node) -> list[Keys]:
        """The terms of a tree, in the order in which they are written."""
        if node.kind == "(":
            return self.of_sum(summands(node.parts[0]), has_intercept=False)
        if node.kind == "^":
            return self._power(node)
        if node.kind in ("*", ":", "%in%"):
            first, *steps = zip(node.operators, map(self.of, node.parts), strict=True)
            return functools.reduce(functools.partial(_combined, node), steps, first[1])
        if node.kind == "number":
            raise InputError(
                f"The number {node.text} is no term. Put arithmetic inside I(), and add 0 or 1 "
                "for the intercept on its own, as in 'y ~ 0 + a + a:x'."
            )
        if node.kind in ("|", "~", "["):
            raise InputError(
                f"{node.text!r} cannot be part of a term, or be taken away. Add a random effect "
                "or a first stage on its own, as in 'y ~ x + (1 | g)' or 'y ~ w + [x ~ z]'."
            )
        return [(self.key(variable),) for variable in self._variables(node)]
