"""Wald tests of quantities of a model: coefficients, contrasts, functions, and several at once."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .model import Contrast, Model, row_norms
from .solution import NO_GAP

# The least singular value among restrictions at which their covariance still has ten digits.
_WELL_CONDITIONED = 1e-3

Linearization = tuple[np.ndarray, np.ndarray]  # values, and their derivatives by the coefficients


@dataclass(frozen=True)
class Test:
    """A two-sided t or z test of one quantity, or the F test of several.

    Attributes
    ----------
    estimate, stderr : float
        NaN in a joint test.
    statistic : float
        t or z. In a joint test of q restrictions it is F, or χ²/q where the fit has z tests.
    df : float or tuple
        The degrees of freedom, infinite for z. In a joint test, q and those of the denominator.
    p_value : float
        NaN where there is no test.
    """

    __test__ = False  # for pytest, which goes by the name

    estimate: float
    stderr: float
    statistic: float
    df: float | tuple[int, float]
    p_value: float

    def __repr__(self) -> str:
        tail = f"= {self.statistic:.5g}, p = {self.p_value:.4g}"
        if isinstance(self.df, tuple):
            q, df = self.df
            return f"chi2({q})/{q} {tail}" if math.isinf(df) else f"F({q}, {df:.7g}) {tail}"
        symbol = "z" if math.isinf(self.df) else f"t({self.df:.7g})"
        return f"estimate {self.estimate:.5g}, stderr {self.stderr:.5g}, {symbol} {tail}"


def wald(values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """v′V⁻¹v/q for each of s vectors. NaN where V is NaN or not positive definite."""
    variances = covariance.diagonal(axis1=1, axis2=2)
    stderr = np.sqrt(np.where((variances > 0) & np.isfinite(variances), variances, np.nan))
    correlation = covariance / stderr[:, :, None] / stderr[:, None, :]
    known = np.isfinite(correlation).all(axis=(1, 2))
    sizes, axes = np.linalg.eigh(np.where(known[:, None, None], correlation, 0.0))
    along = ((values / stderr)[:, None, :] @ axes)[:, 0]
    return np.mean(along**2 / np.where(sizes > NO_GAP, sizes, np.nan), axis=1)


def _pooled_degrees(df: np.ndarray) -> float:
    """The denominator's, from those of uncorrelated contrasts (Fai and Cornelius 1996)."""
    if np.allclose(df, df[0], rtol=NO_GAP, atol=0.0):
        return float(df[0])
    if df.min() <= 2:  # such a t has no variance to match
        return 2.0
    return float(2 + len(df) / np.sum(1 / (df - 2)))


def lost_directions(whole: Model, rest: Model, weights: np.ndarray) -> np.ndarray:
    """The cosines between contrasts and the moves of the coefficients that a refit cannot see."""
    solution, lost = whole.solution, whole.solution.basis[~rest.solution.basis]
    if not lost.any():
        return np.zeros((len(weights), 0))
    free, own = solution.in_q(rest.solution.null[lost]), weights @ whole.coef_map
    lengths = row_norms(own)[:, None]
    return (own / np.where(lengths > 0, lengths, 1.0)) @ (free / row_norms(free)[:, None]).T


class Quantity(ABC):
    """What a user asks about: one function of the coefficients, or several to be tested jointly.

    Attributes
    ----------
    is_linear : bool
        Whether it is one coefficient or one linear contrast, to which proofs and scans apply.
    used : numpy.ndarray
        The positions of the m coefficients that it depends on.
    """

    is_joint = is_linear = False

    def __init__(self, model: Model, name: str, used: np.ndarray) -> None:
        self.name, self.used, self._contrasts = name, used, model.n_contrasts

    def _positions(self, model: Model) -> np.ndarray:
        """``used``, in a model that may have other contrasts in front."""
        return self.used + model.n_contrasts - self._contrasts

    def _widened(self, model: Model, weights: np.ndarray) -> np.ndarray:
        """With a weight for every coefficient of the model."""
        wide = np.zeros((len(weights), len(model.coef)))
        wide[:, self._positions(model)] = weights
        return wide

    @abstractmethod
    def linearize_many(self, coef: np.ndarray) -> Linearization | None:
        """Values (s, q) and derivatives (s or 1, q, m) at s estimates; None if it needs rows."""

    def linearize(self, model: Model) -> Linearization:
        """Values (q,) and derivatives (q, m) in a fit or refit. Aliased coefficients count as 0."""
        found = self.linearize_many(np.nan_to_num(model.coef[None, self._positions(model)]))
        assert found
        return found[0][0], found[1][0]

    def is_estimable(self, whole: Model, rest: Model) -> bool:
        """Whether a refit still identifies it, whatever becomes of other coefficients."""
        if not (whole.solution.basis & ~rest.solution.basis).any():
            return True
        weights = np.vstack([self.linearize(model)[1] for model in (whole, rest)])
        cosines = lost_directions(whole, rest, self._widened(whole, weights))
        return bool((np.abs(cosines) <= whole.solution.negligible).all())

    def _in_front(self, model: Model, values: np.ndarray, weights: np.ndarray) -> Model:
        """The model with some contrasts as its first coefficients, which have these values."""
        weights = np.where(np.isfinite(values)[:, None], weights, 0.0)  # and so it is aliased
        constant = values - weights @ np.nan_to_num(model.coef)
        if self.is_linear:  # exactly, and not what rounding leaves of that difference
            found = self.linearize_many(np.zeros((1, len(self.used))))
            constant = found[0][0] if found else constant
        weights, front = weights[:, model.n_contrasts :], weights[:, : model.n_contrasts]
        if old := model.spec.contrast:
            weights, constant = weights + front @ old.weights.T, constant + front @ old.constant
        return model.with_contrast(Contrast(self.name, weights.T, constant))

    def as_coefficient(self, model: Model) -> tuple[Model, int]:
        """A model that has its linearization as a coefficient, and the position of that."""
        values, weights = self.linearize(model)
        if not self.is_joint:
            return self._in_front(model, values, self._widened(model, weights)), 0
        found = self._restrictions(model)
        mix = found.strongest_mix()[None]
        return self._in_front(model, mix @ found.values, mix @ found.weights), 0

    def _restrictions(self, model: Model) -> "_Restrictions":
        """Those that are linearly independent, in a basis that costs their test no digits."""
        values, weights = self.linearize(model)
        units = np.nan_to_num(model.unit_errors)
        weights = self._widened(model, weights) * (units > 0)
        kept = _independent(weights * units) if np.isfinite(weights).all() else []
        values, weights = values[kept], weights[kept]
        sizes = np.abs(weights) @ units
        axes, lengths, _ = np.linalg.svd(weights @ model.coef_map / sizes[:, None], False)
        if lengths.min(initial=1.0) > _WELL_CONDITIONED:
            return _Restrictions(values, weights, model, weights)
        turn = (axes / lengths).T / sizes
        values, weights = turn @ values, turn @ weights
        front = self._in_front(model, values, weights)
        return _Restrictions(values, weights, front, np.eye(len(values), len(front.coef)))

    def restrictions(self, model: Model) -> list["Quantity"]:
        """Of a joint test, the linearization of each part that the model estimates."""
        if not self.is_joint:
            return []
        weights = self._widened(model, self.linearize(model)[1]) * ~np.isnan(model.coef)
        return [Linear(model, self.name, own) for own in weights if own.any()]

    def _joint_test(self, model: Model) -> Test:
        found = self._restrictions(model)
        q, statistic = len(found.values), found.statistic()
        if math.isnan(statistic):
            return Test(math.nan, math.nan, math.nan, (q, math.nan), math.nan)
        df = float(found.model.covariance.df[found.own.any(axis=0)][0])
        if model.variance.degrees_by_contrast:
            scales, covariance = found.covariance()
            scales = scales / scales.max()
            turn = np.linalg.eigh(scales[:, None] * covariance * scales)[1].T
            front = self._in_front(model, turn @ found.values, turn @ found.weights)
            df = _pooled_degrees(front.covariance.df[:q])
        p_value = (
            special.chdtrc(q, q * statistic) if math.isinf(df) else special.fdtrc(q, df, statistic)
        )
        return Test(math.nan, math.nan, statistic, (q, df), float(p_value))

    def test(self, model: Model) -> Test:
        """Its Wald test in a fit or refit, with a p-value of NaN where there is none."""
        if self.is_joint:
            return self._joint_test(model)
        model, j = self.as_coefficient(model)
        estimate, stderr = float(model.coef[j]), float(model.stderr[j])
        t = estimate / stderr if stderr > 0 else math.nan
        return Test(estimate, stderr, t, float(model.covariance.df[j]), float(model.p_values[j]))


def _independent(rows: np.ndarray) -> list[int]:
    """The rows that are no mix of those before them."""
    kept, basis = [], rows[:0]
    for i, (row, length) in enumerate(zip(rows, row_norms(rows), strict=True)):
        left = row / (length or 1.0)
        for _ in range(2):  # Gram–Schmidt needs a second pass to stay orthogonal
            left = left - (basis @ left) @ basis
        if (size := np.linalg.norm(left)) > NO_GAP:
            kept.append(i)
            basis = np.vstack([basis, left / size])
    return kept


class _Restrictions(NamedTuple):
    """Linearly independent restrictions. ``own`` are their weights in ``model``, for its errors."""

    values: np.ndarray
    weights: np.ndarray
    model: Model
    own: np.ndarray

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """A scale for each, and their covariance in those scales, so that no units overflow."""
        found, used = self.model.covariance, np.flatnonzero(self.own.any(axis=0))
        scaled = self.own[:, used] * found.stderr[used]
        scales = np.abs(scaled).sum(axis=1)
        scaled = scaled / np.where(scales > 0, scales, np.nan)[:, None]
        return scales, scaled @ found.correlation()[np.ix_(used, used)] @ scaled.T

    def statistic(self) -> float:
        """NaN without more clusters than restrictions, or with a two-way variance below zero."""
        found, q = self.model.covariance, len(self.values)
        if not 0 < q < min(found.clusters, default=q + 1) or self.own[:, found.negative].any():
            return math.nan
        scales, covariance = self.covariance()
        if not covariance.diagonal().min() > NO_GAP:
            return math.nan
        return float(wald((self.values / scales)[None], covariance[None])[0])

    def strongest_mix(self) -> np.ndarray:
        """The contrast with the largest t; by classical errors, if the fit's give no test."""
        if math.isnan(self.statistic()):
            root = self.own @ self.model.coef_map
            scales = row_norms(root)
            covariance = (root / scales[:, None]) @ (root / scales[:, None]).T
        else:
            scales, covariance = self.covariance()
        mix = np.linalg.solve(covariance, self.values / scales)
        if not mix.any():
            return 1 / scales
        return mix / np.abs(mix).max() * scales[np.abs(mix).argmax()] / scales


class Linear(Quantity):
    """A weighted sum of coefficients, plus a constant."""

    is_linear = True

    def __init__(self, model: Model, name: str, weights: np.ndarray, constant: float = 0.0) -> None:
        super().__init__(model, name, np.flatnonzero(weights))
        self._weights, self._constant = weights[None, self.used], constant

    def linearize_many(self, coef: np.ndarray) -> Linearization:
        return coef @ self._weights.T + self._constant, self._weights[None]

    def as_coefficient(self, model: Model) -> tuple[Model, int]:
        if self._weights.tolist() == [[1.0]] and not self._constant:
            return model, int(self._positions(model)[0])
        return super().as_coefficient(model)


def coefficient(model: Model, j: int) -> Quantity:
    """The coefficient at a position."""
    return Linear(model, model.names[j], np.eye(1, len(model.names), j)[0])


class WholeTerm(Quantity):
    """All coefficients of a term. If it loses a level, it is tested on those that are left."""

    is_joint = True

    def linearize_many(self, coef: np.ndarray) -> Linearization:
        return coef, np.eye(len(self.used))[None]

    def is_estimable(self, whole: Model, rest: Model) -> bool:
        """Unless another term's column was dropped in place of one of its own."""
        dropped = np.isnan(rest.coef[self._positions(rest)])
        cosines = lost_directions(whole, rest, self._widened(whole, np.eye(len(self.used))))
        lost = np.linalg.svd(cosines, compute_uv=False) > whole.solution.negligible
        return bool(lost.sum() <= dropped.sum() < len(dropped))


class Several(Quantity):
    """Quantities side by side, which are tested jointly."""

    is_joint = True

    def __init__(self, model: Model, name: str, parts: Sequence[Quantity]) -> None:
        super().__init__(model, name, np.unique(np.concatenate([part.used for part in parts])))
        self._parts = [(part, np.searchsorted(self.used, part.used)) for part in parts]

    def _combine(self, found: Sequence[Linearization]) -> Linearization:
        """From what each part gives for s estimates."""
        values, start = np.hstack([own for own, _ in found]), 0
        weights = np.zeros((max(len(own) for _, own in found), values.shape[1], len(self.used)))
        for (_, columns), (_, own) in zip(self._parts, found, strict=True):
            weights[:, start : (start := start + own.shape[1]), columns] = own
        return values, weights

    def linearize_many(self, coef: np.ndarray) -> Linearization | None:
        found = [part.linearize_many(coef[:, columns]) for part, columns in self._parts]
        known = [own for own in found if own]
        return self._combine(known) if len(known) == len(found) else None

    def linearize(self, model: Model) -> Linearization:
        found = (part.linearize(model) for part, _ in self._parts)
        values, weights = self._combine([(v[None], w[None]) for v, w in found])
        return values[0], weights[0]

    def is_estimable(self, whole: Model, rest: Model) -> bool:
        return all(part.is_estimable(whole, rest) for part, _ in self._parts)
