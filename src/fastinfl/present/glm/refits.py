"""Real refits of one model, each made once."""

import math
from typing import NamedTuple

import numpy as np

from ...deletion.refits import refit
from ...executor import Executor
from ...model.model import Model
from ...model.selection import Status


class Refit(NamedTuple):
    """A model without some ascending rows; or None, and why."""

    rows: np.ndarray
    model: Model | None
    status: Status


class Refitter:
    """Deletes rows from a model, and remembers the outcomes."""

    def __init__(self, model: Model, run: Executor) -> None:
        self.model, self.run, self._held = model, run, model
        self._near = Refit(np.empty(0, np.int64), model, Status.OK)
        self._known = {b"": self._near}

    def start_near(self, refit: Refit) -> None:
        """Start from this refit whenever its rows are deleted too. That saves iterations."""
        self._near = refit

    def without(self, *sets: np.ndarray) -> Refit:
        """Without the rows of all these sets."""
        rows = np.unique(np.concatenate(sets)).astype(np.int64)
        if (key := rows.tobytes()) not in self._known:
            covered = np.isin(self._near.rows, rows).all()
            near = self._near.model if self._near.rows.size and covered else None
            self._known[key] = Refit(
                rows, (found := refit(near or self._held, rows, self.run)).whole, found.status
            )
        return self._known[key]


def squared_coef_shift(model: Model, rest: Model | None) -> float:
    """The squared move of the coefficients, in the information that ``model`` has on them."""
    if rest is None:
        return math.nan
    known = ~np.isnan(model.coef)
    units = model.unit_errors[known]
    to_coef = model.coef_map[known, bool(model.effects) :] / units[:, None]
    move = np.linalg.lstsq(to_coef, np.nan_to_num(rest.coef - model.coef)[known] / units)[0]
    return float(move @ move)
