"""What the fit without some rows expects of each row, whether it uses that row or not."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..design.builder import OFFSET
from ..design.source import NO_WEIGHTS, Block
from ..executor import Executor
from ..kernels.prediction import ERROR, LENGTH, PREDICTION_LINES, predict_rows
from ..kernels.tiles import aligned
from ..model.coded import map_rows
from ..model.effects import Effects
from ..model.estimator import DEVIANCE_RESIDUAL, MEAN, OBSERVED, PRIOR
from ..model.model import Model, row_norms
from ..model.selection import NO_ROWS
from ..model.solution import NO_GAP, Solution, regress

_LOST = 1e6  # a row that needs a lost coefficient gets so large an error of prediction


@np.errstate(invalid="ignore", over="ignore")  # in rows that are not in use
def predict(
    block: Block, w: np.ndarray, shift: np.ndarray, maps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The last map of each row, and the sum of the squares of the others."""
    if block.coded:
        errors, lengths = map_rows(block.coded, block.y, shift, maps[:-1], maps[-1:]).T
        if w.size:
            errors, lengths = (np.where(w > 0, v * np.sqrt(w), 0.0) for v in (errors, lengths))
        return errors.copy(), lengths * lengths
    out = aligned(PREDICTION_LINES, len(block))
    predict_rows(block.x, block.y, w, shift, maps, out)
    return out[ERROR, : len(block)], out[LENGTH, : len(block)]


class Predicted(NamedTuple):
    """Some rows, as a fit sees them. ``residual`` is NaN where it cannot check the row."""

    rows: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    prior: np.ndarray  # the user's weight
    residual: np.ndarray  # weighted, over √(1 − h) if the fit uses the row and √(1 + h) if not
    leverage: np.ndarray  # that h
    variance: np.ndarray  # of the linear predictor, for a dispersion of 1
    outside: np.ndarray

    def pick(self, at: np.ndarray) -> "Predicted":
        return Predicted(*(values[at] for values in self))


@dataclass(frozen=True)
class Prediction:
    """It reads the blocks of the fit's own source, and holds no data, so it can go to a worker."""

    shift: np.ndarray
    maps: np.ndarray  # from z to the named coordinates of q, and last to the error
    rss: float  # never below what rounding could explain
    df: int
    effects: Effects | None = None
    without: np.ndarray = field(default_factory=NO_ROWS.copy)
    origin: float = 0.0
    has_working_rows: bool = False

    @classmethod
    def _solved(cls, solution: Solution, maps: np.ndarray, df: int, *rest: Any) -> "Prediction":
        rss = max(solution.root_rss, solution.root_noise, 1e-150) ** 2
        return cls(solution.shift, np.vstack([maps, solution.residual_map]), rss, df, *rest)

    @classmethod
    def of(cls, model: Model, fit: Model) -> "Prediction":
        """``fit`` is ``model``, or that without some rows."""
        solution = fit.solution
        if len(lost := solution.null[model.solution.basis[~solution.basis]]):
            lost *= _LOST / row_norms(model.solution.in_q(lost))[:, None]
        maps = np.vstack([solution.whiten[fit.first_named :], lost])
        return cls._solved(
            solution, maps, fit.df_resid, fit.effects, fit.selection.without, fit.source.origin[-1],
            fit.estimator.has_working_rows,
        )  # fmt: skip

    @classmethod
    def of_factor(cls, model: Model, r: np.ndarray, count: int) -> "Prediction":
        """From the factor of ``count`` rows, shifted as the model's solution is."""
        usable, shift = model.solution.basis.copy(), model.solution.shift
        usable[-1] = True
        found = regress(r, shift, usable)
        solution = Solution.of(found, shift)
        # A row that needs a lost coefficient gets a huge leverage, and so a t of nearly zero.
        lost = np.flatnonzero((usable & ~solution.basis)[:-1])
        leftover = np.eye(len(r))[lost] - found.slopes[lost]
        whole = np.linalg.norm(model.reduction.r[:, lost], axis=0)
        leftover /= (1e3 * found.limit[lost] + 1e-30 * whole)[:, None]
        return cls._solved(solution, np.vstack([solution.whiten, leftover]), count - solution.rank)

    def errors(self, block: Block, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's weighted error e, and x′Cx of the named columns; both zero where w is."""
        return predict(block, w, self.shift, self.maps)

    def gains(self, block: Block, w: np.ndarray) -> np.ndarray:
        """What each row would add to the RSS if it joined a fit without effects: e²/(1 + x′Cx)."""
        errors, leverages = self.errors(block, w)
        leverages += 1.0
        errors *= errors
        return np.divide(errors, leverages, out=errors)

    def _effects_variance(self, block: Block, outside: np.ndarray) -> np.ndarray:
        """H⁰ᵢᵢ/wᵢ, or what it would be for the rows outside the fit."""
        effects, variance = self.effects, np.zeros(len(block))
        assert effects
        if not outside.all():
            variance = effects.leverage(block) / (block.w if block.w.size else 1.0)
        own = block.pick(at := np.flatnonzero(outside))
        is_known = ~effects.cannot_predict(own) if len(at) else outside[:0]
        variance[at[is_known]] = effects.variance(own.pick(np.flatnonzero(is_known)))
        variance[at[~is_known]] = np.nan
        return variance

    @np.errstate(all="ignore")  # in rows that are not in use, or far out in X
    def __call__(self, block: Block, rows: np.ndarray) -> Predicted:
        """For a block whose rows are at these ascending positions."""
        errors, variance = self.errors(block, NO_WEIGHTS)
        outside = np.zeros(len(rows), bool)
        if len(rows) and len(gone := self.without[self.without <= rows[-1]]):
            outside = np.isin(rows, gone[gone >= rows[0]])
        if self.effects:
            variance += self._effects_variance(block, outside)
        w = block.w if block.w.size else np.broadcast_to(1.0, len(block))
        if self.has_working_rows:
            roles = OBSERVED, MEAN, PRIOR, DEVIANCE_RESIDUAL
            observed, expected, prior, residual = (block.further[role] for role in roles)
        else:
            observed = block.y + (self.origin + block.further.get(OFFSET, 0.0))
            expected, prior = observed - errors, w
            residual = errors * np.sqrt(w) if block.w.size else errors
        h = variance * w
        spread = 1 - h
        spread[outside] = 1 + h[outside]
        spread[spread < NO_GAP] = np.nan
        return Predicted(
            rows, observed, expected, prior, residual / np.sqrt(spread), h, variance, outside
        )


def predict_at(model: Model, fit: Model, rows: np.ndarray, run: Executor) -> Predicted:
    """How ``fit`` sees the rows at ascending positions."""
    return Prediction.of(model, fit)(fit.source.take(rows, run), rows)
