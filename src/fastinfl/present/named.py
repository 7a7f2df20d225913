"""The table of the rows that the findings name, with their own data."""

import numpy as np

from .. import text
from ..data.builder import level_names
from .naming import LISTED, Namer
from .sections import Section
from .survey import Survey

_COLUMNS = 30


def _verdicts(survey: Survey) -> dict[int, str]:
    """The gravest verdict on each row, gravest first."""
    kinds = {
        "outlier": survey.outliers,
        "doubtful": survey.doubtful,
        "influential": survey.influential,
        "leverage 1": survey.lone,
        "no suspect": np.setdiff1d(survey.moving, survey.suspects),
    }
    verdicts: dict[int, str] = {}
    for verdict, rows in kinds.items():
        for row in rows[:LISTED].tolist():
            verdicts.setdefault(row, verdict)
    return verdicts


def _data(survey: Survey, name: Namer, rows: np.ndarray) -> dict[str, list[str]]:
    """The columns of the model at ascending positions, with the dummies gathered in one."""
    source = survey.model.spec.source
    block = source.take(rows, survey.run)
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


def named_rows(survey: Survey, name: Namer) -> Section:
    """Each named row's verdict, its distance from the fit of the others, and its data."""
    verdicts, found = _verdicts(survey), survey.detection
    rows = np.array(sorted(verdicts), np.int64)
    data = _data(survey, name, rows)
    t = {}
    if found:
        shown = np.isin(found.suspects, rows) & survey.trouble.kept
        t = dict(zip(found.suspects[shown].tolist(), found.t[shown], strict=True))
    cells = [["row", "verdict", "prediction t", *data]]
    for row, verdict in verdicts.items():
        at = np.searchsorted(rows, row)
        own = [column[at] for column in data.values()]
        cells.append([name[row], verdict, f"{t[row]:+.3g}" if row in t else "", *own])
    if not t:
        cells = [line[:2] + line[3:] for line in cells]
    note = f"The values are those that the model saw, in up to {_COLUMNS} predictors."
    if more := text.and_more(len(survey.named), len(rows)):
        note += f" The findings are about these rows{more}."
    return Section("The named rows", cells, 2, note)
