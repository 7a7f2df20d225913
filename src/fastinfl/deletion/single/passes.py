"""Pass two over a whole source, repeated in the rare case that it meets a fragile row."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ...design.source import Block, Source, tree_reduce
from ...errors import InputError, listing, warn
from ...executor import Executor
from ...io.partitioned import DaskSource
from ...kernels.tiles import PANEL, aligned
from ...model.model import Model
from ...model.reduction import PartialSource
from ...model.selection import BadCell, Selection, Status
from ...model.solution import EPS
from ..budget import check_table
from ..refits import each_outside
from .measuring import Audit, Corrections, Measurer, fragile_limit, measurer_of

T = TypeVar("T")
MATRICES = ("dfbetas", "dfbeta")  # the measures with a column for each coefficient
ROW_BY_ROW = (
    "Ask influence for fewer measures, above all not dfbetas or dfbeta; use screen for the most "
    "extreme rows, or write_influence to save all."
)
# They cost a pass over the data, so each model's are kept for as long as it lives.
_KNOWN: WeakKeyDictionary[Model, Corrections] = WeakKeyDictionary()


def _weighted(selection: Selection, inspect: bool, task: Callable[..., T], block: Block) -> T:
    return task(block, selection.apply(block, inspect)[0])


def with_weights(model: Model, task: Callable[..., T], *given: Any) -> Callable[[Block], T]:
    """``task(*given, block, w)``, where w is zero in the rows not in use, or empty if all are 1."""
    return partial(
        _weighted, model.selection, Status.MISSING in model.unused, partial(task, *given)
    )


def gather(source: Source, task: Callable[[Block], Any], run: Executor, title: str) -> list[Any]:
    """Make a pass in which each block gives several arrays, and join each along its last axis."""
    parts = zip(*source.map(task, run, title), strict=True)
    return [np.concatenate(part, axis=-1) for part in parts]


def among_used(mask: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The indices at which a mask is true and a row is in use."""
    return np.flatnonzero(mask & (w > 0) if w.size else mask)


def warn_if_exact(model: Model) -> None:
    """Say why the measures of an exact fit are NaN."""
    if not model.root_dispersion:
        warn(
            "The fit is exact up to rounding, so measures scaled by the residual standard "
            "deviation are undefined (NaN). Check that y is not computed from X."
        )


def _recompute(model: Model, rows: np.ndarray, run: Executor) -> Corrections:
    """Work out h, 1 − h, e, 1 − b and the direction of each row from the fit without it."""
    values = np.empty((len(rows), 4 + len(model.names)))
    codes = np.zeros(len(rows), np.uint8)
    root_rss = model.solution.root_rss
    for i, outside in enumerate(each_outside(model, rows, run)):
        if outside is None:
            values[i], codes[i] = np.nan, Status.LEVERAGE_ONE
            values[i, [0, 2]] = 1.0, 0.0
            continue
        rest, z, q, odds = outside
        gap = 1 / (1 + odds)
        error = rest.residuals(z)[0] * gap if root_rss else 0.0
        left = (rest.root_rss / root_rss) ** 2 if root_rss else 1.0
        values[i, :4] = odds * gap, gap, error, left
        values[i, 4:] = model.to_coef @ (q * gap @ rest.whiten) / model.unit_errors
        if not left and model.df_resid > 1 and not model.fixes_dispersion:
            codes[i] = Status.EXACT_WITHOUT
    measurer: Any = model.estimator.measurer or Measurer
    return measurer.amended(model, Corrections(rows, values, codes), run)


def changed() -> InputError:
    """The error for data that are not those of the fit."""
    return InputError("The data have changed since they were fitted. Fit the model again.")


def verify(model: Model, audit: Audit) -> None:
    """Σh = p and Σe² = RSS hold only for the data that were fitted, and only for all rows."""
    if isinstance(model.source, PartialSource):
        return
    solution = model.solution
    slack = (1e-7 if model.effects else 1e-9) + 1e3 * EPS * solution.condition
    drift = abs(math.sqrt(audit.squares) - model.root_squares)
    same_y = drift <= slack * solution.root_rss + 16 * solution.root_noise
    has_prior = model.reduction.without_prior is not None  # then Σh is not known beforehand
    if not (same_y and (has_prior or abs(audit.leverage - model.rank) <= slack * model.rank)):
        raise changed()


def corrected(model: Model, run: Executor, attempt: Callable[[Corrections], tuple[T, Audit]]) -> T:
    """Run a pass. If it meets fragile rows for the first time, recompute those and run it again."""
    known = _KNOWN.get(model)
    try:
        result, audit = attempt(known or Corrections())
    except BadCell:
        raise changed() from None
    verify(model, audit)
    if known is None:
        known = _KNOWN[model] = _recompute(model, audit.fragile, run)
        if len(known.rows):
            result, _ = attempt(known)
    return result


def _audit(measurer: Measurer, block: Block) -> Audit:
    return measurer.measure(block)[2]


def corrections_of(model: Model, run: Executor) -> Corrections:
    """The corrections, for a caller that cannot repeat its work. Finding them may take a pass."""
    if model in _KNOWN:
        return _KNOWN[model]
    solution = model.solution
    # No row can exceed the largest value in every column; for most large data that settles it.
    peak = model.reduction.peak
    peak = peak + np.abs(model.reduction.shift - solution.shift) * peak[0]
    leverage = np.sum((np.abs(solution.whiten) @ peak) ** 2)
    error = (peak[-1] + np.abs(solution.slopes) @ peak) / (solution.root_rss or math.inf)
    is_bounded = not (model.effects or model.estimator.measurer)
    if is_bounded and 1 - leverage - error**2 > fragile_limit(model):
        return Corrections()
    measure = partial(_audit, measurer_of(model, [], Corrections()))
    audit = model.source.reduce(measure, Audit.merge, run, "Checking rows")
    verify(model, audit)
    _KNOWN[model] = _recompute(model, audit.fragile, run)
    return _KNOWN[model]


def measure_some(
    model: Model, names: Sequence[str], rows: np.ndarray, run: Executor
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Measure the rows at ascending positions; return the columns and the status codes."""
    measurer = measurer_of(model, names, corrections_of(model, run))
    return measurer.measure_taken(model.source.take(rows, run), rows)


def _with_status(measurer: Measurer, block: Block) -> np.ndarray:
    out, codes, _ = measurer.measure(block)
    return np.vstack([out[:, : len(block)], codes])


def measure_lazily(
    model: Model, source: DaskSource, names: Sequence[str], run: Executor
) -> tuple[dict[str, Any], Any]:
    """The columns and the status codes as Dask arrays, which the workers fill on demand."""
    measurer = measurer_of(model, names, corrections_of(model, run))
    whole = source.lazy(partial(_with_status, measurer), measurer.height + 1)
    return measurer.columns(whole, model.n_rows), whole[-1].astype(np.uint8)


def measure_all(
    model: Model, names: Sequence[str], run: Executor
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Measure every row into memory; return the columns and the status codes."""
    n = model.n_rows
    outputs: list[np.ndarray] = []
    width = sum(len(model.names) if name in MATRICES else 1 for name in names)
    check_table(f"Holding {listing(names, 3)}", n, width + 1 / 8, ROW_BY_ROW)
    status = np.empty(n, np.uint8)

    def attempt(corrections: Corrections) -> tuple[dict[str, np.ndarray], Audit]:
        measurer = measurer_of(model, names, corrections)
        if outputs:  # only the fragile rows have changed
            columns, rows = measurer.columns(outputs[0], n), corrections.rows
            again, status[rows] = measurer.measure_taken(model.source.take(rows, run), rows)
            for name, values in again.items():
                columns[name][rows] = values
            return columns, Audit(rows, math.nan, math.nan, np.empty(0))
        outputs.append(out := aligned(measurer.height, n))

        def in_place(block: Block) -> Audit:
            end = block.start + len(block)
            if end > n:
                raise changed()
            if block.start % PANEL == 0 and (end % PANEL == 0 or end == n):
                return measurer.write(block, out, status, block.start)
            own, status[block.start : end], audit = measurer.measure(block)
            out[:, block.start : end] = own[:, : len(block)]
            return audit

        def fetched() -> Iterator[Audit]:
            start = 0
            for own, codes, audit in model.source.map(measurer.measure, run, "Measuring"):
                span = slice(start, start := start + len(codes))
                out[:, span], status[span] = own[:, : len(codes)], codes
                yield audit

        if model.source.remote:
            audit = tree_reduce(fetched(), Audit.merge)
        else:
            audit = model.source.reduce(in_place, Audit.merge, run, "Measuring")
        return measurer.columns(out, n), audit

    return corrected(model, run, attempt), status
