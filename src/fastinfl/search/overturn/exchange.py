"""Makes do with fewer rows than greedy steps took, by a tabu search over swaps.

Rows can help one another, so the best set of a size may differ from the greedy one in many rows,
with worse sets between. The search takes the best swap even if it loses, and may not undo it soon.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ...deletion.budget import Budget
from ...deletion.conclusions import Target, Tests
from ...deletion.downdate import Downdate, Losses
from ...deletion.influence import Influence
from ...deletion.rows import Rows, unit_of
from ...deletion.single.extremes import largest
from ...model.solution import FRAGILE_IN_SEARCH
from .question import NONE, Question, Trial

MOST_DELETED = 64  # rows in a `Downdate`, whose swaps then take about a millisecond
_MOST = 512  # beyond so many rows, the one or two that it may spare are not worth its passes
_TENURE = 8  # swaps for which a row that was put back stays; fewer let the search cycle
_PATIENCE, _PATIENCE_PER_ROW = 40, 2  # swaps without progress; fewer if few rows are deleted


def least(values: np.ndarray, count: int) -> np.ndarray:
    """Where the smallest values are, in order, but for NaN and +∞."""
    return largest(-values, count, -np.finfo(float).max)


class CandidateRows:
    """Some promising rows of a fit, among which every deletion gives a classical target exactly.

    A margin is inf for a step that cannot be taken, or that only a refit could judge.
    """

    def __init__(
        self, question: Question, influence: Influence, target: Target, groups: np.ndarray
    ) -> None:
        self.groups, self._target, model = np.sort(groups), target, influence.model
        rows, j = question.groups.rows[self.groups], influence.coefficient
        maker = Rows.of(model, question.run, rows).residual_maker()
        self._whole = Downdate(maker, influence.a[rows], influence.e[rows])
        self._coef, self._df = model.coef[j] / unit_of(model, j), model.df_resid

    @staticmethod
    def count_for(deleted: int) -> int:
        """So many hold nearly all rows that any good set of that size has."""
        return 100 + 8 * deleted

    def margins(self, losses: Losses, size: int) -> np.ndarray:
        df, rss = max(self._df - size, 1), np.maximum(1 - losses.rss, 0.0)
        stderr = np.sqrt(rss * np.abs(1 + losses.information) / df)
        margins = self._target.margin(Tests.from_errors(self._coef - losses.move, stderr, df))
        # Where gross rows hide each other, all deletions tie. Those of most leverage go first.
        margins = margins - 1e-13 * np.abs(margins) * np.minimum(losses.information, 1.0)
        return np.where(rss > FRAGILE_IN_SEARCH, margins, np.inf)

    def margin(self, state: Downdate) -> float:
        return float(self.margins(state.losses, len(state.out)))

    def descend(self, most: int, first: Sequence[int] | np.ndarray = NONE) -> Downdate:
        """Delete the ``first`` groups that can go, then the best, until done or ``most`` are."""
        state, queue = self._whole.deleting(NONE), np.searchsorted(self.groups, first)
        while len(state.out) < most and not self.margin(state) < 0:
            margins = self.margins(state.deletions(), len(state.out) + 1)
            if not margins.min() < np.inf:
                break
            queue = queue[margins[queue] < np.inf]
            state.delete(queue[0] if len(queue) else margins.argmin())
            # A gross row that the last one hid now carries the coefficient, and needs a refit.
            if ((state.gaps < FRAGILE_IN_SEARCH) & (state.a**2 > FRAGILE_IN_SEARCH)).any():
                break
        return state

    def _swapped(self, state: Downdate, budget: Budget) -> Downdate | None:
        """Swap until the target is reached; None if it stops getting nearer."""
        size, best, progress = len(state.out), self.margin(state), 0
        free_at = np.zeros(len(self.groups), np.int64)
        for step in itertools.count():
            if self.margin(state) < 0:
                return state
            if step - progress >= min(_PATIENCE, _PATIENCE_PER_ROW * size) or budget.is_late:
                break
            margins, is_tabu = self.margins(state.swaps(), size), free_at > step
            record = best - 1e-9 * abs(best)
            margins[(is_tabu[state.out, None] | is_tabu) & ~(margins < record)] = np.inf
            place, row = np.unravel_index(margins.argmin(), margins.shape)
            if not margins[place, row] < np.inf:
                break
            out = state.out.copy()
            free_at[out[place]] = step + 1 + _TENURE
            free_at[row], out[place] = step + 1 + min(_TENURE, size) // 2, row
            if (margin := self.margin(state := state.deleting(out))) < record:
                best, progress = margin, step + 1
        return None

    def ever_fewer(self, state: Downdate, budget: Budget) -> list[np.ndarray]:
        """The sets that reach the target, as one row after another is put back."""
        sets = []
        while len(state.out) and (done := self._swapped(state, budget)):
            sets.append(self.groups[done.out])
            back = self.margins(done.restorations(), len(done.out) - 1).argmin()
            state = done.deleting(np.delete(done.out, back))
        return sets


def fewer_rows(question: Question, target: Target, found: Trial, budget: Budget) -> Trial:
    """Fewer rows than were ``found``, if a real refit confirms that they do."""

    def ranked(state: Trial) -> tuple[Influence, np.ndarray]:
        influence = question.influence_in(state.rest)
        margins = question.margins(influence, state.tests, target)
        margins[state.gone] = np.nan
        return influence, margins

    whole = question.without(NONE, target)
    if not (whole and 2 < len(found.gone) <= _MOST) or budget.is_late:  # one row was tried first
        return found
    influence, margins = ranked(whole)
    strongest = found.gone[np.argsort(margins[found.gone], kind="stable")]
    core, free = np.split(strongest, [max(0, len(strongest) - MOST_DELETED)])
    if len(core):
        if not ((base := question.without(core, target)) and base.rest.sigma):
            return found
        influence, margins = ranked(base)
    first = least(margins, CandidateRows.count_for(len(free)))
    groups = np.union1d(free, first)
    if (
        len(margins) > len(groups) and found.rest.sigma
    ):  # rows that matter only once others are gone
        groups = np.union1d(groups, least(ranked(found)[1], len(first)))
    if budget.is_late:
        return found
    candidates = CandidateRows(question, influence, target, groups)
    for start in (free, first):
        state = candidates.descend(len(found.gone) - len(core) - 1, start)
        for some in reversed(candidates.ever_fewer(state, budget)):
            if budget.is_late:
                return found
            if (fewer := question.without(np.r_[core, some], target)) and fewer.margin < 0:
                found = fewer
                break
    return found
