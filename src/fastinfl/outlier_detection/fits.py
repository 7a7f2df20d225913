"""The fits without some rows that a survey needs. Each is made once."""

import numpy as np

from ..deletion.deleter import deleter_of
from ..deletion.refits import Refit
from ..executor import Executor
from ..model.model import Model
from ..model.selection import Status, united
from .trimming import draw_sample

_SAMPLE, _SAMPLE_CELLS = 20_000, 4 * 10**6  # show any fault that matters, in 32 MB at most


class Fits:
    """A model, a seeded ``sample`` of its rows in use, and its refits."""

    def __init__(self, model: Model, run: Executor) -> None:
        self.model, self.run, self.deleter = model, run, deleter_of(model, run)
        width = model.solution.rank
        size = max(min(_SAMPLE, _SAMPLE_CELLS // width), 2 * width)
        self.sample = draw_sample(model, size, run)[0]
        self._known: dict[bytes, Refit] = {}

    def remember(self, rows: np.ndarray, fit: Model) -> None:
        """Take a refit that was made elsewhere."""
        if fit.rank == self.model.rank:
            self._known[rows.tobytes()] = Refit(rows, Status.OK, fit, ~np.isnan(fit.coef))

    def refit(self, *sets: np.ndarray) -> Refit:
        """Without the rows of all these sets."""
        rows = united(*sets)
        if (key := rows.tobytes()) not in self._known:
            self._known[key] = self.deleter.without(rows)
        return self._known[key]

    def without(self, *sets: np.ndarray) -> Model | None:
        """The same as a model; None if it has no finite estimate."""
        refit = self.refit(*sets)
        return None if refit.status == Status.SEPARATED else refit.model
