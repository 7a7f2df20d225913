"""Which rows of a block a fit uses, and why it leaves the others out."""

from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from ..design.source import Block
from ..kernels.tiles import mark_nonfinite

NO_ROWS = np.empty(0, np.int64)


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
    LEVEL_EMPTIED = 9
    SEPARATED = 10
    NOT_CONVERGED = 11
    NO_VARIATION = 12  # like 1 to 3, these rows are not in use


def in_use(codes: np.ndarray) -> np.ndarray:
    """Whether rows with these codes count in the fit."""
    return (codes == Status.OK) | ((codes > Status.EXCLUDED) & (codes < Status.NO_VARIATION))


STATUS_NAMES = np.array([status.name.lower() for status in Status], dtype=object)


def status_names(codes: np.ndarray) -> np.ndarray:
    """Spell out status codes."""
    if hasattr(codes, "map_blocks"):  # a lazy Dask array
        return codes.map_blocks(status_names, meta=STATUS_NAMES[:0])
    if codes.any():
        return STATUS_NAMES[codes]
    return np.broadcast_to(STATUS_NAMES[:1], codes.shape)  # no memory for a row that is fine


def united(*sets: np.ndarray) -> np.ndarray:
    """The ascending union of positions. On sorted runs it is many times faster than NumPy's."""
    both = np.sort(np.concatenate([NO_ROWS, *sets]), kind="stable")
    return both[np.diff(both, prepend=-1) > 0]


class BadCell(Exception):
    """A value that no fit can use. Column -1 stands for the weights."""

    def __init__(self, row: int, column: int, value: float) -> None:
        super().__init__(row, column, value)
        self.row, self.column, self.value = row, column, value


@dataclass(frozen=True)
class Selection:
    """The rule for missing values, and the ascending positions left out on purpose."""

    drop_missing: bool
    without: np.ndarray = field(default_factory=NO_ROWS.copy)
    # Those of them that a GLM left out, for their absorbed level's response does not vary.
    unvarying: np.ndarray = field(default_factory=NO_ROWS.copy)

    def less(self, rows: np.ndarray) -> "Selection":
        """Leave out further rows."""
        return replace(self, without=united(self.without, rows))

    def less_unvarying(self, rows: np.ndarray) -> "Selection":
        """Leave out further rows, with that for their reason."""
        return replace(self.less(rows), unvarying=united(self.unvarying, rows))

    def apply(self, block: Block, inspect: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the block's weights, zero for unused rows, and a status for each row if needed.

        Without ``inspect``, only the rows that are unused anyway are searched for NaN.
        """
        w = block.w
        left_out = self.without[block.within(self.without)] if self.without.size else self.without
        odd_weights = w.size and not 0 < w.min() <= w.max() < np.inf
        if not (inspect or left_out.size or odd_weights):
            return w, None
        codes, left_out = np.zeros(len(block), np.uint8), left_out - block.start
        if inspect or odd_weights:
            mark_nonfinite(block.numbers, block.y, codes)
        elif self.drop_missing:  # otherwise the first fit has refused any NaN
            marks = np.empty(len(left_out), np.uint8)
            mark_nonfinite(block.numbers[left_out], block.y[left_out], marks)
            codes[left_out] = marks
        if odd_weights:
            codes[~(np.isfinite(w) & (w >= 0))] = Status.MISSING
        if codes.any():
            self._refuse_bad_cells(block, np.flatnonzero(codes))
        if odd_weights:
            codes[(w == 0) & (codes == Status.OK)] = Status.ZERO_WEIGHT
        codes[left_out[codes[left_out] == 0]] = Status.EXCLUDED
        if self.unvarying.size:
            codes[self.unvarying[block.within(self.unvarying)] - block.start] = Status.NO_VARIATION
        if not codes.any():
            return w, None
        used = codes == 0
        return np.where(used, w, 0.0) if w.size else used.astype(float), codes

    def used(self, block: Block, inspect: bool) -> np.ndarray | slice:
        """An index of the block's rows in use, which copies nothing if all are."""
        codes = self.apply(block, inspect)[1]
        return slice(None) if codes is None else codes == Status.OK

    def _refuse_bad_cells(self, block: Block, rows: np.ndarray) -> None:
        w = block.w[rows] if block.w.size else np.ones(len(rows))
        cells = np.column_stack([w, block.pick(rows).x, block.y[rows]])
        bad = np.isinf(cells) if self.drop_missing else ~np.isfinite(cells)
        bad[:, 0] |= w < 0
        if bad.any():
            i, j = np.argwhere(bad)[0]
            raise BadCell(block.start + int(rows[i]), int(j) - 1, float(cells[i, j]))
