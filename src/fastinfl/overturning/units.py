"""What is deleted at a time: a row, or a whole group."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.grouping import group_rows
from ..deletion.grouped import labels_of_rows
from ..deletion.single.passes import measure_all
from ..executor import Executor
from ..model.model import Model
from ..model.selection import in_use


@dataclass(frozen=True)
class Units:
    """Rows, known by their positions; or the groups that have rows in use, numbered from 0."""

    count: int
    codes: np.ndarray | None = None  # each input row's group, and −1 if it is not in use
    names: np.ndarray | None = None  # of the groups

    @classmethod
    def of(cls, model: Model, labels: Any, run: Executor) -> "Units":
        """The groups that ``labels`` gives, or without them the rows."""
        if labels is None:
            return cls(model.n)
        groups = labels_of_rows(model, labels, run)
        used = np.flatnonzero(in_use(measure_all(model, ["leverage"], run)[1]))
        rows, starts = group_rows(model.source, groups, used)
        codes, count = np.full(model.n_rows, -1, np.int64), len(starts) - 1
        codes[rows] = np.repeat(np.arange(count), np.diff(starts))
        return cls(count, codes, groups.levels[groups.codes[rows[starts[:-1]]]])

    @property
    def noun(self) -> str:
        return "row" if self.codes is None else "group"

    def rows_of(self, units: np.ndarray) -> np.ndarray:
        """The ascending positions of the rows of some units."""
        return np.sort(units) if self.codes is None else np.flatnonzero(np.isin(self.codes, units))

    def holding(self, rows: np.ndarray) -> np.ndarray:
        """The units that some rows in use belong to, ascending."""
        return np.unique(rows if self.codes is None else self.codes[rows])
