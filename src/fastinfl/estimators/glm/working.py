"""The weighted least-squares problem that stands for a GLM near one linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...design.builder import OFFSET
from ...design.source import Block, Source
from ...kernels import reweighting
from ...kernels.tiles import aligned
from ...model.effects import Numbering
from ...model.estimator import DEVIANCE_RESIDUAL, MEAN, OBSERVED, PRIOR
from .family import Family
from .response import ResponseTotals

_NONE = np.empty(0)


@dataclass(frozen=True)
class Predictor:
    """A linear predictor without the offset: slopes·([1, x] − shift), plus any levels' effects."""

    shift: np.ndarray  # as in a `Reduction`; zero for y
    slopes: np.ndarray
    effects: np.ndarray = field(default_factory=lambda: _NONE)
    numbering: Numbering | None = None

    def toward(self, other: "Predictor", share: float) -> "Predictor":
        """Part of the way to another."""
        slopes = self.slopes + share * (other.slopes - self.slopes)
        return replace(
            self, slopes=slopes, effects=self.effects + share * (other.effects - self.effects)
        )

    def less(self, other: "Predictor") -> "Predictor":
        """The difference of two predictors."""
        return replace(
            self, slopes=self.slopes - other.slopes, effects=self.effects - other.effects
        )

    def extra(self, block: Block, family: Family) -> np.ndarray:
        """Each row's part that the slopes do not give; empty if there is none."""
        if self.numbering is None:
            return _NONE
        first, *others = map(self.effects.take, self.numbering.codes(block))
        return sum(others, first)

    def of(self, block: Block, family: Family) -> np.ndarray:
        """Its value in each row."""
        shift, slopes, extra = self.on_numbers(block, family)
        with np.errstate(invalid="ignore"):
            own = slopes[0] + np.einsum("ij,j->i", block.numbers - shift[1:-1], slopes[1:])
        return own + extra if extra.size else own

    def on_numbers(self, block: Block, family: Family) -> tuple[np.ndarray, ...]:
        """The shift and the slopes of the block's ``numbers``, and each row's part beyond them."""
        extra = self.extra(block, family)
        if not block.coded:
            return self.shift, self.slopes, extra
        dummies = block.coded.of_dummies(self.slopes[1:], self.shift[1:-1])
        at = np.r_[0, block.numeric + 1]
        return self.shift[[*at, -1]], self.slopes[at], extra + dummies if extra.size else dummies


@dataclass(frozen=True)
class Guess(Predictor):
    """Where a fit starts: each row's mean lies between its own response and a typical one."""

    typical: float = 0.5

    def extra(self, block: Block, family: Family) -> np.ndarray:
        trials = block.w if block.w.size and family.is_binomial else 1.0
        with np.errstate(all="ignore"):  # bad cells are named elsewhere
            eta = family.link.of((trials * block.y + self.typical) / (trials + 1))
            return eta - block.further[OFFSET] if OFFSET in block.further else eta


@dataclass(frozen=True)
class Working:
    """Turns a block of the user's rows into the working rows at a predictor."""

    family: Family
    predictor: Predictor

    def bound(self, kernel: Callable[..., Any], block: Block, w: np.ndarray) -> Callable[..., Any]:
        """One of the two kernels, with the arguments that they share."""
        at, offset = self.predictor, np.ascontiguousarray(block.further.get(OFFSET, _NONE))
        rows = block.numbers, block.y, w
        return partial(
            kernel, *rows, *at.on_numbers(block, self.family), offset, *self.family.codes
        )

    def __call__(self, block: Block) -> Block:
        out = aligned(reweighting.WORKING_LINES, len(block))
        self.bound(reweighting.working_rows, block, block.w)(out)
        lines = out[:, : len(block)]
        y, w = lines[reweighting.WORKING_Y], lines[reweighting.WORKING_W]
        prior = block.w if block.w.size else np.broadcast_to(1.0, len(block))
        if len(block) and not (np.isfinite(y.sum()) and 0 < w.min() <= w.max() < np.inf):
            # Rows that are not in use keep their own values, and so their reason.
            odd = ~(np.isfinite(y) & np.isfinite(w) & (w > 0))
            y[odd], w[odd] = block.y[odd], prior[odd]
        own = {
            OBSERVED: block.y,
            PRIOR: prior,
            MEAN: lines[reweighting.FITTED_MEAN],
            DEVIANCE_RESIDUAL: lines[reweighting.DEVIANCE_RESIDUAL],
        }
        return replace(block, y=y, w=w, further={**block.further, **own})

    def rows_of(self, source: Source) -> Source:
        """The working rows. Their y is free of the offset already."""
        rows = source.prepared(self)
        rows.further = [role for role in source.further if role != OFFSET]
        return rows


@dataclass(frozen=True)
class GlmState:
    """What a GLM knows beyond its last least-squares problem."""

    family: Family
    deviance: float
    predictor: Predictor  # at which that problem was formed, and where a refit starts
    aliased: int  # how many columns are
    responses: ResponseTotals
