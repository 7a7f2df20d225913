"""What it takes to overturn a conclusion, and whether a deletion does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ...deletion.without import solve_without
from ...distributions.tails import t_upper
from ...executor import Executor
from ...model.model import Model, row_norms
from ...model.solution import Solution


@dataclass(frozen=True)
class Target:
    """One way to overturn a conclusion: the coefficient has to move ``toward`` −1 or +1."""

    kind: Literal["flip", "lose", "gain"]  # the sign, or significance
    coefficient: int
    toward: float
    alpha: float

    def is_classical(self, model: Model) -> bool:
        """Whether the coefficient and the RSS are all that it depends on."""
        return self.kind == "flip" or model.variance.is_textbook

    def has_closed_form(self, model: Model) -> bool:
        """Whether a deletion can be judged without a refit."""
        return self.is_classical(model) and model.estimator.exact

    def critical(self, df: float) -> float:
        """The value that |t| has to cross."""
        return t_upper(self.alpha / 2, df)

    def margin_at(self, coef: Any, stderr: Any, df: float) -> Any:
        """How far there is to go; negative once it is done."""
        if self.kind == "flip":
            return -self.toward * coef
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.divide(coef, stderr)
        if self.kind == "lose":
            return abs(t) - self.critical(df)
        return self.critical(df) - self.toward * t

    def margin(self, coef: Any, spread: Any, df: int) -> Any:
        """The same for a classical test, where ``spread`` is √(RSS·Cⱼⱼ)."""
        return self.margin_at(coef, spread / math.sqrt(df), df)

    def margin_of(self, model: Model, solution: Solution, n: int) -> float:
        """That of the same model on ``n`` rows; inf if they leave no estimate, or no test."""
        if not model.estimable_by(solution)[self.coefficient]:
            return math.inf
        to_coef, offset = (
            model.to_coef[self.coefficient],
            model.offset[self.coefficient],
        )
        coef, scale = (
            to_coef @ solution.slopes + offset,
            row_norms(to_coef[None] @ solution.whiten.T)[0],
        )
        coef = coef if abs(coef) > model.sign_noise(solution) * scale else 0.0
        if self.kind == "flip":
            return float(-self.toward * coef)
        if not solution.root_rss:
            return math.inf
        return float(self.margin(coef, solution.root_rss * scale, n - solution.rank))

    def refitted(self, model: Model, subsets: Sequence[np.ndarray], run: Executor) -> np.ndarray:
        """The margin after each deletion, worked out from the data."""
        solved = zip(solve_without(model, subsets, run), subsets, strict=True)
        n = model.n
        return np.array([self.margin_of(model, rest, n - len(rows)) for (rest, _), rows in solved])
