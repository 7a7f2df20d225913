"""Deletes each group of rows in turn."""

import math
from typing import Any

from ..data.grouping import stream_labels
from ..data.memory import MemorySource
from ..deletion.changes import MATRICES, distance_of, shown_changes
from ..deletion.columns import subset_columns
from ..deletion.grouped import Grouped, delete_absorbed_groups, delete_held_groups
from ..deletion.single.passes import warn_if_exact
from ..deletion.streamed_groups import delete_streamed_groups
from ..executor import Executor
from ..model.fit import Fit, model_of
from ..model.model import Model
from ..table import Table
from .glm_groups import group_columns


def shown_columns(model: Model) -> tuple[str, ...]:
    """What a table of groups displays."""
    if not model.estimator.exact:
        return "size", "leverage", *shown_changes(model)[:3], "refitted", "status"
    return "size", "leverage", distance_of(model), "f", "p_f", "p_bonferroni", "status"


def _refitted_table(model: Model, labels: Any, run: Executor) -> Table:
    columns = group_columns(model, labels, _delete_groups(model, labels, run), run)
    warn_if_exact(model)
    count, refitted = len(columns["group"]), int(columns["refitted"].sum())
    how = (
        "by refits"
        if refitted == count
        else f"the {refitted:,} leading by refits, others by one step"
    )
    return Table(
        columns,
        count,
        title=f"Groups, {how}",
        labels=columns["group"],
        parts=dict.fromkeys((*MATRICES, "partial_leverage"), model.names),
        shown=shown_columns(model),
    )


def _delete_groups(model: Model, labels: Any, run: Executor) -> Grouped:
    if model.effects:
        return delete_absorbed_groups(model, labels, run)
    if isinstance(model.source, MemorySource):
        return delete_held_groups(model, labels, run)
    return delete_streamed_groups(model, stream_labels(model.source, labels, model.n_rows), run)


def groups(
    fit: Fit, labels: Any, *, workers: int | None = None, progress: bool | None = None
) -> Table:
    """Measure the influence of each group of rows, such as a firm, a school or a day.

    The p-values assume independent errors. Errors that are correlated within groups make them
    too small; the changes in the fit are exact either way.

    Parameters
    ----------
    fit : Fit
    labels : sequence or str
        The group of each input row, of any type and in any order. For a fit of a formula or a
        file, the name of a column will do.
    workers, progress
        As in `fit`.

    Returns
    -------
    Table
        One entry for each group that has rows in the fit, in the order of the labels: ``group``,
        ``size``, the total ``leverage``, and the columns of `joint` but ``rows``.
        ``p_bonferroni`` allows for the number of groups. A group whose deletion lowers the rank
        has NaN and the status ``"singular"``; one that only takes absorbed effects with it has
        ``"level_emptied"``, and the ``dfbeta`` of the refit. ``partial_leverage`` is each group's
        share of the information on each coefficient: a matrix whose columns sum to 1.
        A GLM is refitted without each group. If that would take long, only the leading groups
        are, ``refitted`` says which, and the others have the values of one step.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 20, 20], [1, 3, 2, 5, 4, 9, 0, 0])
    >>> firms = fi.groups(fit, list("aabbccdd"))
    >>> firms["group"][3], float(firms["cooks_d"][3].round(3))
    ('d', 76.065)
    """
    model = model_of(fit)
    run = Executor(workers, progress)
    if not model.estimator.exact:
        return _refitted_table(model, labels, run)
    names, found, leverage, shares = _delete_groups(model, labels, run)
    warn_if_exact(model)
    columns = {"group": names, "size": found.size, "leverage": leverage}
    columns |= subset_columns(model, found, math.log(len(names)), run)
    status = columns.pop("status")
    return Table(
        columns | {"partial_leverage": shares, "status": status},
        len(names),
        title="Groups",
        labels=names,
        parts={"dfbeta": model.names, "partial_leverage": model.names},
        shown=shown_columns(model),
    )
