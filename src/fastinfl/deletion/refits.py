"""Real refits. One answers for the coefficients that it still identifies."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..design.memory import held_if_small
from ..executor import Executor
from ..model.model import Model, NoColumns, NotConverged, Separated, TooFewRows
from ..model.selection import Status, united


class Refit(NamedTuple):
    """A model without some ascending rows, or None if none could be fitted.

    If the rest are partly separated, the model also lacks the rows that are predicted perfectly.
    Its finite coefficients are then the limits that the likelihood leads to.
    """

    rows: np.ndarray
    status: Status
    model: Model | None
    estimable: np.ndarray  # for each coefficient

    @property
    def whole(self) -> Model | None:
        """The model, if it has every coefficient."""
        return None if self.status in (Status.SINGULAR, Status.SEPARATED) else self.model

    def only_estimable(self, name: str) -> np.ndarray:
        """``coef``, ``stderr`` or ``p_values``, with NaN for the coefficients that are lost."""
        return np.where(self.estimable, getattr(self.model, name, np.nan), np.nan)


def _status_of(model: Model, rest: Model) -> Status:
    if rest.solution.rank < model.solution.rank:
        return Status.SINGULAR
    if rest.rank < model.rank:
        return Status.LEVEL_EMPTIED
    return Status.EXACT_WITHOUT if model.root_dispersion > rest.root_dispersion == 0 else Status.OK


def refit(model: Model, rows: np.ndarray, run: Executor) -> Refit:
    """Estimate a model again without some rows, starting warm."""
    rows, separated = np.sort(rows), rows[:0]
    while True:
        try:
            rest = model.without(united(rows, separated), run) if len(rows) else model
        except Separated as error:
            if error.rows is not None:
                separated = united(separated, error.rows)
                continue
            status = Status.SEPARATED
        except NotConverged:
            status = Status.NOT_CONVERGED
        except (TooFewRows, NoColumns):
            lower = model.n - len(rows) < model.solution.rank
            status = Status.SINGULAR if lower else Status.NO_SPARE_DF
            status = Status.SEPARATED if len(separated) else status
        else:
            status = Status.SEPARATED if len(separated) else _status_of(model, rest)
            return Refit(rows, status, rest, model.estimable_by(rest.solution))
        return Refit(rows, status, None, np.zeros(len(model.names), bool))


def held(model: Model, run: Executor) -> Model:
    """The same estimate, on a copy of its rows if they are few and slow to read."""
    given = held_if_small(model.spec.source, run)
    if given is model.spec.source:
        return model
    solved = given if model.source is model.spec.source else held_if_small(model.source, run)
    return model.on_rows(replace(model.spec, source=given), solved)
