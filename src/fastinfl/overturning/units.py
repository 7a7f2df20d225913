"""What is deleted at a time: a row, or a whole group."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..deletion.grouped import group_sets
from ..executor import Executor
from ..model.model import Model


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
        names, sets = group_sets(model, labels, run)
        codes = np.full(model.n_rows, -1, np.int64)
        codes[sets.rows] = np.repeat(np.arange(len(names)), sets.sizes)
        return cls(len(names), codes, names)

    @property
    def noun(self) -> str:
        return "row" if self.codes is None else "group"

    def rows_of(self, units: np.ndarray) -> np.ndarray:
        """The ascending positions of the rows of some units."""
        return np.sort(units) if self.codes is None else np.flatnonzero(np.isin(self.codes, units))

    def holding(self, rows: np.ndarray) -> np.ndarray:
        """The units that some rows in use belong to, ascending."""
        return np.unique(rows if self.codes is None else self.codes[rows])
