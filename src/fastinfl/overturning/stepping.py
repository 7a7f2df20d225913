"""Looks for few rows by refits, for the fits whose deletions no update in p dimensions gives."""

from typing import NamedTuple

import numpy as np

from ..executor import Executor
from ..model.model import Model
from .pulls import Pulls
from .refits import margin_in, refit_without
from .target import Target

_SMALL = 200_000  # cells of Q, up to which refits are cheap enough for short steps
_TRIED = 6


class _State(NamedTuple):
    gone: np.ndarray  # in the order of their deletion
    rest: Model
    margin: float


class _Walk:
    """Deletes rows in batches, by what each would do alone in the latest refit."""

    def __init__(self, model: Model, target: Target, run: Executor) -> None:
        self._model, self._target, self._run = model, target, run
        self.small = model.n * model.solution.rank <= _SMALL

    def state(self, gone: np.ndarray) -> _State | None:
        rest = refit_without(self._model, gone, self._run) if len(gone) else self._model
        margin = margin_in(rest, self._target)
        return _State(gone, rest, margin) if rest and margin < np.inf else None

    def ranking(self, state: _State) -> tuple[np.ndarray, np.ndarray]:
        """The rows that can go, best first, and what each gains."""
        pulls = Pulls.of(state.rest, self._target.coefficient, self._run)
        gains = state.margin - pulls.margins(self._target, self._run)
        order = np.flatnonzero(np.isfinite(gains))
        order = order[np.argsort(-gains[order], kind="stable")]
        return pulls.rows[order], gains[order]

    def _best_single(self, state: _State, rows: np.ndarray) -> _State | None:
        """Of a few rows, since the ranking is a guide and some deletions do not count."""
        tried = (self.state(np.r_[state.gone, row]) for row in rows[: 4 * _TRIED])
        valid = (each for each in tried if each)
        best = [each for _, each in zip(range(_TRIED if self.small else 1), valid, strict=False)]
        return min(best, key=lambda each: each.margin, default=None)

    def step(self, state: _State, most: int) -> _State | None:
        """Go a part of the way that seems to be left."""
        rows, gains = self.ranking(state)
        left = int(np.searchsorted(np.cumsum(gains[gains > 0]), state.margin)) + 1
        count = min(left // (12 if self.small else 3), max(4, 4 * len(state.gone)), most)
        while count > 1:
            after = self.state(np.r_[state.gone, rows[:count]])
            if after and 0 <= after.margin < state.margin:
                return after
            count //= 2  # too far, or too many alike
        return self._best_single(state, rows)

    def shrink(self, state: _State) -> _State:
        """Put back the rows that it can do without, and trade two of them for one other."""
        while len(state.gone) > 1:
            last = range(len(state.gone))[::-1][: 8 * _TRIED if self.small else 2]
            fewer = [each for i in last if (each := self.state(np.delete(state.gone, i)))]
            fewer.sort(key=lambda each: each.margin)
            better = fewer[0] if fewer and fewer[0].margin < 0 else self._trade(fewer)
            if better is None:
                break
            state = better
        return state

    def _trade(self, fewer: list[_State]) -> _State | None:
        for other in fewer[1:_TRIED] if self.small else ():
            both = self.state(fewer[0].gone[np.isin(fewer[0].gone, other.gone)])
            after = both and both.rest.sigma and self._best_single(both, self.ranking(both)[0])
            if after and after.margin < 0:
                return after
        return None


def find_by_refits(model: Model, target: Target, most: int, run: Executor) -> np.ndarray | None:
    """Ascending positions whose deletion a real refit confirms; None if ``most`` do not do."""
    walk, reach = _Walk(model, target, run), most + max(2, most // 16)
    state = walk.state(np.empty(0, np.int64))
    while state and state.margin >= 0:
        if len(state.gone) >= reach or not state.rest.sigma:
            return None
        state = walk.step(state, reach - len(state.gone))
    if not state or len(gone := walk.shrink(state).gone) > most:
        return None
    return np.sort(gone)
