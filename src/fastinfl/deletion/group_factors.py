"""Holds a factor of each group of streamed rows, in place of the rows."""

from typing import NamedTuple

import numpy as np

from ..design.grouping import sort_by_code
from ..kernels.factor import fold_groups

_SPARE_ROWS = 2**17  # that may wait to be folded in, beyond as many as are folded already


class GroupFactors(NamedTuple):
    """For each group, at most one row for each column, with the cross products of all its rows."""

    codes: np.ndarray  # the group of each of these rows, ascending
    z: np.ndarray


def fold(codes: np.ndarray, z: np.ndarray, rows: np.ndarray) -> GroupFactors:
    """The factors of some rows of z, by the code of each row."""
    order, starts = sort_by_code(codes[rows], rows)
    heights = np.minimum(np.diff(starts), z.shape[1])
    out = np.zeros((heights.sum(), z.shape[1]))
    fold_groups(z, order, starts, np.cumsum(heights) - heights, out)
    return GroupFactors(np.repeat(codes[order[starts[:-1]]], heights), out)


class Folder:
    """Takes the factors of one block after another, and folds them together now and then."""

    def __init__(self) -> None:
        self._parts: list[GroupFactors] = []
        self._folded = 0

    def add(self, part: GroupFactors) -> None:
        self._parts.append(part)
        if sum(len(part.codes) for part in self._parts) > 2 * self._folded + _SPARE_ROWS:
            self._folded = len(self.whole().codes)

    def whole(self) -> GroupFactors:
        codes, z = (np.concatenate(arrays) for arrays in zip(*self._parts, strict=True))
        self._parts.clear()
        self._parts.append(fold(codes, z, np.arange(len(codes))))
        return self._parts[0]
