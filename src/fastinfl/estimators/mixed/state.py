"""What a mixed model keeps of its estimation, and the variances in the user's terms."""

from dataclasses import dataclass

import numpy as np

from .columns import Columns
from .equations import Prior
from .likelihood import Likelihood

_ZERO = 1e-8  # a variance over σ², times the weight of a level
_FLAT = 1e-7  # a curvature of the criterion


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
