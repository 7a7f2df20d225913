"""Finds the variances: by Newton's steps near the maximum, and by SciPy's optimizers before.

The parameters have no bounds. A variance is a square, so zero is a stationary point like any other.
"""

import contextlib
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...executor import stop_if_abandoned
from ...model.model import NotConverged
from .likelihood import Likelihood, Point

_DONE = 1e-9  # the fall that a step promises; it is the squared distance in standard errors
_HAND_OVER, _NEAR_ENOUGH = 1e-2, 1e-6  # the same: for Newton to go on; where nothing gets nearer
_NUDGE, _OTHER_STARTS = 1e-3, (0.1, 1.0, 10.0)  # spreads of effects over that of the errors
_FEW_EFFECTS = 100
_FLAT = 1e-5  # a curvature; doubling the parameters then changes the criterion by no more
_MOST_STEPS, _MOST_TRIALS = 25, 200
_LARGEST = 1e6  # a spread of effects over that of the errors, at which those are lost in rounding


class Maximum(NamedTuple):
    """For each problem."""

    theta: np.ndarray
    settled: np.ndarray
    information: np.ndarray


class _Step(NamedTuple):
    change: np.ndarray
    promise: np.ndarray
    curvature: np.ndarray  # the least

    @classmethod
    def of(cls, point: Point, hessian: np.ndarray, unit: float) -> "_Step":
        """Newton's, but downhill whatever the curvature."""
        scale = np.maximum(np.abs(point.theta), unit)
        curvatures, axes = np.linalg.eigh(hessian * scale[:, None] * scale[..., None])
        along = np.einsum("bij,bi->bj", axes, point.gradient * scale)
        moves = -along / np.maximum(np.abs(curvatures), _FLAT)
        change = scale * np.einsum("bij,bj->bi", axes, moves)
        return cls(change, -(along * moves).sum(axis=1), curvatures[:, 0])


def _secant(hessian: np.ndarray, step: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """The change of rank one by which a Hessian explains how the gradient turned over a step."""
    miss = turn - np.einsum("bij,bj->bi", hessian, step)
    along = (miss * step).sum(axis=1)
    is_telling = along**2 > 1e-4 * (miss * miss).sum(axis=1) * (step * step).sum(axis=1)
    return miss[:, None] * miss[..., None] / np.where(is_telling, along, np.inf)[:, None, None]


def by_newton(likelihood: Likelihood, point: Point) -> Maximum:
    """Each problem goes on while its steps go downhill, and otherwise keeps its best parameters."""
    count, correction = len(point.theta), np.zeros_like(point.hessian)
    found = Maximum(point.theta.copy(), np.zeros(count, bool), point.information.copy())
    active, is_falling = np.arange(count), np.ones(count, bool)
    for _ in range(_MOST_STEPS):
        stop_if_abandoned()
        step = _Step.of(point, point.hessian + correction, likelihood.unit)
        is_near = step.promise < _DONE + 1e-4 * point.noise
        is_done = is_falling & is_near & (step.curvature > -_FLAT)
        theta = point.theta + step.change
        found.theta[active[is_done]], found.settled[active[is_done]] = theta[is_done], True
        found.information[active] = point.information
        if not (goes_on := is_falling & ~is_near).any():
            break
        if not goes_on.all():
            likelihood, active = likelihood.pick(goes_on), active[goes_on]
        before, correction = Point(*(values[goes_on] for values in point)), correction[goes_on]
        try:
            point = likelihood.at(theta[goes_on])
        except np.linalg.LinAlgError:
            break
        is_falling = point.value <= before.value + before.noise
        found.theta[active[is_falling]] = point.theta[is_falling]
        # Among few levels the average information is far from the Hessian. Short steps show how.
        middle, turn = (point.hessian + before.hessian) / 2, point.gradient - before.gradient
        is_short = step.promise[goes_on, None, None] < 1
        correction += is_short * _secant(middle + correction, point.theta - before.theta, turn)
    return found


class _Search:
    """One problem, as SciPy's optimizers see it. Where it cannot be evaluated it is infinite."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self._unit = likelihood, likelihood.unit
        self._known = lru_cache(4)(self._evaluate)

    def _evaluate(self, theta: tuple[float, ...]) -> Point:
        with contextlib.suppress(np.linalg.LinAlgError):
            if np.abs(theta).max() < _LARGEST * self._unit:
                return self._likelihood.at(np.array([theta]))
        at, unit_matrix = np.array([theta]), np.eye(len(theta))[None]
        return Point(at, np.full(1, np.inf), np.zeros(1), 1 + 0 * at, unit_matrix, unit_matrix)

    def at(self, theta: np.ndarray) -> Point:
        return self._known(tuple(theta))

    def _is_near(self, theta: np.ndarray, promise: float) -> bool:
        step = _Step.of(point := self.at(theta), point.hessian, self._unit)
        return point.value[0] < np.inf and step.promise[0] < promise and step.curvature[0] > -_FLAT

    def _minimize(self, theta: np.ndarray, near: float, **choices: Any) -> np.ndarray:
        from scipy import optimize

        def stop_when_near(theta: np.ndarray) -> None:
            stop_if_abandoned()
            if self._is_near(theta, near):
                raise StopIteration

        # The slope vanishes at a parameter of zero, even where that is no minimum.
        theta = np.where(np.abs(theta) < _NUDGE * self._unit, _NUDGE * self._unit, theta)
        return optimize.minimize(
            lambda theta: self.at(theta).value[0], theta, callback=stop_when_near,
            jac=lambda theta: self.at(theta).gradient[0], **choices,
        ).x  # fmt: skip

    def _by_trust_region(self, theta: np.ndarray) -> np.ndarray:
        options = {
            "initial_trust_radius": max(0.5 * float(np.linalg.norm(theta)), 0.1 * self._unit),
            "max_trust_radius": np.inf, "maxiter": _MOST_TRIALS, "gtol": 1e-300,
        }  # fmt: skip
        return self._minimize(
            theta, _HAND_OVER, method="trust-exact", options=options,
            hess=lambda theta: self.at(theta).hessian[0],
        )  # fmt: skip

    def _by_bfgs(self, theta: np.ndarray) -> np.ndarray:
        """It learns the curvature, where the average information stays too far from it."""
        scales = np.diag(np.maximum(np.abs(theta), self._unit) ** 2) / 100
        options = {"hess_inv0": scales, "maxiter": 5 * _MOST_TRIALS, "gtol": 0.0}
        return self._minimize(theta, _DONE, method="BFGS", options=options)

    def climb(self, theta: np.ndarray, by_newton_alone: bool = False) -> Maximum | None:
        """To the nearest maximum."""
        for approach in [np.copy] + [self._by_trust_region, self._by_bfgs] * (not by_newton_alone):
            if not self.at(theta := approach(theta)).value[0] < np.inf:
                return None
            found = by_newton(self._likelihood, self.at(theta))
            if found.settled[0] and np.abs(found.theta).max() < _LARGEST * self._unit:
                return found
            theta = found.theta[0]
        return found if not by_newton_alone and self._is_near(theta, _NEAR_ENOUGH) else None


@np.errstate(all="ignore")
def maximize(likelihood: Likelihood, warm: np.ndarray | None) -> Maximum:
    """For one problem. ``warm`` is the maximum for nearly the same rows, if that is known."""
    search = _Search(likelihood)
    if warm is not None and (found := search.climb(warm, by_newton_alone=True)):
        return found
    starts = [likelihood.start()] if warm is None else [warm]
    if likelihood.sums.shape[2] <= _FEW_EFFECTS:  # then there can be several maxima
        starts += [likelihood.unit * size * (likelihood.start() > 0) for size in _OTHER_STARTS]
    if maxima := list(filter(None, map(search.climb, starts))):
        values = np.array([search.at(one.theta[0]).value[0] for one in maxima]) if maxima[1:] else 0
        return maxima[int(np.argmax(values <= np.min(values) + _NEAR_ENOUGH))]
    raise NotConverged(
        "The variances of the random effects do not converge. Check that the effects cannot fit "
        "the response exactly, as when it is constant within each level; or fit fewer of them."
    )
