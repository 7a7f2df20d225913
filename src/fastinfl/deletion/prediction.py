"""What a fit with absorbed effects predicts for rows, whether it uses them or not."""

from dataclasses import dataclass, replace

import numpy as np

from ..data.source import Block
from ..model.effects import Effects
from ..model.model import Model
from .subfit import Subfit

_MOST_EXACT, _CHUNK = 2000, 250  # rows whose H⁰ is worked out exactly


def _unknown_part(effects: Effects) -> np.ndarray:
    """A value for each level. Over a row's levels they add to zero just if the row is predictable.

    It is what the fit fails to recover of random effects.
    """
    census = effects.census
    drawn = np.random.default_rng(0).normal(size=len(census.counts))
    if not effects.links:
        return drawn * (census.counts == 0)
    used = census.codes[0] >= 0
    codes = census.codes[:, used]
    column = drawn[codes].sum(axis=0) * (census.w[used] if census.w.size else 1.0)
    sums = np.sum([np.bincount(line, column, len(drawn)) for line in codes], axis=0)
    return drawn - effects.fitted_to(sums[:, None])[:, 0]


@dataclass(frozen=True)
class Prediction:
    """It reads the blocks of the refit's own source, from which the effects are taken off."""

    effects: Effects
    slopes: Subfit
    unknown: np.ndarray | None  # None if no effect is lost

    @classmethod
    def of(cls, model: Model, refit: Model) -> "Prediction":
        assert model.effects
        assert refit.effects
        fit = Subfit.of(model, refit.reduction.r, refit.n)
        lost = refit.effects.rank < model.effects.rank
        unknown = _unknown_part(refit.effects) if lost else None
        return cls(refit.effects, replace(fit, maps=fit.maps[1:]), unknown)

    def lost(self, block: Block) -> np.ndarray:
        """Which rows need an effect that the refit lacks."""
        if self.unknown is None:
            return np.zeros(len(block), bool)
        return np.abs(self.unknown[self.effects.numbering.codes(block)].sum(axis=0)) > 1e-6

    def _effects_variance(self, block: Block) -> np.ndarray:
        """H⁰ᵢᵢ. For many rows of several factors, that of factors which are orthogonal."""
        if self.effects.links and 0 < len(block) <= _MOST_EXACT:
            parts = np.array_split(np.arange(len(block)), -(-len(block) // _CHUNK))
            return np.concatenate([self.effects.hat(block.pick(at)).diagonal() for at in parts])
        weights = self.effects.census.weights[self.effects.numbering.codes(block)]
        shares = (1 / np.where(weights > 0, weights, np.inf)).sum(axis=0)
        return shares * block.w if block.w.size else shares

    def standardized(self, block: Block) -> np.ndarray:
        """e/√(1 + x′Cx) of rows that the refit does not use; NaN where they are `lost`."""
        errors, leverages = self.slopes.errors(block, block.w)
        errors = errors / np.sqrt(1 + leverages + self._effects_variance(block))
        return np.where(self.lost(block), np.nan, errors)
