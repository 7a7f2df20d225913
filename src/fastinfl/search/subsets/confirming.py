"""Scans a model whose closed forms are not exact: they propose subsets, and refits rank them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...deletion.budget import refit_cost
from ...deletion.deleter import deleter_of
from ...deletion.deletions import Deletions
from ...deletion.groups import Groups, rows_in_use
from ...errors import InputError
from ...estimators.least_squares import linearization
from ...measures.columns import statistics
from ...measures.screen import screen_many
from ...model.model import Model, Need
from ...model.selection import Status
from ...text import big_number
from .proposing import count_allowed, propose
from .query import Query, SearchResult, check_enough

BY = ("f", "cooks_d", "coef")
_SECONDS = 2.0  # of refits, within which every subset gets one
_MOST_REFITS = 10**6  # without a time limit
_QUICKEST = 100  # times faster than is reckoned: shared passes on many cores
_AT_A_TIME = 2**14  # subsets that are listed between looks at the clock
_DIGITS = 8  # to which refits must agree to tie
_POOL = 60  # rows by each measure, for a beam
_RESIDUAL = "studentized_external"
# A subset without a value is still a finding, unless it only lowers the rank.
_FINDINGS = (Status.SEPARATED, Status.NOT_CONVERGED, Status.LEVEL_EMPTIED)


def _check_query(model: Model, query: Query) -> None:
    """Refuse what rests on exact distributions."""
    if query.by not in BY:
        raise InputError(
            f"{query.by!r} rests on least squares with normal errors. "
            "Scan this model by f, cooks_d or coef."
        )
    if query.max_p:
        model.require("The p-value for max_p", Need.LEAST_SQUARES)


def _keys(model: Model, found: Deletions, query: Query) -> np.ndarray:
    """Larger is more extreme."""
    if query.by == "coef":
        return query.objective.sign * found.change[:, query.objective.coefficient]
    return statistics(model, found)[query.by]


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


def _by_beam(model: Model, excluded: np.ndarray, count: int, query: Query) -> np.ndarray:
    """Subsets of the leading rows, grown a row at a time from the best smaller ones."""
    keys = [query.by, _RESIDUAL, "leverage"]
    tables = screen_many(
        model, keys, _POOL + query.size, [], "r", 0.05, query.run, exclude=excluded
    )
    rows = np.unique(np.concatenate([tables[key]["row"] for key in keys]))
    subsets, deleter = rows[:, None], deleter_of(model, query.run)
    for size in range(2, query.size + 1):
        grown = np.sort(np.c_[subsets.repeat(len(rows), axis=0), np.tile(rows, len(subsets))])
        grown = np.unique(grown[np.diff(grown).all(axis=1)], axis=0)
        order = np.argsort(
            -_keys(model, deleter.approximate(Groups.of(grown)), query), kind="stable"
        )
        width = 1 if query.budget.is_spent else max(1, _POOL // size)
        subsets = grown[order[: count if size == query.size else width]]
    return subsets


def _proposals(
    model: Model, excluded: np.ndarray, count: int, query: Query
) -> tuple[np.ndarray, bool]:
    """At most ``count`` subsets to refit, the likeliest first, and whether the time sufficed."""
    half = query.budget.part(0.5)
    searched = propose(
        linearization(model), replace(query, top=count, prune=True, budget=half), excluded
    )
    others = _among_worst_fitted(model, excluded, count, query)
    # With random effects the linearization's Cook's distance counts them, and the model's does not.
    if query.by == "cooks_d" and model.random_terms:
        others = np.vstack([others, _by_beam(model, excluded, count, query)])
    subsets = np.unique(np.vstack([searched.subsets, others]), axis=0)
    if not len(subsets):
        return subsets, searched.in_time
    rough = deleter_of(model, query.run).approximate(Groups.of(subsets))
    places = np.argsort(np.argsort(-_keys(model, rough, query), kind="stable"))
    # Every so often comes the subset that most lowers the deviance, for it may separate the data.
    by_deviance = np.argsort(np.argsort(-rough.removed, kind="stable"))
    order = np.argsort(np.minimum(places, 8 * by_deviance + 2), kind="stable")
    return subsets[order[:count]], searched.in_time


def _most_in_time(model: Model, query: Query) -> int:
    """More refits than the time limit allows. Proposing further subsets would only use it up."""
    if not query.budget.is_timed or not model.estimator.by_one_step:
        return _MOST_REFITS
    return max(1000, int(_QUICKEST * min(query.budget.time_left, 1e6) / refit_cost(model)))


def _all_others(
    model: Model, excluded: np.ndarray, known: np.ndarray, query: Query
) -> Iterator[np.ndarray]:
    pool = np.setdiff1d(rows_in_use(model, query.run), excluded, assume_unique=True)
    seen = set(map(tuple, known.tolist()))
    every = itertools.combinations(pool.tolist(), query.size)
    return (np.array(subset) for subset in every if subset not in seen)


def _refitted(
    model: Model, subsets: Iterator[np.ndarray], query: Query
) -> tuple[np.ndarray, Deletions]:
    """All of them, or those that a time limit allows."""
    deleter, done, parts = deleter_of(model, query.run), list[np.ndarray](), []
    count = _AT_A_TIME if query.budget.is_timed else None
    while not (done and query.budget.is_late):
        some = np.array(list(itertools.islice(subsets, count)), np.int64).reshape(-1, query.size)
        found, is_exact = deleter.by_refits(Groups.of(some), query.budget)
        done.append(some[is_exact])
        parts.append(vars(found.pick(is_exact)).values())
        if len(some) != count:
            break
    return np.vstack(done), Deletions(*map(np.concatenate, zip(*parts, strict=True)))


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


def propose_and_confirm(model: Model, query: Query, excluded: np.ndarray) -> SearchResult:
    """Refit every subset if that is cheap or asked for, and otherwise a margin beyond ``top``."""
    _check_query(model, query)
    excluded = np.unique(excluded).astype(np.int64)
    check_enough(allowed := count_allowed(model, excluded, query.run), query.size)
    total, cheap = math.comb(allowed, query.size), int(_SECONDS / refit_cost(model))
    top = query.top or total
    count = max(top + top // 2 + 5, min(cheap, 5 * top + 100))
    if not query.prune or total <= max(count, cheap):
        count = total
    if count > _MOST_REFITS and not query.budget.is_timed:
        raise InputError(
            f"This scan would refit the model {big_number(count)} times. "
            'Use method="auto" with a smaller top, or set a time_limit.'
        )

    first, in_time = np.empty((0, query.size), np.int64), True
    if count < total or query.budget.is_timed:  # one that may be cut does the likeliest first
        most = min(count, 10**4 if count == total else _MOST_REFITS)
        within_reach = min(most, _most_in_time(model, query))
        first, in_time = _proposals(model, excluded, within_reach, query)
        in_time &= within_reach == most
    planned = total if count == total else len(first)
    others = _all_others(model, excluded, first, query) if count == total else ()
    subsets, found = _refitted(model, itertools.chain(first, others), query)
    done = len(subsets)

    at = _listed(subsets, _keys(model, found, query), found.codes, min(top, done))
    in_time = done == total or (in_time and done == planned)
    singular = int((found.codes == Status.SINGULAR).sum())
    return SearchResult(
        subsets[at], total, in_time, done == total, done, singular,
        refits=found.pick(at), codes=found.codes,
    )  # fmt: skip
