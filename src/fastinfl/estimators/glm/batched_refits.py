"""Refits a GLM without each of a batch of sets, with passes over the rows that all share.

Each refit starts one step from the whole fit, and keeps stepping with the whole fit's information
less the set's own. That is renewed only where it is seen to be stale. Any refit that does not
plainly converge is given up, and left to the driver of real refits, which can tell why.

A refit is given by its move from the whole fit, in coordinates u in which the whole fit's
information is the identity. A move of length 1 is thus one standard error, at a dispersion of 1.

For a negative binomial, secants find θ as in a real fit, and that peak must beat the Poisson fit.
A θ that moves far is left to a real refit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...deletion.groups import Groups
from ...design.builder import OFFSET
from ...design.source import Block
from ...executor import Executor
from ...kernels import refitting
from ...lazy import cached_property
from ...model.model import Model, NotConverged
from ...model.solution import FRAGILE
from .family import Family, negative_binomial
from .scoring import TOLERANCE, Problem
from .steps import GlmRows
from .theta import Frequencies
from .working import Working

_NONE = np.empty(0)
T = TypeVar("T")

_MOST_PASSES = 12  # beyond which a real refit is as quick
_LEAST_INFORMATION = 1e-3  # the share of the whole fit's that must be left in every direction
_SLOW = 0.05  # a step this long beside the last shows that the information is stale
_NUDGE = 0.1  # standard errors, over which the change in the information is taken
_WIDEST_BEND, _REFITS_PER_COLUMN = 60, 4  # within which that change repays its passes
_FAR = 0.25  # of a log or a logit. Within it no weight that matters can vanish unseen
_MOST_TRIALS = 10  # of θ. Secants from the whole fit mostly take three
_THETA_NUDGE, _FARTHEST = 1e-3, 0.7  # in log θ: for a slope; a doubling, which may change the peak
_LARGEST_THETA = 20  # times the largest count: a real fit may take one far beyond for infinite
_CLEAR_GAIN = 1e-3  # in the log likelihood, far above the rounding of its terms


class RefitBatch(NamedTuple):
    """Refits as they stand. Each leaves out a set of ascending rows."""

    sets: Groups
    moves: np.ndarray
    thetas: np.ndarray

    def pick(self, at: np.ndarray) -> "RefitBatch":
        return RefitBatch(self.sets.pick(at), self.moves[at], self.thetas[at])


class RefitSums(NamedTuple):
    """Over the rows that each refit keeps."""

    deviance: np.ndarray
    pearson: np.ndarray
    farthest: np.ndarray  # the largest change in a row's predictor
    misfit: np.ndarray  # that is seen, in the steps of a negative binomial
    scores: np.ndarray
    information: np.ndarray  # empty unless it was asked for

    def merge(self, other: "RefitSums") -> "RefitSums":
        added = RefitSums(*map(np.add, self, other))
        return added._replace(farthest=np.maximum(self.farthest, other.farthest))


def _in_fours(lines: np.ndarray) -> np.ndarray:
    return np.concatenate([lines, np.zeros((-len(lines) % 4, lines.shape[1]))])


@dataclass(frozen=True)
class Passes:
    """The work on one block. It holds no data, so it can go to a worker."""

    rows: GlmRows
    shift: np.ndarray
    maps: np.ndarray  # from [1, x] − shift to u, and in the last row to the whole fit's predictor

    @classmethod
    def of(cls, model: Model) -> "Passes":
        solution = model.solution
        maps = np.vstack([solution.whiten, solution.slopes])[:, :-1].copy()
        maps[-1, 0] += solution.shift[-1]
        return cls(GlmRows.of(model), solution.shift, maps)

    def coordinates(self, block: Block) -> np.ndarray:
        """The u of each row."""
        return self.maps[:-1, 0] + (block.x - self.shift[1:-1]) @ self.maps[:-1, 1:].T

    def _bound(
        self, kernel: Callable[..., Any], family: Family, batch: RefitBatch, block: Block
    ) -> Callable[..., Any]:
        """One of the two kernels, with the arguments that they share."""
        w, gone = self.rows.weights(block)[0], batch.sets.rows - block.start
        offset = np.ascontiguousarray(block.further.get(OFFSET, _NONE))
        inside = (gone >= 0) & (gone < len(block))
        starts = np.r_[0, np.cumsum(inside)][batch.sets.starts]
        rows = block.x, block.y, w, 1.0 * (w > 0), offset, self.shift, self.maps
        refits = batch.thetas, _in_fours(batch.moves), gone[inside], starts
        return partial(kernel, *rows, *family.codes[:2], *refits)

    def sums(
        self, family: Family, batch: RefitBatch, with_information: bool, block: Block
    ) -> RefitSums:
        count, rank = batch.moves.shape
        side = rank + -rank % 4
        sums, scores = np.zeros((count, refitting.SUMS)), np.zeros((count, side))
        upper = np.zeros((count * side * with_information, side))
        self._bound(refitting.sum_refits, family, batch, block)(sums, scores, upper)
        upper = upper.reshape(-1, side, side)[:, :rank, :rank]
        deviance, pearson, farthest, misfit = sums.T
        information = upper + np.triu(upper, 1).transpose(0, 2, 1)
        return RefitSums(deviance, pearson, farthest, misfit, scores[:, :rank], information)

    def by_cluster(
        self, family: Family, batch: RefitBatch, directions: np.ndarray, clusters: np.ndarray,
        count: int, block: Block,
    ) -> np.ndarray:  # fmt: skip
        """The scores along ``directions``, summed in each of ``count`` clusters.

        Without ``clusters``, the one column is the sum of the rows' squared scores.
        """
        out = np.zeros((len(directions), count))
        own = clusters[block.start : block.start + len(block)]
        kernel = self._bound(refitting.sum_refits_by_cluster, family, batch, block)
        kernel(_in_fours(directions), own, out)
        return out


class Solved(NamedTuple):
    """A batch of refits. Only those that are ``settled`` have values that mean anything."""

    batch: RefitBatch
    settled: np.ndarray
    deviance: np.ndarray
    pearson: np.ndarray
    misfit: np.ndarray
    inverses: np.ndarray  # of the information


def _inverses(information: np.ndarray) -> np.ndarray:
    """NaN where little is left in some direction, as when the rank falls or the rows separate."""
    out, identity = np.full_like(information, np.nan), np.eye(information.shape[1])
    sound = np.isfinite(information).all(axis=(1, 2))
    # Mostly the matrix is so near the identity that its eigenvalues need not be found.
    doubtful = sound & (np.linalg.norm(information - identity, axis=(1, 2)) > 0.9)
    sound[doubtful] = np.linalg.eigvalsh(information[doubtful])[:, 0] > _LEAST_INFORMATION
    out[sound] = np.linalg.inv(information[sound])
    return out


class BatchedRefits:
    """About ``count`` refits of one model without absorbed effects. Threads may share it."""

    def __init__(self, model: Model, count: int, run: Executor) -> None:
        self.model, self.passes, self.run = model, Passes.of(model), run
        self.family: Family = model.state.family
        self._stepping = self.family.for_steps()
        self.count, rank = count, model.solution.rank
        self._bends = rank <= _WIDEST_BEND and count >= _REFITS_PER_COLUMN * rank

    def reduce(self, function: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        """One pass."""
        return self.model.spec.source.reduce(function, merge, self.run, "Refitting")

    def sums(self, family: Family, batch: RefitBatch, with_information: bool) -> RefitSums:
        return self.reduce(
            partial(self.passes.sums, family, batch, with_information), RefitSums.merge
        )

    def _unmoved(self, sets: Groups) -> RefitBatch:
        count = len(sets.sizes)
        moves = np.zeros((count, self.model.solution.rank))
        return RefitBatch(sets, moves, np.full(count, self.family.theta))

    @cached_property
    def _whole(self) -> RefitSums:
        return self.sums(self._stepping, self._unmoved(Groups.of(np.empty((1, 0)))), True)

    @cached_property
    def _bend(self) -> np.ndarray:
        """The derivative of the whole fit's information along each coordinate."""
        rank, nudge = self.model.solution.rank, _NUDGE * self.model.sigma
        nudged = self._unmoved(Groups.of(np.empty((rank, 0))))._replace(moves=nudge * np.eye(rank))
        change = self.sums(self._stepping, nudged, True).information - self._whole.information
        return change / nudge

    def _second_order(self, moves: np.ndarray, inverses: np.ndarray) -> np.ndarray:
        """Second-order correction to the Newton step, in place, where that step is small.

        Returns the factor by which the steps after that are expected to shrink.
        """
        if not self._bends:
            return np.zeros(len(moves))
        drift = inverses @ np.tensordot(moves, self._bend, 1)
        shrink = np.linalg.norm(drift, axis=(1, 2))
        small = shrink < _SLOW
        moves[small] -= np.einsum("kij,kj->ki", drift[small], moves[small]) / 2
        return np.where(small, shrink, 0.0)

    def _at_whole_fit(self, sets: Groups) -> tuple[np.ndarray, np.ndarray]:
        """The scores and the information of the other rows, from each set's own."""
        rows, back = np.unique(sets.rows, return_inverse=True)
        predictor = self.model.state.predictor
        own = Working(self._stepping, predictor)(self.model.spec.source.take(rows, self.run))
        root = np.sqrt(own.w)
        q = self.passes.coordinates(own) * root[:, None]
        e = (own.y - predictor.of(own, self.family)) * root
        members = list(Groups(back, sets.starts).each(range(len(sets.sizes))))
        return (
            self._whole.scores - np.array([e[at] @ q[at] for at in members]),
            self._whole.information - np.array([q[at].T @ q[at] for at in members]),
        )

    def _is_short(self, length: np.ndarray, shrink: np.ndarray, deviance: np.ndarray) -> np.ndarray:
        """Whether a step is the last that is needed.

        It is still taken, so what counts for the coefficients is the next one. The sums are not
        formed again, and they move by the length over √n.
        """
        tolerance = TOLERANCE * np.sqrt(deviance / self.model.n)
        leaves_sums = length <= tolerance * min(math.sqrt(self.model.n), 300)
        return (length <= tolerance) | (leaves_sums & (10 * length * shrink <= tolerance))

    @np.errstate(all="ignore")  # a refit that runs away is given up
    def solve(self, sets: Groups, for_errors: bool = False) -> Solved:
        """Without each set of ascending rows in use.

        ``for_errors``, the inverses are those of Fisher's information at each refit, or NaN.
        """
        # Errors need the information at the end, and the first pass may well be the last.
        always_renew = for_errors and self._bends and not self._stepping.observed
        solved = self.maximize(sets, always_renew)
        at, lacks_information = np.flatnonzero(solved.settled), for_errors and not always_renew
        if len(at) and (lacks_information or self._stepping.observed):  # Fisher's weights
            sums = self.sums(self.family, solved.batch.pick(at), for_errors)
            solved.pearson[at] = sums.pearson
            if for_errors:
                solved.inverses[at] = _inverses(sums.information)
        solved.settled[:] &= solved.pearson > FRAGILE * self.model.solution.root_rss**2
        solved.inverses[~solved.settled] = np.nan
        return solved

    def maximize(self, sets: Groups, always_renew: bool = False) -> Solved:
        """Its sums have the weights of the steps, which need not be Fisher's."""
        batch, (scores, information) = self._unmoved(sets), self._at_whole_fit(sets)
        inverses = _inverses(information)
        batch.moves[:] = np.einsum("kij,kj->ki", inverses, scores)
        batch.moves[sets.sizes >= self.model.df_resid] = np.nan
        expected = self._second_order(batch.moves, inverses)
        last = np.linalg.norm(batch.moves, axis=1)
        return self._converge(batch, inverses, last, expected, always_renew)

    def resume(self, batch: RefitBatch, inverses: np.ndarray) -> Solved:
        """From refits that had settled under a slightly different θ."""
        count = len(inverses)
        return self._converge(batch, inverses, np.full(count, np.inf), np.full(count, _SLOW), False)

    def _converge(
        self, batch: RefitBatch, inverses: np.ndarray, last: np.ndarray, expected: np.ndarray,
        always_renew: bool,
    ) -> Solved:  # fmt: skip
        """After steps of length ``last``. It updates the moves and the ``inverses`` in place."""
        count, going = len(last), np.isfinite(batch.moves).all(axis=1)
        settled, stale = np.zeros(count, bool), np.full(count, always_renew)
        deviance, pearson, misfit = np.zeros((3, count))
        for _ in range(_MOST_PASSES):
            for renew in (False, True):
                if not len(at := np.flatnonzero(going & (stale == renew))):
                    continue
                sums = self.sums(self._stepping, batch.pick(at), renew)
                deviance[at], pearson[at], misfit[at] = sums.deviance, sums.pearson, sums.misfit
                if renew:
                    inverses[at] = _inverses(sums.information)
                step = np.einsum("kij,kj->ki", inverses[at], sums.scores)
                batch.moves[at] += step
                length = np.linalg.norm(step, axis=1)
                shrink, last[at] = np.maximum(length / last[at], expected[at]), length
                far = self.family.can_separate & (sums.farthest > _FAR)
                settled[at] = self._is_short(length, shrink, sums.deviance) & (renew | ~far)
                going[at] = ~settled[at] & (shrink < 2) & np.isfinite(sums.deviance)
                stale[at] = far | (shrink > _SLOW) | always_renew
        settled &= np.isfinite(deviance)
        return Solved(batch, settled, deviance, pearson, misfit, inverses)


def _rises(frequencies: list[Frequencies], solved: Solved) -> np.ndarray:
    """The log of the allowed misfit over that seen; NaN for the refits that were given up."""
    allowed = list(map(Frequencies.allowed_misfit, frequencies, solved.batch.thetas))
    return np.where(solved.settled, np.log(allowed / solved.misfit), np.nan)


class BatchedRefitsWithTheta(BatchedRefits):
    """The ``deviance`` of a refit is the least that its rows can have under the whole fit's θ."""

    @cached_property
    def _whole_frequencies(self) -> Frequencies:
        return self.reduce(partial(Frequencies.in_block, self.passes.rows), Frequencies.merge)

    def _frequencies(self, sets: Groups) -> list[Frequencies]:
        """Of the rows that each set leaves."""
        values, weights = self._whole_frequencies
        rows, back = np.unique(sets.rows, return_inverse=True)
        own = self.model.spec.source.take(rows, self.run)
        places, w = np.searchsorted(values, own.y), own.w if own.w.size else np.ones(len(own))
        members = Groups(back, sets.starts).each(range(len(sets.sizes)))
        return [
            Frequencies(values, weights - np.bincount(places[at], w[at], len(values)))
            for at in members
        ]

    @cached_property
    def _slope(self) -> float:
        """Of the rise in log θ at the whole fit, for each refit's first move."""
        batch = self._unmoved(Groups.of(np.empty((2, 0))))
        batch.thetas[1] *= math.exp(_THETA_NUDGE)
        solved = self.resume(batch, np.linalg.inv(self._whole.information).repeat(2, axis=0))
        return float(np.diff(_rises([self._whole_frequencies] * 2, solved))[0] / _THETA_NUDGE)

    @cached_property
    def _poisson(self) -> BatchedRefits | None:
        family = negative_binomial(math.inf)
        try:
            problem = Problem(self.model.spec, family, self.run)
            model = problem.model(family, problem.maximize(family, self.model.state))
        except NotConverged:
            return None
        return BatchedRefits(model, self.count, self.run) if model.sigma else None

    def _beats_poisson(self, frequencies: list[Frequencies], solved: Solved) -> np.ndarray:
        if self._poisson is None:
            return np.zeros(len(frequencies), bool)
        poisson, thetas = self._poisson.maximize(solved.batch.sets), solved.batch.thetas
        saturated = list(map(Frequencies.saturated, frequencies, thetas))
        gain = saturated + (poisson.deviance - solved.deviance) / 2
        largest = [one.values[one.weights > TOLERANCE].max(initial=1.0) for one in frequencies]
        return poisson.settled & (gain > _CLEAR_GAIN) & (thetas / largest < _LARGEST_THETA)

    def maximize(self, sets: Groups, always_renew: bool = False) -> Solved:
        solved, frequencies = super().maximize(sets), self._frequencies(sets)
        batch, deviance = solved.batch, solved.deviance.copy()
        rise, slope = _rises(frequencies, solved), np.full(len(frequencies), self._slope)
        for _ in range(_MOST_TRIALS):
            move = -rise / slope
            near = np.abs(np.log(batch.thetas / self.family.theta) + move) < _FARTHEST
            solved.settled[:] &= near & (slope < 0)
            if not len(at := np.flatnonzero(solved.settled & (np.abs(move) > TOLERANCE))):
                break
            batch.thetas[at] *= np.exp(move[at])
            trial = self.resume(batch.pick(at), solved.inverses[at])
            batch.moves[at] = trial.batch.moves
            for name in ("settled", "deviance", "inverses"):
                getattr(solved, name)[at] = getattr(trial, name)
            now = _rises([frequencies[i] for i in at], trial)
            slope[at], rise[at] = (now - rise[at]) / move[at], now
        settled = solved.settled & (np.abs(rise / slope) <= TOLERANCE)
        settled &= self._beats_poisson(frequencies, solved)
        return solved._replace(settled=settled, deviance=deviance)
