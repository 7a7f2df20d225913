"""Of more rows than the client may hold numbers for, those that lie furthest off a fit."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..design.source import Block, Source
from ..executor import Executor
from ..model.cells import Tally

MOST_HELD = 100_000
# Gives the positions, levels, unweighted errors and weights of a block's rows in use.
_Errors = Callable[[Block], tuple[np.ndarray, ...]]


class _FarOff(NamedTuple):
    rows: np.ndarray
    codes: np.ndarray
    sizes: np.ndarray
    counts: Tally  # of all rows in use, by level

    def furthest(self) -> "_FarOff":
        at = np.sort(np.argsort(-self.sizes, kind="stable")[:MOST_HELD])
        return _FarOff(self.rows[at], self.codes[:, at], self.sizes[at], self.counts)

    def merge(self, other: "_FarOff") -> "_FarOff":
        rows, codes, sizes = map(np.hstack, zip(self[:3], other[:3], strict=True))
        return _FarOff(rows, codes, sizes, self.counts.merge(other.counts)).furthest()


def _beyond(errors_in: _Errors, least: float, block: Block) -> _FarOff:
    rows, codes, errors, w = errors_in(block)
    sizes, counts = np.abs(errors) * np.sqrt(w), Tally.of(codes.ravel(), np.ones((codes.size, 1)))
    far = sizes > least
    return _FarOff(rows[far], codes[:, far], sizes[far], counts).furthest()


def far_off(
    source: Source, errors_in: _Errors, least: float, run: Executor
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Rows with a weighted error over ``least``, their levels and errors; each level's count."""
    task = partial(_beyond, errors_in, least)
    rows, codes, sizes, counts = source.reduce(task, _FarOff.merge, run, "Seeking outliers")
    return rows, codes, sizes, np.bincount(counts.keys, counts.sums[:, 0]).astype(np.int64)
