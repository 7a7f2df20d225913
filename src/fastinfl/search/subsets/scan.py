"""The most influential subsets of a given size."""

import math
from typing import Any

import numpy as np

from ...deletion.budget import Budget
from ...deletion.rows import Rows
from ...deletion.single.passes import warn_if_exact
from ...errors import InputError, check_choice, check_count, check_number, warn
from ...executor import Executor
from ...fitting.fit import Fit, check_rows, model_of
from ...measures.columns import MATRICES, shown_for_subsets
from ...measures.joint import check_size, joint_columns
from ...model.model import Model
from ...model.quantities import Coefficient, read_linear
from ...model.selection import Status
from ...table import Table, layout_of
from ...text import big_number
from ..branching import STATISTICS, Objective, check_client
from .confirming import propose_and_confirm
from .proposing import propose
from .query import Query, SearchResult


class ScanTable(Table):
    """The subsets that a scan found, best first.

    Attributes
    ----------
    total : int
        The subsets there are to choose from.
    evaluated : int
        Those that were looked at one by one; bounds ruled out the others.
    singular : int
        Those whose deletion lowers the rank. They are not ranked.
    complete : bool
        Whether every subset was evaluated or ruled out.
    candidates : int or None
        How many of the most extreme rows were searched, if absorbed levels were too many for all.
    refitted : bool
        Whether this is a scan of a GLM. Each subset that was evaluated was then refitted, the
        next counts are among those, and none was ruled out.
    separated, not_converged : int
        The subsets whose deletion leaves a GLM without an estimate.
    """

    total: int
    evaluated: int
    singular: int
    complete: bool
    candidates: int | None = None
    refitted: bool = False
    separated: int = 0
    not_converged: int = 0
    shortcut: str = ""

    def _summary(self) -> str:
        return summarize(self)


def _summarize_refits(found: ScanTable) -> str:
    parts = ["complete: all refitted"]
    if not found.complete:
        parts = [f"INCOMPLETE: {big_number(found.evaluated)} refitted, chosen {found.shortcut}"]
    for name in ("separated", "not_converged", "singular"):
        if count := getattr(found, name):
            parts.append(f"{big_number(count)} {name.replace('_', ' ')}")
    listed = f"{len(found):,} of {big_number(found.total)} subsets"
    return f"{layout_of(found).title}: {listed} ({'; '.join(parts)})"


def summarize(found: ScanTable) -> str:
    """A line on what was searched."""
    if found.refitted:
        return _summarize_refits(found)
    singular = f", {big_number(found.singular)} singular" if found.singular else ""
    state = "complete" if found.complete else "INCOMPLETE"
    if found.candidates is not None:
        state += f": too many levels, so only the {found.candidates:,} most extreme rows"
    return (
        f"{layout_of(found).title}: {len(found):,} of {big_number(found.total)} subsets "
        f"({state}, {big_number(found.evaluated)} evaluated{singular})"
    )


def _in_order(values: np.ndarray, falling: bool) -> None:
    """Level the last digits of values that tie, which are ordered by their rows."""
    (np.minimum if falling else np.maximum).accumulate(values, out=values)


def _columns(model: Model, found: SearchResult, run: Executor) -> dict[str, np.ndarray]:
    if found.measured:  # which spares a pass
        return joint_columns(*found.measured, run) | {"rows": found.subsets}
    coordinates = Rows.of(model, run, np.unique(found.subsets))
    return joint_columns(coordinates, found.subsets, run, found.refits)


def tabulate(model: Model, query: Query, found: SearchResult) -> ScanTable:
    """The table of what a search found."""
    by, objective, columns = query.by, query.objective, _columns(model, found, query.run)
    if by == "coef":
        j = objective.coefficient
        columns["coef"] = model.coef[j] - columns["dfbeta"][:, j]
    own = slice(1 if model.spec.contrast else 0, None)  # a contrast is no column of the fit
    columns |= {name: columns[name][:, own] for name in MATRICES if name in columns}
    if found.codes is None:
        rising = by == "andrews_pregibon" or (by == "coef" and objective.sign > 0)
        _in_order(columns[by], falling=not (rising or STATISTICS[by].by_p))
    subsets = found.subsets
    table = ScanTable(
        columns,
        len(subsets),
        title=f"Scan by {by}",
        labels=lambda: model.source.labels(subsets),
        parts=dict.fromkeys(MATRICES, model.names[own]),
        shown=list(dict.fromkeys([by, *shown_for_subsets(model)])),
    )
    table.total, table.evaluated, table.singular = found.total, found.evaluated, found.singular
    table.complete, table.candidates = found.complete, found.candidates
    if found.codes is not None:
        table.refitted, table.shortcut = True, model.estimator.shortcut
        table.separated = int((found.codes == Status.SEPARATED).sum())
        table.not_converged = int((found.codes == Status.NOT_CONVERGED).sum())
    return table


def _objective(model: Model, by: str, coef: Any, direction: str | None) -> tuple[Model, Objective]:
    if by != "coef":
        if coef is not None or direction is not None:
            raise InputError('coef and direction go with by="coef". Pass that, or leave them out.')
        return model, Objective(STATISTICS[by].kind)
    if coef is None:
        raise InputError('by="coef" needs the name of a coefficient. Pass it as coef.')
    model, j = read_linear(model, coef, 'A scan by "coef"')
    if direction is None:
        direction = "decrease" if model.coef[j] > 0 else "increase"
    falls = check_choice("direction", direction, ("increase", "decrease")) == "decrease"
    return model, Objective(STATISTICS[by].kind, j, 1.0 if falls else -1.0)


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
    coef: Coefficient | None = None,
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
        ``"p_kept"`` or ``"andrews_pregibon"``, smallest first; or ``"coef"``. Other models than
        least squares take ``"f"``, which is then the fall in deviance for each row, ``"cooks_d"``
        or ``"coef"``.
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
    coef : str, int or dict, optional
        With ``by="coef"``, the coefficient or contrast to move, as in `overturn`.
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
    limit = math.inf if time_limit is None else time_limit
    limit = check_number("time_limit", limit, math.inf, closed=True)
    (model, objective), run = _objective(model, by, coef, direction), Executor(workers, progress)
    excluded = check_rows(model, () if exclude is None else exclude, "exclude")
    check_client(client)
    query = Query(size, by, objective, top, run, Budget(time_limit=limit), max_p, prune, client)

    warn_if_exact(model)
    found = (propose if model.estimator.exact else propose_and_confirm)(model, query, excluded)
    if not found.in_time:
        warn(
            f"The scan stopped at its time limit of {limit:g} s. These are the best subsets so "
            "far, and better ones may exist. Raise time_limit, or use a smaller size."
        )
    return tabulate(model, query, found)
