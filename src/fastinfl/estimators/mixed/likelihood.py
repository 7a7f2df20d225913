"""The criterion −2·log-likelihood, restricted or not, with β and σ² profiled out.

It follows Bates, Mächler, Bolker and Walker (2015), and needs only sums by level. Its curvature is
the average information of Gilmour, Thompson and Cullis (1995).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...lazy import cached_property
from ...model.solution import EPS, FRAGILE
from .effects import Columns
from .equations import Equations, Prior, Products, parameters_of

_ZERO = 1e-8  # a variance over σ², times the weight of a level, that is only rounding
_NO_INFORMATION = 1e-7  # an average information that is only rounding
_RIDGE = 1e-6  # keeps columns that are constant within levels in the regression within them
FLAT = 1e-5  # a curvature; doubling the parameters then changes the criterion by no more
_STEP = 1e-4  # of a parameter. Central differences are then good to about eight digits


def _turned(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """NaN for each problem in which rounding is all that is left of a column."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([_cholesky(half) for half in np.array_split(matrices, 2)])


class Point(NamedTuple):
    """The criterion at some parameters, for each problem."""

    theta: np.ndarray
    value: np.ndarray
    noise: np.ndarray  # its rounding
    gradient: np.ndarray
    information: np.ndarray
    hessian: np.ndarray  # that, and what the squares in Γ add to it
    lower: np.ndarray  # Cholesky's factor of [X, y]′V⁻¹[X, y]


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

    @cached_property
    def unit(self) -> np.ndarray:
        """The parameter at which effects vary as much as the error of a row of mean weight."""
        return np.sqrt(self.n / self.products.own[:, 0, 0].sum(axis=1))[:, None]

    @property
    def k(self) -> int:
        """How many effects each unit has."""
        return self.products.own.shape[1]

    @property
    def other_factors(self) -> int:
        return len(self.products.crossing.least) if self.products.crossing else 0

    @property
    def equal_spreads(self) -> np.ndarray:
        """The parameters of uncorrelated effects of variance 1."""
        return np.r_[parameters_of(np.eye(self.k)[None])[0], np.ones(self.other_factors)]

    @property
    def effects_in_use(self) -> np.ndarray:
        own, crossing = self.products
        others = np.count_nonzero(crossing.among.diagonal()) if crossing else 0
        return own.shape[1] * np.count_nonzero(own[:, 0, 0], axis=1) + others

    def orthonormal(self) -> tuple["Likelihood", np.ndarray]:
        """The same in the columns of Z that a fresh fit takes, and the map of effects back."""
        (own, crossing), (of_units, rest) = self.products, self.products.split(self.sums)
        gram = own.sum(axis=3) / own[:, :1, :1].sum(axis=3)
        gram[~(np.linalg.eigvalsh(gram)[:, 0] > FRAGILE)] = np.eye(own.shape[1])  # a constant slope
        to_new = _turned(np.linalg.inv(np.linalg.cholesky(gram)))
        own = np.einsum("baig,bal->blig", np.einsum("bacg,bci->baig", own, to_new), to_new)
        products = Products(own, crossing and crossing.in_columns(to_new[0]))
        sums = Products.join(_turned(to_new)[:, None] @ of_units, rest)
        return replace(self, products=products, sums=sums), to_new

    def pick(self, at: np.ndarray) -> "Likelihood":
        """Some of the problems."""
        if at.dtype != bool and np.array_equal(at, np.arange(len(self.n))):
            return self
        products = self.products._replace(own=self.products.own[at])
        return replace(
            self, products=products, sums=self.sums[at], gram=self.gram[at], n=self.n[at]
        )

    def solve(self, theta: np.ndarray) -> tuple[Equations, np.ndarray, np.ndarray]:
        """The equations, the effects on each column, and Cholesky's factor of [X, y]′V⁻¹[X, y]."""
        equations = Equations(self.products, Prior.of(theta, self.products))
        effects = equations.solve(self.sums)
        return equations, effects, _cholesky(self.gram - self.sums @ _turned(effects))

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
        """NaN where the equations are singular."""
        try:
            equations, effects, lower = self.solve(theta)
        except np.linalg.LinAlgError:
            nan = np.full((*theta.shape, theta.shape[1]), np.nan)
            return Point(theta, nan[:, 0, 0], nan[:, 0, 0], nan[:, 0], nan, nan, self.gram * np.nan)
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
        return Point(theta.copy(), value, noise, gradient, information, hessian, lower)

    def derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian, and the derivative of ``lower`` by each parameter: central differences."""
        sizes, turns, moves = _STEP * np.maximum(np.abs(theta), self.unit), [], []
        for size, axis in zip(sizes.T[..., None], np.eye(theta.shape[1]), strict=True):
            up, down = self.at(theta + size * axis), self.at(theta - size * axis)
            turns.append((up.gradient - down.gradient) / (2 * size))
            moves.append((up.lower - down.lower) / (2 * size[..., None]))
        hessian = np.stack(turns, axis=1)
        return (hessian + _turned(hessian)) / 2, np.stack(moves, axis=1)

    def sensitivities(self, theta: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """lower⁻¹·∂lower along each axis of the Hessian, per unit of the criterion's root.

        The parameters' covariance is twice the inverse Hessian. Flat axes count for nothing.
        """
        (hessian, moves), scale = self.derivatives(theta), np.maximum(np.abs(theta), self.unit)
        sizes, axes = np.linalg.eigh(np.nan_to_num(hessian * scale[:, None] * scale[..., None]))
        axes *= scale[..., None] / np.sqrt(np.where(sizes > FLAT, sizes, np.inf))[:, None]
        return np.linalg.inv(lower)[:, None] @ np.einsum("bta,btij->baij", axes, moves)

    def satterthwaite(self, sensitivities: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        """The degrees 2/Var(log v) of problems × contrasts, with v the variance of a contrast.

        ``contrasts`` are in the columns of X that ``lower`` makes orthonormal under V⁻¹.
        Given the parameters, log σ² has the variance 2/df, and is independent of them.
        """
        with np.errstate(invalid="ignore"):  # an aliased coefficient has no direction
            units = (contrasts / np.linalg.norm(contrasts, axis=2, keepdims=True))[:, None]
        of_contrast = ((units @ sensitivities[..., :-1, :-1]) * units).sum(axis=3)
        gradients = 2 * (sensitivities[..., -1:, -1] - of_contrast)
        return 1 / (1 / self.df[:, None] + np.square(gradients).sum(axis=1))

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

    @cached_property
    def _between(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each effect alone: its levels, their weight, and the cross products between them."""
        (own, crossing), (of_units, rest) = self.products, self.products.split(self.sums)
        pairs = [(of_units[:, :, i], own[:, i, i]) for i in range(own.shape[1])]
        for factor in range(self.other_factors):
            assert crossing
            is_own = crossing.factors == factor
            pairs.append((rest[..., is_own], crossing.among.diagonal()[None, is_own]))
        return (
            np.array([np.count_nonzero(w, axis=1) for _, w in pairs]),
            np.array([w.sum(axis=1) for _, w in pairs]),
            np.array([(s / np.where(w > 0, w, np.inf)[:, None]) @ _turned(s) for s, w in pairs]),
        )

    def _share_between(self, gram: np.ndarray) -> np.ndarray:
        """Of the residual of the regression with these cross products, for each effect alone."""
        residual = np.linalg.inv(_cholesky(gram))[..., -1:, :]
        between, total = (residual @ m @ _turned(residual) for m in (self._between[2], self.gram))
        return (between / total)[..., 0, 0]

    @property
    def is_ambiguous(self) -> np.ndarray:
        """Whether the regression within levels suggests twice the spread that the pooled one does.

        Each of the two can then have a maximum near it, however many levels there are.
        """
        pooled = self._share_between(self.gram)
        within = self._share_between(self.gram - (1 - _RIDGE) * self._between[2])
        return ~(within * (1 - pooled) <= 4 * pooled * (1 - within)).all(axis=0)

    def moment_estimate(self) -> np.ndarray:
        """Rough parameters, from an analysis of variance of the residual for each effect alone."""
        (counts, weights, _), between = self._between, self._share_between(self.gram)
        within, k = np.maximum(1 - between, _ZERO) / np.maximum(self.n - counts, 1), self.k
        excess = np.maximum(between - counts * within, 0.1 * counts * within)
        least = within.min(axis=0)
        variance = np.clip((1 - excess.sum(axis=0)) / self.n, least / 10, least)
        spreads = np.sqrt(excess / weights / variance).T
        return np.hstack([parameters_of(spreads[:, :k, None] * np.eye(k)), spreads[:, k:]])


@dataclass(frozen=True)
class Estimate:
    """A model's ``state``."""

    columns: Columns
    likelihood: Likelihood
    to_basis: np.ndarray  # takes [x, y] to the columns of the likelihood
    theta: np.ndarray
    information: np.ndarray  # on theta

    @cached_property
    def lower(self) -> np.ndarray:
        return self.likelihood.solve(self.theta)[2]

    @cached_property
    def sensitivities(self) -> np.ndarray:
        return self.likelihood.sensitivities(self.theta, self.lower)

    def whitened(self, to_coef: np.ndarray) -> np.ndarray:
        """Coefficients, in the columns of X that are orthonormal under V⁻¹."""
        return to_coef @ self.whitening(self.lower)[0, :-1].T

    def whitening(self, lower: np.ndarray) -> np.ndarray:
        """For each problem: the columns that ``lower`` makes orthonormal, as maps of [1, x, y]."""
        return np.pad(np.linalg.inv(lower) @ self.to_basis, ((0, 0), (0, 0), (1, 0)))

    @property
    def is_flat(self) -> bool:
        """Whether Γ can change in some way that the data say nothing about."""
        prior, unit = Prior.of(self.theta, self.likelihood.products), self.likelihood.unit[0, 0]
        root, k = prior.root[0], prior.root.shape[1]
        steps = np.eye(k * k).reshape(-1, k, k)[np.tri(k, dtype=bool).ravel()] @ root.T
        steps = (steps + steps.swapaxes(1, 2)).reshape(len(steps), -1)
        # How far each parameter moves Γ, as a share of its size.
        moves = np.diag(2 * self.theta[0] / np.maximum(self.theta[0] ** 2, unit**2)) ** 2
        moves[: len(steps), : len(steps)] = steps @ steps.T / max(np.sum(root**2), unit**2) ** 2
        sizes, axes = np.linalg.eigh(moves)
        real = sizes > _ZERO * max(sizes[-1], unit**-2)
        axes = axes[:, real] / np.sqrt(sizes[real])
        return bool(
            np.linalg.eigvalsh(axes.T @ self.information @ axes).min(initial=1.0) < _NO_INFORMATION
        )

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
