"""From the text of a formula to a tree, by R's precedence. The code within calls stays text."""

import re
from typing import Any, NamedTuple, NoReturn

from ...errors import InputError

_QUOTED = r"""`[^`]*`|'(?:\\.|[^'])*'|"(?:\\.|[^"])*\""""
_TOKEN = re.compile(r"\s*(%in%|\*\*|\|\||[\w.]+|\S|$)")
_ALIASES = {"**": "^"}
# From the loosest to the tightest. The ~ is that of instruments: the response is taken off first.
_OPERATORS = (("|", "||"), ("~",), ("+", "-"), ("*", "/"), ("%in%",), (":",), ("^",))
_SUM = 2  # the level of + and -, which may also be signs


class Node(NamedTuple):
    """Operands between ``operators``; or brackets, a name, a number or code."""

    kind: str  # its level's first operator, "(", "[", "name", "number", "call", "index" or "code"
    text: str
    parts: tuple["Node", ...] = ()  # of a call or an index: the name, and then its arguments
    operators: tuple[str, ...] = ()  # the one before each part


def _masked(text: str) -> str:
    """The text with its quotations struck out, so that only syntax shows."""
    return re.sub(_QUOTED, lambda found: "_" * len(found[0]), text)


def _top_level(text: str) -> str:
    """The same, with all that stands within brackets struck out too."""
    depth, kept = 0, []
    for character in _masked(text):
        depth -= character in ")]}"
        kept.append("_" if depth else character)
        depth += character in "([{"
    return "".join(kept)


def without_spaces(text: str) -> str:
    """But for those in quotations and between words."""
    return re.sub(rf"({_QUOTED}|\b\s\b)|\s", lambda found: found[1] or "", text)


def split_outside(text: str, marks: str) -> list[str]:
    """Split at the marks that stand in no bracket or quotation."""
    cuts = [i for i, character in enumerate(_top_level(text)) if character in marks]
    return [text[i + 1 : j].strip() for i, j in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


class _TermParser:
    def __init__(self, text: str) -> None:
        self._text, self._masked, self._at = text, _masked(text), 0

    def _next(self) -> str:
        token = _TOKEN.match(self._masked, self._at)
        assert token
        self._at, self._end = token.span(1)
        return _ALIASES.get(token[1], token[1])

    def _take(self) -> str:
        token, self._at = self._next(), self._end
        return token

    def _since(self, start: int) -> str:
        return self._text[start : self._at].strip()

    def _fail(self) -> NoReturn:
        rest = self._text[self._at :].strip()
        cause = f"it cannot be read from {rest[:40]!r} on" if rest else "a term lacks at its end"
        raise SyntaxError(cause)

    def closed_by(self, end: str) -> Node:
        node = self._chain(0)
        if self._next() != end:
            self._fail()
        self._take()
        return node

    def _chain(self, level: int) -> Node:
        if level == len(_OPERATORS):
            return self._operand()
        start, marks = self._at, _OPERATORS[level]
        is_signed = level == _SUM and self._next() in marks
        operators = [self._take() if is_signed else marks[0]]
        parts = [self._chain(level + 1)]
        while self._next() in marks:
            operators.append(self._take())
            parts.append(self._chain(level + 1))
        if len(parts) == 1 and not is_signed:
            return parts[0]
        return Node(marks[0], self._since(start), tuple(parts), tuple(operators))

    def _skip_brackets(self) -> None:
        closing = re.search(r"[)\]}]", _top_level(self._text[self._at :]))
        if not closing:
            raise SyntaxError(f"the bracket in {self._text[self._at :][:40]!r} is not closed")
        self._at += closing.end()

    def _operand(self) -> Node:
        while self._next() == "+":  # as in x + + w, which R reads too
            self._take()
        token, start = self._next(), self._at
        if token in ("(", "["):
            inner = self.closed_by(")" if self._take() == "(" else "]")
            return Node(token, self._since(start), (inner,))
        if token == "{":
            self._skip_brackets()
            return Node("code", self._since(start)[1:-1])
        if number := re.compile(r"-?(\d+\.?\d*|\.\d+)(e\d+)?(?![\w.])").match(self._masked, start):
            self._at = number.end()
            return Node("number", number[0])
        if not re.match(r"[\w.]", token):
            self._fail()
        self._take()
        name, suffixes = Node("name", self._since(start)), []
        while (mark := self._next())[:1] in ("(", "[", ".") and mark != ".":
            suffixes.append(self._at)
            self._take() if mark[0] == "." else self._skip_brackets()
        if len(suffixes) != 1 or self._text[suffixes[0]] == ".":
            return Node("code", self._since(start)) if suffixes else name
        inside = self._since(suffixes[0])
        arguments = [Node("code", text) for text in split_outside(inside[1:-1], ",")]
        return Node("call" if inside[0] == "(" else "index", self._since(start), (name, *arguments))


def split_sides(formula: Any) -> tuple[str, str]:
    """The text on each side of the first ~. The left one is arithmetic, and no list of terms."""
    left = _top_level(formula).partition("~")[0] if isinstance(formula, str) else ""
    if not left.strip() or len(left) == len(formula) or "|" in left:
        raise InputError(f"Write the formula as 'response ~ predictors', not {formula!r}.")
    return formula[: len(left)].strip(), formula[len(left) + 1 :]


def parse_terms(right: str) -> Node:
    """The tree of a right side. ``splines::ns`` is ``ns``."""
    plain = re.sub(rf"({_QUOTED})|\b(?:splines|stats|fixest)::", lambda m: m[1] or "", right)
    return _TermParser(plain).closed_by("")
