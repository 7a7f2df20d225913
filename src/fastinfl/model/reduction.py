"""Pass one: reduce a source to the triangular factor of √w·[1, X − shift, y − shift]."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..design.builder import OFFSET
from ..design.source import SAMPLE_ROWS, Block, Source
from ..errors import InputError
from ..executor import Executor
from ..kernels.factor import cholesky, fold_rows, reduce_rows
from .coded import coded_rows
from .selection import BadCell, Selection, Status

T = TypeVar("T")

# The Gram route is about three times faster. It is kept where it provably costs no more than
# four of the sixteen digits, and not tried where Householder takes no time anyway.
_GRAM_GROWTH, _GRAM_ROWS = 1e4, 2048
_SMALLEST, _LARGEST = 1e-133, 1e145  # squares, and their rounding errors, stay in range


@dataclass(frozen=True)
class Reduction:
    """The sufficient statistics of some rows for least squares."""

    r: np.ndarray  # the triangular factor
    shift: np.ndarray  # what was taken off each column first
    peak: np.ndarray  # the largest magnitude in each shifted column
    counts: np.ndarray  # the rows by status
    without_prior: np.ndarray | None = None  # the rows' own factor, if ``r`` holds a prior's too

    @property
    def n(self) -> int:
        """The rows in use."""
        return int(self.counts[Status.OK])


class PartialSource(Source):
    """Some rows of a regression, and a factor that stands for all the others."""

    @abstractmethod
    def others(self, shift: np.ndarray, run: Executor) -> Reduction:
        """The rows that `map` does not visit."""


def rough_centre(source: Source) -> np.ndarray:
    """A median of each column over a few rows, so that offsets such as timestamps cost nothing."""
    block = source.sample()
    block = block.pick(np.arange(len(block))[:: 1 + len(block) // 2048]) if block.coded else block
    usable = np.isfinite(block.x).all(axis=1) & np.isfinite(block.y)
    if block.w.size:
        usable &= block.w > 0
    rows, shift = np.flatnonzero(usable), np.zeros(block.x.shape[1] + 2)
    if len(rows):
        rows = rows[:: -(-len(rows) // SAMPLE_ROWS)]
        cells = np.column_stack([block.x[rows], block.y[rows]])
        shift[1:] = np.sort(cells, axis=0)[(len(cells) - 1) // 2]
    return shift


def factor_by(
    kernel: Callable[[bool, np.ndarray, np.ndarray], T], rows: int, m: int
) -> tuple[np.ndarray, np.ndarray, T]:
    """Choose the route for a kernel like ``reduce_rows``. Returns R, the peaks and its result."""
    r, peak = np.zeros((m, m)), np.zeros(m)
    if rows >= max(_GRAM_ROWS, 4 * m):
        gram = np.zeros((-(-m // 4) * 4,) * 2)
        result = kernel(True, gram, peak)
        if not np.isfinite(gram.trace()):
            return r + np.nan, peak, result
        if cholesky(gram, r) <= _GRAM_GROWTH:
            return r, peak, result
        r.fill(0.0)
    return r, peak, kernel(False, r, peak)


def factor_of(block: Block, w: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factor of a block with these weights, and the largest magnitude in each column."""
    coded = block.coded if len(block) > 4 * len(shift) else None
    if coded and (found := coded_rows(coded, block.y, w, shift)):
        return upper_factor(found[0]), found[1]
    return factor_by(partial(reduce_rows, block.x, block.y, w, shift), len(block), len(shift))[:2]


def counted(codes: np.ndarray | None, rows: int) -> np.ndarray:
    """How many rows have each status. Without ``codes``, all are in use."""
    counts = np.zeros(len(Status), np.int64)
    if codes is not None:
        counts = np.bincount(codes[codes > 0], minlength=len(Status))
    counts[Status.OK] = rows - counts.sum()
    return counts


def _reduce_block(selection: Selection, shift: np.ndarray, block: Block) -> Reduction:
    w, codes = selection.apply(block, inspect=False)
    r, peak = factor_of(block, w, shift)
    if not np.isfinite(r).all():  # clean data never pays for the search
        w, codes = selection.apply(block, inspect=True)
        r, peak = factor_of(block, w, shift)
    return Reduction(r, shift, peak, counted(codes, len(block)))


def with_rows(r: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The factor after further rows."""
    r = r.copy()
    fold_rows(rows, r)
    return r


def upper_factor(rows: np.ndarray) -> np.ndarray:
    """R of a tall matrix. LAPACK's threads would take longer to wake than this takes."""
    return with_rows(np.zeros((rows.shape[1],) * 2), np.ascontiguousarray(rows))


def merge(a: Reduction, b: Reduction) -> Reduction:
    """The rows of both."""
    return Reduction(with_rows(a.r, b.r), a.shift, np.maximum(a.peak, b.peak), a.counts + b.counts)


def explain_cell(source: Source, cell: BadCell) -> InputError:
    """The error for a value that no fit can use."""
    of_x = "" if source.locator else " of X"
    what = [*(f"Column {name!r}{of_x}" for name in source.names), "y", "weights"][cell.column]
    if what == "y" and source.response != "y":
        what = f"The response {source.response!r}"
    where = source.locate(cell.row)
    if np.isnan(cell.value):
        what = source.missing_in(cell.row) or what
        return InputError(
            f"{what} has a missing value (NaN) in {where}. "
            'Fill it in, or pass missing="drop" to leave such rows out.'
        )
    if np.isinf(cell.value):
        if cell.column == len(source.names) and OFFSET in source.further:
            return InputError(
                f"{what} or the offset is infinite in {where}. Correct it, or mark it as missing."
            )
        return InputError(f"{what} is {cell.value} in {where}. Correct it, or mark it as missing.")
    return InputError(f"The weight in {where} is negative ({cell.value:g}). Use weights >= 0.")


def reduce_source(
    source: Source, selection: Selection, shift: np.ndarray, run: Executor
) -> Reduction:
    """Make one pass over the rows."""
    try:
        reduction = source.reduce(partial(_reduce_block, selection, shift), merge, run, "Fitting")
    except BadCell as cell:
        raise explain_cell(source, cell) from None
    if isinstance(source, PartialSource):
        reduction = merge(source.others(shift, run), reduction)
    check_range(source, reduction)
    return reduction


def check_range(source: Source, reduction: Reduction) -> None:
    """Refuse values whose squares are out of range."""
    peak = reduction.peak
    extreme = (peak > _LARGEST) | ((peak > 0) & (peak < _SMALLEST))
    if extreme.any():
        j = int(np.argmax(extreme))
        raise InputError(
            f"The values of {('weights', *source.names, source.response)[j]!r} vary by "
            f"{peak[j]:.3g}, outside the range {_SMALLEST:g} to {_LARGEST:g} that can be squared "
            "safely. Rescale them, or mark placeholders as missing."
        )


def _less_offset(block: Block) -> Block:
    return replace(block, y=block.y - block.further[OFFSET])


def without_offset(source: Source) -> Source:
    """The rows with any offset taken off y."""
    return source.prepared(_less_offset) if OFFSET in source.further else source
