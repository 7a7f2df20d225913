"""What the deleted rows have in common, far beyond its share of all rows.

It describes rows that a search chose, so it is no test.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ... import text
from ...design.builder import Dummies
from ...design.levels import level_names
from ...design.source import Block, Source
from ...executor import Executor
from ...model.model import Model
from ...model.selection import Selection, Status

_FEWEST_ROWS = 3  # any two rows have something in common
_MOST = 2 / 3  # of the deleted rows, that must share a trait
_BEYOND = 3  # times its share of all rows
_LEVEL = 1e-3  # the chance that as many random rows would share some trait so
_PAIRED = 12  # conditions, the rarest, that are counted in all rows


class _Condition(NamedTuple):
    """That a value lies in a range: a factor's code, or the sum of some columns of [x, y]."""

    words: str
    where: str | tuple[int, ...]
    low: float
    high: float

    def holds(self, block: Block) -> np.ndarray:
        if isinstance(self.where, str):
            values = block.further[self.where]
        else:
            is_response = self.where == (block.x.shape[1],)
            values = block.y if is_response else block.x[:, self.where].sum(axis=1)
        return (self.low <= values) & (values <= self.high)


class Trait(NamedTuple):
    """One or two conditions, and how many rows meet them."""

    words: str
    deleted: int
    total: int


def _is(name: str, level: object) -> str:
    return f"{text.printable(name)} = {text.label(level)}"


def _levels(source: Source, chosen: Block) -> Iterator[_Condition]:
    """The commonest level of each absorbed factor and of the clusters."""
    for role, factor in source.factors.items():
        code = int(np.bincount(chosen.further[role]).argmax())
        yield _Condition(_is(factor.name, level_names(factor.levels[[code]])[0]), role, code, code)


def _categories(source: Source) -> Iterator[_Condition]:
    """Each level of the factors that became dummies."""
    builder, end = source.builder, 0
    for term in builder.terms:
        columns, part = tuple(range(end, end := end + term.width)), term.parts[0]
        if len(term.parts) == 1 and isinstance(part, Dummies) and part.factor and columns:
            name, levels = part.factor, builder.seen[part.key].levels
            for code in np.flatnonzero(builder.used[part.key]):
                words, place = _is(name, level_names(levels[[code]])[0]), part.places[code]
                has_dummy = bool(place >= 0)
                where = (columns[place],) if has_dummy else columns
                yield _Condition(words, where, has_dummy, has_dummy)


def _values(source: Source, chosen: Block, taken: set[int]) -> Iterator[_Condition]:
    """For each other column, a value that most of the rows have, or else the two tails."""
    names, last = [*source.names, source.response], len(source.names)
    for j in (j for j in range(len(names)) if j not in taken):
        values = np.sort(chosen.y if j == last else chosen.x[:, j])
        name, origin, middle = text.printable(names[j]), source.origin[j], values[len(values) // 2]
        if np.mean(values == middle) >= _MOST:
            words = f"{name} = {middle + origin:.6g}"
            if j == last and source.builder.event:
                column, _, event = source.response.partition(" == ")
                words = _is(column, event.strip("'")).replace(" = ", " = " if middle else " ≠ ", 1)
            yield _Condition(words, (j,), middle, middle)
            continue
        spared = int((1 - _MOST) * len(values))
        for low, high in values[[0, -1]], values[[spared, -1 - spared]]:
            yield _Condition(f"{name} of at least {low + origin:.4g}", (j,), low, math.inf)
            yield _Condition(f"{name} of at most {high + origin:.4g}", (j,), -math.inf, high)


def _together(
    conditions: Sequence[_Condition], selection: Selection, inspect: bool, block: Block
) -> np.ndarray:
    """How many rows in use meet each two conditions."""
    met = np.array([one.holds(block) for one in conditions], float)
    met = met[:, selection.used(block, inspect)]
    return met @ met.T


def shared_trait(model: Model, rows: np.ndarray, run: Executor) -> Trait | None:
    """The one or two conditions that random rows would least often share so."""
    if (count := len(rows)) < _FEWEST_ROWS:
        return None
    source = model.spec.source
    chosen, sample = source.take(rows, run), source.sample()
    conditions = list(_categories(source))
    dummies = {j for one in conditions for j in one.where if isinstance(j, int)}
    conditions += [*_levels(source, chosen), *_values(source, chosen, dummies)]
    tried = len(conditions)
    conditions = [one for one in conditions if one.holds(chosen).mean() >= _MOST]
    if not (conditions := sorted(conditions, key=lambda one: one.holds(sample).mean())[:_PAIRED]):
        return None
    task = partial(_together, conditions, model.selection, Status.MISSING in model.unused)
    totals = np.sum(list(source.map(task, run, "Reading")), axis=0)
    deleted = _together(conditions, Selection(False), False, chosen)
    shares, is_pair = totals / model.n, ~np.eye(len(conditions), dtype=bool)
    # By Chernoff's bound, which unlike the binomial tail does not underflow:
    surprise = special.rel_entr(deleted, count * shares)
    surprise += special.rel_entr(count - deleted, count * (1 - shares))
    # Each condition was picked from many, and a tail's threshold was fitted to the rows.
    costs = np.log([tried * (1 if one.low == one.high else count) for one in conditions])
    surprise -= costs + costs[:, None] * is_pair
    surprise[is_pair & np.array([[a.where == b.where for a in conditions] for b in conditions])] = 0
    surprise[(deleted < _MOST * count) | (deleted < _BEYOND * count * shares)] = 0.0
    i, j = np.unravel_index(surprise.argmax(), surprise.shape)
    if surprise[i, j] < -math.log(_LEVEL):
        return None
    words = " and ".join(conditions[k].words for k in sorted({int(i), int(j)}))
    return Trait(words, int(deleted[i, j]), int(totals[i, j]))
