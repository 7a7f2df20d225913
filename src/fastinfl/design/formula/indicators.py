"""fixest's ``i()`` and its varying slopes: a column for each level, perhaps times a number."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, check_choice, listing, warn
from ..builder import Dummies, check_levels
from ..columns import Categories, Column, Rows, objects
from ..grouping import crossed
from ..levels import level_names, spelling
from ..source import MAX_COLUMNS
from ..tables import UserTable
from .expression import Expression, as_written
from .translation import Scope, Translation, constants

_ARGUMENTS = ("factor_var", "var", "ref", "keep", "ref2", "keep2")
_KEYWORD = re.compile(r"([\w.]+)\s*=(?!=)(.*)", re.DOTALL)
_FEW_CELLS = MAX_COLUMNS // 4  # a stream starts with a column for each, even for the empty ones


@dataclass(frozen=True)
class Scaled(Categories):
    """Categories whose dummies are to be multiplied by a number in each row."""

    times: Any = None

    def __getitem__(self, rows: Rows) -> "Scaled":
        return replace(self, codes=self.codes[rows], times=self.times[rows])


def _count(factors: Sequence[Categories]) -> int:
    return math.prod(len(factor.levels) for factor in factors)


def _cells(factors: Sequence[Categories]) -> Categories:
    """The combinations of levels. If they are few, all are there, and so alike in each block."""
    if len(factors) == 1:
        return factors[0]
    named = [Categories(f.codes, objects(level_names(f.levels))) for f in factors]
    if _count(factors) > _FEW_CELLS:
        return crossed(named)
    codes, absent = np.zeros(len(named[0]), np.int64), np.zeros(len(named[0]), bool)
    for factor in named:
        codes, absent = codes * len(factor.levels) + factor.codes, absent | factor.missing()
    levels = objects(list(itertools.product(*(factor.levels for factor in named))))
    return Categories(np.where(absent, -1, codes), levels)


class LevelFilter(NamedTuple):
    """Which levels of one factor get a column."""

    ref: list[Any] | None = None
    keep: list[Any] | None = None

    def of(self, name: str, levels: Sequence[Any]) -> np.ndarray:
        kept = np.ones(len(levels), bool)
        if self.ref is not None:
            kept &= ~_among(name, self.ref, levels, "to leave out")
        if self.keep is not None:
            kept &= _among(name, self.keep, levels, "to keep")
        return kept


def _among(name: str, values: Sequence[Any], levels: Sequence[Any], purpose: str) -> np.ndarray:
    """Which levels are among the values. As in fixest, TRUE alone is the first level."""
    spelled = [spelling(level) for level in levels]
    if len(values) == 1 and values[0] is True and not {"True", "False"} & set(spelled):
        values = spelled[:1]
    wanted = [spelling(value) for value in values]
    if lacking := [v for v, text in zip(values, wanted, strict=True) if text not in spelled]:
        known = listing(dict.fromkeys(levels), 30)
        message = f"{name} has no level {listing(lacking)} {purpose}. Choose values from {known}."
        if len(lacking) == len(values):
            raise InputError(message)
        warn(message)
    return np.isin(spelled, wanted)


class ByLevel:
    """A variable that is made of factors and at most one number. It serves as an `Expression`."""

    column, is_offset = None, False

    def __init__(
        self,
        name: str,
        parts: Sequence[Expression],
        labels: Sequence[str],
        selections: Sequence[LevelFilter] = (LevelFilter(), LevelFilter()),
        after_bar: bool = False,
    ) -> None:
        """All ``parts`` but the last are factors. ``labels`` are their names in coefficients."""
        self.name, self.after_bar = name, after_bar
        self._parts, self._labels, self._selections = parts, labels, selections
        self.columns = list(dict.fromkeys(name for part in parts for name in part.columns))
        self.row_inputs = {name for part in parts for name in part.row_inputs}
        self.computed = {name for part in parts for name in part.computed}
        self.is_lagged = any(part.is_lagged for part in parts)

    def streams(self, example: UserTable) -> bool:
        """Whether each part does, and the combinations of levels are known and few."""
        if not all(part.streams(example) for part in self._parts):
            return False
        found = [part.evaluate(example) for part in self._parts]
        factors = [column for column in found if isinstance(column, Categories)]
        return len(factors) == 1 or _count(factors) <= _FEW_CELLS

    def evaluate(self, table: UserTable, through: Callable[..., Any] = as_written) -> Column:
        """The level of each row, with any number that its dummy is multiplied by."""

        def evaluated(j: int, part: Expression) -> Any:
            return part.evaluate(table, lambda site, /, *a, **k: through((j, site), *a, **k))

        *factors, last = itertools.starmap(evaluated, enumerate(self._parts))
        if isinstance(last, Categories) and not self.after_bar:
            cells = _cells([*factors, last])
            return Categories(cells.codes, cells.levels, True)
        if isinstance(last, Categories) or math.prod(last.values.shape[1:]) > 1:
            hint = " To combine factors, write a^b." if self.after_bar else ""
            raise InputError(
                f"In {self.name}, {self._labels[-1]} must be one column of numbers, to have a "
                f"slope for each level.{hint}"
            )
        cells, times = _cells(factors), last.floats().ravel()
        return Scaled(np.where(np.isnan(times), -1, cells.codes), cells.levels, True, times=times)

    def spans_constant(self, column: Column) -> bool:
        """Whether its columns add up to 1, so that beside a constant the first must go."""
        return not isinstance(column, Scaled) and set(map(any, self._selections)) == {False}

    def crosses(self, column: Column) -> bool:
        """Whether the levels are combinations, some of which may have no rows."""
        return len(self._parts) - isinstance(column, Scaled) > 1

    def _name(self, cell: Sequence[Any], scaled: bool) -> str:
        """Brackets mark the dummies of a large factor as nuisance, so ``i()`` has none."""
        form = "{}[{}]" if self.after_bar else "{}::{}"
        levels = map(form.format, self._labels, map(spelling, cell))
        return ":".join([*levels, self._labels[-1]] if scaled else levels)

    def coding(self, key: str, column: Any, used: np.ndarray, reduced: bool) -> Dummies:
        """A column for each level that is ``used`` and selected."""
        cells = [own if self.crosses(column) else (own,) for own in level_names(column.levels)]
        chosen = used.copy()
        for selection, levels in zip(self._selections, zip(*cells, strict=True), strict=False):
            chosen &= selection.of(self.name, levels)
        kept, scaled = np.flatnonzero(chosen)[int(reduced) :], isinstance(column, Scaled)
        if scaled and any(self._selections[1]):
            raise InputError(
                f"{self.name} selects levels of {self._labels[-1]}, which holds numbers. To make "
                f"it a factor, write i.{self._labels[-1]}."
            )
        if not self.after_bar:
            check_levels(self.name, len(kept))
        if used.sum() > 1 and not chosen.any():
            raise InputError(f"{self.name} leaves out every level. Keep one, or drop the term.")
        places = np.full(len(cells), -1)
        places[kept] = np.arange(len(kept))
        names = [self._name(cells[j], scaled) for j in kept]
        return Dummies(key, names, places, scaled=scaled, nuisance=self.after_bar)


def _arguments(name: str, texts: Sequence[str], shift: Callable[[str], bool]) -> dict[str, str]:
    """The text of each argument of ``i``. If the second is to ``shift``, it is the reference."""
    keywords = [found for text in texts if (found := _KEYWORD.fullmatch(text))]
    given = {check_choice("argument of i()", k[1], _ARGUMENTS): k[2].strip() for k in keywords}
    bare = [text for text in texts if not _KEYWORD.fullmatch(text)]
    free = [argument for argument in _ARGUMENTS[:4] if argument not in given]
    if len(bare) > 1 and free[1:3] == ["var", "ref"] and all(bare) and shift(bare[1]):
        free.remove("var")
    twice = len(given) < len(keywords)
    given |= zip(free, bare, strict=False)
    if twice or len(bare) > len(free) or "factor_var" not in given or not all(given.values()):
        raise InputError(f"{name} cannot be read. Write i(k), i(k, ref=-1) or i(k, x, ref=-1).")
    return given


def read_i(name: str, texts: Sequence[str], scope: Scope) -> ByLevel:
    """From the text of each argument of ``i``."""

    def is_constant(text: str) -> bool:
        code = Translation(text.removeprefix("i."), scope)
        has_vector = any(np.ndim(code.values[alias]) for alias in code.callers)
        return not (scope.column(text) or code.columns or has_vector)

    given = _arguments(name, texts, is_constant)
    labels = [given[argument] for argument in _ARGUMENTS[:2] if argument in given]
    codes = [f"as.factor({labels[0]})", *labels[1:]]
    if len(labels) > 1 and labels[1].startswith("i.") and not scope.column(labels[1]):
        labels[1] = labels[1].removeprefix("i.")
        codes[1] = f"as.factor({labels[1]})"
    values = {a: constants(name, given[a], scope) for a in _ARGUMENTS[2:] if a in given}
    selections = [LevelFilter(values.get(f"ref{j}"), values.get(f"keep{j}")) for j in ("", "2")]
    if len(labels) == 1 and any(selections[1]):
        raise InputError(f"{name} has no second factor. Use ref and keep for the first.")
    parts = [Expression(code, name, scope) for code in codes]
    return ByLevel(name, parts, [label.replace("`", "") for label in labels], selections)


def varying_slope(factor: Sequence[str], slope: str, scope: Scope) -> ByLevel:
    """A slope for each level of a factor, which is given by the names of its columns."""
    labels = [*factor, slope.replace("`", "")]
    name = f"{'^'.join(factor)}[{labels[-1]}]"
    codes = [*(f"as.factor(`{column}`)" for column in factor), slope]
    return ByLevel(name, [Expression(c, name, scope) for c in codes], labels, after_bar=True)
