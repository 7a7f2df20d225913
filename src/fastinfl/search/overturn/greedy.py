"""Looks for few rows or groups that reach a target, by the first-order change of its statistic.

Each round ranks the groups in the latest refit, deletes a batch, and refits. Where a `Downdate` of
the best rows gives the target exactly, that chooses the batch, and an exchange follows.
"""

from dataclasses import replace

import numpy as np

from ...deletion.budget import Budget
from ...deletion.conclusions import Target
from ...deletion.influence import Influence
from ...deletion.rows import Rows
from ...model.solution import FRAGILE_IN_SEARCH
from .exchange import MOST_DELETED, CandidateRows, fewer_rows, least
from .question import NONE, Question, Trial

_SMALL = 200_000  # cells of Q, up to which a refit takes about a millisecond, so steps can be short
_PARTS = 3, 24  # into which a step divides the way that is left: in large fits, and in small ones
_TRIED = 6  # groups that get a refit each, where the ranking is only a guide
_CHUNK = 256  # rows of the ranking that are compared with one another: a small block of H
_RESTARTS, _FEW = 4, 8  # other first groups are tried if so few do it, since each then weighs much
_LINEAR = 0.05  # of the information; so little leaves the other rows' ranking as it is
_SURE = 0.9  # of the rows that seem needed, since each deletion magnifies the next a little


class _GreedySearch:
    """For one target."""

    def __init__(self, question: Question, target: Target, budget: Budget) -> None:
        self._question, self._target, self._budget = question, target, budget
        self._groups, model = question.groups, question.model
        self._needed: list[int] = []  # groups whose deletion was seen not to count
        self._is_exact = self._groups.are_rows and question.has_closed_form(target)
        self.is_small = model.n * model.solution.rank + model.order**2 <= _SMALL

    def without(self, gone: np.ndarray) -> Trial | None:
        """None if the deletion does not count, or if there is no time left to tell."""
        found = None if self._budget.is_late else self._question.without(gone, self._target)
        return found if found and found.margin < np.inf else None

    def _gains(self, state: Trial, influence: Influence) -> np.ndarray:
        """By how much each group lowers the margin; NaN if it cannot go."""
        gains = state.margin - self._question.margins(influence, state.tests, self._target)
        gains[np.r_[state.gone, self._needed].astype(int)] = np.nan
        return gains

    def _distinct(self, influence: Influence, ranked: np.ndarray) -> np.ndarray:
        """Which rows do not repeat a better one's residual, as the two of a unit do."""
        kept, rows = np.ones(len(ranked), bool), self._groups.rows[ranked]
        for start in range(0, len(rows) if self._groups.are_rows else 0, _CHUNK):
            own = rows[start : start + _CHUNK]
            if influence.h[own].max() >= 0.4 and not self._budget.is_late:  # else no r² is ½
                ascending, at = np.unique(own, return_inverse=True)
                held = Rows.of(influence.model, self._question.run, ascending)
                maker = held.residual_maker()[np.ix_(at, at)]
                repeats = 2 * maker**2 > np.outer(maker.diagonal(), maker.diagonal())
                kept[start : start + _CHUNK] = ~np.tril(repeats, -1).any(axis=1)
        return kept

    def _ranking(
        self, influence: Influence, gains: np.ndarray, margin: float, most: int
    ) -> tuple[np.ndarray, int]:
        """The groups that can go, best first; and how many seem needed, if not over ``most``."""
        count = 4 * _TRIED
        while True:
            best = least(-gains, count)
            ranked = best[self._distinct(influence, best)]
            needed = int(np.searchsorted(np.cumsum(gains[ranked].clip(0)), margin)) + 1
            if needed <= len(ranked) or len(best) < count or len(ranked) >= most:
                return ranked, min(needed, int((gains[ranked] > 0).sum()) + 1)
            share = max(gains[ranked].sum() / margin, count / most)  # of the way that these go
            count = max(8 * count, int(2 * count / share))

    def _best_single(self, state: Trial, ranked: np.ndarray) -> Trial | None:
        """Of a few groups, since the ranking is a guide and some deletions do not count."""
        best: list[Trial] = []
        for group in ranked[: 4 * _TRIED]:
            if after := self.without(np.r_[state.gone, group]):
                best.append(after)
            else:
                self._needed.append(group)
            if len(best) == (_TRIED if self.is_small else 1):
                break
        return min(best, key=lambda each: each.margin, default=None)

    def _batch(self, state: Trial, ranked: np.ndarray, count: int, fewest: int) -> Trial | None:
        """The first so many, or half as many while they go too far or are too alike."""
        while count > fewest:
            after = self.without(np.r_[state.gone, ranked[:count]])
            if after and 0 <= after.margin < state.margin:
                return after
            count //= 2
        return None

    def _exact_step(self, state: Trial, influence: Influence, most: int) -> Trial | None:
        gains, rows = self._gains(state, influence), self._groups.rows
        # A gross row leaves a closed form no digits, so a refit tells its gain.
        gross = np.flatnonzero(
            self._groups.sums(influence.gap - influence.e**2) < FRAGILE_IN_SEARCH
        )
        for group in np.setdiff1d(gross, self._needed)[:MOST_DELETED]:
            after = self.without(np.r_[state.gone, group])
            gains[group] = state.margin - after.margin if after else np.nan
        ranked, needed = self._ranking(influence, gains, state.margin, most)
        if not len(ranked) or ranked[0] in gross:
            return self._best_single(state, ranked[:1]) or self._best_single(state, ranked)
        linear = int(np.searchsorted(np.cumsum(influence.a[rows[ranked]] ** 2), _LINEAR))
        if after := self._batch(
            state, ranked, min(most, linear, int(_SURE * needed)), MOST_DELETED
        ):
            return after
        count = min(most, MOST_DELETED)
        best = least(-gains, CandidateRows.count_for(min(count, 2 * needed)))
        candidates = CandidateRows(self._question, influence, self._target, best)
        taken = candidates.groups[candidates.descend(count).out]
        after = self.without(np.r_[state.gone, taken]) if len(taken) else None
        return after or self._best_single(state, ranked)

    def step(self, state: Trial, most: int) -> Trial | None:
        """Go a part of the way that seems to be left."""
        influence = self._question.influence_in(state.rest)
        if self._is_exact:
            return self._exact_step(state, influence, most)
        parts, most = _PARTS[self.is_small], min(most, max(4, 4 * len(state.gone)))
        gains = self._gains(state, influence)
        ranked, needed = self._ranking(influence, gains, state.margin, parts * most)
        after = self._batch(state, ranked, min(needed // parts, most), 1)
        return after or self._best_single(state, ranked)

    def finish(self, state: Trial | None, most: int) -> Trial | None:
        """Step on until the target is reached, and shrink; None if ``most`` groups do not do."""
        while state and state.margin >= 0:
            if len(state.gone) >= most or not state.rest.sigma or self._budget.is_late:
                return None
            state = self.step(state, most - len(state.gone))
        return state and self.shrink(state)

    def by_the_estimate(self, start: Trial, most: int) -> Trial | None:
        """Walk toward an estimate of zero until significance ends, as it must on that way.

        The walk by t can get stuck, where all that lowers the estimate lowers its error too.
        """
        guide = _GreedySearch(self._question, replace(self._target, kind="flip"), self._budget)
        last, state = start, guide.without(NONE)
        while state and state.margin >= 0 and len(state.gone) < most and state.rest.sigma:
            room = min(most - len(state.gone), max(1, len(state.gone) // 4))
            if (state := guide.step(state, room)) and (own := self.without(state.gone)):
                if own.margin < 0:
                    return self.finish(last, len(own.gone) - 1) or self.shrink(own)
                last = own
        return None

    def restart(self, start: Trial, best: Trial | None, most: int) -> Trial | None:
        """Begin with each of the groups that matter most, even if alone they lead away."""
        self._needed.clear()
        gains = self._gains(start, self._question.influence_in(start.rest))
        for group in least(-np.abs(gains), _RESTARTS)[:, None]:
            self._needed.clear()
            most = len(best.gone) - 1 if best else most
            best = (most > 1 and self.finish(self.without(group), most)) or best
        return best

    def shrink(self, state: Trial) -> Trial:
        """Put back the groups that it can do without, and trade some for fewer others."""
        if self._is_exact:  # the proof is to have its turn
            return fewer_rows(self._question, self._target, state, self._budget.part(0.5))
        while len(state.gone) > 1:
            self._needed.clear()  # with fewer gone, they may not be
            last = range(len(state.gone))[::-1][: 8 * _TRIED if self.is_small else 2]
            fewer = [each for i in last if (each := self.without(np.delete(state.gone, i)))]
            fewer.sort(key=lambda each: each.margin)
            better = fewer[0] if fewer and fewer[0].margin < 0 else self._trade(fewer)
            if better is None:
                break
            state = better
        return state

    def _trade(self, fewer: list[Trial]) -> Trial | None:
        """Two groups for one other."""
        for other in fewer[1:_TRIED] if self.is_small else ():
            both = self.without(fewer[0].gone[np.isin(fewer[0].gone, other.gone)])
            after = both and both.rest.sigma and self.step(both, 1)
            if after and after.margin < 0:
                return after
        return None


def search(question: Question, target: Target, most: int, budget: Budget) -> np.ndarray | None:
    """At most ``most`` ascending groups whose deletion a real refit confirms, if any are found."""
    walk, reach = (
        _GreedySearch(question, target, budget),
        most + max(4, most // 16),
    )  # some come back
    best = walk.finish(start := walk.without(NONE), reach)
    is_robust = not target.is_classical(question.model) and not question.quantity.is_joint
    if start and target.kind == "lose" and is_robust:
        best = walk.by_the_estimate(start, len(best.gone) - 1 if best else reach) or best
    # A group can carry much of the fit, so that the first step decides where the walk ends.
    are_few = (len(best.gone) if best else reach) <= _FEW
    if start and walk.is_small and are_few and not question.groups.are_rows:
        best = walk.restart(start, best, reach)
    gone = np.sort(best.gone) if best and len(best.gone) <= most else None
    for factor, goal in () if budget.is_late else question.sign_factors(target):
        fewer = most if gone is None else len(gone) - 1
        other = search(factor, goal, fewer, budget) if fewer else None
        if other is not None and question.reaches(other, target):
            gone = other
    return gone
