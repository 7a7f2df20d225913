"""What deleting each of some subsets does."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Deletions:
    """One entry for each subset. Sums of squares are shares of the fit's RSS."""

    size: np.ndarray
    removed: np.ndarray  # S
    left: np.ndarray
    full: np.ndarray  # d′X′Xd
    kept: np.ndarray  # the same over the rows that stay
    log_det: np.ndarray  # of I − H
    leverages: np.ndarray  # the canonical ones, as many as can be nonzero
    odds: np.ndarray  # λ/(1 − λ)
    change: np.ndarray  # DFBETA, in units of √(RSS·Cⱼⱼ)
    codes: np.ndarray
    # Only with absorbed effects:
    lost: np.ndarray | int = 0  # by how much their rank falls
    named: np.ndarray | None = None  # d′C⁻¹d over the named coefficients

    @property
    def spent(self) -> np.ndarray:
        """The residual degrees of freedom that go with each subset."""
        return self.size - self.lost
