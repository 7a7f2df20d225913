"""Makes do with fewer rows than greedy steps took, by a tabu search over swaps.

Rows can help one another, so the best set of a size may differ from the greedy one in many rows,
with worse sets between. The search takes the best swap even if it loses, and may not undo it soon.
"""

import itertools

import numpy as np

from ...deletion.budget import clock
from ...executor import Executor
from .pool import Deleted, Pool
from .row_effects import RowEffects
from .target import Target
from .trials import Trials
from .units import Units

_FREE = 64  # of the deleted rows, at most so many of the weakest are open to exchange
_MOST = 512  # beyond so many rows, the one or two that it may spare are not worth its passes
_POOL, _POOL_PER_ROW = 100, 8  # the rows that each of two rankings puts forward
_TENURE = 8  # swaps for which a row that was put back stays
_PATIENCE, _PATIENCE_PER_ROW = 40, 2  # swaps without progress; fewer if few rows are deleted


def _ranked(row_effects: RowEffects, target: Target, run: Executor) -> np.ndarray:
    """The rows in use, by what each does alone."""
    rows, margins = row_effects.unit_margins(target, Units(len(row_effects.rows)), run)
    return rows[np.argsort(margins, kind="stable")]


def _filled(pool: Pool, wanted: np.ndarray, size: int) -> Deleted:
    """Delete the first rows wanted that can go, and then the best, until ``size`` are gone."""
    state, queue = Deleted(pool, np.empty(0, np.int64)), np.searchsorted(pool.rows, wanted)
    while len(state.out) < size and (margins := state.deletions()).min() < np.inf:
        queue = queue[margins[queue] < np.inf]
        state = Deleted(pool, np.r_[state.out, queue[0] if len(queue) else margins.argmin()])
    return state


def _swapped(state: Deleted, deadline: float) -> Deleted | None:
    """Swap until the target is reached; None if it stops getting nearer."""
    pool, best, progress = state.pool, state.margin, 0
    free_at = np.zeros(len(pool.rows), np.int64)
    patience = min(_PATIENCE, _PATIENCE_PER_ROW * len(state.out))
    for step in itertools.count():
        if state.margin < 0:
            return state
        if step - progress >= patience or clock() > deadline:
            break
        margins, held, record = state.swaps(), free_at > step, best - 1e-9 * abs(best)
        margins[(held[state.out, None] | held) & ~(margins < record)] = np.inf
        place, row = np.unravel_index(margins.argmin(), margins.shape)
        if not margins[place, row] < np.inf:
            break
        out = state.out.copy()
        free_at[out[place]] = step + 1 + _TENURE
        free_at[row] = step + 1 + min(_TENURE, len(out)) // 2
        out[place] = row
        state = Deleted(pool, out)
        if state.margin < record:
            best, progress = state.margin, step + 1
    return None


def _ever_fewer(state: Deleted, deadline: float) -> list[np.ndarray]:
    """The sets that reach the target, as one row after another is put back."""
    sets = []
    while done := _swapped(state, deadline):
        sets.append(state.pool.rows[done.out])
        if len(done.out) == 1:
            break
        state = Deleted(state.pool, np.delete(done.out, done.restorations().argmin()))
    return sets


def fewer_rows(trials: Trials, target: Target, gone: np.ndarray, deadline: float) -> np.ndarray:
    """Fewer rows than ``gone`` whose deletion a real refit confirms, or else ``gone``."""
    if not 2 < len(gone) <= _MOST or clock() > deadline:  # greedy steps try the best single row
        return gone
    run = trials.run
    row_effects = RowEffects.of(trials.model, target.coefficient, run)
    first = _ranked(row_effects, target, run)
    core, free = np.split(first[np.isin(first, gone)], [max(0, len(gone) - _FREE)])
    if len(core):
        base = trials.without(core, target)[0]
        if not base or not base.sigma:
            return gone
        row_effects = RowEffects.of(base, target.coefficient, run)
        first = _ranked(row_effects, target, run)
    count, rest = _POOL + _POOL_PER_ROW * len(free), trials.without(gone, target)[0]
    rows = np.union1d(free, first[:count])
    if len(first) > count and rest and rest.sigma:  # rows that matter only once others are gone
        late = _ranked(RowEffects.of(rest, target.coefficient, run), target, run)
        rows = np.union1d(rows, late[:count])
    if clock() > deadline:
        return gone
    pool = Pool.of(row_effects, target, rows, run)
    for start in (free, first[:count]):
        if (size := len(gone) - len(core) - 1) < 1 or clock() > deadline:
            break
        for some in reversed(_ever_fewer(_filled(pool, start, size), deadline)):
            fewer = np.union1d(core, some)
            if trials.without(fewer, target)[1] < 0:
                gone = fewer
                break
            if clock() > deadline:
                break
    return gone
