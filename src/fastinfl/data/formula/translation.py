"""From the text of one variable, in R's syntax or Python's, to a Python syntax tree."""

import ast
import keyword
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import InputError, require
from .contrasts import R_KINDS
from .functions import built_in_names
from .unknown import function_names, unknown_function

FindColumn = Callable[[str], str | None]

_PIECE = re.compile(
    r"""`(?P<ticked>[^`]*)`|\bQ\(\s*(?P<mark>['"])(?P<quoted>.*?)(?P=mark)\s*\)"""
    r"""|(?P<text>'(?:\\.|[^'])*'|"(?:\\.|[^"])*")"""
    r"""|(?<=[(,=%])\s*(?P<first>-?\d+):(?P<last>-?\d+)(?=\s*(?:[),&|]|$))"""
    r"""|(?P<number>(?<![\w.])[\d.]+(?:[eE][-+]?\d+)?L?)"""
    r"""|(?<![\w.])(?P<name>[^\W\d][\w.]*)(?=(?P<after>\s*(?:\(|=(?!=)))?)"""
    r"""|(?P<operator>\^|&&?|\|\|?|!(?!=)|%in%|%/%|%%)"""
)
# Python gives ^, & and | other precedences than R does, so they must go before it parses.
_OPERATORS = {
    "^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ",
    "%in%": " @ _in @ ", "%/%": " @ _quotient @ ", "%%": " @ _remainder @ ",
}  # fmt: skip
_SPECIAL: dict[str, Callable[[ast.expr, ast.expr], ast.expr]] = {
    "_in": lambda left, right: ast.Compare(left, [ast.In()], [right]),
    "_quotient": lambda left, right: ast.BinOp(left, ast.FloorDiv(), right),
    "_remainder": lambda left, right: ast.BinOp(left, ast.Mod(), right),
}


class _SpecialOperators(ast.NodeTransformer):
    """R's %in%, %/% and %% bind more tightly than * and /, as none of Python's operators does."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        marked = node.left
        if not isinstance(marked, ast.BinOp) or getattr(marked.right, "id", "") not in _SPECIAL:
            return node
        build, left = _SPECIAL[ast.unparse(marked.right)], marked.left
        bare = (left.lineno, left.col_offset) == (marked.lineno, marked.col_offset)  # no brackets
        if bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
            return ast.copy_location(
                ast.BinOp(left.left, left.op, build(left.right, node.right)), node
            )
        return ast.copy_location(build(left, node.right), node)


def candidate_names(formula: str) -> set[str]:
    """All that could be the name of a column, for finding the header of a file."""
    found = ((m["ticked"], m["quoted"], m["name"]) for m in _PIECE.finditer(formula))
    return {name for names in found for name in names if name}


def blank_words(text: str) -> str:
    """The text with its names, numbers and quotations struck out, so that only syntax shows."""
    return _PIECE.sub(lambda m: m[0] if m["operator"] else "_" * len(m[0]), text)


def split_sides(formula: Any) -> tuple[str, str]:
    """The text on each side of the ~."""
    blanked = blank_words(str(formula))
    left = blanked.partition("~")[0]
    if not isinstance(formula, str) or "~" not in blanked or not left.strip() or _has_bar(left):
        raise InputError(f"Write the formula as 'response ~ predictors', not {formula!r}.")
    return formula[: len(left)].strip(), formula[len(left) + 1 :]


def _has_bar(text: str) -> bool:
    return any(
        text.count("(", 0, i) == text.count(")", 0, i) for i, c in enumerate(text) if c == "|"
    )


def _names_contrasts(piece: re.Match[str]) -> bool:
    """Whether it is a word such as the sum in R's ``C(g, sum)``, which is never a column."""
    if piece[0] not in R_KINDS or not piece.string[piece.end() :].lstrip().startswith((",", ")")):
        return False
    before, closed = piece.string[: piece.start()], 1
    while closed:
        before, closed = re.subn(r"`[^`]*`|\([^()]*\)", "", before)
    return bool(re.search(r"(?<![\w.])C\s*\([^(,]*,\s*(contr(asts)?\s*=\s*)?$", before))


@dataclass
class Translation:
    """A syntax tree whose every name is a key of ``columns`` or of ``values``."""

    tree: ast.expr
    columns: dict[str, str] = field(default_factory=dict)  # to the table's own name
    matched: dict[str, str] = field(default_factory=dict)  # from the formula's spelling to that
    values: dict[str, Any] = field(default_factory=dict)
    spelled: dict[str, str] = field(default_factory=dict)  # how the user wrote each of those
    callers: set[str] = field(default_factory=set)  # which of them are the caller's


class _Translator:
    def __init__(self, find: FindColumn, scope: Mapping[str, Any]) -> None:
        self._find, self._scope = find, scope
        self.found = Translation(ast.Constant(None))

    def _column(self, name: str) -> str | None:
        if (own := self._find(name)) is None:
            return None
        aliases = {column: alias for alias, column in self.found.columns.items()}
        alias = aliases.get(own, f"_column{len(aliases)}")
        self.found.columns[alias] = self.found.matched[name] = own
        return alias

    def _value(self, name: str, called: bool) -> str | None:
        """As in R, a call passes over variables of that name which are no functions."""
        for names in (self._scope, built_in_names()):
            if name in names and (callable(names[name]) or not called):
                alias = f"_value{len(self.found.values)}"
                self.found.values[alias], self.found.spelled[alias] = names[name], name
                self.found.callers |= {alias} if names is self._scope else set()
                return alias
        return None

    def _name(self, name: str, called: bool) -> str:
        """The longest start that is known: ``x.abs`` may be a method of ``x``."""
        parts = name.split(".")
        for count in range(len(parts), 0, -1):
            start, is_function = ".".join(parts[:count]), called and count == len(parts)
            module = start == "np" and count < len(parts)
            alias = None if is_function or module else self._column(start)
            if alias := alias or self._value(start, is_function):
                return ".".join([alias, *parts[count:]])
        return name  # a keyword, or an error that evaluation will name

    def _check_function(self, piece: re.Match[str], code: str) -> None:
        """Refuse a call of what does not exist. ``code`` is the translation of its name."""
        name, (root, *members) = piece[0], code.split(".")
        if root in self.found.values or root in self.found.columns:
            series = require("pandas", "formula").Series
            owner = self.found.values.get(root, series)
            if len(members) == 1 and not hasattr(owner, members[0]):
                stem = name.removesuffix(members[0])
                raise unknown_function(name, [stem + member for member in dir(owner)])
            return
        local = re.search(rf"\b(lambda|for)\s[\w\s,=()]*\b{root}\b", piece.string)
        whole = piece.string[piece.start() : piece.string.find(")", piece.end()) + 1]
        if not (keyword.iskeyword(name) or local or self._find(whole)):  # a column "Mass(kg)"
            raise unknown_function(name, function_names(self._scope))

    def _range(self, piece: re.Match[str]) -> str:
        """R's ``1:5``. Within Python's brackets it is a slice or a dict's entry."""
        before = piece.string[: piece.start()]
        if sum(map(before.count, "[{")) > sum(map(before.count, "]}")):
            return piece[0]
        first, last = int(piece["first"]), int(piece["last"])
        step = 1 if first <= last else -1
        alias = f"_value{len(self.found.values)}"
        self.found.values[alias] = np.arange(first, last + step, step)
        return alias

    def replace(self, piece: re.Match[str]) -> str:
        if (quoted := piece["ticked"] or piece["quoted"]) is not None:
            if alias := self._column(quoted) or self._value(quoted, False):
                return alias
            raise NameError(f"name {quoted!r} is not defined")
        if piece["first"]:
            return self._range(piece)
        if _names_contrasts(piece) and callable(self._scope.get(piece[0], sum)):
            return repr(piece[0])  # unless the caller has a matrix of that name
        if piece["name"]:
            after = (piece["after"] or "").strip()
            if after == "=":
                return piece[0].replace(".", "_")
            code = self._name(piece[0], after == "(")
            if after == "(" or (piece[0].startswith("contr.") and "." in code):
                self._check_function(piece, code)
            return code
        return _OPERATORS.get(piece[0], piece[0].removesuffix("L") if piece["number"] else piece[0])


def translate(text: str, find: FindColumn, scope: Mapping[str, Any]) -> Translation:
    """Names are columns first, then the caller's variables, then built-in functions."""
    translator = _Translator(find, scope)
    code = _PIECE.sub(translator.replace, text)
    translator.found.tree = _SpecialOperators().visit(ast.parse(f"({code})", mode="eval").body)
    return translator.found
