"""The levels of categories that come in parts: from batches of a file, partitions or new rows."""

import graphlib
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import warn
from ..lazy import cached_property
from .columns import Categories, objects
from .containers import distinct_cells

_BOOLEANS = {"TRUE": "True", "true": "True", "FALSE": "False", "false": "False"}


def level_names(levels: np.ndarray) -> list[Any]:
    """Levels as Python shows them; NumPy would show nanosecond times as integers."""
    return (levels.astype("M8[us]") if levels.dtype.kind == "M" else levels).tolist()


def spelling(level: Any) -> Any:
    """A file holds as text what a table may hold as a number, a date or a Boolean."""
    if isinstance(level, tuple):
        return tuple(map(spelling, level))
    if isinstance(level, str):
        return _BOOLEANS.get(level, level)
    return str(level).removesuffix(".0").removesuffix(" 00:00:00")


class Levels:
    """Known levels, among which others are looked up: as they are, or else ``by_spelling``."""

    def __init__(self, values: np.ndarray, by_spelling: bool = False) -> None:
        self.values, self._by_spelling = values, by_spelling

    @cached_property
    def _positions(self) -> dict[Any, int]:
        exact = {level: i for i, level in enumerate(level_names(self.values))}
        return {spelling(level): i for level, i in exact.items() if self._by_spelling} | exact

    @cached_property
    def _ascend(self) -> bool:
        return len(self.values) > 0 and bool((self.values[1:] > self.values[:-1]).all())

    @cached_property
    def _table(self) -> np.ndarray | None:
        """For whole numbers that lie close together, each one's position, with −1 at both ends."""
        values = self.values
        are_whole = values.dtype == np.int64 and self._ascend
        if not are_whole or int(values[-1]) - int(values[0]) > 8 * len(values):
            return None
        table = np.full(values[-1] - values[0] + 3, -1)
        table[values - values[0] + 1] = np.arange(len(values))
        return table

    def places(self, levels: np.ndarray) -> np.ndarray:
        """The position of each, or −1."""
        if levels.dtype.kind == "i" and self._table is not None:
            steps = levels.astype(np.int64) - self.values[0] + 1
            return self._table.take(steps, mode="clip")
        if self.values.dtype.kind in "iuf" and levels.dtype == self.values.dtype and self._ascend:
            at = np.searchsorted(self.values, levels).clip(max=len(self.values) - 1)
            return np.where(self.values[at] == levels, at, -1)
        own, known = level_names(levels), self._positions
        own = [k if k in known else spelling(k) for k in own] if self._by_spelling else own
        return np.fromiter(map(known.get, own, itertools.repeat(-1)), np.int64, len(own))

    def code(self, cells: Categories) -> Categories:
        """The same cells among these levels. Those that have no place there become missing."""
        return Categories(cells.spread(self.places(cells.levels), -1), self.values, cells.declared)


def _agreed_order(orders: Sequence[list[Any]], levels: np.ndarray) -> np.ndarray:
    """An order that agrees with each that was declared; sorted ``levels`` if there is none."""
    sorter = graphlib.TopologicalSorter(dict.fromkeys(levels.tolist(), ()))
    for first, second in itertools.chain(*map(itertools.pairwise, orders)):
        sorter.add(second, first)
    try:
        return objects(list(sorter.static_order()))
    except graphlib.CycleError as error:
        one, other = error.args[1][:2]
        warn(
            f"The parts of the data declare no single order for categories such as {one!r} and "
            f"{other!r}, so those are sorted. To keep an order, declare the same in every part."
        )
        return levels


def united(one: Categories, other: Categories) -> Categories:
    """The levels of two parts, with one row for each that is in use."""
    parts = [part for part in (one, other) if len(part.levels)] or [one]
    levels, last = parts[0].levels, parts[-1].levels
    if not np.array_equal(levels, last):
        kind = None if levels.dtype == last.dtype else object
        levels = distinct_cells(np.concatenate([levels, last], dtype=kind), "A factor").levels
        if any(part.declared and part.in_order() is not part for part in parts):
            levels = _agreed_order([part.levels.tolist() for part in parts], levels)
    known, used = Levels(levels), np.zeros(len(levels), bool)
    for part in (part for part in parts if len(part)):
        used[known.places(part.levels[part.used()])] = True
    return Categories(np.flatnonzero(used), levels, one.declared or other.declared)
