"""Finds the variances by Newton's method, for many problems at once.

Fits, refits and batched refits all come here. Where the likelihood may have several maxima, the
search depends on nothing but a problem's own rows, so a refit ends where a fresh fit does.
The parameters have no bounds. A variance is a square, so zero is a stationary point like any other.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ...executor import stop_if_abandoned
from .equations import Prior, parameters_of
from .likelihood import FLAT, Likelihood, Point

# Falls of the criterion, which are squared distances in standard errors.
_DONE = 1e-9  # promised by a step, at convergence
_TIE = 1e-6  # too small to choose between maxima, or to go on where rounding stops all steps
_FAR = 4.0  # from a warm start, beyond which another maximum may have become the highest
# Standard deviations of effects over that of the errors.
_SPREADS = (0.1, 1.0, 10.0, 100.0)  # of the starts: from about no effects to about fixed ones
_LARGEST = 1e6  # at which the errors are lost in rounding
_FEW_EFFECTS = 100  # up to which chance alone can give several maxima
_CHEAP_STEPS = 12  # between exact Hessians. The average information mostly needs fewer
_COLD = 2.0  # the steps from a start of the search, over those from a warm start
_MOST_STEPS = 200  # enough to reach the largest spread, and to halve many steps on the way


class Maximum(NamedTuple):
    """For each problem. ``value`` is infinite where Newton's method did not converge."""

    theta: np.ndarray
    value: np.ndarray
    information: np.ndarray

    def put(self, at: np.ndarray, other: "Maximum") -> None:
        for own, new in zip(self, other, strict=True):
            own[at] = new


def _newton_step(
    point: Point, hessian: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A step that goes downhill whatever the curvature, and the fall that it promises."""
    scale = np.maximum(np.abs(point.theta), unit)
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian * scale[:, None] * scale[..., None]))
    along = np.einsum("bij,bi->bj", axes, point.gradient * scale)
    moves = -along / np.maximum(np.abs(curvatures), FLAT)
    # The gradient vanishes at a saddle, such as a variance of zero that should grow.
    moves = np.where(curvatures < -FLAT, np.copysign(np.maximum(np.abs(moves), 0.1), moves), moves)
    promise = np.maximum(-along * moves, -curvatures * moves**2).sum(axis=1)
    moves /= np.maximum(np.abs(moves).max(axis=1, keepdims=True), 1.0)  # a trust region
    return scale * np.einsum("bij,bj->bi", axes, moves), promise


def _secant(hessian: np.ndarray, step: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """The symmetric rank-one update by which a Hessian explains the turn of the gradient."""
    miss = turn - np.einsum("bij,bj->bi", hessian, step)
    along = (miss * step).sum(axis=1)
    is_telling = along**2 > 1e-4 * (miss * miss).sum(axis=1) * (step * step).sum(axis=1)
    return miss[:, None] * miss[..., None] / np.where(is_telling, along, np.inf)[:, None, None]


def _climb(likelihood: Likelihood, theta: np.ndarray, most_fall: float = np.inf) -> Maximum:
    """Newton's method with step halving. A problem is given up if it falls by ``most_fall``."""
    point, unit = likelihood.at(theta), likelihood.unit
    found = Maximum(theta.copy(), np.full(len(theta), np.inf), point.information.copy())
    active, length, floor = np.arange(len(theta)), np.ones(len(theta)), point.value - most_fall
    correction = np.zeros_like(point.hessian)
    for count in range(_MOST_STEPS):
        stop_if_abandoned()
        if count and not count % _CHEAP_STEPS:
            correction = likelihood.derivatives(point.theta)[0] - point.hessian
        step, promise = _newton_step(point, point.hessian + correction, unit)
        is_stuck, theta = length < _TIE, point.theta + length[:, None] * step
        is_done = promise < np.where(is_stuck, _TIE, _DONE) + 1e-4 * point.noise
        is_sound = (point.value > floor[active]) & (np.abs(theta) < _LARGEST * unit).all(axis=1)
        ends, goes_on = is_sound & is_done, is_sound & ~is_done & ~is_stuck
        found.put(active[ends], Maximum(theta[ends], point.value[ends], point.information[ends]))
        if not goes_on.any():
            break
        if not goes_on.all():
            likelihood, point = likelihood.pick(goes_on), Point(*(v[goes_on] for v in point))
            active, length, unit, correction, theta, promise = (
                values[goes_on] for values in (active, length, unit, correction, theta, promise)
            )
        trial = likelihood.at(theta)
        falls = trial.value <= point.value + point.noise
        # Among few levels the average information is far from the Hessian. Short steps show how.
        middle, turn = (trial.hessian + point.hessian) / 2, trial.gradient - point.gradient
        correction += _secant(middle + correction, theta - point.theta, turn)
        correction[~(promise < 1) | np.isnan(trial.value)] = 0.0
        length = np.where(falls, np.minimum(2 * length, 1.0), length / 4)
        for own, new in zip(point, trial, strict=True):
            own[falls] = new[falls]
    return found


def _shapes(k: int) -> np.ndarray:
    """Parameters near Γ of rank one: each effect alone, and each two correlated either way."""
    axes = np.eye(k)
    pairs = itertools.product(itertools.combinations(axes, 2), (1, -1))
    leading = np.array([*axes, *(a + sign * b for (a, b), sign in pairs)])
    return parameters_of(np.linalg.cholesky(leading[..., None] * leading[:, None] + 0.01 * axes))


def _search(likelihood: Likelihood, is_few: bool) -> np.ndarray:
    """The parameters of the highest maximum from several starts, or NaN if none converges."""
    own, to_given = likelihood.orthonormal()
    rough, k = own.moment_estimate(), own.k
    shapes = list(own.equal_spreads * np.array(_SPREADS if is_few else _SPREADS[-1:])[:, None])
    if is_few and k > 1 and not own.other_factors:  # with those, each start costs a whole fit
        shapes += [s * shape for s in _SPREADS[1:3] for shape in _shapes(k)]
    starts, every = [rough, *(own.unit * shape for shape in shapes)], np.arange(len(rough))
    if own.products.crossing or not is_few:  # one problem at a time; or to save memory
        found = Maximum(*map(np.concatenate, zip(*(_climb(own, s) for s in starts), strict=True)))
    else:
        found = _climb(own.pick(np.tile(every, len(starts))), np.concatenate(starts))
    values = found.value.reshape(len(starts), -1)
    best = np.argmax(values <= values.min(axis=0) + _TIE, axis=0) * len(every) + every
    theta = found.theta[best]
    roots = to_given @ Prior.of(theta, own.products).root
    lower = np.linalg.qr(roots.swapaxes(1, 2)).R.swapaxes(1, 2)
    theta[:, : k * (k + 1) // 2] = parameters_of(lower)
    return np.where(found.value[best, None] < np.inf, theta, np.nan)


def relative_work(likelihood: Likelihood) -> float:
    """About how many times the work of a warm start a refit of this one problem takes."""
    if likelihood.effects_in_use[0] > _FEW_EFFECTS + likelihood.k:
        return _COLD * 2 if likelihood.is_ambiguous[0] else 1.0
    shapes = len(_shapes(likelihood.k)) if likelihood.k > 1 and not likelihood.other_factors else 0
    return _COLD * (1 + len(_SPREADS) + 2 * shapes)


@np.errstate(all="ignore")
def maximize(likelihood: Likelihood, warm: np.ndarray | None = None) -> Maximum:
    """``warm`` is the maximum for nearly the same rows. It only shortens the way to a sole one."""
    count, size = len(likelihood.n), len(likelihood.equal_spreads)
    rough, is_few = likelihood.moment_estimate(), likelihood.effects_in_use <= _FEW_EFFECTS
    found = Maximum(rough.copy(), np.full(count, np.inf), np.zeros((count, size, size)))
    is_plain = ~is_few & ~likelihood.is_ambiguous
    if warm is not None and len(at := np.flatnonzero(is_plain)):
        found.put(at, _climb(likelihood.pick(at), warm.repeat(len(at), axis=0), _FAR))
    if len(at := np.flatnonzero(is_plain & np.isinf(found.value))):
        found.put(at, _climb(likelihood.pick(at), rough[at]))
    for few in (True, False):
        if len(at := np.flatnonzero((is_few == few) & np.isinf(found.value))):
            theta = _search(likelihood.pick(at), few)
            if len(at := at[is_found := ~np.isnan(theta[:, 0])]):
                found.put(at, _climb(likelihood.pick(at), theta[is_found]))
    return found
