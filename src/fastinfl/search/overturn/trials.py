"""Judges deletions by real refits, which serves every estimator and every covariance."""

import math

import numpy as np

from ...deletion.refits import Refitter
from ...executor import Executor
from ...model.model import Model
from ...model.selection import Status
from .row_effects import RowEffects
from .target import Target


class Trials:
    """Refits one model for the sake of one coefficient, and remembers what it could not judge.

    Attributes
    ----------
    separating : numpy.ndarray or None
        The fewest rows that were seen to separate the data.
    undecided : int
        How many deletions may reach a target, though no refit could show it.
    """

    def __init__(self, model: Model, run: Executor) -> None:
        self.model, self.run, self._refitter = model, run, Refitter(model, run)
        self.separating: np.ndarray | None = None
        self.undecided = 0
        self._row_effects: RowEffects | None = None

    def row_effects(self, coefficient: int) -> RowEffects:
        """Those of the whole fit."""
        if self._row_effects is None or self._row_effects.coefficient != coefficient:
            self._row_effects = RowEffects.of(self.model, coefficient, self.run)
        return self._row_effects

    def sign_factors(self, target: Target) -> list[tuple["Trials", Target]]:
        """Flips of least-squares coefficients, of which a flip of this one needs at least one."""
        factors = self.model.estimator.sign_factors(self.model, target.coefficient)
        return [
            (Trials(one, self.run), Target("flip", j, -np.sign(one.coef[j]), target.alpha))
            for one, j in factors * (target.kind == "flip" and all(one.sigma for one, _ in factors))
        ]

    def without(self, rows: np.ndarray, *targets: Target) -> tuple[Model | None, float]:
        """The refit, and its least margin; None and inf if it leaves no estimate to show."""
        rows, status, rest, estimable = self._refitter.without(rows)
        margin = math.inf
        if rest and estimable[targets[0].coefficient]:
            margin = float(np.min([margin_in(rest, target) for target in targets]))
        elif status == Status.NOT_CONVERGED or self._may_flip_unseen(status, rest, targets[0]):
            margin = math.nan
        if status == Status.SEPARATED:
            if self.separating is None or len(rows) < len(self.separating):
                self.separating = rows
            margin = math.inf if margin >= 0 else math.nan  # the limit is no fit to hand over
        self.undecided += math.isnan(margin)
        has_estimate = status != Status.SEPARATED and estimable[targets[0].coefficient]
        return rest if has_estimate else None, math.inf if math.isnan(margin) else margin

    def _may_flip_unseen(self, status: Status, rest: Model | None, target: Target) -> bool:
        """Rows too few for a fit can still fix a coefficient, though they leave it no test."""
        return (
            not rest and status in (Status.NO_SPARE_DF, Status.SINGULAR) and target.kind == "flip"
        )


def margin_in(rest: Model, target: Target) -> float:
    """It is inf if there is no test, and NaN if the test could not be worked out."""
    j = target.coefficient
    if target.kind == "flip":
        return target.margin_of(rest, rest.solution, rest.n)
    if np.isnan(rest.stderr[j]):
        return math.nan if rest.covariance.undecided else math.inf
    return float(target.margin_at(rest.coef[j], rest.stderr[j], rest.covariance.df[j]))
