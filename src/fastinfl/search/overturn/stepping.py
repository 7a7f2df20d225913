"""Looks for few rows or groups by refits, which serves every estimator and every covariance."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...deletion.budget import clock
from ...deletion.refits import refit_cells
from ...model.model import Model
from .row_effects import RowEffects
from .target import Target
from .trials import Trials, margin_in
from .units import Units

_SMALL = 200_000  # cells of Q, up to which refits are cheap enough for short steps
_TRIED = 6
_CHUNK = 256  # rows of the ranking that are compared with one another
_RESTARTS, _FEW = 4, 8  # other first groups are tried, if so few groups do it


class _State(NamedTuple):
    gone: np.ndarray  # the units, in the order of their deletion
    rest: Model
    margin: float


class _Walk:
    """Deletes units in batches, by what each would do alone in the latest refit."""

    def __init__(self, trials: Trials, target: Target, units: Units, deadline: float) -> None:
        self._trials, self._target, self._units = trials, target, units
        self._deadline, self._run, model = deadline, trials.run, trials.model
        self._needed: list[int] = []  # units whose deletion was seen not to count
        self.small = refit_cells(model) <= _SMALL

    def without(self, gone: np.ndarray) -> _State | None:
        """None if the deletion does not count, or if there is no time left to tell."""
        if clock() > self._deadline:
            return None
        rest, margin = self._trials.without(self._units.rows_of(gone), self._target)
        return _State(gone, rest, margin) if rest and margin < np.inf else None

    def ranking(self, state: _State, wanted: int = 4 * _TRIED) -> tuple[np.ndarray, np.ndarray]:
        """The units that can go, best first, and what each gains.

        Rows that repeat a better one's residual are left out, until there are ``wanted`` rows or
        they seem to do.
        """
        row_effects = RowEffects.of(state.rest, self._target.coefficient, self._run)
        units, margins = row_effects.unit_margins(self._target, self._units, self._run)
        gains = state.margin - margins
        order = np.flatnonzero(np.isfinite(gains) & ~np.isin(units, self._needed))
        order = order[np.argsort(-gains[order], kind="stable")]
        units, gains, kept = units[order], gains[order], np.ones(len(order), bool)
        for start in range(0, len(units) if self._units.codes is None else 0, _CHUNK):
            end = start + _CHUNK
            kept[start:end] = ~row_effects.has_redundant_residual(units[start:end], self._run)
            enough = kept[:end].sum() >= wanted or gains[:end] @ kept[:end] >= state.margin
            if enough or clock() > self._deadline:
                break
        return units[kept], gains[kept]

    def _best_single(self, state: _State, units: np.ndarray) -> _State | None:
        """Of a few units, since the ranking is a guide and some deletions do not count."""
        best: list[_State] = []
        for unit in units[: 4 * _TRIED]:
            if after := self.without(np.r_[state.gone, unit]):
                best.append(after)
            else:
                self._needed.append(unit)
            if len(best) == (_TRIED if self.small else 1):
                break
        return min(best, key=lambda each: each.margin, default=None)

    def step(self, state: _State, most: int) -> _State | None:
        """Go a part of the way that seems to be left."""
        parts, most = 12 if self.small else 3, min(most, max(4, 4 * len(state.gone)))
        units, gains = self.ranking(state, parts * most)
        left = int(np.searchsorted(np.cumsum(gains[gains > 0]), state.margin)) + 1
        count = min(left // parts, most)
        while count > 1:
            after = self.without(np.r_[state.gone, units[:count]])
            if after and 0 <= after.margin < state.margin:
                return after
            count //= 2  # too far, or too many alike
        return self._best_single(state, units)

    def finish(self, state: _State | None, most: int) -> _State | None:
        """Step on until the target is reached, and shrink; None if ``most`` units do not do."""
        while state and state.margin >= 0:
            if len(state.gone) >= most or not state.rest.sigma or clock() > self._deadline:
                return None
            state = self.step(state, most - len(state.gone))
        return state and self.shrink(state)

    def by_the_estimate(self, start: _State, most: int) -> _State | None:
        """Walk toward an estimate of zero until significance ends, as it must on that way.

        The walk by t can get stuck, where all that lowers the estimate lowers its error too.
        """
        guide = _Walk(self._trials, replace(self._target, kind="flip"), self._units, self._deadline)
        last, state = start, guide.without(start.gone)
        while state and state.margin >= 0 and len(state.gone) < most and state.rest.sigma:
            room = min(most - len(state.gone), max(1, len(state.gone) // 4))
            if state := guide.step(state, room):
                own = state._replace(margin=margin_in(state.rest, self._target))
                if own.margin < 0:
                    return self.finish(last, len(own.gone) - 1) or self.shrink(own)
                last = own if own.margin < np.inf else last
        return None

    def restart(self, start: _State, best: _State | None, most: int) -> _State | None:
        """Begin with each of the units that matter most, even if alone they lead away."""
        self._needed.clear()
        units, gains = self.ranking(start)
        for unit in units[np.argsort(-np.abs(gains), kind="stable")[:_RESTARTS], None]:
            self._needed.clear()
            most = len(best.gone) - 1 if best else most
            best = (most > 1 and self.finish(self.without(unit), most)) or best
        return best

    def shrink(self, state: _State) -> _State:
        """Put back the units that it can do without, and trade two of them for one other."""
        while len(state.gone) > 1:
            self._needed.clear()  # with fewer gone, they may not be
            last = range(len(state.gone))[::-1][: 8 * _TRIED if self.small else 2]
            fewer = [each for i in last if (each := self.without(np.delete(state.gone, i)))]
            fewer.sort(key=lambda each: each.margin)
            better = fewer[0] if fewer and fewer[0].margin < 0 else self._trade(fewer)
            if better is None:
                break
            state = better
        return state

    def _trade(self, fewer: list[_State]) -> _State | None:
        for other in fewer[1:_TRIED] if self.small else ():
            both = self.without(fewer[0].gone[np.isin(fewer[0].gone, other.gone)])
            after = both and both.rest.sigma and self._best_single(both, self.ranking(both)[0])
            if after and after.margin < 0:
                return after
        return None


def find_by_refits(
    trials: Trials, target: Target, units: Units, most: int, deadline: float
) -> np.ndarray | None:
    """Ascending units whose deletion a real refit confirms; None if ``most`` do not do."""
    walk = _Walk(trials, target, units, deadline)
    start = walk.without(np.empty(0, np.int64))
    best = walk.finish(start, most)
    if start and target.kind == "lose" and not target.is_classical(trials.model):
        best = walk.by_the_estimate(start, len(best.gone) - 1 if best else most) or best
    # A group can carry much of the fit, so that the first step decides where the walk ends.
    if (
        start
        and units.codes is not None
        and walk.small
        and (len(best.gone) if best else most) <= _FEW
    ):
        best = walk.restart(start, best, most)
    return np.sort(best.gone) if best else None
