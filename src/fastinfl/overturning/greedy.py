"""Looks for few rows that overturn a conclusion: greedily, and then by swaps."""

import numpy as np

from ..deletion.coordinates import Space
from ..executor import Executor
from ..model.model import Model
from ..model.selection import in_use
from .downdate import Trial
from .target import Upset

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


def _singly(model: Model, upset: Upset, run: Executor) -> tuple[np.ndarray, np.ndarray]:
    """The margin after deleting each row alone, and the rows that took a refit to tell."""
    space = Space.of(model, run)
    margins = Trial(model, upset, space.q, space.e, np.zeros(len(space.e), bool)).options(False)
    margins[~in_use(space.codes)] = np.inf
    fragile = np.flatnonzero(np.isnan(margins))
    margins[fragile] = upset.refitted(model, list(fragile[:, None]), run)
    return margins, fragile


def _trial(model: Model, upset: Upset, rows: np.ndarray, gone: np.ndarray, run: Executor) -> Trial:
    solution = model.solution
    z = solution.columns(model.source.take(rows, run))
    e = solution.residuals(z) / solution.root_rss
    return Trial(model, upset, z @ solution.whiten.T, e, np.isin(rows, gone))


def _descend(trial: Trial, before: int, most: int) -> None:
    """Delete the best rows until it is done, or ``most`` more are gone."""
    count, cap = 0, most
    while count < most and (margin := trial.margin()) >= 0:
        batch = min(cap, most - count, max(1, (before + count) // _BATCH))
        rows = _least(trial.options(False), batch)
        if not len(rows):
            return
        trial.toggle(rows)
        if len(rows) > 1 and not 0 <= trial.margin() < margin:  # too far, or too many alike
            trial.toggle(rows)
            cap = len(rows) // 2
        else:
            count, cap = (
                count + len(rows),
                min(most, 2 * cap if trial.margin() > margin / 2 else cap),
            )


def _swap(trial: Trial) -> bool:
    """Exchange a deleted row for a better one, if there is one."""
    margin = trial.margin()
    for back in _least(trial.options(True), _TRIED)[:, None]:
        trial.toggle(back)
        options = trial.options(False) if trial.margin() == trial.margin() else np.empty(0)
        best = _least(options, 1)
        if len(best) and best != back and options[best[0]] < margin - 1e-9 * abs(margin):
            trial.toggle(best)
            return True
        trial.toggle(back)
    return False


def _shrink(trial: Trial) -> np.ndarray:
    """Put rows back, and swap until it is done again; return the last marks at which it was."""
    best, swaps, batch = trial.out.copy(), 0, 1
    while best.sum() > 1 and len(back := _least(trial.options(True), batch)):
        trial.toggle(back)
        if batch > 1 and not trial.margin() < 0:
            trial.toggle(back)
            batch = 1
            continue
        batch = 2 * batch if trial.margin() < 0 else 1
        while trial.margin() >= 0 and swaps < _SWAPS and _swap(trial):
            swaps += 1
        if not trial.margin() < 0:
            break
        best = trial.out.copy()
    return best


def _improve(
    model: Model, rest: Model, upset: Upset, gone: np.ndarray, run: Executor
) -> np.ndarray:
    if len(gone) == 1 or not rest.sigma:
        return gone
    rows = np.union1d(gone, _least(_singly(rest, upset, run)[0], _POOL))
    fewer = rows[_shrink(_trial(rest, upset, rows, gone, run))]
    return fewer if len(fewer) < len(gone) and upset.refitted(model, [fewer], run)[0] < 0 else gone


def find_rows(model: Model, upset: Upset, most: int, run: Executor) -> np.ndarray | None:
    """Ascending positions whose deletion a real refit confirms; None if ``most`` do not do."""
    gone, rest = np.empty(0, np.int64), model
    reach = min(model.df_resid - 1, most + max(2, most // 16))  # swaps may win some back
    while len(gone) < reach and rest.sigma:
        margins, fragile = _singly(rest, upset, run)
        more = min(reach, max(_GROWTH, _GROWTH * len(gone))) - len(gone)
        pool = _least(margins, _POOL + 2 * more)
        if not len(pool):
            return None
        taken = pool[:1]
        if pool[0] not in fragile:
            pool = np.sort(pool)
            trial = _trial(rest, upset, pool, gone, run)
            _descend(trial, len(gone), more)
            taken = pool[trial.out] if trial.out.any() else taken
        gone = np.union1d(gone, taken)
        rest = model.without(gone, run)
        if rest.rank < model.rank:
            return None
        if upset.margin_of(rest, rest.solution, rest.df_resid) < 0:
            gone = _improve(model, rest, upset, gone, run)
            return gone if len(gone) <= most else None
    return None
