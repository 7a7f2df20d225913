"""From the text of one variable, in R's syntax or Python's, to a Python syntax tree."""

import ast
import builtins
import difflib
import keyword
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, require
from ..columns import objects
from ..levels import level_names
from .contrasts import R_KINDS
from .functions import built_in_names, power

_PIECE = re.compile(
    r"""`(?P<ticked>[^`]*)`|\bQ\(\s*(?P<mark>['"])(?P<quoted>.*?)(?P=mark)\s*\)"""
    r"""|(?P<text>'(?:\\.|[^'])*'|"(?:\\.|[^"])*")"""
    r"""|(?<=[(,=%])\s*(?P<first>-?\d+):(?P<last>-?\d+(?:e\d+)?)(?=\s*(?:[),&|]|$))"""
    r"""|(?P<number>(?<![\w.])[\d.]+(?:[eE][-+]?\d+)?L?)"""
    r"""|(?<![\w.])(?P<name>[^\W\d][\w.]*)(?=(?P<after>\s*(?:\(|=(?!=)))?)"""
    r"""|(?P<operator>\^|&&?|\|\|?|!(?!=)|%in%|%/%|%%)"""
)
# The word in R's C(g, sum), which is never a column.
_CONTRAST = re.compile(
    rf"(\bC\((?:[^(),]|\([^()]*\))*,\s*(?:contr\w*\s*=\s*)?)({'|'.join(R_KINDS)})(?=\s*[,)])"
)
_LONGEST_RANGE = 10**6  # far more than any list of levels or lags, and quick to build
_ALIKE = 0.65  # enough for two swapped letters in three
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


class Scope(NamedTuple):
    """Where the names of a formula are looked up."""

    column: Callable[[str], str | None]  # the table's own name for a column, or None
    values: Mapping[str, Any]  # the caller's variables


class _Operators(ast.NodeTransformer):
    """R's %in%, %/% and %% bind more tightly than * and /, as none of Python's operators does."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow):
            call = ast.Call(ast.Name("_power", ast.Load()), [node.left, node.right], [])
            return ast.copy_location(call, node)
        marked = node.left
        if not isinstance(marked, ast.BinOp) or getattr(marked.right, "id", "") not in _SPECIAL:
            return node
        build, left = _SPECIAL[ast.unparse(marked.right)], marked.left
        bare = (left.lineno, left.col_offset) == (marked.lineno, marked.col_offset)  # no brackets
        if bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
            product = ast.BinOp(left.left, left.op, build(left.right, node.right))
            return ast.copy_location(product, node)
        return ast.copy_location(build(left, node.right), node)


def candidate_names(formula: str) -> set[str]:
    """All that could be the name of a column, for finding the header of a file."""
    found = ((m["ticked"], m["quoted"], m["name"]) for m in _PIECE.finditer(formula))
    return {name for names in found for name in names if name}


def _unknown_function(name: str, known: Iterable[str]) -> InputError:
    """It suggests the nearest of the ``known`` names, which are those after any last dot."""
    if name == "i":
        return InputError("i() is a term of its own, as in 'y ~ x + i(k)', and fits in no call.")
    stem = name[: name.rfind(".") + 1]
    close = difflib.get_close_matches(name.removeprefix(stem), list(known), 1, _ALIKE)
    hint = f" Did you mean {stem + close[0]!r}?" if close else ""
    return InputError(
        f"Unknown function {name!r} in the formula.{hint} A function of your own must be defined "
        "or imported where the fit is called. Otherwise compute the term as a column."
    )


class Translation:
    """A syntax ``tree`` whose every name is a key of ``columns`` or of ``values``.

    Names are columns first, then the caller's variables, then built-in functions.
    """

    def __init__(self, text: str, scope: Scope, is_name: bool = False) -> None:
        self.columns: dict[str, str] = {}  # to the table's own name
        self.matched: dict[str, str] = {}  # from the formula's spelling to that
        self.values: dict[str, Any] = {"_power": power}
        self.spelled: dict[str, str] = {}  # how the user wrote each of those
        self.callers: set[str] = set()  # which of them are the caller's
        self._find, self._scope = scope

        def quoted(word: re.Match[str]) -> str:  # unless the caller has a matrix of that name
            return word[1] + repr(word[2]) if callable(scope.values.get(word[2], sum)) else word[0]

        if is_name:
            code = self._variable(text)
        else:
            code = _PIECE.sub(self._replace, _CONTRAST.sub(quoted, text))
        tree = _Operators().visit(ast.parse(f"({code})", mode="eval").body)
        self.tree: ast.expr = ast.fix_missing_locations(tree)
        del self._find, self._scope  # a fit must not keep the caller's variables alive

    def _column(self, name: str) -> str | None:
        if (own := self._find(name)) is None:
            return None
        aliases = {column: alias for alias, column in self.columns.items()}
        alias = aliases.get(own, f"_column{len(aliases)}")
        self.columns[alias] = self.matched[name] = own
        return alias

    def _value(self, name: str, called: bool) -> str | None:
        """As in R, a call passes over variables of that name which are no functions."""
        for names in (self._scope, built_in_names()):
            if name in names and (callable(names[name]) or not called):
                alias = f"_value{len(self.values)}"
                self.values[alias], self.spelled[alias] = names[name], name
                self.callers |= {alias} if names is self._scope else set()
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
        if root in self.values or root in self.columns:
            series = require("pandas", "formula").Series
            owner = self.values.get(root, series)
            if len(members) == 1 and not hasattr(owner, members[0]):
                raise _unknown_function(name, dir(owner))
            return
        local = re.search(rf"\b(lambda|for)\s[\w\s,=()]*\b{root}\b", piece.string)
        whole = piece.string[piece.start() : piece.string.find(")", piece.end()) + 1]
        if not (keyword.iskeyword(name) or local or self._find(whole)):  # a column "Mass(kg)"
            ours = {n: f for n, f in built_in_names().items() if f is not vars(builtins).get(n)}
            known = [n for n, f in {**self._scope, **ours}.items() if callable(f)]
            raise _unknown_function(name, known)

    def _range(self, piece: re.Match[str]) -> str:
        """R's ``1:5``. Within Python's brackets it is a slice or a dict's entry."""
        before = piece.string[: piece.start()]
        if sum(map(before.count, "[{")) > sum(map(before.count, "]}")):
            return piece[0]
        first, last = int(piece["first"]), int(float(piece["last"]))
        if abs(last - first) > _LONGEST_RANGE:
            raise InputError(f"The range {first}:{last} is too long. Compare with its ends.")
        step = 1 if first <= last else -1
        alias = f"_value{len(self.values)}"
        self.values[alias] = np.arange(first, last + step, step)
        return alias

    def _variable(self, name: str) -> str:
        """A name that may hold any character."""
        alias = self._column(name) or self._value(name, False)
        if not alias or callable(self.values.get(alias)):
            raise NameError(f"name {name!r} is not defined")
        return alias

    def _replace(self, piece: re.Match[str]) -> str:
        if (quoted := piece["ticked"] or piece["quoted"]) is not None:
            return self._variable(quoted)
        if piece["first"]:
            return self._range(piece)
        if piece["name"]:
            after = (piece["after"] or "").strip()
            if after == "=":
                return piece[0].replace(".", "_")
            code = self._name(piece[0], after == "(")
            if after == "(" or (piece[0].startswith("contr.") and "." in code):
                self._check_function(piece, code)
            return code
        return _OPERATORS.get(piece[0], piece[0].removesuffix("L") if piece["number"] else piece[0])


def constants(name: str, text: str, scope: Scope) -> list[Any]:
    """The values of an argument such as ``c(-1, 0)``, which may use no column."""
    code = Translation(f"({text})", scope)
    if code.columns:
        raise InputError(
            f"In {name}, {text} uses a column. Write the values themselves, as in -1, c(-1, 0), "
            "1:4 or 'b'."
        )
    value = eval(compile(ast.Expression(code.tree), "<formula>", "eval"), dict(code.values))
    return level_names(np.ravel(objects(list(value)) if isinstance(value, list | tuple) else value))
