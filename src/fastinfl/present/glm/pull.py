"""Decides which rows, pairs and triples pull a GLM further than its own noise does."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from ...data.source import Block
from ...diagnosis import noise
from ...estimators.glm.laws import Law
from ...kernels.jit import clock
from ...model.selection import Status
from .outlying import Stage
from .pool import DEPTH, Pool, named_coordinates, named_rank
from .refits import Refit, Refitter, squared_coef_shift
from .trouble import sample_of

_ADDS = 1.5  # a larger set is news only if its Cook's distance is this many times greater
_SINGLES, _SETS = 5, 2  # that are refitted, of those that one step puts near the cut-off
_NEAR = 0.1
_GAP, _MOST_SHARE = 1.5, 0.1  # of a cluster


class Leader(NamedTuple):
    """A set, with its Cook's distance by one step and by a refit. The refit may have failed."""

    rows: np.ndarray
    one_step: float
    cooks_d: float
    refit: Refit


@dataclass
class InfluentialSets:
    """The influence that is left in a fit. The dictionaries go by the size of a set."""

    cutoff: float = math.nan
    leaders: dict[int, Leader] = field(default_factory=dict)
    limits: dict[int, float] = field(default_factory=dict)  # for one step; empty if not needed
    named: list[Leader] = field(default_factory=list)
    within_noise: Leader | None = None  # the fit leans on it, as fits of clean data do on some
    tried: list[Refit] = field(default_factory=list)
    stopped: bool = False  # by the time limit

    @property
    def rows(self) -> np.ndarray:
        return np.unique(np.concatenate([np.empty(0, np.int64), *(n.rows for n in self.named)]))

    def past_noise(self, leader: Leader) -> bool:
        """Noise has limits for up to three rows, so a cluster goes by the leading triple."""
        if len(leader.rows) > 3:
            triple = self.leaders.get(3)
            inside = triple is not None and bool(np.isin(triple.rows, leader.rows).all())
            return inside and self.past_noise(self.leaders[3])
        return leader.one_step > self.limits.get(len(leader.rows), math.inf)


def _noise_limits(stage: Stage, law: Law | None, sample: Block, unit: float) -> dict[int, float]:
    """Draw responses for the pool from the law, or else residuals from those of the fit."""
    model, pool, rng = stage.model, stage.pool, np.random.default_rng(0)
    shape = noise.RUNS, len(pool.rows)
    if law:
        own = law.draw_residuals(pool.means, pool.priors, model.sigma**2, noise.RUNS, rng)
    else:
        seen = named_coordinates(model, sample)[1] * math.sqrt(model.n / model.df_resid)
        own = rng.choice(seen, shape)
    # All other rows reach the pool through a sum, which is about normal with variance H − H².
    shares, axes = np.linalg.eigh(pool.hat)
    scale = model.root_dispersion if law else model.sigma
    others = (rng.normal(0, scale, shape) * np.sqrt((shares * (1 - shares)).clip(0))) @ axes.T
    e = (own - own @ pool.hat + others) / math.sqrt(unit)
    return noise.limits_among(pool.hat, pool.part, e, scale**2 / unit, model.df_resid)


def _cluster(stage: Stage, triple: np.ndarray, excluded: np.ndarray) -> np.ndarray:
    """The places of more rows that pull the same way as a triple, down to a gap; or of none."""
    pool = stage.pool
    steps = np.where(np.isin(pool.rows, excluded), 0.0, pool.e / (1 - pool.hat.diagonal()))
    along = steps * (pool.part[:, triple] @ steps[triple])
    order = np.argsort(-along, kind="stable")[: min(DEPTH, int(_MOST_SHARE * stage.model.n) + 1)]
    if len(ladder := along[order]) < 5:
        return order[:0]
    gaps = 1 + np.flatnonzero((ladder[:-1] > _GAP * ladder[1:]) & (ladder[:-1] > ladder[2] / 3))
    return np.sort(order[: gaps[gaps > 3][0] if (gaps > 3).any() else 0])


class _Beyond:
    """Judges rows in the fit without those that are known to stand out.

    Any set with an influential row is influential, so its other rows must count by themselves.
    """

    def __init__(self, refitter: Refitter, first: Stage, law: Law | None, unit: float) -> None:
        self.refitter, self.first, self.law, self.unit = refitter, first, law, unit

    def stands_out(self, rows: np.ndarray, known: np.ndarray, cutoff: float) -> bool:
        if not len(known):
            return True
        refitter, added = self.refitter, np.setdiff1d(rows, known)
        base = refitter.without(self.first.aside, known)
        if not len(added) or base.model is None or not base.model.sigma:
            return False
        rest = refitter.without(base.rows, added).model
        if not squared_coef_shift(base.model, rest) / self.unit > cutoff:
            return False
        pool = Pool.of(base.model, DEPTH, refitter.run)
        if not len(places := np.flatnonzero(np.isin(pool.rows, added))):
            return False
        sets = pool.measure(places[None])
        if len(places) > 3:  # a cluster goes by its leading triple
            *_, sets = pool.grow("pull", np.setdiff1d(pool.rows, added), 3)
        stage, sample = Stage(base.rows, base.model, pool), sample_of(base.model, refitter.run)
        limits = _noise_limits(stage, self.law, sample, self.unit)
        return bool(sets.pull[0] / self.unit > limits.get(sets.members.shape[1], math.inf))


def _name(pull: InfluentialSets, leaders: list[Leader], beyond: _Beyond) -> None:
    """Name what is past the cut-off by a refit and past noise by one step, and is news."""
    told, leaned = 0.0, 0.0
    # A row past noise carries any set past it too, even if it is itself under the cut-off.
    strong = [one.rows[0] for one in leaders if len(one.rows) == 1 and pull.past_noise(one)][:1]
    for leader in leaders:
        size = len(leader.rows)
        if not leader.cooks_d > max(pull.cutoff, _ADDS * told * (size > 1)):
            continue
        counts = pull.past_noise(leader)
        if counts and size > 1:
            known = pull.rows if pull.named else leader.rows[np.isin(leader.rows, strong)]
            # Unless rows are named already, it is enough that the whole set is past the cut-off.
            cutoff = pull.cutoff if pull.named else 0.0
            counts = leader is pull.leaders[size] and beyond.stands_out(leader.rows, known, cutoff)
        if counts:
            # A set that holds an earlier pair or triple tells all that that one did.
            pull.named = [
                other
                for other in pull.named
                if len(other.rows) == 1 or not np.isin(other.rows, leader.rows).all()
            ] + [leader]
            told = max(told, leader.cooks_d)
        elif size <= 3 and leader.cooks_d > _ADDS * leaned:
            pull.within_noise, leaned = leader, leader.cooks_d
    if pull.named:
        pull.within_noise = None


def judge_pull(
    refitter: Refitter,
    stage: Stage,
    law: Law | None,
    sample: Block,
    scale: float,
    excluded: np.ndarray,
    time_limit: float,
) -> InfluentialSets:
    """Search by one step, and refit the leaders. ``scale`` is the root of the dispersion."""
    model, pool, rank = stage.model, stage.pool, named_rank(stage.model)
    pull, unit = InfluentialSets(float(special.fdtri(rank, model.df_resid, 0.5))), rank * scale**2
    leaders: list[Leader] = []
    deadline = math.inf
    searched = [pool.singles(), *pool.grow("pull", excluded, min(3, model.df_resid - 1))]
    if len(searched) == 3 and len(cluster := _cluster(stage, searched[2].members[0], excluded)):
        searched.append(pool.measure(cluster[None]))
    for sets in searched:
        size, order = sets.members.shape[1], np.argsort(-sets.pull, kind="stable")
        if clock() > deadline:
            pull.stopped = True
            break
        found = []
        for place, i in enumerate(order[: _SINGLES if size == 1 else _SETS]):
            if (place == 0 and size <= 3) or sets.pull[i] / unit > _NEAR * pull.cutoff:
                rows = pool.rows[sets.members[i]]
                refit = refitter.without(stage.aside, rows)
                cooks = squared_coef_shift(model, refit.model) / unit
                found.append(Leader(rows, sets.pull[i] / unit, cooks, refit))
        found.sort(key=lambda leader: -leader.cooks_d if leader.refit.status == Status.OK else 0)
        if found:
            pull.leaders[size] = found[0]
        leaders += found
        deadline = min(deadline, clock() + time_limit)
    pull.tried = [leader.refit for leader in leaders]
    if any(leader.cooks_d > pull.cutoff for leader in leaders):
        pull.limits = _noise_limits(stage, law, sample, unit)
        _name(pull, leaders, _Beyond(refitter, stage, law, unit))
    return pull
