"""Judges deletions by real refits, which serves every estimator, covariance and quantity."""

import math
from typing import NamedTuple

import numpy as np

from ...deletion.conclusions import Target, Tests
from ...deletion.deleter import deleter_of
from ...deletion.groups import Groups
from ...deletion.influence import Influence
from ...errors import InputError
from ...executor import Executor
from ...lazy import cached_property
from ...model.hypotheses import Quantity, coefficient
from ...model.model import Model
from ...model.selection import Status

NONE = np.empty(0, np.int64)


class Trial(NamedTuple):
    """The refit without some groups, in the order of their deletion."""

    gone: np.ndarray
    rest: Model
    tests: Tests
    margin: float  # inf if it has no test


class Question:
    """One quantity of a model and the groups that may go. It remembers what it could not judge.

    Attributes
    ----------
    separating : numpy.ndarray or None
        The fewest groups that were seen to separate the data.
    undecided : int
        How many deletions may reach a target, though no refit could show it.
    """

    def __init__(self, model: Model, quantity: Quantity, groups: Groups, run: Executor) -> None:
        self.model, self.quantity, self.groups = model, quantity, groups
        self.deleter, self.run = deleter_of(model, run), run
        self.separating: np.ndarray | None = None
        self.undecided = 0

    @cached_property
    def before(self) -> Tests:
        return Tests.of(self.quantity, self.model)

    @cached_property
    def influence(self) -> Influence:
        """In the whole fit."""
        return self._influence_in(self.deleter.held)

    def _influence_in(self, rest: Model) -> Influence:
        return self.deleter.influence_class.of(*self.quantity.as_coefficient(rest), self.run)

    def influence_in(self, rest: Model) -> Influence:
        """In a refit, as it counts in sums over the groups."""
        rows = self.influence if rest is self.model else self._influence_in(rest)
        deleter = self.deleter if rest is self.model else deleter_of(rest, self.run)
        return deleter.influence(self.groups, rows)

    def margins(self, influence: Influence, tests: Tests, target: Target) -> np.ndarray:
        """About what the margin is after each deletion from a fit that has these ``tests``."""
        clusters = None if target.kind == "flip" else self.deleter.clusters
        return target.margin(influence.tests(self.groups, tests, clusters))

    def has_closed_form(self, target: Target) -> bool:
        """Whether the estimate and the RSS decide, and follow from the rows without a refit."""
        is_linear = self.model.estimator.exact and self.quantity.is_linear
        return is_linear and target.is_classical(self.model)

    def targets(self, conclusion: str, alpha: float) -> list[Target]:
        """The ways to overturn a conclusion, the nearer first."""
        model, name, is_joint = self.model, self.quantity.name, self.quantity.is_joint
        if not model.sigma:
            raise InputError(
                "The fit is exact, so no deletion moves it. Check that y is not made of X."
            )
        if is_joint and conclusion != "significance":
            raise InputError(
                f'{name!r} is a joint test, which has no sign. Use target="significance".'
            )
        if not is_joint and math.isnan(self.before.estimate):
            raise InputError(f"{name!r} has no value at the estimate. Check its logs and roots.")
        if not self.before.estimate and conclusion != "significance":
            raise InputError(f"{name!r} is zero and has no sign. Use scan to move it.")
        sign = -1.0 if self.before.estimate < 0 else 1.0
        if conclusion == "sign":
            return [Target("flip", -sign, alpha)]
        if np.isnan(self.before.p_value):
            raise InputError(
                f"{name!r} has no {model.variance.name} {'test' if is_joint else 'error'}, so it "
                "has no significance to overturn. The fit's warning says why. Use "
                + ("fewer terms" if is_joint else 'target="sign"')
                + ", or another vcov."
            )
        if conclusion == "reversal":
            return [Target("gain", -sign, alpha)]
        if self.before.p_value < alpha:
            return [Target("lose", -sign, alpha)]
        return [Target("gain", toward, alpha) for toward in ([sign] if is_joint else [sign, -sign])]

    def sign_factors(self, target: Target) -> list[tuple["Question", Target]]:
        """Flips of least-squares coefficients, of which a flip of this one needs at least one."""
        if target.kind != "flip" or not self.quantity.is_linear:
            return []
        model, j = self.quantity.as_coefficient(self.model)
        factors = model.estimator.sign_factors(model, j) if model is self.model else []
        return [
            (
                Question(one, coefficient(one, k), self.groups, self.run),
                Target("flip", -np.sign(one.coef[k]), target.alpha),
            )
            for one, k in factors
            if all(factor.sigma for factor, _ in factors)
        ]

    def without(self, gone: np.ndarray, *targets: Target) -> Trial | None:
        """With the least of the margins. None if it leaves no estimate to show."""
        _, status, rest, _ = self.deleter.without(self.groups.rows_of(gone))
        is_flip, found = targets[0].kind == "flip", None
        if rest and self.quantity.is_estimable(self.model, rest):
            tests = Tests.of(self.quantity, rest, tested=not is_flip)
            margin = float(np.min([target.margin(tests) for target in targets]))
            is_open = math.isnan(margin) and not is_flip and rest.covariance.undecided
            found = Trial(gone, rest, tests, math.inf if math.isnan(margin) else margin)
        else:
            # Rows too few for a fit can still fix a coefficient, though they leave it no test.
            are_too_few = not rest and status in (Status.NO_SPARE_DF, Status.SINGULAR)
            is_open = status == Status.NOT_CONVERGED or (are_too_few and is_flip)
        if status == Status.SEPARATED:  # the limit is no fit to hand over
            if self.separating is None or len(gone) < len(self.separating):
                self.separating = np.sort(gone)
            is_open, found = is_open or bool(found and found.margin < 0), None
        self.undecided += is_open
        return found

    def reaches(self, gone: np.ndarray, *targets: Target) -> bool:
        return bool((found := self.without(gone, *targets)) and found.margin < 0)
