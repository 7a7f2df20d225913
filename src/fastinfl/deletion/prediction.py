"""What a fit with absorbed effects predicts for rows, whether it uses them or not."""

from dataclasses import dataclass, replace

import numpy as np

from ..data.source import Block
from ..model.effects import Effects
from ..model.model import Model
from .subfit import Subfit

_MOST_EXACT, _CHUNK = 2000, 250  # rows whose H⁰ is worked out exactly


@dataclass(frozen=True)
class Prediction:
    """It reads the blocks of the refit's own source, from which the effects are taken off."""

    effects: Effects
    slopes: Subfit

    @classmethod
    def of(cls, model: Model, refit: Model) -> "Prediction":
        assert model.effects
        assert refit.effects
        fit = Subfit.of(model, refit.reduction.r, refit.n)
        return cls(refit.effects, replace(fit, maps=fit.maps[1:]))

    def _effects_variance(self, block: Block) -> np.ndarray:
        """H⁰ᵢᵢ. For many rows of several factors, that of factors which are orthogonal."""
        if self.effects.links and 0 < len(block) <= _MOST_EXACT:
            parts = np.array_split(np.arange(len(block)), -(-len(block) // _CHUNK))
            return np.concatenate([self.effects.hat(block.pick(at)).diagonal() for at in parts])
        weights = self.effects.census.weights[self.effects.numbering.codes(block)]
        shares = (1 / np.where(weights > 0, weights, np.inf)).sum(axis=0)
        return shares * block.w if block.w.size else shares

    def standardized(self, block: Block) -> np.ndarray:
        """e/√(1 + x′Cx) of rows that the refit does not use; NaN if it lacks their effects."""
        errors, leverages = self.slopes.errors(block, block.w)
        errors = errors / np.sqrt(1 + leverages + self._effects_variance(block))
        return np.where(self.effects.cannot_predict(block), np.nan, errors)
