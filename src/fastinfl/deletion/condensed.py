"""A fit condensed to a few rows, among which any subset can still be deleted exactly."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..design.source import NO_WEIGHTS, Block, join
from ..executor import Executor
from ..model.model import Model
from ..model.reduction import PartialSource, Reduction, reduce_source
from ..model.selection import Selection
from .rows import Rows
from .single.measuring import measurer_of
from .single.passes import corrections_of

T = TypeVar("T")


class Kept(NamedTuple):
    """Rows in use: their ascending positions, and their data as the model's source gives them."""

    positions: np.ndarray
    data: Block

    @classmethod
    def of(cls, block: Block, rows: np.ndarray) -> "Kept":
        """Copy some rows, counted from the start of a block."""
        return cls(rows + block.start, replace(block, labels=None, further={}).pick(rows))

    @classmethod
    def joined(cls, parts: Sequence["Kept"]) -> "Kept":
        """Stack parts that follow each other."""
        positions = np.concatenate([part.positions for part in parts])
        return cls(positions, join([part.data for part in parts]))

    def pick(self, at: np.ndarray) -> "Kept":
        return Kept(self.positions[at], self.data.pick(at))

    def united(self, other: "Kept") -> "Kept":
        both = Kept.joined([self, other])
        return both.pick(np.unique(both.positions, return_index=True)[1])


class _KeptSource(PartialSource):
    """The kept rows, numbered from zero. The others are factored when a refit first needs them."""

    def __init__(self, model: Model, kept: Kept) -> None:
        self._model, self._kept = model, kept
        self._factors: dict[bytes, Reduction] = {}
        self.names, self.response = model.source.names, model.source.response
        self.origin, self.n_rows = model.source.origin, len(kept.positions)

    def sample(self) -> Block:
        """The centre of the whole fit, for the kept rows are far from typical."""
        centre = self._model.reduction.shift
        return Block(0, centre[None, 1:-1], centre[-1:], NO_WEIGHTS)

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        yield function(self._kept.data)

    def others(self, shift: np.ndarray, run: Executor) -> Reduction:
        key, model = shift.tobytes(), self._model
        if key not in self._factors:
            selection = model.selection.less(self._kept.positions)
            self._factors[key] = reduce_source(model.source, selection, shift, run)
        return self._factors[key]


def condense(model: Model, kept: Kept, run: Executor) -> Rows:
    """The coordinates of the kept rows, which are numbered from zero.

    Their model has the estimates and sizes of the whole fit. Its refits are those of the whole
    least-squares problem, and together they read the other rows once at most. A search of these
    coordinates is exact for the kept rows, and says nothing of the others.
    """
    measurer = measurer_of(model, ["q", "weighted_residual"], corrections_of(model, run))
    columns, codes = measurer.measure_taken(kept.data, kept.positions)
    e = columns["weighted_residual"]
    e /= model.solution.root_rss or 1.0

    small = copy.copy(model)
    small.source, small.selection = _KeptSource(model, kept), Selection(drop_missing=False)
    small.spec = replace(model.spec, source=small.source, selection=small.selection)
    small.n_rows = len(kept.positions)
    return Rows(small, columns["q"], e, codes, None)
