"""Deletes each group of rows in turn."""

import math
from typing import Any

import numpy as np

from ..deletion.budget import Budget
from ..deletion.deleter import confirmed, deleter_of
from ..deletion.deletions import Deletions
from ..deletion.grouped import delete_groups
from ..deletion.left_out import SECONDS
from ..deletion.single.passes import warn_if_exact
from ..executor import Executor
from ..fitting.fit import Fit, model_of
from ..model.model import Model
from ..table import Table
from .columns import MATRICES, columns_of, shown_for_groups, statistics


def _leading(model: Model, rough: Deletions) -> np.ndarray:
    """The groups in order of their best rank by any measure."""
    measures = statistics(model, rough)
    keys = [measures[name] for name in ("partial_cooks_d", "cooks_d", "deviance_change", "f")]
    keys.append(np.fmax.reduce(np.abs(rough.change), axis=1, initial=np.nan))
    places = [np.where(np.isnan(key), len(key), np.argsort(np.argsort(-key))) for key in keys]
    return np.argsort(np.min(places, axis=0), kind="stable")


def group_table(model: Model, labels: Any, run: Executor) -> Table:
    """Delete all groups from the linearization, and confirm the leading ones unless it is exact."""
    deleter, title, refitted = deleter_of(model, run), "Groups", {}
    names, rough, leverage, shares, groups = delete_groups(deleter, labels)
    found, shown = rough, list(shown_for_groups(model))
    if groups and model.estimator.by_one_step:
        found, is_exact = confirmed(deleter, rough, groups, _leading(model, rough), Budget(SECONDS))
        refitted = {"refitted": is_exact}
        some = f"the {is_exact.sum():,} leading by refits, others {model.estimator.shortcut}"
        title += f", {'by refits' if is_exact.all() else some}"
    warn_if_exact(model)
    columns = {"group": names, "size": found.size, "leverage": leverage()}
    log_tests = None if model.variance.by_cluster else math.log(len(names))
    columns |= columns_of(model, found, rough, log_tests, run)
    columns |= {"partial_leverage": shares(), **refitted}
    columns["status"] = columns.pop("status")
    parts = dict.fromkeys(MATRICES, model.names)
    return Table(columns, len(names), title=title, labels=names, parts=parts, shown=shown)


def groups(
    fit: Fit, labels: Any, *, workers: int | None = None, progress: bool | None = None
) -> Table:
    """Measure the influence of each group of rows, such as a firm, a school or a day.

    The p-values assume independent errors, so a fit with clusters gets none. The changes in the
    fit are exact either way.

    Parameters
    ----------
    fit : Fit
    labels : sequence, str or list of either
        The group of each input row, of any type and in any order. For a fit of a formula or a
        file, the name of a column will do. Given a list of columns or their names, a label takes
        the rows that have it in any of them, as a country does as exporter or importer.
    workers, progress
        As in `fit`.

    Returns
    -------
    Table
        One entry for each group that has rows in the fit, in the order of the labels: ``group``,
        ``size``, the total ``leverage``, and the columns of `joint` but ``rows``.
        ``p_bonferroni`` allows for the number of groups. A group whose deletion lowers the rank
        has the status ``"singular"``, and one that only takes absorbed effects with it
        ``"level_emptied"``. Both have the ``dfbeta`` of every coefficient that can still be
        estimated. ``partial_leverage`` is each group's share of the information on each
        coefficient: a matrix whose columns sum to 1.
        A GLM is refitted without each group. If that would take long, only the leading groups
        are, ``refitted`` says which, and the others have the values of one step. So it is in a
        mixed model, where the ``one_step_`` columns are exact with the variances held fixed.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 20, 20], [1, 3, 2, 5, 4, 9, 0, 0])
    >>> firms = fi.groups(fit, list("aabbccdd"))
    >>> firms["group"][3], float(firms["cooks_d"][3].round(3))
    ('d', 76.065)
    """
    return group_table(model_of(fit), labels, Executor(workers, progress))
