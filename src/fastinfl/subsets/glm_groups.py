"""Deletes each group of a GLM: all by one step, and as many as is affordable by refits."""

from typing import Any

import numpy as np

from ..data.grouping import group_rows
from ..deletion.changes import Changes, change_columns, statistics
from ..deletion.grouped import Grouped, labels_of_rows
from ..deletion.one_step import one_step_changes
from ..deletion.refits import affordable, delete_by_refits
from ..deletion.single.passes import measure_all
from ..executor import Executor
from ..model.model import Model
from ..model.selection import in_use

_SECONDS, _FEWEST = 10.0, 30  # of refits


def _leading(model: Model, one_step: Changes, sizes: np.ndarray, count: int) -> np.ndarray:
    """The groups that rank highest by any measure."""
    rough = statistics(model, one_step, sizes)
    keys = [rough[name] for name in ("partial_cooks_d", "cooks_d", "deviance_change", "f")]
    keys.append(np.fmax.reduce(np.abs(rough["dfbetas"]), axis=1, initial=np.nan))
    places = [np.where(np.isnan(key), len(key), np.argsort(np.argsort(-key))) for key in keys]
    return np.argsort(np.min(places, axis=0), kind="stable")[:count]


def group_columns(
    model: Model, labels: Any, working: Grouped, run: Executor
) -> dict[str, np.ndarray]:
    """The columns of `groups`, given the deletions from the working problem."""
    labels = labels_of_rows(model, labels, run)
    measures, codes = measure_all(model, ["deviance_residual"], run)
    rows, starts = group_rows(model.source, labels, np.flatnonzero(in_use(codes)))
    own_deviance = np.add.reduceat(measures["deviance_residual"][rows] ** 2, starts[:-1])
    one_step, sizes = one_step_changes(model, working.found, own_deviance), np.diff(starts)

    chosen = _leading(model, one_step, sizes, max(_FEWEST, affordable(model, _SECONDS)))
    subsets = (rows[starts[i] : starts[i + 1]] for i in chosen)
    best_known = one_step.replaced(chosen, delete_by_refits(model, subsets, len(chosen), run))
    columns = change_columns(model, best_known, one_step, sizes)
    status = columns.pop("status")
    return {
        "group": working.names,
        "size": sizes,
        "leverage": working.leverage,
        **columns,
        "partial_leverage": working.partial_leverage,
        "refitted": np.isin(np.arange(len(sizes)), chosen),
        "status": status,
    }
