"""The table that a scan returns, and its summary."""

import numpy as np

from ...deletion.rows import Coordinates
from ...executor import Executor
from ...measures.joint import joint_columns
from ...measures.layout import MATRICES, shown_for_subsets
from ...model.model import Model
from ...model.selection import Status
from ...table import Table, layout_of
from ...text import big_number
from ..branching import STATISTICS
from .proposing import Searched
from .query import Query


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


def _columns(model: Model, found: Searched, run: Executor) -> dict[str, np.ndarray]:
    if measured := found.measured:  # which spares a pass
        return joint_columns(measured.coordinates, measured.subsets, run) | {"rows": found.subsets}
    coordinates = Coordinates.of(model, run, np.unique(found.subsets))
    return joint_columns(coordinates, found.subsets, run, found.refits)


def tabulate(model: Model, query: Query, found: Searched) -> ScanTable:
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
