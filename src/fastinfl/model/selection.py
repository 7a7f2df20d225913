"""Which rows of a block a fit uses, and why it leaves the others out."""

from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from ..data.source import Block
from ..kernels.tiles import mark_nonfinite


class Status(IntEnum):
    """Why a row's measures are NaN or infinite. The lower-case names are API."""

    OK = 0
    MISSING = 1
    ZERO_WEIGHT = 2
    EXCLUDED = 3
    LEVERAGE_ONE = 4
    EXACT_FIT = 5
    EXACT_WITHOUT = 6
    NO_SPARE_DF = 7
    SINGULAR = 8


def in_use(codes: np.ndarray) -> np.ndarray:
    """Whether rows with these codes count in the fit."""
    return (codes == Status.OK) | (codes > Status.EXCLUDED)


_STATUS_NAMES = np.array([status.name.lower() for status in Status], dtype=object)


def status_names(codes: np.ndarray) -> np.ndarray:
    """Spell out status codes."""
    if hasattr(codes, "map_blocks"):  # a lazy Dask array
        return codes.map_blocks(status_names, meta=_STATUS_NAMES[:0])
    if codes.any():
        return _STATUS_NAMES[codes]
    return np.broadcast_to(_STATUS_NAMES[:1], codes.shape)  # no memory for a row that is fine


class BadCell(Exception):
    """A value that no fit can use. Column -1 stands for the weights."""

    def __init__(self, row: int, column: int, value: float) -> None:
        super().__init__(row, column, value)
        self.row, self.column, self.value = row, column, value


@dataclass(frozen=True)
class Selection:
    """The rule for missing values, and the ascending positions left out on purpose."""

    drop_missing: bool
    without: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    def less(self, rows: np.ndarray) -> "Selection":
        """Leave out further rows."""
        both = np.sort(np.concatenate([self.without, rows]), kind="stable")  # quick on sorted runs
        return replace(self, without=both[np.diff(both, prepend=-1) > 0])

    def apply(self, block: Block, inspect: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the block's weights, zero for unused rows, and a status for each row if needed.

        Cells are searched for NaN only if ``inspect`` is set or some row is unused anyway.
        """
        w = block.w
        left_out = self.without[block.within(self.without)] if self.without.size else self.without
        if not (inspect or left_out.size or (w.size and not 0 < w.min() <= w.max() < np.inf)):
            return w, None
        codes = np.empty(len(block), np.uint8)
        mark_nonfinite(block.x, block.y, codes)
        if w.size:
            codes[~(np.isfinite(w) & (w >= 0))] = Status.MISSING
        self._refuse_bad_cells(block, np.flatnonzero(codes))
        if w.size:
            codes[(w == 0) & (codes == Status.OK)] = Status.ZERO_WEIGHT
        left_out = left_out - block.start
        codes[left_out[codes[left_out] == Status.OK]] = Status.EXCLUDED
        if not codes.any():
            return w, None
        return np.where(codes == Status.OK, w if w.size else 1.0, 0.0), codes

    def _refuse_bad_cells(self, block: Block, rows: np.ndarray) -> None:
        w = block.w[rows] if block.w.size else np.ones(len(rows))
        cells = np.column_stack([w, block.x[rows], block.y[rows]])
        bad = np.isinf(cells) if self.drop_missing else ~np.isfinite(cells)
        bad[:, 0] |= w < 0
        if bad.any():
            i, j = np.argwhere(bad)[0]
            raise BadCell(block.start + int(rows[i]), int(j) - 1, float(cells[i, j]))
