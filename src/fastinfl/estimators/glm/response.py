"""Checks a GLM's response and weights, and finds the absorbed levels in which it does not vary."""

import math
import operator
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

_PRINTED = 0.05  # of a count: shares that were rounded for print are still counts
_STORED = 1e-6  # of a whole weight, which single precision may have rounded


def _with_origin(origin: float, block: Block) -> Block:
    return replace(block, y=block.y + origin)


def whole_response(source: Source) -> Source:
    """Put back what was taken off a response of long integers."""
    if not source.origin[-1]:
        return source
    whole = source.prepared(partial(_with_origin, source.origin[-1]))
    whole.origin = np.r_[source.origin[:-1], 0.0]
    return whole


def _with_weights_over(mean: float, block: Block) -> Block:
    return replace(block, w=block.w / mean)


class ResponseTotals(NamedTuple):
    """The responses and weights of the rows in use, in brief."""

    rows: int
    weight: float
    total: float  # weighted
    whole_responses: bool
    whole_products: bool  # of response and weight, such as successes
    whole_weights: bool
    complete: bool  # whether all rows are in use, so that none holds a NaN
    refused: tuple[int, float, float] | None  # the first bad row, with its y and offset

    def merge(self, other: "ResponseTotals") -> "ResponseTotals":
        sums = map(operator.add, self[:3], other[:3])
        flags = map(operator.and_, self[3:-1], other[3:-1])
        return ResponseTotals._make([*sums, *flags, self.refused or other.refused])

    def are_averages(self, family: Family) -> bool:
        """Whether they are shares with trials as weights, or Poisson rates with exposures."""
        if self.whole_responses or not (self.whole_products and math.isnan(family.theta)):
            return False
        return self.whole_weights or not family.is_binomial

    def at_mean_weight_one(self, source: Source) -> Source:
        if self.weight == self.rows:
            return source
        return source.prepared(partial(_with_weights_over, self.weight / self.rows))


def _is_whole(values: np.ndarray, slack: float) -> bool:
    """A small amount is no rounded zero."""
    return bool((np.abs(values - np.rint(values)) <= slack * np.minimum(values, 1)).all())


def _look(family: Family, selection: Selection, block: Block) -> ResponseTotals:
    used = selection.used(block, inspect=True)
    y, offset = block.y[used], block.further.get(OFFSET, np.zeros(len(block)))[used]
    bad, refused = (y < family.lowest) | (y > family.highest) | np.isinf(offset), None
    if bad.any():
        first = bad.argmax()
        refused = int(block.positions()[used][first]), y[first], offset[first]
    whole, complete = bool((y == np.rint(y)).all()), len(y) == len(block)
    if not block.w.size:
        products = whole or _is_whole(y, _PRINTED)
        return ResponseTotals(len(y), len(y), y.sum(), whole, products, True, complete, refused)
    w = block.w[used]
    flags = whole, _is_whole(w * y, _PRINTED), _is_whole(w, _STORED), complete
    return ResponseTotals(len(y), w.sum(), np.sum(w * y), *flags, refused)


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
