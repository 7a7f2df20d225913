"""What a fit with absorbed effects loses with each of some sets of rows."""

from dataclasses import dataclass

import numpy as np

from ...model.model import Model


@dataclass(frozen=True)
class Losses:
    """One entry for each set. Sums of squares are shares of the fit's RSS.

    Where ``lost`` is not zero, ``full``, ``kept``, ``log_det`` and ``odds`` mean nothing.
    """

    lost: np.ndarray  # by how much the rank of the effects falls
    singular: np.ndarray  # whether a named coefficient is lost
    change: np.ndarray  # β − β₍I₎ in units of √(RSS·Cⱼⱼ); NaN where it is unidentified
    named: np.ndarray  # d′C⁻¹d over the named coefficients
    removed: np.ndarray
    left: np.ndarray
    full: np.ndarray  # d′X′Xd, with the dummies in X
    kept: np.ndarray  # the same over the rows that stay
    log_det: np.ndarray  # of I − H
    leverages: np.ndarray  # the canonical ones; NaN for a large set
    odds: np.ndarray  # λ/(1 − λ)

    @classmethod
    def unknown(cls, count: int, coefficients: int, leverages: int) -> "Losses":
        named, removed, left, full, kept, log_det = np.full((6, count), np.nan)
        change, spectra = (
            np.full((count, coefficients), np.nan),
            np.full((2, count, leverages), np.nan),
        )
        lost, singular = np.zeros(count, np.int64), np.zeros(count, bool)
        return cls(lost, singular, change, named, removed, left, full, kept, log_det, *spectra)

    def put_moves(self, model: Model, at: np.ndarray | int, moves: np.ndarray) -> None:
        """Record moves in q̃."""
        self.change[at] = moves @ (model.coef_map[:, 1:] / model.unit_errors[:, None]).T
        self.named[at] = np.square(moves).sum(axis=-1)

    def put_spectrum(self, at: np.ndarray | int, leverages: np.ndarray, odds: np.ndarray) -> None:
        """Record falling canonical leverages and their odds, cut or padded to the common width."""
        width = min(self.odds.shape[1], odds.shape[-1])
        self.leverages[at] = self.odds[at] = 0.0
        self.leverages[at, :width], self.odds[at, :width] = (
            leverages[..., :width],
            odds[..., :width],
        )
