"""Decides which rows, pairs and triples pull a fit further than noise on the same X does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..deletion.coordinates import Coordinates
from ..deletion.single.passes import corrections_of
from ..executor import Executor
from ..kernels.jit import clock
from ..model.model import Model
from ..model.selection import Status, in_use
from ..rows.screen import ScreenTable, screen_many
from ..search import STATISTICS, Objective
from ..subsets.filtering import Filter
from ..subsets.proposing import Searched
from ..subsets.query import Found, Query, search_pool
from ..subsets.scan_table import ScanTable, tabulate
from .noise import cook_limits

_ADDS = 1.5  # a larger subset is news only if its Cook's distance is this many times greater
POOL = 300  # rows of highest leverage, on which noise is simulated
_MOST_CELLS = 3 * 10**7  # of Q; beyond it subsets are sought among the candidates only
_CANDIDATES = 20_000


class Scans(NamedTuple):
    """The leading pair and triple by some statistics."""

    tables: dict[tuple[int, str], ScanTable]  # by size and statistic
    candidates: int | None = None  # how many rows they were confined to
    stopped_sizes: Sequence[int] = ()  # at which a scan reached its time limit
    skipped: int = 0  # coefficients that were not scanned


class Leader(NamedTuple):
    """The subset of one size with the largest Cook's distance."""

    rows: np.ndarray
    cooks_d: float
    proved: bool = True  # that no other has more


@dataclass
class InfluentialSets:
    """The influence that is left in a fit. The dictionaries go by the size of a subset."""

    cutoff: float = math.nan
    scans: Scans = field(default_factory=lambda: Scans({}))
    leaders: dict[int, Leader] = field(default_factory=dict)
    limits: dict[int, float] = field(default_factory=dict)  # empty if none is past the cut-off
    named: dict[int, np.ndarray] = field(default_factory=dict)
    measure: str = "cooks_d"  # or its partial form

    @property
    def rows(self) -> np.ndarray:
        return np.unique(np.concatenate([np.empty(0, np.int64), *self.named.values()]))

    def bar(self, size: int) -> float:
        """The Cook's distance that a subset must pass."""
        return max(self.cutoff, self.limits.get(size, 0.0))


def lone_rows(model: Model, run: Executor) -> np.ndarray:
    """The rows of leverage 1."""
    corrections = corrections_of(model, run)
    return corrections.rows[corrections.codes == Status.LEVERAGE_ONE]


class _Pool:
    """The rows to search where bounds single out no few: all, or else the most extreme."""

    def __init__(self, model: Model, barred: np.ndarray, run: Executor) -> None:
        positions = None
        if model.n * model.rank > _MOST_CELLS:
            keys = ["studentized_external", "leverage", "cooks_d"]
            best = screen_many(model, keys, _CANDIDATES, keys, "standard", 0.05, run)
            positions = np.unique(np.concatenate([table["row"] for table in best.values()]))
        self.coordinates = Coordinates.of(model, run, positions)
        rows = np.flatnonzero(in_use(self.coordinates.codes)) if positions is None else positions
        self.rows = rows[~np.isin(rows, barred)]
        self.candidates = None if positions is None else len(positions)

    def search(self, query: Query) -> tuple[Found, int] | None:
        """What was found, and among how many subsets; None if there are none."""
        total = math.comb(len(self.rows), query.size)
        return (search_pool(self.coordinates, self.rows, query), total) if total else None


def scan_subsets(
    model: Model, statistics: Sequence[str], barred: np.ndarray, time_limit: float, run: Executor
) -> Scans:
    """Scan the pairs and triples that hold no barred row, in bounded memory."""
    barred = np.concatenate([barred, lone_rows(model, run)])
    most_rows, pool = _MOST_CELLS // (4 * model.rank), None
    few = Filter(model, barred, run, most_rows, passes_count=False)
    plan = [(size, by) for size in (2, 3) if size < model.df_resid for by in statistics]
    tables, end = {}, clock() + time_limit
    for done, (size, by) in enumerate(plan):
        deadline = clock() + (end - clock()) / (len(plan) - done) if end < math.inf else end
        query = Query(size, by, Objective(STATISTICS[by].kind), 1, run, deadline)
        found = few.search(query)
        reading = few.extension  # the time limit is for searching alone
        if found is None:
            start = clock()
            pool = pool or _Pool(model, barred, run)
            reading += clock() - start
            found = pool.search(replace(query, deadline=deadline + reading))
        end += reading
        if found:
            tables[size, by] = tabulate(model, query, Searched.of(*found))
    stopped = sorted({size for (size, _), table in tables.items() if not table.complete})
    return Scans(tables, pool.candidates if pool else None, stopped)


def _noise_limits(model: Model, by_leverage: np.ndarray, run: Executor) -> dict[int, float]:
    pool = by_leverage[~np.isin(by_leverage, lone_rows(model, run))]
    coordinates = Coordinates.of(model, run, np.sort(pool))
    return cook_limits(coordinates.q[coordinates.index(pool)], model.n, model.df_resid)


def judge_pull(
    model: Model,
    excluded: np.ndarray,
    time_limit: float,
    run: Executor,
    screened: ScreenTable | None = None,
) -> InfluentialSets:
    """Find the leading row, pair and triple, and name those past both the cut-off and noise.

    ``screened`` is the model's screen by Cook's distance. It spares a pass if nothing is past.
    """
    if not model.sigma or model.df_resid < 2:
        return InfluentialSets()

    @cache
    def screens() -> dict[str, ScreenTable]:
        keys, depth = ["cooks_d", "leverage"], POOL + len(lone_rows(model, run))
        return screen_many(model, keys, depth, keys, "standard", 0.05, run)

    if screened is None or screened.counts["cooks_d"]:
        screened = screens()["cooks_d"]
    defined = np.isfinite(screened["cooks_d"])
    rows, cooks = screened["row"][defined], screened["cooks_d"][defined]

    scans = scan_subsets(model, ["cooks_d"], excluded, time_limit, run)
    pull = InfluentialSets(screened.cutoffs["cooks_d"], scans)
    if len(rows):
        pull.leaders[1] = Leader(rows[:1], cooks[0])
    for (size, by), found in scans.tables.items():
        if len(found):
            proved = found.complete and not scans.candidates
            pull.leaders[size] = Leader(found["rows"][0], found[by][0], proved)
    if any(leader.cooks_d > pull.cutoff for leader in pull.leaders.values()):
        pull.limits = _noise_limits(model, screens()["leverage"]["row"], run)
    return name_leaders(pull, rows, cooks)


def name_leaders(pull: InfluentialSets, rows: np.ndarray, cooks: np.ndarray) -> InfluentialSets:
    """Name the leaders that are past their bar and add to smaller ones, and all such ``rows``."""
    told = 0.0
    for size, leader in pull.leaders.items():
        if leader.cooks_d > max(pull.bar(size), _ADDS * told):
            pull.named[size] = rows[cooks > pull.bar(1)] if size == 1 else leader.rows
            told = leader.cooks_d
    return pull
