"""Judges deletions by real refits, which serves every estimator and every covariance."""

import math
from functools import cached_property

import numpy as np

from ..deletion.refitting import for_many_refits, try_without
from ..executor import Executor
from ..model.model import Model
from ..model.selection import Status
from .target import Target


class Refits:
    """Refits one model, and remembers the deletions that left a GLM without an estimate.

    Attributes
    ----------
    separating : numpy.ndarray or None
        The fewest rows that were seen to separate the data.
    undecided : int
        How many refits did not converge.
    """

    def __init__(self, model: Model, run: Executor) -> None:
        self.model, self.run = model, run
        self.separating: np.ndarray | None = None
        self.undecided = 0

    @cached_property
    def _held(self) -> Model:
        return for_many_refits(self.model, self.run)

    def without(self, rows: np.ndarray) -> Model | None:
        """None if the deletion does not count: it loses a coefficient, or leaves no estimate."""
        if not len(rows):
            return self.model
        rest, status = try_without(self._held, rows, self.run)
        self.undecided += status == Status.NOT_CONVERGED
        if status == Status.SEPARATED and (
            self.separating is None or len(rows) < len(self.separating)
        ):
            self.separating = np.sort(rows)
        return rest


def margin_in(rest: Model | None, target: Target) -> float:
    """A refit's margin; inf if it does not count."""
    if rest is None:
        return math.inf
    j = target.coefficient
    if target.kind == "flip":
        # An estimate that was iterated to is no surer of its sign than of its last step.
        unsure = abs(rest.coef[j]) < rest.estimator.precision * rest.sigma * rest.unit_errors[j]
        return 0.0 if unsure else target.margin_of(rest, rest.solution, rest.df_resid)
    if (df := rest.covariance.df) < 1:  # one cluster is left
        return math.inf
    margin = float(target.margin_at(rest.coef[j], rest.stderr[j], df))
    return margin if margin == margin else math.inf
