"""A batch of fits, each without one group: what any method of deletion gives a `Variance`."""

from collections.abc import Sequence

import numpy as np

from ..model.hypotheses import Quantity, wald
from ..model.model import Model, row_norms
from ..model.solution import FRAGILE
from .conclusions import Tests, without_noise
from .deletions import Deletions
from .groups import Clusters, Groups


class LeaveOutFits:
    """What a subclass does not work out is NaN, and then takes a real refit.

    Coefficients are named by ``directions`` in the named coordinates of q: fits (or 1) × k × p.
    Their covariances, fits × k × k, are shares of the whole fit's RSS.

    Attributes
    ----------
    moves : numpy.ndarray
        β − β₍g₎ in those coordinates, over the root of that RSS.
    lost : numpy.ndarray
        The absorbed effects that go with each group.
    """

    moves: np.ndarray

    def __init__(self, model: Model, groups: Groups, clusters: Clusters) -> None:
        self.model, self.groups, self.clusters = model, groups, clusters
        self.n, self.lost = model.n - groups.sizes, np.zeros(len(groups))

    @property
    def df_resid(self) -> np.ndarray:
        df = self.model.df_resid - self.groups.sizes + self.lost
        return np.where(df > 0, df, np.nan)

    @property
    def is_settled(self) -> np.ndarray:
        return np.isfinite(self.moves).all(axis=1)

    def unknown(self, directions: np.ndarray) -> np.ndarray:
        return np.full((len(self.groups), directions.shape[1], directions.shape[1]), np.nan)

    def classical(self, directions: np.ndarray) -> np.ndarray:
        return self.unknown(directions)

    def sandwich(self, directions: np.ndarray, power: int, ways: Sequence[str]) -> np.ndarray:
        """Before any factor. Scores are over (1 − h)^(power/2), and summed where ``ways`` agree."""
        return self.unknown(directions)

    def degrees(self, directions: np.ndarray) -> np.ndarray:
        """Of each fit's test, if the estimator has its own for each direction."""
        return np.full(len(self.groups), np.nan)

    def deletions(self) -> Deletions:
        """Only those that are settled count."""
        found = Deletions.unknown(self.model, self.groups.sizes)
        found.put_moves(self.model, np.arange(len(self.groups)), self.moves)
        return found

    def _linearized(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray] | None:
        """The quantity's values in each fit, and its directions in units of the response."""
        model = self.model
        to_coef = model.coef_map[quantity.used, model.first_named :] * model.solution.root_rss
        found = quantity.linearize_many(
            np.nan_to_num(model.coef[quantity.used]) - self.moves @ to_coef.T
        )
        if found is None:
            return None
        values, directions = found[0], found[1] @ to_coef
        is_estimated = directions.any(axis=(0, 2)) | (not quantity.is_joint)
        return values[:, is_estimated], directions[:, is_estimated]

    @np.errstate(all="ignore")  # in the fits that are not settled
    def tests(self, quantity: Quantity, before: Tests) -> Tests:
        """``before`` is the whole fit's. Errors that nearly vanish may be rounding, and are NaN."""
        model, nothing = self.model, np.full(len(self.groups), np.nan)
        if not (linearized := self._linearized(quantity)):
            return Tests(nothing, nothing, nothing, nothing)
        values, directions = linearized
        units = row_norms(directions.reshape(-1, directions.shape[2])).reshape(len(directions), -1)
        covariance, df = model.variance.without_each(self, directions / units[:, :, None])
        if quantity.is_joint:
            is_sound = (values.shape[1] == before.rank) & (not model.variance.degrees_by_contrast)
            t = np.sqrt(before.rank * wald(values / units, covariance))
            is_sound &= covariance.diagonal(0, 1, 2).min(axis=1) * model.n > FRAGILE**2
            for way in model.variance.ways:
                is_sound &= self.clusters.left(self.groups, way) > before.rank
            return Tests(nothing, nothing, np.where(is_sound, t, np.nan), df, before.rank)
        noise = model.sign_noise(model.solution) / model.solution.root_rss * units[:, 0]
        stderr = units[:, 0] * np.sqrt(covariance[:, 0, 0])
        stderr[~(stderr > FRAGILE * before.stderr)] = np.nan
        return Tests.from_errors(without_noise(values[:, 0], noise), stderr, df)
