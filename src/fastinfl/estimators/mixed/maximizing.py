"""Finds the variances: by Newton's steps near the maximum, and by SciPy's trust region before.

The parameters have no bounds. A variance is a square, so zero is a stationary point like any other.
"""

import contextlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...executor import stop_if_abandoned
from ...model.model import NotConverged
from .likelihood import Likelihood, Point

_DONE = 1e-9  # the fall that a step promises; it is the squared distance in standard errors
_NEARER = (1e-2, 1e-7)  # the same, at which the trust region hands over in each round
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


def _by_trust_region(
    at: Callable[[np.ndarray], Point], theta: np.ndarray, unit: float, near: float
) -> Any:
    from scipy import optimize

    def value(theta: np.ndarray) -> float:
        with contextlib.suppress(np.linalg.LinAlgError):
            return float(at(theta).value[0]) if np.abs(theta).max() < _LARGEST * unit else np.inf
        return np.inf

    def curvature(theta: np.ndarray) -> np.ndarray:
        return at(theta).hessian[0] if value(theta) < np.inf else np.eye(len(theta))

    def slope(theta: np.ndarray) -> np.ndarray:
        return at(theta).gradient[0] if value(theta) < np.inf else np.ones(len(theta))

    def stop_when_near(theta: np.ndarray) -> None:
        step = _Step.of(at(theta), at(theta).hessian, unit)
        if step.promise[0] < near and step.curvature[0] > -_FLAT:
            raise StopIteration

    options = {
        "initial_trust_radius": max(0.5 * float(np.linalg.norm(theta)), 0.1 * unit),
        "max_trust_radius": np.inf, "maxiter": _MOST_TRIALS, "gtol": 0.0,
    }  # fmt: skip
    return optimize.minimize(
        value, theta, jac=slope, hess=curvature, method="trust-exact", callback=stop_when_near,
        options=options,
    ).x  # fmt: skip


def maximize(likelihood: Likelihood, theta: np.ndarray) -> Maximum:
    """For one problem, from some start."""
    known = lru_cache(4)(lambda key: likelihood.at(np.array([key])))

    def at(theta: np.ndarray) -> Point:
        return known(tuple(theta))

    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for near in (None, *_NEARER):
            theta = _by_trust_region(at, theta, likelihood.unit, near) if near else theta
            found = by_newton(likelihood, at(theta))
            if found.settled[0] and np.abs(found.theta).max() < _LARGEST * likelihood.unit:
                return found
            theta = found.theta[0]
    raise NotConverged(
        "The variances of the random effects do not converge. That happens if the effects fit the "
        "response exactly, as when it is constant within each level. Check the response, or fit "
        "fewer random effects."
    )
