"""Decides which rows, pairs and triples move a fit further than noise on the same X does."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from ..deletion.budget import Budget, refit_cost
from ..deletion.deleter import confirmed, deleter_of
from ..deletion.downdate import largest_moves, residuals_among
from ..deletion.groups import Groups
from ..deletion.prediction import Prediction
from ..deletion.single.extremes import lone_rows
from ..estimators.least_squares import ResponseDistribution, linearization
from ..model.model import Need
from ..model.selection import Status, united
from ..model.solution import NO_GAP
from ..outlier_detection.fits import Fits
from ..search.branching import STATISTICS, Objective
from ..search.subsets.proposing import SubsetSearch
from ..search.subsets.query import Query
from .pool import DEPTH, Pool

LEVEL = 0.05  # the share of noise that passes the limit of any size
_SIZES = (1, 2, 3)  # larger sets are only grown from a triple
RUNS = 400  # of noise, so that 20 lie beyond the limit
_STRONGEST = 20  # rows of a run, whose pairs and triples are all tried
_MOST_COEFFICIENTS = 12  # that are scanned, each both ways, where effects are absorbed
_REFITTED = 5  # rows that one step puts near the cut-off
_NEAR = 0.1  # of the cut-off; one step can fall so far short
_IDLE_SECONDS = 0.1  # for the refit of a set that only shows how far the worst falls short
_GAP, _MOST_SHARE = 1.5, 0.1  # a cluster ends at such a ratio; more rows would be a population


def limits_among(
    hat: np.ndarray, part: np.ndarray | None, e: np.ndarray, variance: float, df_resid: int
) -> dict[int, float]:
    """For each size, a limit for `largest_moves` such that `LEVEL` of the runs pass any of them."""
    h, own = hat.diagonal(), (hat if part is None else part).diagonal()
    # A row of high leverage can count in a subset though its own residual is small.
    strength = (e**2 + (1 - h) * variance / 2) * own / (1 - h).clip(NO_GAP) ** 2
    best = np.argsort(-strength, axis=1)[:, :_STRONGEST]
    among = best[:, :, None], best[:, None, :]
    part, e = None if part is None else part[among], np.take_along_axis(e, best, axis=1)
    sizes = [size for size in _SIZES if size < df_resid]
    moves = np.array([largest_moves(hat[among], e, size, part) for size in sizes])

    # Every size gets the same rank among the runs: the one at which they hold the level together.
    ranks = moves.argsort(axis=1).argsort(axis=1)
    shared = np.sort(ranks.max(axis=0))[round(RUNS * (1 - LEVEL))]
    return dict(zip(sizes, np.sort(moves, axis=1)[:, shared].tolist(), strict=True))


class RankedSet(NamedTuple):
    """A set, with its Cook's distance: exact, and by one step. A refit may have failed."""

    rows: np.ndarray
    cooks_d: float
    one_step: float
    status: Status
    is_confirmed: bool = True  # or else it is far under the cut-off, and has one step for both


@dataclass
class InfluentialSets:
    """The influence in one fit. The dictionaries go by the size of a set."""

    cutoff: float = math.nan
    leaders: dict[int, RankedSet] = field(default_factory=dict)
    limits: dict[int, float] = field(default_factory=dict)  # of noise; empty if not needed
    named: list[RankedSet] = field(default_factory=list)
    within_noise: RankedSet | None = None  # the fit leans on it, as fits of clean data do on some
    bounded: bool = False  # whether a bound keeps all pairs and triples under the cut-off
    stopped: bool = False  # by the budget
    candidates: int | None = None  # how many rows the search was confined to
    skipped: int = 0  # coefficients that were not scanned

    @property
    def rows(self) -> np.ndarray:
        return united(*(leader.rows for leader in self.named))

    @property
    def is_carried(self) -> bool:
        """Whether a named pair or triple holds a row that is past noise, and weaker rows."""
        if len(self.named) != 1 or not 1 < len(self.rows) <= 3:
            return False
        first = self.leaders[1]
        # So many rows as strong as the first would go size² times as far.
        is_uneven = self.named[0].one_step < len(self.rows) ** 2 * first.one_step
        return first.rows[0] in self.rows and first.one_step > self.limit(first) and is_uneven

    def limit(self, leader: RankedSet) -> float:
        """What noise stays under. It is drawn for up to three rows."""
        return self.limits.get(len(leader.rows), math.inf)

    def past_bars(self, leader: RankedSet) -> bool:
        """Past the cut-off, and past noise by one step. A cluster goes by its leading triple."""
        core = self.leaders[3] if len(leader.rows) > 3 else leader
        return leader.cooks_d > self.cutoff and core.one_step > self.limit(core)


class InfluenceSearch:
    """Judges the sets of one fit. ``distribution`` is None if the data bear none out."""

    def __init__(
        self,
        fits: Fits,
        pool: Pool,
        distribution: ResponseDistribution | None,
        excluded: np.ndarray,
    ) -> None:
        self._fits = fits
        self._pool = pool
        self._distribution = distribution
        self._excluded = excluded
        fit = self._fit = pool.fit
        # Too small a dispersion would make every row look influential.
        self._spread = fit.root_dispersion if distribution else fit.sigma
        self._unit = fit.named_rank * self._spread**2
        self._per_measure = (fit.root_dispersion / self._spread) ** 2
        self.found = InfluentialSets(float(special.fdtri(fit.named_rank, fit.df_resid, 0.5)))

    def _measure(self, subsets: np.ndarray) -> list[RankedSet]:
        """Strongest first. Those that may matter are refitted, and the first if that is quick."""
        fit, deleter, sets = self._fit, deleter_of(self._fit, self._fits.run), Groups.of(subsets)
        rough, per = deleter.approximate(sets), fit.solution.root_rss**2 / self._unit
        order = np.argsort(-np.nan_to_num(rough.named), kind="stable")
        near = np.count_nonzero(per * rough.named > _NEAR * self.found.cutoff)
        if not near and fit.estimator.by_one_step and refit_cost(fit) > _IDLE_SECONDS:
            value = per * rough.named[order[0]]
            return [
                RankedSet(subsets[order[0]], value, value, Status(rough.codes[order[0]]), False)
            ]
        order = order[: max(1, near if fit.estimator.exact else min(near, _REFITTED))]
        exact = confirmed(deleter, rough, sets, order)[0]
        leaders = [
            RankedSet(
                subsets[i], per * exact.named[i], per * rough.named[i], Status(exact.codes[i])
            )
            for i in order
        ]
        return sorted(leaders, key=lambda leader: -np.nan_to_num(leader.cooks_d))

    def _bound(self) -> float:
        """On the one-step Cook's distance of any three rows: Σh·Σe²/(1 − Σh)²."""
        h = self._pool.largest("leverage")[1][:3].sum()
        squares = np.square(self._pool.largest("studentized_internal")[1][:3]).sum()
        squares *= self._per_measure / self._fit.named_rank
        return h * squares / (1 - h) ** 2 if h < 1 else math.inf

    def _objectives(self) -> list[Objective]:
        """With absorbed effects, the whole distance mostly tells of a row's own level."""
        fit = self._fit
        if fit.has(Need.ALL_COLUMNS):
            return [Objective(STATISTICS["cooks_d"].kind)]
        moves = np.fmax.reduce(np.abs(self._pool.largest("dfbetas")[1]), axis=0, initial=0.0)
        scanned = np.argsort(-moves, kind="stable")[: min(fit.named_rank, _MOST_COEFFICIENTS)]
        self.found.skipped = fit.named_rank - len(scanned)
        kind = STATISTICS["coef"].kind
        return [Objective(kind, int(j), sign) for j in scanned for sign in (1.0, -1.0)]

    def _search_sets(self, budget: Budget, share: float) -> None:
        fit, found, run, objectives = self._fit, self.found, self._fits.run, self._objectives()
        by = "cooks_d" if fit.has(Need.ALL_COLUMNS) else "coef"
        moved = sorted({one.coefficient for one in objectives}) if by == "coef" else []
        barred = united(self._excluded, lone_rows(fit, run))
        search = SubsetSearch(linearization(fit), barred, moved, run, bounded=True)
        sizes = [size for size in (2, 3) if size < fit.df_resid and size <= search.searched]
        left, top = len(sizes) * len(objectives), 1 if fit.estimator.exact else 2
        budget = budget.restarted(share)  # a time limit is for the search alone
        for size in sizes:
            proposed = []
            for objective in objectives:
                one = search.search(Query(size, by, objective, top, run, budget.part(1 / left)))
                left -= 1
                found.stopped |= not one.in_time
                found.candidates = found.candidates or one.candidates
                proposed.append(one.subsets)
            if len(subsets := np.unique(np.vstack(proposed), axis=0)):
                with budget.paused():
                    found.leaders[size] = self._measure(subsets)[0]

    def _noise_limits(self) -> dict[int, float]:
        """Draw errors from the distribution, or else from the fit's own residuals."""
        fits, fit, pool, rng = self._fits, self._fit, self._pool, np.random.default_rng(0)
        if self._distribution:
            rows = Prediction.of(fit, fit)(pool.block, pool.rows)
            errors = self._distribution.draw(fit, rows, RUNS, rng)
        else:
            sample = np.setdiff1d(fits.sample, fit.selection.without)
            seen = fit.named_coordinates(fit.source.take(sample, fits.run))[1]
            errors = rng.choice(seen * math.sqrt(fit.n / fit.df_in_rows), (RUNS, len(pool.rows)))
        e, rss = residuals_among(pool.hat, errors, self._spread, fit.df_resid, rng)
        known = self._distribution and fit.fixes_dispersion
        spreads = 1.0 if known else np.sqrt(rss.clip(1e-300) / fit.df_resid)[:, None]
        rank = fit.named_rank
        e /= spreads * math.sqrt(rank)
        return limits_among(pool.hat, pool.part, e, 1 / rank, fit.df_resid)

    def _with_followers(self, leader: RankedSet) -> RankedSet:
        """Add the rows that pull the same way as a set, if a gap parts them from the rest."""
        pool, steps = self._pool, self._pool.steps * ~np.isin(self._pool.rows, self._excluded)
        own = np.flatnonzero(np.isin(pool.rows, leader.rows))
        along = steps * (pool.part[:, own] @ steps[own])
        order = np.argsort(-along, kind="stable")[: min(DEPTH, int(_MOST_SHARE * self._fit.n) + 1)]
        ladder, weakest = along[order], along[own].min(initial=math.inf)
        gaps = 1 + np.flatnonzero((ladder[:-1] > _GAP * ladder[1:]) & (ladder[:-1] > weakest / 3))
        for size in gaps[gaps >= len(own)][:1]:
            rows = united(pool.rows[order[:size]], leader.rows)
            if len(rows) > len(leader.rows) and weakest > 0:
                return max(leader, self._measure(rows[None])[0], key=lambda one: one.cooks_d)
        return leader

    def search(self, budget: Budget, share: float) -> InfluentialSets:
        """Name the rows past both bars; or if there is none, the smallest set that is."""
        found, rows = self.found, self._pool.largest(self._fit.distance)[0]
        singles = self._measure(rows[:DEPTH, None]) if len(rows) else []
        found.leaders |= dict(enumerate(singles[:1], 1))
        found.bounded = self._bound() < found.cutoff and self._fit.estimator.exact
        if not found.bounded:
            self._search_sets(budget, share)
        if 3 in found.leaders and len((cluster := self._with_followers(found.leaders[3])).rows) > 3:
            found.leaders[len(cluster.rows)] = cluster
        far = [leader for leader in found.leaders.values() if leader.cooks_d > found.cutoff]
        if far:
            found.limits = self._noise_limits()
            sets = [self._with_followers(one) for one in far if found.past_bars(one)][:1]
            found.named = [leader for leader in singles if found.past_bars(leader)] or sets
            # Among few rows some set always moves a fit far, so that alone is no news.
            news = [one for one in far if one.cooks_d > found.limit(one) * (len(one.rows) > 1)]
            if news and not found.named:
                found.within_noise = max(news, key=lambda one: one.cooks_d / len(one.rows) ** 2)
        return found
