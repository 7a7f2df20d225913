"""The criterion −2·log-likelihood, restricted or not, with β and σ² profiled out.

It follows Bates, Mächler, Bolker and Walker (2015), and needs only sums by level. Its curvature is
the average information of Gilmour, Thompson and Cullis (1995).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...model.solution import EPS
from .effects import Columns
from .equations import Equations, Prior, Products

_ZERO = 1e-8  # a variance over σ², times the weight of a level
_FLAT = 1e-7  # a curvature of the criterion


def _turned(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


class Point(NamedTuple):
    """The criterion at some parameters, for each problem."""

    theta: np.ndarray
    value: np.ndarray
    noise: np.ndarray  # its rounding
    gradient: np.ndarray
    information: np.ndarray
    hessian: np.ndarray  # that, and what the squares in Γ add to it


@dataclass(frozen=True)
class Likelihood:
    """Its columns are an orthonormal basis of X, and last the residual of least squares."""

    products: Products
    sums: np.ndarray  # Z′W times those columns: problems × columns × effects
    gram: np.ndarray  # their cross products
    n: np.ndarray
    reml: bool

    @property
    def df(self) -> np.ndarray:
        """What the RSS is divided by, for σ²."""
        return self.n - self.reml * (self.gram.shape[1] - 1)

    @property
    def unit(self) -> float:
        """The parameter at which effects vary as much as the error of a row of mean weight."""
        return float(np.sqrt(self.n[0] / self.products.own[0, 0, 0].sum()))

    def pick(self, at: np.ndarray) -> "Likelihood":
        """Some of the problems."""
        products = self.products._replace(own=self.products.own[at])
        return replace(
            self, products=products, sums=self.sums[at], gram=self.gram[at], n=self.n[at]
        )

    def solve(self, theta: np.ndarray) -> tuple[Equations, np.ndarray, np.ndarray]:
        """The equations, the effects on each column, and Cholesky's factor of [X, y]′V⁻¹[X, y]."""
        equations = Equations(self.products, Prior.of(theta, self.products))
        effects = equations.solve(self.sums)
        return equations, effects, np.linalg.cholesky(self.gram - self.sums @ _turned(effects))

    def _scores(self, effects: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """Z′V⁻¹ times the columns, once those are orthonormal under V⁻¹."""
        return np.linalg.inv(lower) @ (self.sums - self.products.times(effects))

    def _less_products(
        self, equations: Equations, scores: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal blocks of Z′V⁻¹Z, less the scores' products with these weights."""
        units, others = equations.information()
        of_units, rest = self.products.split(scores * np.sqrt(weights)[..., None])
        units -= np.einsum("bcig,bcjg->bijg", of_units, of_units)
        return units, others - np.einsum("bcl,bcl->bl", rest, rest)

    def _directions(self, prior: Prior, residual: np.ndarray) -> np.ndarray:
        """The derivative of Γ by each parameter, times the scores of the residual."""
        (of_units, rest), root = self.products.split(residual), prior.root
        directions = np.zeros((*prior.theta.shape, residual.shape[-1]))
        (units, others), along = self.products.split(directions), _turned(root) @ of_units
        for parameter, (i, j) in enumerate(np.argwhere(np.tri(root.shape[1]))):
            units[:, parameter] = root[:, :, j, None] * of_units[:, None, i]
            units[:, parameter, i] += along[:, j]
        if crossing := self.products.crossing:
            parameters = crossing.factors + prior.theta.shape[1] - prior.variances.shape[1]
            others[0, parameters, np.arange(len(parameters))] = (
                2 * prior.theta[0, parameters] * rest
            )
        return directions

    def _average_information(self, equations: Equations, scores: np.ndarray) -> np.ndarray:
        directions = self._directions(equations.prior, scores[:, -1])
        sums, across = self.products.times(directions), directions @ _turned(scores)
        squares = sums @ _turned(directions - equations.solve(sums)) - across @ _turned(across)
        return self.df[:, None, None] * squares

    def at(self, theta: np.ndarray) -> Point:
        """Raises LinAlgError where rounding is all that is left of a column."""
        equations, effects, lower = self.solve(theta)
        squares, scores = np.einsum("bii->bi", lower) ** 2, self._scores(effects, lower)
        weights = np.full(squares.shape, float(self.reml))
        weights[:, -1] = self.df
        value = equations.log_det + (weights * np.log(squares)).sum(axis=1)
        noise = 64 * EPS * ((weights / squares).sum(axis=1) + np.abs(equations.log_det))

        # The derivatives by Γ come first, and then the chain rule for Γ = root·root′.
        units, others = self._less_products(equations, scores, weights)
        slope, root, crossing = units.sum(axis=3), equations.prior.root, self.products.crossing
        i, j = np.nonzero(np.tri(root.shape[1]))
        slopes = np.bincount(crossing.factors, others[0])[None] if crossing else others
        gradient = 2 * np.hstack([(slope @ root)[:, i, j], theta[:, len(i) :] * slopes])
        information = self._average_information(equations, scores)
        hessian, rest = information.copy(), np.arange(len(i), theta.shape[1])
        hessian[:, : len(i), : len(i)] += 2 * slope[:, i[:, None], i] * (j[:, None] == j)
        hessian[:, rest, rest] += 2 * slopes
        return Point(theta, value, noise, gradient, information, hessian)

    def level_tests(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fall in the RSS, were each unit's or other level's effects fixed. For one problem."""
        equations, effects, lower = self.solve(theta)
        scores = self._scores(effects, lower)
        units, others = self._less_products(equations, scores[:, :-1], np.ones(1))
        of_units, rest = self.products.split(scores[0, -1] * lower[0, -1, -1])
        sizes, axes = np.linalg.eigh(units[0].T)
        falls = np.einsum("gij,ig->gj", axes, of_units) ** 2
        falls /= np.where(sizes > 1e-9 * sizes.max(), sizes, np.inf)
        others = np.where(others[0] > 1e-9 * others.max(initial=0.0), others[0], np.inf)
        return falls.sum(axis=1), rest**2 / others

    def start(self) -> np.ndarray:
        """Rough parameters for one problem, from an analysis of variance for each effect alone."""
        (own, crossing), k = self.products, self.products.own.shape[1]
        of_units, rest = self.products.split(self.sums[0, -1])
        pairs = [(of_units[i], own[0, i, i]) for i in range(k)]
        for factor in range(len(crossing.least)) if crossing else ():
            assert crossing
            is_own = crossing.factors == factor
            pairs.append((rest[is_own], crossing.among.diagonal()[is_own]))
        counts = np.array([np.count_nonzero(weights) for _, weights in pairs])
        between = np.array([np.sum(s[w > 0] ** 2 / w[w > 0]) for s, w in pairs])
        within = np.maximum(1 - between, 1e-8) / np.maximum(self.n[0] - counts, 1)
        excess = np.maximum(between - counts * within, 0.1 * counts * within)
        variance = max((1 - excess.sum()) / self.n[0], within.min() / 10)
        spreads = np.sqrt(excess / [w.sum() for _, w in pairs] / min(variance, within.min()))
        return np.r_[np.diag(spreads[:k])[np.tri(k, dtype=bool)], spreads[k:]]


@dataclass(frozen=True)
class Estimate:
    """A model's ``state``."""

    columns: Columns
    likelihood: Likelihood
    to_basis: np.ndarray  # takes [x, y] to the columns of the likelihood
    theta: np.ndarray
    information: np.ndarray  # on theta

    @property
    def is_flat(self) -> bool:
        """Whether Γ can change in some way that the data say nothing about."""
        prior, unit = Prior.of(self.theta, self.likelihood.products), self.likelihood.unit
        root, k = prior.root[0], prior.root.shape[1]
        steps = np.eye(k * k).reshape(-1, k, k)[np.tri(k, dtype=bool).ravel()] @ root.T
        steps = (steps + steps.swapaxes(1, 2)).reshape(len(steps), -1)
        # How far each parameter moves Γ, as a share of its size.
        moves = np.diag(2 * self.theta[0] / np.maximum(self.theta[0] ** 2, unit**2)) ** 2
        moves[: len(steps), : len(steps)] = steps @ steps.T / max(np.sum(root**2), unit**2) ** 2
        sizes, axes = np.linalg.eigh(moves)
        real = sizes > _ZERO * max(sizes[-1], unit**-2)
        axes = axes[:, real] / np.sqrt(sizes[real])
        return bool(np.linalg.eigvalsh(axes.T @ self.information @ axes).min(initial=1.0) < _FLAT)

    def _of_units(self) -> np.ndarray:
        """A root of Γ in the orthonormal columns, without the directions in which it is zero."""
        own = self.likelihood.products.own[0]
        axes, spreads, _ = np.linalg.svd(Prior.of(self.theta, self.likelihood.products).root[0])
        weights = own.trace()
        return (axes * spreads)[:, spreads**2 * weights[weights > 0].mean() > _ZERO]

    @property
    def rank(self) -> int:
        """Of the first factor's Γ."""
        return self._of_units().shape[1]

    def relative_covariances(self) -> list[np.ndarray]:
        """Γ of each factor, in the order in which they are solved."""
        products = self.likelihood.products
        root = self.columns.to_z[1 - self.columns.starts_at_one :] @ self._of_units()
        others = Prior.of(self.theta, products).variances[0]
        if products.crossing:
            others = np.where(others > 10 * products.crossing.least, others, 0.0)
        return [root @ root.T, *others[:, None, None]]
