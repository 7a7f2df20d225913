"""Deletes each group of rows in turn."""

import math
from typing import Any

import numpy as np

from ..data.grouping import group_rows, read_labels, stream_labels
from ..data.memory import MemorySource
from ..deletion.columns import subset_columns
from ..deletion.coordinates import Coordinates
from ..deletion.deleting import Deletions, delete_ragged
from ..deletion.streamed_groups import delete_streamed_groups
from ..executor import Executor
from ..model.fit import Fit, model_of
from ..model.model import Model
from ..model.selection import in_use
from ..rows.passes import warn_if_exact
from ..table import Table

SHOWN = ("size", "leverage", "cooks_d", "f", "p_f", "p_bonferroni", "status")


def _delete_held_groups(model: Model, labels: Any, run: Executor) -> tuple[np.ndarray, Deletions]:
    labels = read_labels(model.source, labels, model.n_rows)
    coordinates = Coordinates.of(model, run)
    rows, starts = group_rows(model.source, labels, np.flatnonzero(in_use(coordinates.codes)))
    names = labels.levels[labels.codes[rows[starts[:-1]]]]
    return names, delete_ragged(coordinates, rows, starts, run)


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
        has NaN and the status ``"singular"``.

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
    if isinstance(model.source, MemorySource):
        names, found = _delete_held_groups(model, labels, run)
    else:
        grouping = stream_labels(model.source, labels, model.n_rows)
        names, found = delete_streamed_groups(model, grouping, run)
    warn_if_exact(model)
    columns = {"group": names, "size": found.size, "leverage": found.leverages.sum(axis=1)}
    return Table(
        columns | subset_columns(model, found, math.log(len(names)), run),
        len(names),
        title="Groups",
        labels=names,
        parts={"dfbeta": model.names},
        shown=SHOWN,
    )
