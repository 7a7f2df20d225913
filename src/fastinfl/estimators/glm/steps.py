"""One step of Fisher's scoring, with or without absorbed effects."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...design.source import Block, Source
from ...executor import Executor
from ...kernels.reweighting import reduce_working_rows
from ...model.absorbing import absorb
from ...model.effects import Effects
from ...model.estimator import DEVIANCE_RESIDUAL
from ...model.model import Model, Specification
from ...model.reduction import Reduction, check_range, counted, factor_by, factor_of, merge
from ...model.selection import Selection, Status
from ...model.solution import Design, Solution, settle
from .family import Family
from .working import Predictor, Working


class Step(NamedTuple):
    """The working problem at one predictor, and its solution."""

    start: Predictor
    deviance: float
    proposal: Predictor
    length: float  # of the move to the proposal: √Σw(Δη)²
    least_weight: float
    source: Source
    reduction: Reduction
    design: Design
    effects: Effects | None

    @property
    def rank(self) -> int:
        return self.design.solution.rank + (self.effects.rank - 1 if self.effects else 0)

    @property
    def aliased(self) -> int:
        return int(self.design.aliased.sum())


def _slopes_about(shift: np.ndarray, solution: Solution, own_shift: np.ndarray) -> np.ndarray:
    """The slopes on [1, x] − ``shift`` of a solution on [1, x, y] − ``own_shift``."""
    slopes = solution.slopes[:-1].copy()
    slopes[0] += own_shift[-1] + slopes[1:] @ (shift - own_shift)[1:-1]
    return slopes


class _WorkingSums(NamedTuple):
    reduction: Reduction
    deviance: float
    least_weight: float

    def merge(self, other: "_WorkingSums") -> "_WorkingSums":
        least = min(self.least_weight, other.least_weight)
        return _WorkingSums(
            merge(self.reduction, other.reduction), self.deviance + other.deviance, least
        )


@dataclass(frozen=True)
class GlmRows:
    """The rows that a GLM is fitted to. It holds no data, so it can go to a worker."""

    family: Family
    selection: Selection
    inspect: bool  # whether some may hold NaN

    @classmethod
    def of(cls, model: Model) -> "GlmRows":
        return cls(model.state.family, model.selection, Status.MISSING in model.unused)

    def weights(self, block: Block) -> tuple[np.ndarray, np.ndarray | None]:
        """Zero for the rows that are not in use, and any statuses."""
        return self.selection.apply(block, self.inspect)

    def used(self, block: Block) -> np.ndarray | slice:
        return self.selection.used(block, self.inspect)

    def reduce(self, at: Predictor, block: Block) -> _WorkingSums:
        w, codes = self.weights(block)
        working = Working(self.family, at)
        if block.coded:
            rows, used = working(block), slice(None) if codes is None else codes == 0
            in_use = rows.w if codes is None else np.where(codes == 0, rows.w, 0.0)
            r, peak = factor_of(rows, in_use, at.shift)
            deviance = float(np.square(rows.further[DEVIANCE_RESIDUAL][used]).sum())
            least = float(rows.w[used].min(initial=math.inf))
        else:
            kernel = working.bound(reduce_working_rows, block, w)
            r, peak, (deviance, least) = factor_by(kernel, len(block), len(at.shift))
        return _WorkingSums(
            Reduction(r, at.shift, peak, counted(codes, len(block))), deviance, least
        )

    def deviance(self, block: Block) -> float:
        return float(np.square(block.further[DEVIANCE_RESIDUAL][self.used(block)]).sum())

    def weigh(self, at: Predictor, proposal: Predictor, block: Block) -> tuple[float, float]:
        """Σw(Δη)² and the least weight, in a block of working rows."""
        used = self.used(block)
        move = (proposal.of(block, self.family) - at.of(block, self.family))[used]
        return float((block.w[used] * move**2).sum()), float(block.w[used].min(initial=math.inf))


def plain_step(
    spec: Specification, rows: GlmRows, at: Predictor, ceiling: float, run: Executor
) -> Step | None:
    """One fused pass. None if the deviance is not below ``ceiling``."""
    source = spec.source
    reduction, deviance, least = source.reduce(
        partial(rows.reduce, at), _WorkingSums.merge, run, "Fitting"
    )
    if not (deviance < ceiling and np.isfinite(reduction.r).all()):
        return None
    check_range(source, reduction)
    design = settle(reduction.r, at.shift, source.origin, spec.intercept, spec.force_intercept)
    slopes = _slopes_about(at.shift, design.solution, design.solution.shift)
    length = float(np.linalg.norm(reduction.r[:, :-1] @ (slopes - at.slopes)))
    working = Working(rows.family, at).rows_of(source)
    proposal = Predictor(at.shift, slopes)
    return Step(at, deviance, proposal, length, least, working, reduction, design, None)


def absorbed_step(
    spec: Specification, rows: GlmRows, at: Predictor, ceiling: float, run: Executor
) -> Step | None:
    """As `plain_step`, but the effects take passes of their own."""
    working = Working(rows.family, at).rows_of(spec.source)
    deviance = sum(working.map(rows.deviance, run, "Fitting"))
    if not deviance < ceiling:
        return None
    found = absorb(replace(spec, source=working), run)
    solution, demeaning, k = found.design.solution, found.demeaning, len(at.shift) - 2
    slopes = _slopes_about(at.shift, solution, np.r_[0.0, demeaning.centre[: k + 1]])
    effects = demeaning.values[:, k] - demeaning.values[:, :k] @ slopes[1:]
    proposal = Predictor(at.shift, slopes, effects, demeaning.numbering)
    squares, least = zip(
        *working.map(partial(rows.weigh, at, proposal), run, "Fitting"), strict=True
    )
    parts = found.source, found.reduction, found.design, found.effects
    return Step(at, deviance, proposal, math.sqrt(sum(squares)), min(least), *parts)
