"""The influence of rows, pairs and triples on the named coefficients, where effects are absorbed.

Cook's distance would mostly tell how far a row moves the effect of its own level. Here
``partial_cooks_d`` takes its place.
"""

import math

import numpy as np

from ..deletion.coordinates import Coordinates
from ..deletion.single.extremes import extreme_rows
from ..diagnosis.influential import POOL, InfluentialSets, Leader, Scans, name_leaders
from ..diagnosis.noise import cook_limits
from ..estimators.standins import effect_coordinates
from ..executor import Executor
from ..kernels.jit import clock
from ..model.model import Model
from ..rows.influence import cutoffs
from ..rows.screen import screen_many
from ..search import STATISTICS, Objective
from ..subsets.joint import joint_columns
from ..subsets.proposing import SubsetSearch
from ..subsets.query import Query
from ..subsets.scan_table import tabulate

PARTIAL = "partial_cooks_d"
_MOST_COEFFICIENTS = 12  # that are scanned, each both ways
_SIZES = (2, 3)


def partial_cutoff(model: Model) -> float:
    """The cut-off of Cook's distance, for as many coefficients as have names."""
    named = model.solution.rank - 1
    return cutoffs(model.df_resid + named, named)["cooks_d"]


def _deadline(end: float, searches: int) -> float:
    """That of the first of some searches which share the time that is left."""
    return clock() + (end - clock()) / searches if end < math.inf else end


def scan_panel_subsets(model: Model, barred: np.ndarray, time_limit: float, run: Executor) -> Scans:
    """The leading pair and triple by f and by Cook's distance."""
    search = SubsetSearch(model, barred, [], run)
    sizes = [size for size in _SIZES if size < model.df_resid and size <= search.searched]
    plan = [(size, by) for size in sizes for by in ("f", "cooks_d")]
    tables, stopped, end = {}, set(), clock() + time_limit
    for done, (size, by) in enumerate(plan):
        deadline = _deadline(end, len(plan) - done)
        query = Query(size, by, Objective(STATISTICS[by].kind), 1, run, deadline)
        found = search.search(query)
        tables[size, by] = tabulate(model, query, found)
        stopped |= set() if found.in_time else {size}
    return Scans(tables, search.candidates, sorted(stopped))


def _leading_subsets(
    model: Model, coefficients: np.ndarray, excluded: np.ndarray, time_limit: float, run: Executor
) -> tuple[Scans, dict[int, Leader]]:
    """Of the subsets that move some coefficient most, those with the largest partial distance."""
    scanned = coefficients[:_MOST_COEFFICIENTS].tolist()
    search = SubsetSearch(model, excluded, scanned, run)
    sizes = [size for size in _SIZES if size < model.df_resid and size <= search.searched]
    ways = [Objective(STATISTICS["coef"].kind, j, sign) for j in scanned for sign in (1.0, -1.0)]
    leaders, stopped, end, left = {}, [], clock() + time_limit, len(sizes) * len(ways)
    for size in sizes:
        found = []
        for objective in ways:
            found.append(
                search.search(Query(size, "coef", objective, 1, run, _deadline(end, left)))
            )
            left -= 1
        stopped += [] if all(one.in_time for one in found) else [size]
        subsets = np.unique(np.vstack([one.subsets for one in found]), axis=0)
        if len(subsets):
            coordinates = Coordinates.of(model, run, np.unique(subsets))
            distances = np.nan_to_num(joint_columns(coordinates, subsets, run)[PARTIAL])
            proved = len(coefficients) == 1 and all(one.complete for one in found)
            leaders[size] = Leader(subsets[distances.argmax()], distances.max(), proved)
    skipped = len(coefficients) - len(scanned)
    return Scans({}, search.candidates, stopped, skipped), leaders


def _noise_limits(model: Model, run: Executor) -> dict[int, float]:
    assert model.effects
    rows = np.sort(extreme_rows(model, lambda row: [row.potential()], POOL, np.empty(0, int), run))
    block = model.source.take(rows, run)
    named = model.solution.columns(block) @ model.solution.whiten[1:].T
    q = np.hstack([named, effect_coordinates(model.effects.hat(block))[0]])
    return cook_limits(q, model.df_resid + q.shape[1], model.df_resid, named.shape[1])


def judge_panel_pull(
    model: Model, excluded: np.ndarray, time_limit: float, run: Executor
) -> InfluentialSets:
    """As `judge_pull`, by the partial distance."""
    if not model.sigma or model.df_resid < 2 or np.isnan(model.coef).all():
        return InfluentialSets(measure=PARTIAL)
    worst = screen_many(model, [PARTIAL], POOL, [PARTIAL, "dfbetas"], "standard", 0.05, run)[
        PARTIAL
    ]
    defined = np.isfinite(worst[PARTIAL])
    rows, distances = worst["row"][defined], worst[PARTIAL][defined]
    estimated = np.flatnonzero(~np.isnan(model.coef))
    moves = np.fmax.reduce(np.abs(worst["dfbetas"][:, estimated]), axis=0, initial=0.0)
    most_moved = estimated[np.argsort(-moves, kind="stable")]

    scans, leaders = _leading_subsets(model, most_moved, excluded, time_limit, run)
    single = {1: Leader(rows[:1], distances[0])} if len(rows) else {}
    pull = InfluentialSets(partial_cutoff(model), scans, single | leaders, measure=PARTIAL)
    if any(leader.cooks_d > pull.cutoff for leader in pull.leaders.values()):
        pull.limits = _noise_limits(model, run)
    return name_leaders(pull, rows, distances)
