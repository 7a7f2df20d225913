"""The table of the rows that the findings name, with their own data."""

from collections.abc import Mapping

import numpy as np

from .. import text
from ..data.builder import level_names
from ..diagnosis.survey import Survey
from ..executor import Executor
from ..model.model import Model
from .naming import LISTED, Namer
from .sections import Section

_COLUMNS = 30


def _data(model: Model, name: Namer, rows: np.ndarray, run: Executor) -> dict[str, list[str]]:
    """The columns of the model at ascending positions, with the dummies gathered in one."""
    source = model.spec.source
    block = source.take(rows, run)
    x, y = block.x + source.origin[:-1], block.y + source.origin[-1]
    names = np.array([name.shorten(column) for column in source.names], object)
    dummy = np.array(["[" in column for column in names], bool) & np.isin(x, (0, 1)).all(axis=0)
    numbers = {name.shorten(source.response): y}
    numbers |= {names[j]: x[:, j] for j in np.flatnonzero(~dummy)[:_COLUMNS]}
    if block.w.size:
        numbers["(weight)"] = block.w
    columns = {head: [f"{value:.7g}" for value in values] for head, values in numbers.items()}
    for role in source.absorbed:
        factor = source.factors[role]
        levels = level_names(factor.levels[block.further[role]])
        columns[name.shorten(factor.name)] = [name.shorten(level) for level in levels]
    if dummy.any():
        columns["(levels)"] = [", ".join(names[dummy & (line == 1)]) for line in x]
    return columns


def rows_with_data(
    model: Model,
    name: Namer,
    kinds: Mapping[str, np.ndarray],
    figures: Mapping[str, Mapping[int, str]],
    run: Executor,
) -> Section:
    """Each row's first verdict among ``kinds``, any columns of ``figures``, and its data."""
    verdicts: dict[int, str] = {}
    for verdict, members in kinds.items():
        for row in members[:LISTED].tolist():
            verdicts.setdefault(row, verdict)
    rows = np.array(sorted(verdicts), np.int64)
    data = _data(model, name, rows, run)
    figures = {head: column for head, column in figures.items() if column.keys() & verdicts.keys()}
    cells = [["row", "verdict", *figures, *data]]
    for row, verdict in verdicts.items():
        own = [column[np.searchsorted(rows, row)] for column in data.values()]
        cells.append([name[row], verdict, *(c.get(row, "") for c in figures.values()), *own])
    note = f"The values are those that the model saw, in up to {_COLUMNS} predictors."
    if more := text.and_more(len(np.unique(np.concatenate(list(kinds.values())))), len(rows)):
        note += f" The findings are about these rows{more}."
    return Section("The named rows", cells, 2, note)


def named_rows(survey: Survey, name: Namer) -> Section:
    """Each named row's verdict, its distance from the fit of the others, and its data."""
    kinds = {
        "outlier": survey.outliers,
        "doubtful": survey.doubtful,
        "influential": survey.influential,
        "leverage 1": survey.lone,
        "far out": survey.far_out,
        "no suspect": np.setdiff1d(survey.moving, survey.suspects),
    }
    t = {}
    if found := survey.detection:
        listed = np.concatenate([rows[:LISTED] for rows in kinds.values()])
        shown = np.isin(found.suspects, listed) & survey.trouble.kept
        values = (f"{value:+.3g}" for value in found.t[shown])
        t = dict(zip(found.suspects[shown].tolist(), values, strict=True))
    return rows_with_data(survey.model, name, kinds, {"prediction t": t}, survey.run)
