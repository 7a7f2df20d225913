"""Tests of a quantity in many fits, and the one rule for whether its conclusion has changed."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special

from .. import text
from ..distributions.tails import chi2_upper, f_upper, t_upper
from ..model.hypotheses import Quantity
from ..model.model import Model
from ..model.solution import FRAGILE


@lru_cache(1024)
def _critical(alpha: float, df: float, rank: int) -> float:
    if rank == 1:
        return t_upper(alpha / 2, df)
    return math.sqrt(chi2_upper(alpha, rank) if math.isinf(df) else rank * f_upper(alpha, rank, df))


def critical(alpha: float, df: Any, rank: Any = 1) -> Any:
    """The value that |t|, or √(qF), has to pass."""
    if not np.ndim(df):
        return _critical(alpha, float(df), int(rank))
    found, rank = np.full(len(df), np.nan), np.broadcast_to(rank, len(df))
    for q in range(rank.min(initial=1), rank.max(initial=1) + 1):
        degrees, back = np.unique(df[rank == q], return_inverse=True)
        found[rank == q] = np.array([_critical(alpha, one, q) for one in degrees.tolist()])[back]
    return found


def without_noise(estimate: Any, noise: Any) -> Any:
    """An estimate that only rounding tells from zero is zero, and has no sign."""
    return np.where(np.abs(estimate) <= noise, 0.0, estimate)[()]


class Tests(NamedTuple):
    """Numbers for one fit, or arrays for many. A joint test has no estimate and no error."""

    estimate: Any
    stderr: Any
    t: Any  # in a joint test of q restrictions, √(qF): the largest t of any contrast among them
    df: Any
    rank: Any = 1  # q

    @classmethod
    def from_errors(cls, estimate: Any, stderr: Any, df: Any) -> "Tests":
        """An exact fit has no test."""
        return cls(estimate, stderr, estimate / np.where(stderr > 0, stderr, np.nan), df)

    @classmethod
    def of_coefficients(cls, model: Model, at: Any = slice(None), tested: bool = True) -> "Tests":
        """A sign needs no test, which spares the covariance its pass."""
        noise = model.sign_noise(model.solution) * model.unit_errors[at]
        stderr, df = (model.stderr[at], model.covariance.df[at]) if tested else (math.nan,) * 2
        return cls.from_errors(without_noise(model.coef[at], noise), stderr, df)

    @classmethod
    def of(cls, quantity: Quantity, model: Model, tested: bool = True) -> "Tests":
        if not quantity.is_joint:
            return cls.of_coefficients(*quantity.as_coefficient(model), tested)
        found = quantity.test(model)
        assert isinstance(found.df, tuple)
        rank, df = found.df
        return cls(math.nan, math.nan, math.sqrt(rank * found.statistic), df, max(rank, 1))

    @property
    def f(self) -> Any:
        return self.t**2 / self.rank

    @property
    def value(self) -> Any:
        """The estimate; in a joint test, the F."""
        return np.where(np.isnan(self.estimate), self.f, self.estimate)[()]

    @property
    def p_value(self) -> Any:
        if np.all(self.rank == 1):
            return 2 * special.stdtr(self.df, -np.abs(self.t))
        by_f = special.fdtrc(self.rank, np.where(np.isinf(self.df), 1, self.df), self.f)
        return np.where(np.isinf(self.df), special.chdtrc(self.rank, self.t**2), by_f)[()]

    def half_width(self, alpha: float) -> Any:
        """Of the confidence interval."""
        return critical(alpha, self.df, self.rank) * self.stderr

    def describe(self, digits: int = 2) -> str:
        """Such as "0.07553 (p = 0.027)". It has the digits to tell a p-value from 0.05."""
        is_joint, p_value = math.isnan(self.estimate), float(self.p_value)
        value = f"F = {text.cell(self.f)}" if is_joint else text.cell(self.estimate)
        if math.isnan(p_value):
            return "untestable" if is_joint else f"{value} (no test)"
        return f"{value} (p {text.p_value(p_value, 3 if 0.0495 < p_value < 0.0505 else digits)})"

    def pick(self, at: Any) -> "Tests":
        return Tests(*(values[at] if np.ndim(values) else values for values in self))


@dataclass(frozen=True)
class Target:
    """One way to overturn a conclusion: the estimate has to move ``toward`` −1 or +1."""

    kind: Literal["flip", "lose", "gain"]  # the sign, or significance
    toward: Any
    alpha: float

    def margin(self, tests: Tests) -> Any:
        """How far there is to go: negative once it is done, and NaN without the value to tell."""
        if self.kind == "flip":
            return -self.toward * tests.estimate
        bar = critical(self.alpha, tests.df, tests.rank)
        return abs(tests.t) - bar if self.kind == "lose" else bar - self.toward * tests.t

    def is_classical(self, model: Model) -> bool:
        """Whether the estimate and the RSS are all that it depends on."""
        return self.kind == "flip" or model.variance.is_textbook


class Changes(NamedTuple):
    """What deletions do to the sign, and to significance."""

    flipped: Any
    lost: Any
    gained: Any

    @classmethod
    def between(cls, before: Tests, after: Tests, alpha: float) -> "Changes":
        toward = -np.sign(before.estimate)
        was, now = (Target("lose", toward, alpha).margin(tests) for tests in (before, after))
        flipped = Target("flip", toward, alpha).margin(after) < 0
        return cls(flipped, (was > 0) & (now <= 0), (was <= 0) & (now > 0))

    @property
    def any(self) -> Any:
        return self.flipped | self.lost | self.gained


def may_change(
    model: Model, before: Tests, moves: Any, shares: Any, alpha: float, of_scores: Any = None
) -> Any:
    """Whether a deletion is within reach of changing a conclusion. It is generous, and no proof.

    The deletion moves the estimate by about ``moves`` standard errors, and takes these ``shares``
    of the information and the RSS. Twice the move is allowed for, and the error may change by the
    square of the share that is left. A sandwich may lose as much ``of_scores`` as that move.
    """
    if model.variance.terms:
        shares = shares + (2 * moves if of_scores is None else of_scores)
    elif not model.variance.is_classical:  # nothing is known of such errors
        shares = shares + 1
    t, bar = np.abs(before.t), critical(alpha, before.df, before.rank)
    factor = np.maximum(1 - shares, FRAGILE) ** 2
    low, high = (t - 2 * moves) * factor, (t + 2 * moves) / factor
    return ~((low > bar) | ((low > 0) & (high < bar)))
