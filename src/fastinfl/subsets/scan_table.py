"""The table that a scan returns, and its summary."""

import numpy as np

from ..deletion.columns import SHOWN
from ..model.model import Model
from ..search import STATISTICS
from ..table import Table, layout_of
from ..text import big_number
from .joint import joint_columns
from .query import Found, Query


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

    def _summary(self) -> str:
        return summarize(self)


def _summarize_refits(found: ScanTable) -> str:
    parts = ["complete: all refitted"]
    if not found.complete:
        parts = [f"INCOMPLETE: {big_number(found.evaluated)} refitted, chosen by one step"]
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


def tabulate(model: Model, query: Query, found: Found, total: int) -> ScanTable:
    """The table of what a search found among ``total`` subsets."""
    subsets = found.subsets if found.positions is None else found.positions[found.subsets]
    columns = joint_columns(found.coordinates, found.subsets, query.run) | {"rows": subsets}
    table = table_of(model, query, columns)
    table.total, table.evaluated = total, found.evaluated
    table.singular, table.complete = found.singular, found.complete
    return table


def table_of(model: Model, query: Query, columns: dict[str, np.ndarray]) -> ScanTable:
    """The table of subsets whose columns are worked out."""
    by, objective, statistic = query.by, query.objective, STATISTICS[query.by]
    subsets = columns["rows"]
    if by == "coef":
        j = objective.coefficient
        columns["coef"] = model.coef[j] - columns["dfbeta"][:, j]
    smallest_first = (
        statistic.by_p or by == "andrews_pregibon" or (by == "coef" and objective.sign > 0)
    )
    _in_order(columns[by], falling=not smallest_first)
    return ScanTable(
        columns,
        len(subsets),
        title=f"Scan by {by}",
        labels=lambda: model.source.labels(subsets),
        parts={"dfbeta": model.names},
        shown=list(dict.fromkeys([by, *SHOWN])),
    )
