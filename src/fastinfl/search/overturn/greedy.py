"""Looks for few rows that overturn a conclusion: greedily, and then by swaps."""

import numpy as np

from ...deletion.budget import clock
from ...deletion.rows import Rows
from ...executor import Executor
from ...model.model import Model
from ...model.selection import in_use
from .downdate import Downdate
from .target import Target

_GROWTH = 8  # the rows deleted grow by this factor between refits
_BATCH = 16  # and by one part in this many between updates
_POOL = 2000
_TRIED, _SWAPS = 8, 40


def _least(values: np.ndarray, count: int) -> np.ndarray:
    """Where the smallest finite values are, in order."""
    at = np.flatnonzero(values < np.inf)
    if len(at) > count:
        at = at[values[at] <= np.partition(values[at], count)[count]]
    return at[np.argsort(values[at], kind="stable")[:count]]


def _singly(model: Model, target: Target, run: Executor) -> tuple[np.ndarray, np.ndarray]:
    """The margin after deleting each row alone, and the rows that took a refit to tell."""
    coordinates = Rows.of(model, run)
    margins = Downdate(
        model, target, coordinates.q, coordinates.e, np.zeros(len(coordinates.e), bool)
    ).options(False)
    margins[~in_use(coordinates.codes)] = np.inf
    fragile = np.flatnonzero(np.isnan(margins))
    margins[fragile] = target.refitted(model, list(fragile[:, None]), run)
    return margins, fragile


def _downdate(
    model: Model, target: Target, rows: np.ndarray, gone: np.ndarray, run: Executor
) -> Downdate:
    solution = model.solution
    z = solution.columns(model.source.take(rows, run))
    e = solution.residuals(z) / solution.root_rss
    return Downdate(model, target, z @ solution.whiten.T, e, np.isin(rows, gone))


def _descend(downdate: Downdate, before: int, most: int, deadline: float) -> None:
    """Delete the best rows until it is done, or ``most`` more are gone."""
    count, cap = 0, most
    while count < most and clock() < deadline and (margin := downdate.margin()) >= 0:
        batch = min(cap, most - count, max(1, (before + count) // _BATCH))
        rows = _least(downdate.options(False), batch)
        if not len(rows):
            return
        downdate.toggle(rows)
        if len(rows) > 1 and not 0 <= downdate.margin() < margin:  # too far, or too many alike
            downdate.toggle(rows)
            cap = len(rows) // 2
        else:
            count, cap = (
                count + len(rows),
                min(most, 2 * cap if downdate.margin() > margin / 2 else cap),
            )


def _swap(downdate: Downdate) -> bool:
    """Exchange a deleted row for a better one, if there is one."""
    margin = downdate.margin()
    for back in _least(downdate.options(True), _TRIED)[:, None]:
        downdate.toggle(back)
        options = downdate.options(False) if downdate.margin() == downdate.margin() else np.empty(0)
        best = _least(options, 1)
        if len(best) and best != back and options[best[0]] < margin - 1e-9 * abs(margin):
            downdate.toggle(best)
            return True
        downdate.toggle(back)
    return False


def _shrink(downdate: Downdate, deadline: float) -> np.ndarray:
    """Put rows back, and swap until it is done again; return the last marks at which it was."""
    best, swaps, batch = downdate.out.copy(), 0, 1
    while best.sum() > 1 and len(back := _least(downdate.options(True), batch)):
        if clock() > deadline:
            break
        downdate.toggle(back)
        if batch > 1 and not downdate.margin() < 0:
            downdate.toggle(back)
            batch = 1
            continue
        batch = 2 * batch if downdate.margin() < 0 else 1
        while downdate.margin() >= 0 and swaps < _SWAPS and clock() < deadline and _swap(downdate):
            swaps += 1
        if not downdate.margin() < 0:
            break
        best = downdate.out.copy()
    return best


def _improve(
    model: Model, rest: Model, target: Target, gone: np.ndarray, deadline: float, run: Executor
) -> np.ndarray:
    if len(gone) == 1 or not rest.sigma or clock() > deadline:
        return gone
    rows = np.union1d(gone, _least(_singly(rest, target, run)[0], _POOL))
    try:
        fewer = rows[_shrink(_downdate(rest, target, rows, gone, run), deadline)]
    except np.linalg.LinAlgError:  # a gross row was put back, and it swamped the cross products
        return gone
    return fewer if len(fewer) < len(gone) and target.refitted(model, [fewer], run)[0] < 0 else gone


def find_rows(
    model: Model, target: Target, most: int, deadline: float, run: Executor
) -> np.ndarray | None:
    """Ascending positions whose deletion a real refit confirms; None if ``most`` do not do."""
    gone, rest = np.empty(0, np.int64), model
    reach = min(model.df_resid - 1, most)
    while len(gone) < reach and rest.sigma and clock() < deadline:
        margins, fragile = _singly(rest, target, run)
        more = min(reach, max(_GROWTH, _GROWTH * len(gone))) - len(gone)
        pool = _least(margins, _POOL + 2 * more)
        if not len(pool):
            return None
        taken = pool[:1]
        if pool[0] not in fragile:
            pool = np.sort(pool)
            downdate = _downdate(rest, target, pool, gone, run)
            _descend(downdate, len(gone), more, deadline)
            taken = pool[downdate.out] if downdate.out.any() else taken
        gone = np.union1d(gone, taken)
        rest = model.without(gone, run)
        if (margin := target.margin_of(model, rest.solution, rest.n)) == np.inf:
            return None
        if margin < 0:
            return _improve(model, rest, target, gone, deadline, run)
    return None
