"""Deletions from a GLM by real refits, started warm."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..data.held import fits_in_memory
from ..estimators.glm.steps import Rows
from ..executor import Executor
from ..kernels.jit import clock
from ..model.model import Model
from ..model.selection import Status
from .changes import Changes
from .refitting import for_many_refits, try_without

# A refit's rough cost in seconds. It is reckoned and not timed, so that results can be repeated.
_OVERHEAD, _PER_CELL = 2e-3, 1.4e-8
_WITH_EFFECTS, _STREAMED = 6, 10  # times as much
_THREADED_CELLS = 10**5  # below which a refit is mostly Python, and threads only contend


def affordable(model: Model, seconds: float) -> int:
    """About how many refits take that long."""
    cost = _OVERHEAD + _PER_CELL * model.n_rows * len(model.names)
    cost *= _WITH_EFFECTS if model.effects else 1
    cost *= 1 if fits_in_memory(model.spec.source) else _STREAMED
    return int(seconds / cost)


def _squared_moves(model: Model, rest: Model, run: Executor) -> tuple[float, float]:
    """Σw(Δη)² over the rows of the whole fit; and the part of it that named columns make."""
    before, after = model.state.predictor, rest.state.predictor
    first = 1 if model.effects else 0  # the constant is then one of the effects
    move = (before.slopes - after.slopes)[first:]
    named = float(np.square(model.reduction.r[first:, first:-1] @ move).sum())
    if not (model.effects and rest.effects):
        return named, named
    if rest.effects.rank < model.effects.rank:
        return math.nan, named
    rows = Rows(model.state.family, model.selection, Status.MISSING in model.unused)
    parts = model.linear_spec.source.map(partial(rows.weigh, before, after), run, "Comparing")
    return sum(squares for squares, _ in parts), named


def _status_of(model: Model, rest: Model) -> Status:
    if rest.rank < model.rank:
        return Status.LEVEL_EMPTIED
    return Status.EXACT_WITHOUT if model.root_dispersion > rest.root_dispersion == 0 else Status.OK


def _refit(model: Model, run: Executor, rows: np.ndarray) -> tuple[Any, ...]:
    """One entry of `Changes`."""
    too_few_left = model.n - len(rows) < model.solution.rank
    rest, status = (None, Status.SINGULAR) if too_few_left else try_without(model, rows, run)
    if rest is None:
        return model.coef * math.nan, math.nan, math.nan, math.nan, math.nan, status
    fall = max(0.0, model.state.deviance - rest.state.deviance)
    moves = _squared_moves(model, rest, run)
    return model.coef - rest.coef, *moves, fall, rest.root_dispersion, _status_of(model, rest)


def _until(deadline: float, subsets: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    for subset in subsets:
        yield subset
        if clock() > deadline:
            return


def delete_by_refits(
    model: Model,
    subsets: Iterable[np.ndarray],
    count: int,
    run: Executor,
    deadline: float = math.inf,
) -> Changes:
    """Refit without each of ``count`` subsets in turn; after the deadline, only the first few."""
    large = model.n_rows * len(model.names) >= _THREADED_CELLS
    side_by_side = count > 1 and large and fits_in_memory(model.spec.source)
    outer, inner = (run.workers, 1) if side_by_side else (1, run.workers)
    refit = partial(_refit, for_many_refits(model, run), Executor(inner, progress=False))
    entries = []
    with run.bar("Refitting", float(min(count, 2**63))) as advance:
        for entry in Executor(outer).map(refit, _until(deadline, subsets)):
            entries.append(entry)
            advance(1)
    dfbeta, *numbers, codes = ([entry[i] for entry in entries] for i in range(len(Changes._fields)))
    full, named, fall, root_dispersion = np.array(numbers, float)
    moves = np.reshape(dfbeta, (len(entries), len(model.names)))
    return Changes(moves, full, named, fall, root_dispersion, np.array(codes, np.uint8))
