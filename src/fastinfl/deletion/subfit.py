"""The model's fit to some of its rows, and what it predicts for the others."""

from dataclasses import dataclass, replace

import numpy as np

from ..design.source import Block
from ..kernels.prediction import ERROR, LENGTH, PREDICTION_LINES, predict_rows
from ..kernels.tiles import aligned
from ..model.coded import map_rows
from ..model.model import Model
from ..model.solution import Solution, regress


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


@dataclass(frozen=True)
class Subfit:
    """Least squares on some rows, which may lack levels and so have a lower rank."""

    shift: np.ndarray
    maps: np.ndarray  # from z to its row of Q, and last to its prediction error
    rss: float  # never below what rounding could explain
    df: int

    @classmethod
    def of(cls, model: Model, r: np.ndarray, count: int) -> "Subfit":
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
        return cls._solved(solution, leftover, count - solution.rank)

    @classmethod
    def of_model(cls, model: Model) -> "Subfit":
        return cls._solved(model.solution, model.solution.whiten[:0], model.df_resid)

    @classmethod
    def _solved(cls, solution: Solution, leftover: np.ndarray, df: int) -> "Subfit":
        maps = np.vstack([solution.whiten, leftover, np.append(-solution.slopes[:-1], 1.0)])
        rss = max(solution.root_rss, solution.root_noise, 1e-150) ** 2
        return cls(solution.shift, maps, rss, df)

    def as_if_known(self, rank: int) -> "Subfit":
        """The same predictions, with no allowance for their own error. ``rank`` is the model's."""
        return replace(self, maps=self.maps[rank:])

    def errors(self, block: Block, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's weighted prediction error e, and its x′Cx; both zero where w is."""
        return predict(block, w, self.shift, self.maps)

    def gains(self, block: Block, w: np.ndarray) -> np.ndarray:
        """What each row would add to the RSS if it joined the fit: e²/(1 + x′Cx)."""
        errors, leverages = self.errors(block, w)
        leverages += 1.0
        errors *= errors
        return np.divide(errors, leverages, out=errors)
