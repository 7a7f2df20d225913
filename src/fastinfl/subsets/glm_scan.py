"""Scans a GLM. One step proposes subsets, and refits rank them."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..deletion.changes import Changes, change_columns, statistics
from ..deletion.one_step import delete_by_one_step
from ..deletion.refits import affordable, delete_by_refits
from ..deletion.single.passes import measure_all, measure_some
from ..errors import InputError
from ..estimators.least_squares import linearization
from ..kernels.jit import clock
from ..model.model import Model, Need
from ..model.selection import Status, in_use
from ..rows.screen import screen_many
from ..text import big_number
from .query import Query

BY = ("f", "cooks_d", "coef")
_SECONDS = 2.0  # of refits, within which every subset gets one
_MOST_REFITS = 10**6  # without a time limit
_DIGITS = 8  # to which refits must agree to tie
_RESIDUAL = "studentized_external"
# A subset without a value is still a finding, unless it only lowers the rank.
_FINDINGS = (Status.SEPARATED, Status.NOT_CONVERGED, Status.LEVEL_EMPTIED)

# Takes a least-squares model and a query to the leading subsets, and whether the time sufficed.
Search = Callable[[Model, Query], tuple[np.ndarray, bool]]


class Refitted(NamedTuple):
    """The columns of the subsets to list, and an account of the search."""

    columns: dict[str, np.ndarray]
    total: int
    codes: np.ndarray  # of every subset that was refitted
    in_time: bool


def check_query(model: Model, query: Query) -> None:
    """Refuse what has no meaning for a GLM."""
    if query.by not in BY:
        raise InputError(
            f"{query.by!r} rests on least squares with normal errors. "
            "Scan a generalized linear model by f, cooks_d or coef."
        )
    if query.max_p:
        model.require("The p-value for max_p", Need.LEAST_SQUARES)


def _count_allowed(model: Model, excluded: np.ndarray, query: Query) -> int:
    if not len(excluded):
        return model.n
    return model.n - int(in_use(measure_some(model, [], excluded, query.run)[1]).sum())


def _keys(model: Model, found: Changes, query: Query) -> np.ndarray:
    """Larger is more extreme."""
    if query.by == "coef":
        return query.objective.sign * found.dfbeta[:, query.objective.coefficient]
    return statistics(model, found, query.size)[query.by]


def _among_worst_fitted(model: Model, excluded: np.ndarray, count: int, query: Query) -> np.ndarray:
    """About ``count`` subsets of the rows whose deletion alone most lowers the deviance.

    The working problem knows only Pearson's residuals, which can be small for such rows.
    """
    size = wanted = query.size
    while math.comb(wanted, size) < count:
        wanted += 1
    tables = screen_many(model, [_RESIDUAL], wanted, [], "r", 0.05, query.run, exclude=excluded)
    rows = tables[_RESIDUAL]["row"]
    subsets = list(itertools.islice(itertools.combinations(rows, size), 4 * count))
    return np.sort(np.array(subsets, np.int64).reshape(-1, size), axis=1)


def _proposals(
    model: Model, excluded: np.ndarray, count: int, query: Query, search: Search
) -> tuple[np.ndarray, bool]:
    """At most ``count`` subsets to refit, the likeliest first, and whether the time sufficed."""
    halfway = (clock() + query.deadline) / 2
    searched, in_time = search(
        linearization(model), replace(query, top=count, prune=True, deadline=halfway)
    )
    others = _among_worst_fitted(model, excluded, count, query)
    subsets = np.unique(np.vstack([searched, others]), axis=0)
    if not len(subsets):
        return subsets, in_time
    rough, _ = delete_by_one_step(model, subsets, query.run)
    places = np.argsort(np.argsort(-_keys(model, rough, query), kind="stable"))
    # Every so often comes the subset that most lowers the deviance, for it may separate the data.
    by_deviance = np.argsort(np.argsort(-rough.deviance, kind="stable"))
    order = np.argsort(np.minimum(places, 8 * by_deviance + 2), kind="stable")
    return subsets[order[:count]], in_time


def _all_others(
    model: Model, excluded: np.ndarray, known: np.ndarray, query: Query
) -> Iterator[np.ndarray]:
    pool = np.setdiff1d(np.flatnonzero(in_use(measure_all(model, [], query.run)[1])), excluded)
    seen = set(map(tuple, known.tolist()))
    every = itertools.combinations(pool.tolist(), query.size)
    return (np.array(subset) for subset in every if subset not in seen)


def _listed(subsets: np.ndarray, keys: np.ndarray, codes: np.ndarray, top: int) -> np.ndarray:
    """Which to list. Findings without a value lead, but leave half the places to the others."""
    mantissa, exponent = np.frexp(keys)
    order = np.lexsort((*subsets.T[::-1], -np.ldexp(mantissa.round(_DIGITS), exponent)))
    valued = order[~np.isnan(keys[order])]
    findings = np.concatenate(
        [order[np.isnan(keys[order]) & (codes[order] == c)] for c in _FINDINGS]
    )
    findings = findings[: max(-(-top // 2), top - len(valued))]
    return np.concatenate([findings, valued])[:top]


def scan_by_refits(model: Model, query: Query, excluded: np.ndarray, search: Search) -> Refitted:
    """Refit every subset if that is cheap or asked for, and otherwise a margin beyond ``top``."""
    excluded, run = np.unique(excluded).astype(np.int64), query.run
    allowed = _count_allowed(model, excluded, query)
    if allowed < query.size:
        raise InputError(
            f"Only {allowed} rows are left for subsets of {query.size}. Exclude fewer."
        )
    total, cheap = math.comb(allowed, query.size), affordable(model, _SECONDS)
    top = query.top or total
    count = max(top + top // 2 + 5, min(cheap, 5 * top + 100))
    if not query.prune or total <= max(count, cheap):
        count = total
    if count > _MOST_REFITS and query.deadline == math.inf:
        raise InputError(
            f"This scan would refit the model {big_number(count)} times. "
            'Use method="auto" with a smaller top, or set a time_limit.'
        )

    first, in_time = np.empty((0, query.size), np.int64), True
    if (
        count < total or query.deadline < math.inf
    ):  # a scan that may be cut does the likeliest first
        most = min(count, 10**4 if count == total else _MOST_REFITS)
        first, in_time = _proposals(model, excluded, most, query, search)
    planned = total if count == total else len(first)
    others = _all_others(model, excluded, first, query) if count == total else ()
    queue, taken = itertools.tee(itertools.chain(first, others))
    found = delete_by_refits(model, queue, planned, run, query.deadline)
    done = len(found.codes)
    subsets = np.array(list(itertools.islice(taken, done)), np.int64).reshape(done, query.size)

    at = _listed(subsets, _keys(model, found, query), found.codes, min(top, done))
    one_step, leverage = delete_by_one_step(model, subsets[at], run)
    columns = change_columns(model, found.pick(at), one_step, query.size)
    columns = {"rows": subsets[at], "leverage": leverage} | columns
    return Refitted(columns, total, found.codes, done == total or (in_time and done == planned))
