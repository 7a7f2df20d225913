"""The estimator of ordinary and weighted least squares."""

from dataclasses import replace

from ..data.builder import OFFSET
from ..data.source import Block, Source
from ..executor import Executor
from ..model.design import settle
from ..model.model import Model, Specification, TooFewRows
from ..model.reduction import reduce_source, rough_centre


def _less_offset(block: Block) -> Block:
    return replace(block, y=block.y - block.further[OFFSET])


def without_offset(source: Source) -> Source:
    """The rows with any offset taken off y."""
    return source.prepared(_less_offset) if OFFSET in source.further else source


def no_usable_row() -> TooFewRows:
    """The error for a fit of nothing."""
    return TooFewRows(
        "No row is usable: each is missing, excluded or of weight zero. "
        "Look for a column that is empty throughout."
    )


def least_squares(spec: Specification, run: Executor) -> Model:
    """Make one pass over the rows, and solve."""
    source = without_offset(spec.source)
    reduction = reduce_source(source, spec.selection, rough_centre(source), run)
    if not reduction.n:
        raise no_usable_row()
    design = settle(
        reduction.r, reduction.shift, source.origin, spec.intercept, spec.force_intercept
    )
    return Model(spec, source, reduction, design)
