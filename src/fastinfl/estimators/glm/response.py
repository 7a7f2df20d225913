"""Checks a GLM's response, and finds the absorbed levels in which it does not vary."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...design.builder import OFFSET
from ...design.source import Block, Source
from ...errors import InputError
from ...executor import Executor
from ...model.model import no_usable_row
from ...model.pruning import pruned_rows
from ...model.reduction import explain_cell
from ...model.selection import BadCell, Selection
from .family import Family


def _with_origin(origin: float, block: Block) -> Block:
    return replace(block, y=block.y + origin)


def whole_response(source: Source) -> Source:
    """Put back what was taken off a response of long integers."""
    if not source.origin[-1]:
        return source
    whole = source.prepared(partial(_with_origin, source.origin[-1]))
    whole.origin = np.r_[source.origin[:-1], 0.0]
    return whole


class ResponseTotals(NamedTuple):
    """The responses of the rows in use, in brief."""

    weight: float
    total: float  # weighted
    whole_counts: bool
    missing: bool  # whether some row is not in use, and so may hold a NaN
    refused: tuple[int, float, float] | None  # the first bad row, with its y and offset

    def merge(self, other: "ResponseTotals") -> "ResponseTotals":
        return ResponseTotals(
            self.weight + other.weight,
            self.total + other.total,
            self.whole_counts and other.whole_counts,
            self.missing or other.missing,
            self.refused or other.refused,
        )


def _look(family: Family, selection: Selection, block: Block) -> ResponseTotals:
    used = selection.used(block, inspect=True)
    y, offset = block.y[used], block.further.get(OFFSET, np.zeros(len(block)))[used]
    w, refused = block.w[used] if block.w.size else np.ones(len(y)), None
    bad = (y < family.lowest) | (y > family.highest) | np.isinf(offset)
    if bad.any():
        first = bad.argmax()
        refused = int(block.start + np.arange(len(block))[used][first]), y[first], offset[first]
    counts = (y * w)[y < 1] if family.is_binomial else y
    # Shares that were rounded for print are still counts.
    whole = bool((np.abs(counts - np.rint(counts)) <= 0.05 * family.is_binomial).all())
    return ResponseTotals(w.sum(), np.sum(w * y), whole, len(y) < len(block), refused)


def check_response(
    source: Source, family: Family, selection: Selection, run: Executor
) -> ResponseTotals:
    """Make one pass, and refuse values that the family does not allow."""
    try:
        found = source.reduce(
            partial(_look, family, selection), ResponseTotals.merge, run, "Checking"
        )
    except BadCell as cell:
        raise explain_cell(source, cell) from None
    if found.refused:
        row, y, offset = found.refused
        if np.isinf(offset):
            raise InputError(
                f"The offset is {offset} in {source.locate(row)}, as the log of an exposure of "
                "zero is. Remove such rows from the data, or mark their exposure as missing."
            )
        raise InputError(
            f"The response {source.response!r} is {y:.10g} in {source.locate(row)}, and in the "
            f"{family.name} family it must be {family.range}."
        )
    if not found.weight:
        raise no_usable_row()
    return found


def _all_on_one_side(counts: np.ndarray, sides: np.ndarray) -> np.ndarray:
    return np.abs(sides) == counts


def rows_without_variation(
    source: Source, family: Family, selection: Selection, run: Executor
) -> tuple[np.ndarray, int]:
    """The rows of levels that only an infinite effect would fit; and how many rows were in use."""
    return pruned_rows(source, selection, family.sides, _all_on_one_side, run)
