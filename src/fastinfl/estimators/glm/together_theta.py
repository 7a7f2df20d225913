"""Refits of a negative binomial that share their passes, each with a θ of its own.

As in a real fit, secants find where the misfit that is seen equals the misfit that θ allows, and
that peak must beat the Poisson fit. A θ that moves far is left to a real refit.
"""

import math
from functools import partial

import numpy as np

from ...deletion.deletions import Sets
from ...design.source import Block
from ...lazy import cached_property
from ...model.model import NotConverged
from .batched_refits import Solved, Together
from .family import negative_binomial
from .scoring import Problem
from .steps import Rows
from .theta import Tally

_MOST_TRIALS = 10
_TOLERANCE, _NUDGE, _FARTHEST = 1e-9, 1e-3, 0.7  # in log θ
_LARGEST_THETA = 20  # times the largest count: a real fit may take one far beyond for infinite
_CLEAR_GAIN = 1e-3  # in the log likelihood


def _tally(rows: Rows, block: Block) -> Tally:
    used = rows.used(block)
    return Tally.of(block.y[used], block.w[used] if block.w.size else block.w)


def _rises(tallies: list[Tally], solved: Solved) -> np.ndarray:
    """The log of the allowed misfit over that seen; NaN for the refits that were given up."""
    allowed = list(map(Tally.allowed_misfit, tallies, solved.batch.thetas))
    return np.where(solved.settled, np.log(allowed / solved.misfit), np.nan)


class TogetherWithTheta(Together):
    """The ``deviance`` of a refit is the least that its rows can have under the whole fit's θ."""

    @cached_property
    def _whole_tally(self) -> Tally:
        rows = Rows(self.family, self.passes.selection, self.passes.inspect)
        return self.reduce(partial(_tally, rows), Tally.merge)

    def _tallies(self, sets: Sets) -> list[Tally]:
        """Of the rows that each set leaves."""
        (values, weights), (rows, back) = (
            self._whole_tally,
            np.unique(sets.rows, return_inverse=True),
        )
        own = self.model.spec.source.take(rows, self.run)
        places, w = np.searchsorted(values, own.y), own.w if own.w.size else np.ones(len(own))
        members = Sets(back, sets.starts).each(range(len(sets.sizes)))
        return [
            Tally(values, weights - np.bincount(places[at], w[at], len(values))) for at in members
        ]

    @cached_property
    def _slope(self) -> float:
        """Of the rise in log θ at the whole fit, for each refit's first move."""
        batch = self._unmoved(Sets.of(np.empty((2, 0))))
        batch.thetas[1] *= math.exp(_NUDGE)
        solved = self.resume(batch, np.linalg.inv(self._whole.information).repeat(2, axis=0))
        return float(np.diff(_rises([self._whole_tally] * 2, solved))[0] / _NUDGE)

    @cached_property
    def _poisson(self) -> Together | None:
        family = negative_binomial(math.inf)
        try:
            problem = Problem(self.model.spec, family, self.run)
            model = problem.model(family, problem.maximize(family, self.model.state))
        except NotConverged:
            return None
        return Together(model, self.count, self.run) if model.sigma else None

    def _beats_poisson(self, tallies: list[Tally], solved: Solved) -> np.ndarray:
        if self._poisson is None:
            return np.zeros(len(tallies), bool)
        poisson, thetas = self._poisson.maximize(solved.batch.sets), solved.batch.thetas
        saturated = list(map(Tally.saturated, tallies, thetas))
        gain = saturated + (poisson.deviance - solved.deviance) / 2
        largest = [one.values[one.weights > _TOLERANCE].max(initial=1.0) for one in tallies]
        return poisson.settled & (gain > _CLEAR_GAIN) & (thetas / largest < _LARGEST_THETA)

    def maximize(self, sets: Sets, always_renew: bool = False) -> Solved:
        solved, tallies = super().maximize(sets), self._tallies(sets)
        batch, deviance = solved.batch, solved.deviance.copy()
        rise, slope = _rises(tallies, solved), np.full(len(tallies), self._slope)
        for _ in range(_MOST_TRIALS):
            move = -rise / slope
            near = np.abs(np.log(batch.thetas / self.family.theta) + move) < _FARTHEST
            solved.settled[:] &= near & (slope < 0)
            if not len(at := np.flatnonzero(solved.settled & (np.abs(move) > _TOLERANCE))):
                break
            batch.thetas[at] *= np.exp(move[at])
            trial = self.resume(batch.pick(at), solved.inverses[at])
            batch.moves[at] = trial.batch.moves
            for name in ("settled", "deviance", "inverses"):
                getattr(solved, name)[at] = getattr(trial, name)
            now = _rises([tallies[i] for i in at], trial)
            slope[at], rise[at] = (now - rise[at]) / move[at], now
        settled = solved.settled & (np.abs(rise / slope) <= _TOLERANCE)
        settled &= self._beats_poisson(tallies, solved)
        return solved._replace(settled=settled, deviance=deviance)
