"""The most influential subsets of a given size."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..deletion.changes import MATRICES, shown_changes
from ..deletion.coordinates import Coordinates, unit_of
from ..deletion.single.passes import warn_if_exact
from ..errors import InputError, check_choice, check_count, check_number, warn
from ..executor import Executor
from ..kernels.jit import clock
from ..model.fit import Fit, check_rows, model_of
from ..model.model import Model
from ..model.selection import Status, in_use
from ..search import MOST_RESULTS, STATISTICS, Objective, check_client, too_many
from ..text import big_number
from .filtering import Filter
from .glm_scan import check_query, scan_by_refits
from .joint import check_size, joint_columns
from .panel_search import PanelSearch
from .query import Query, search_pool
from .room import check_room
from .scan_table import ScanTable, table_of, tabulate

_MOST_EXHAUSTIVE = 10**13
_MOST_CELLS = 10**9  # rows × size: the walk keeps four numbers for each


def _objective(model: Model, by: str, coef: Any, direction: str | None) -> Objective:
    if by != "coef":
        if coef is not None or direction is not None:
            raise InputError('coef and direction go with by="coef". Pass that, or leave them out.')
        return Objective(STATISTICS[by].kind)
    if coef is None:
        raise InputError('by="coef" needs the name of a coefficient. Pass it as coef.')
    j = model.coefficient(coef)
    if direction is None:
        direction = "decrease" if model.coef[j] > 0 else "increase"
    falls = check_choice("direction", direction, ("increase", "decrease")) == "decrease"
    return Objective(STATISTICS[by].kind, j, 1.0 if falls else -1.0)


def _check_scale(rows: int, query: Query) -> None:
    """Refuse what cannot finish or fit in memory."""
    size, top, max_p = query.size, query.top, query.max_p
    endless = not query.prune and query.deadline == math.inf
    if rows < size:
        raise InputError(f"Only {rows} rows are left for subsets of {size}. Exclude fewer.")
    if rows * size > _MOST_CELLS:
        raise InputError(
            f"Subsets of {size:,} among {rows:,} rows are beyond any scan. "
            "Use a smaller size, or overturn, which looks for large subsets."
        )
    total = math.comb(rows, size)
    if endless and total > _MOST_EXHAUSTIVE:
        raise InputError(
            f"An exhaustive scan would evaluate {big_number(total)} subsets. "
            'Use method="auto", which gives the same list, or set a time_limit.'
        )
    held = total if top is None else min(top, total)
    if max_p is None and held > MOST_RESULTS:
        raise too_many(big_number(held))


def scan_panel(model: Model, search: PanelSearch, query: Query) -> tuple[ScanTable, bool]:
    """Scan a fit with absorbed effects; also tell whether the time sufficed."""
    _check_scale(search.searched, query)
    plain = search.search(query)
    found = search.with_emptying(plain, query)
    coordinates = Coordinates.of(model, query.run, np.unique(found.subsets))
    columns = joint_columns(coordinates, found.subsets, query.run)
    if len(found.subsets) > len(plain.subsets):
        j = query.objective.coefficient
        moves = query.objective.sign * columns["dfbeta"][:, j] / unit_of(model, j)
        order = np.lexsort((*found.subsets.T[::-1], -moves.round(12)))
        order = order[~np.isnan(moves[order])][: query.top]
        columns = {name: values[order] for name, values in columns.items()}
    table = table_of(model, query, columns)
    table.total, table.evaluated = math.comb(search.allowed, query.size), found.evaluated
    table.singular, table.complete = found.singular, found.proved
    table.candidates = search.candidates
    return table, found.in_time


def _scan_all_rows(model: Model, query: Query, excluded: np.ndarray) -> ScanTable:
    check_room(model, model.n_rows, query.size)
    coordinates = Coordinates.of(model, query.run)
    allowed = in_use(coordinates.codes)
    allowed[excluded] = False
    pool = np.flatnonzero(allowed)
    _check_scale(len(pool), query)
    warn_if_exact(model)
    found = search_pool(coordinates, pool, query)
    return tabulate(model, query, found, math.comb(len(pool), query.size))


def _scan_linear(model: Model, query: Query, excluded: np.ndarray) -> tuple[ScanTable, bool]:
    """Scan a least-squares fit; also tell whether the time sufficed."""
    if model.effects:
        warn_if_exact(model)
        moved = [query.objective.coefficient] if query.by == "coef" else []
        return scan_panel(model, PanelSearch(model, excluded, moved, query.run, query.size), query)
    filtered = Filter(model, excluded, query.run).search(query)
    found = (
        tabulate(model, query, *filtered) if filtered else _scan_all_rows(model, query, excluded)
    )
    return found, found.complete


def _leading_subsets(excluded: np.ndarray, model: Model, query: Query) -> tuple[np.ndarray, bool]:
    if not model.sigma:  # no subset moves an exact fit
        return np.empty((0, query.size), np.int64), True
    found, in_time = _scan_linear(model, query, excluded)
    return found["rows"], in_time


def scan_glm(model: Model, query: Query, excluded: np.ndarray) -> tuple[ScanTable, bool]:
    """Scan a GLM by refits; also tell whether the time sufficed."""
    check_query(model, query)
    warn_if_exact(model)
    found = scan_by_refits(model, query, excluded, partial(_leading_subsets, excluded))
    columns, subsets = found.columns, found.columns["rows"]
    if query.by == "coef":
        j = query.objective.coefficient
        columns["coef"] = model.coef[j] - columns["dfbeta"][:, j]
    table = ScanTable(
        columns,
        len(subsets),
        title=f"Scan by {query.by}",
        labels=lambda: model.source.labels(subsets),
        parts=dict.fromkeys(MATRICES, model.names),
        shown=list(dict.fromkeys([query.by, *shown_changes(model)])),
    )
    table.total, table.evaluated, table.refitted = found.total, len(found.codes), True
    table.complete = table.evaluated == table.total
    table.singular, table.separated, table.not_converged = (
        int((found.codes == code).sum())
        for code in (Status.SINGULAR, Status.SEPARATED, Status.NOT_CONVERGED)
    )
    return table, found.in_time


def scan(
    fit: Fit,
    size: int = 2,
    by: str = "f",
    top: int | None = 20,
    exclude: Any = None,
    max_p: float | None = None,
    method: str = "auto",
    time_limit: float | None = None,
    client: Any = None,
    *,
    coef: str | int | None = None,
    direction: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> ScanTable:
    """Find the subsets of rows that, deleted together, matter most.

    Parameters
    ----------
    fit : Fit
    size : int
        The rows in a subset, from 1 to n − rank − 1.
    by : str
        ``"f"``, ``"cooks_d"``, ``"d_full"`` or ``"d_kept"``, largest first; ``"p_full"``,
        ``"p_kept"`` or ``"andrews_pregibon"``, smallest first; or ``"coef"``. A GLM takes
        ``"f"``, which is then the fall in deviance for each row, ``"cooks_d"`` or ``"coef"``.
    top : int or None
        How many subsets to return; None for all that pass ``max_p``.
    exclude : sequence of int, optional
        Rows that stay in the fit but out of the subsets.
    max_p : float, optional
        Keep only subsets whose p-value, that of the statistic ``by``, is under this.
    method : {"auto", "exhaustive"}
        Both give the same list; ``"auto"`` skips the subsets that bounds rule out. A GLM has
        no bounds: ``"exhaustive"`` refits every subset, and ``"auto"``, unless that is cheap, only
        those that lead by one step.
    time_limit : float, optional
        Seconds after which to return the best so far, with a warning and ``complete`` false.
    client : dask.distributed.Client, optional
        Spread the work over its workers.
    coef : str or int, optional
        With ``by="coef"``, the coefficient to move.
    direction : {"increase", "decrease"}, optional
        Which way the deletion is to move it; by default toward zero.
    workers, progress
        As in `fit`.

    Returns
    -------
    Table
        The columns of `joint`, and with ``by="coef"`` also ``coef``, its value after the deletion.
        Equal values are ordered by rows. Its attributes ``total``, ``evaluated``, ``singular`` and
        ``complete`` describe the search. Judge a subset found here by ``p_bonferroni``.
        With over 300 absorbed levels only the most extreme rows are searched; see docs/panels.md.
        For a GLM, subsets whose deletion separates the data come first, with NaN.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 20, 20], [1, 3, 2, 5, 4, 9, 0, 0])
    >>> found = fi.scan(fit, size=2, by="cooks_d", top=2)
    >>> found["rows"][0], found["cooks_d"].round(3), found.complete
    (array([6, 7]), array([76.065,  0.857]), True)
    """
    model = model_of(fit)
    size = check_size(model, check_count("size", size))
    statistic = STATISTICS[check_choice("statistic", by, STATISTICS)]
    prune = check_choice("method", method, ("auto", "exhaustive")) == "auto"
    top = None if top is None else check_count("top", top)
    max_p = None if max_p is None else check_number("max_p", max_p, 1.0, closed=True)
    if max_p and not statistic.p_value:
        raise InputError(f"{by!r} has no p-value. Leave out max_p, or scan by f, d_full or d_kept.")
    limit = (
        math.inf if time_limit is None else check_number("time_limit", time_limit, math.inf, True)
    )
    objective, run = _objective(model, by, coef, direction), Executor(workers, progress)
    excluded = check_rows(model, () if exclude is None else exclude, "exclude")
    check_client(client)
    query = Query(size, by, objective, top, run, clock() + limit, max_p, prune, client)

    found, in_time = (scan_glm if not model.estimator.exact else _scan_linear)(
        model, query, excluded
    )
    if not in_time:
        warn(
            f"The scan stopped at its time limit of {limit:g} s. These are the best subsets so "
            "far, and better ones may exist. Raise time_limit, or use a smaller size."
        )
    return found
