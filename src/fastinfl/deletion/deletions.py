"""What deleting each of some sets does to a whole fit."""

from dataclasses import dataclass

import numpy as np

from ..model.model import Model
from ..model.selection import Status
from ..model.solution import EPS, Solution


@dataclass(frozen=True)
class Deletions:
    """One entry for each set. Sums of squares are shares of the fit's RSS."""

    size: np.ndarray
    removed: np.ndarray  # S, or the fall in deviance
    left: np.ndarray
    full: np.ndarray  # d′X′Xd, with the dummies of absorbed effects in X
    kept: np.ndarray  # the same over the rows that stay
    named: np.ndarray  # d′C⁻¹d over the named coefficients
    log_det: np.ndarray  # of I − H
    leverages: np.ndarray  # the canonical ones, as many as can be nonzero; NaN if not worked out
    odds: np.ndarray  # λ/(1 − λ)
    change: np.ndarray  # DFBETA, in units of √(RSS·Cⱼⱼ); NaN for the lost coefficients alone
    lost: np.ndarray  # by how much the rank of absorbed effects falls
    codes: np.ndarray

    @classmethod
    def unknown(cls, model: Model, sizes: np.ndarray, leverages: int = 0) -> "Deletions":
        """A record that is yet to be filled."""
        count = len(sizes)
        removed, left, full, kept, named, log_det = np.full((6, count), np.nan)
        canonical, odds = np.full((2, count, leverages), np.nan)
        change = np.full((count, len(model.names)), np.nan)
        return cls(
            sizes, removed, left, full, kept, named, log_det, canonical, odds, change,
            np.zeros(count, np.int64), np.zeros(count, np.uint8),
        )  # fmt: skip

    @property
    def spent(self) -> np.ndarray:
        """The residual degrees of freedom that go with each set."""
        return self.size - self.lost

    def dfbeta(self, model: Model) -> np.ndarray:
        """β − β₍I₎, in the coefficients' own units."""
        return self.change * (model.solution.root_rss * model.unit_errors)

    def pick(self, at: np.ndarray) -> "Deletions":
        return Deletions(*(values[at] for values in vars(self).values()))

    def put(self, at: np.ndarray, refitted: "Deletions") -> None:
        """Take the values of refits for some sets. Their leverages stay."""
        for name in vars(self).keys() - {"leverages", "odds"}:
            getattr(self, name)[at] = getattr(refitted, name)

    def put_moves(self, model: Model, at: np.ndarray | int, moves: np.ndarray) -> None:
        """Record moves in the named coordinates of q."""
        directions = model.coef_map[:, model.first_named :] / model.unit_errors[:, None]
        self.change[at], self.named[at] = moves @ directions.T, np.square(moves).sum(axis=-1)

    def put_slopes(self, model: Model, at: int, rest: Solution) -> None:
        """Record the move to the slopes of a refit, for the coefficients that it identifies."""
        move = (model.solution.slopes - rest.slopes) / (model.solution.root_rss or np.inf)
        change = model.to_coef @ move / model.unit_errors
        self.change[at] = np.where(model.estimable_by(rest), change, np.nan)
        if rest.rank == model.solution.rank:
            self.named[at] = np.square(
                model.solution.in_q(move[None])[0, model.first_named :]
            ).sum()

    def put_spectrum(self, at: np.ndarray | int, leverages: np.ndarray, odds: np.ndarray) -> None:
        """Record falling canonical leverages and their odds, cut or padded to the common width."""
        width = min(self.odds.shape[1], odds.shape[-1])
        self.leverages[at] = self.odds[at] = 0.0
        self.leverages[at, :width] = leverages[..., :width]
        self.odds[at, :width] = odds[..., :width]

    def mark_undefined(self, model: Model) -> "Deletions":
        """Complete the statuses of closed forms, and blank what they leave without a meaning."""
        codes, singular = self.codes, self.codes == Status.SINGULAR
        emptied = (self.lost > 0) & ~singular
        codes[~singular & (self.left == 0)] = Status.EXACT_WITHOUT
        codes[emptied] = Status.LEVEL_EMPTIED
        codes[~singular & (self.spent == model.df_resid)] = Status.NO_SPARE_DF
        if not model.sigma:
            codes[~singular] = Status.EXACT_FIT
        noise = self.leverages < 32 * EPS * self.leverages[:, :1]
        self.leverages[noise] = self.odds[noise] = self.lost[singular] = 0
        for values in (self.removed, self.left, self.full, self.kept, self.named):
            values[singular | (codes == Status.EXACT_FIT)] = np.nan
        for values in (self.full, self.kept, self.log_det, self.odds):
            values[singular | emptied] = np.nan
        return self
