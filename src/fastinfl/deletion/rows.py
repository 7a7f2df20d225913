"""The one holder of rows: their part of Q and their residuals, from which any deletion follows."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..design.source import Block, join
from ..executor import Executor
from ..lazy import cached_property
from ..model.fixed_effects import FixedEffects, fixed
from ..model.model import Model
from ..model.selection import Selection
from ..model.solution import EPS, Solution
from .groups import Groups
from .single.measuring import measurer_of
from .single.passes import corrections_of, measure_all


def _read(
    solution: Solution, maps: np.ndarray, selection: Selection, roles: Any, block: Block
) -> Block:
    """A block with [q, e] for its columns, and its status for its response."""
    codes = selection.apply(block, inspect=True)[1]
    status = np.zeros(len(block), np.uint8) if codes is None else codes
    further = {role: block.further[role] for role in roles}
    return Block(0, solution.apply(maps, block), status, block.w, further=further)


@dataclass(frozen=True)
class Rows:
    """Rows of a fit, with residuals scaled so that their squares sum to 1 over the whole fit.

    ``q`` has the named coordinates. What absorbed effects add to H follows from ``block``.
    """

    model: Model
    q: np.ndarray
    e: np.ndarray
    codes: np.ndarray
    positions: np.ndarray | None  # ascending; None if it holds every row
    block: Block | None = None  # without it the rows are taken to have no effects

    @classmethod
    def of(cls, model: Model, run: Executor, positions: np.ndarray | None = None) -> "Rows":
        """Measure all rows, or those at ascending positions."""
        names = ["q", "weighted_residual"]
        if positions is not None:
            block = model.source.take(positions, run)
            measurer = measurer_of(model, names, corrections_of(model, run))
            columns, codes = measurer.measure_taken(block, positions)
        elif model.effects:
            return cls._of_panel(model, run)
        else:
            block, (columns, codes) = None, measure_all(model, names, run)
        e = columns["weighted_residual"]
        e /= model.solution.root_rss or 1.0
        return cls(model, columns["q"][:, model.first_named :], e, codes, positions, block)

    @classmethod
    def _of_panel(cls, model: Model, run: Executor) -> "Rows":
        """All rows, without the leverages of the effects, which take long."""
        given = model.solution, model.row_maps, model.selection, model.source.absorbed
        block = join(list(model.source.map(partial(_read, *given), run, "Reading rows")))
        return cls(model, block.x[:, :-1], block.x[:, -1].copy(), block.y, None, block)

    @classmethod
    def in_block(cls, model: Model, block: Block) -> "Rows":
        """Rows in use that are at hand, numbered from 0. A gross row's e is not corrected."""
        u, codes = model.solution.apply(model.row_maps, block), np.zeros(len(block), np.uint8)
        return cls(model, u[:, :-1], u[:, -1].copy(), codes, None, block)

    @classmethod
    def of_groups(cls, model: Model, groups: Groups, run: Executor) -> "Rows":
        """The same for the rows of some groups, one group after another."""
        distinct, back = np.unique(groups.rows, return_inverse=True)
        return cls.in_block(model, model.source.take(distinct, run).pick(back))

    def index(self, rows: np.ndarray) -> np.ndarray:
        """Where the rows at these positions lie in ``q`` and ``e``."""
        return rows if self.positions is None else np.searchsorted(self.positions, rows)

    @cached_property
    def is_singular(self) -> dict[tuple[int, ...], bool]:
        """For the sets of positions that were refitted to find out. A search meets each often."""
        return {}

    def named_hat(self) -> np.ndarray:
        """The part of H among the rows that belongs to the named coefficients."""
        return self.q @ self.q.T

    def hat(self) -> np.ndarray:
        """H among the rows."""
        if not (self.model.effects and self.block):
            return self.named_hat()
        return self.named_hat() + self.model.effects.hat(self.block)

    def residual_maker(self) -> np.ndarray:
        """I − H among the rows."""
        return np.eye(len(self.e)) - self.hat()

    @property
    def effects(self) -> FixedEffects:
        return fixed(self.model.effects)

    @cached_property
    def u(self) -> np.ndarray:
        """[q, e], row after row."""
        return np.ascontiguousarray(np.column_stack([self.q, self.e]))

    @cached_property
    def levels(self) -> np.ndarray:
        """A line for each absorbed factor, in their common numbering."""
        assert self.block
        return self.effects.numbering.codes(self.block)

    @cached_property
    def w(self) -> np.ndarray:
        return self.block.w if self.block and self.block.w.size else np.ones(len(self.e))

    def units(self, at: np.ndarray) -> np.ndarray:
        """The level of the largest absorbed factor."""
        return self.levels[self.effects.main].take(at)

    def others(self, at: np.ndarray) -> np.ndarray:
        """A line of levels for each other factor."""
        return np.delete(self.levels.take(at, axis=1), self.effects.main, axis=0)


def direction_of(model: Model, coefficient: int) -> np.ndarray:
    """The unit vector that takes a move to a coefficient's DFBETA, in units of ``unit_of``."""
    return model.coef_map[coefficient] / model.unit_errors[coefficient]


def unit_of(model: Model, coefficient: int) -> float:
    """√(RSS·Cⱼⱼ), the unit in which searches measure a coefficient."""
    return float(model.unit_errors[coefficient] * model.solution.root_rss)


def slack_of(coordinates: Rows) -> float:
    """The relative rounding to allow for in a closed form that cancels nothing."""
    return slack_of_solution(coordinates.model.solution)


def slack_of_solution(solution: Solution) -> float:
    """The same, for any solution."""
    noise = solution.root_noise / solution.root_rss if solution.root_rss else 0.0
    return min(1e-4, 1e-11 + 64 * EPS * solution.condition + noise / 16)
