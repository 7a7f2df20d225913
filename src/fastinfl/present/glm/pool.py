"""The extreme rows of a GLM, and what one Newton step says of deleting some of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...data.source import Block
from ...diagnosis.influential import lone_rows
from ...executor import Executor
from ...model.effects import Effects
from ...model.interfaces import DEVIANCE_RESIDUAL, MEAN, PRIOR
from ...model.model import Model
from ...model.selection import Selection
from ...model.solution import Solution

DEPTH = 100  # rows by each key
_BEAM = 20  # sets of one size that are extended to the next
_SINGULAR = 1e-12


class Parts(NamedTuple):
    """What measuring a block takes of a model. It holds no source, so it can go to a worker."""

    solution: Solution
    selection: Selection
    effects: Effects | None


def named_coordinates(model: Model | Parts, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Each working row's q, less the constant if effects hold that; and its Pearson residual."""
    z = model.solution.columns(block)
    return z @ model.solution.whiten[bool(model.effects) :].T, model.solution.residuals(z)


def named_rank(model: Model) -> int:
    """How many coefficients Cook's distance is about."""
    return model.solution.rank - bool(model.effects)


def _leading(keys: np.ndarray, count: int) -> np.ndarray:
    """The ascending places of the leaders by any line of keys."""
    if keys.shape[1] <= count:
        return np.arange(keys.shape[1])
    return np.unique(np.argpartition(keys, -count, axis=1)[:, -count:])


def _sift(model: Parts, depth: int, block: Block) -> tuple[np.ndarray, np.ndarray]:
    codes = model.selection.apply(block, inspect=True)[1]
    with np.errstate(all="ignore"):
        q, e = named_coordinates(model, block)
        own = np.einsum("ij,ij->i", q, q)
        gap = 1 - own - (model.effects.leverage(block) if model.effects else 0.0)
        pull = own * (e / gap) ** 2
        # Cook's distance, the move and the variance of the row's own predictor, and two plain keys.
        keys = [
            pull,
            pull * own / block.w,
            own / block.w,
            own,
            block.further[DEVIANCE_RESIDUAL] ** 2,
        ]
    free = np.flatnonzero((gap > _SINGULAR) & (True if codes is None else codes == 0))
    lines = np.array(keys) if len(free) == len(block) else np.array(keys)[:, free]
    best = _leading(lines, depth)
    return block.start + free[best], lines[:, best]


class Sets(NamedTuple):
    """Sets of one size, by their places in a pool, and what one step says of each."""

    members: np.ndarray
    pull: np.ndarray  # Cook's distance times the rank and the dispersion
    shift: np.ndarray  # the least that a member's own linear predictor moves


@dataclass
class Pool:
    """The leading rows by residual, leverage and pull, in ascending order. None has leverage 1."""

    rows: np.ndarray
    block: Block
    q: np.ndarray
    e: np.ndarray
    hat: np.ndarray
    part: np.ndarray  # of ``hat``, that belongs to the named coefficients

    @classmethod
    def of(cls, model: Model, depth: int, run: Executor) -> "Pool":
        own = Parts(model.solution, model.selection, model.effects)
        found = model.source.map(partial(_sift, own, depth), run, "Screening")
        rows, keys = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
        rows = np.setdiff1d(rows[_leading(keys, depth)], lone_rows(model, run))
        block = model.source.take(rows, run)
        q, e = named_coordinates(model, block)
        part = q @ q.T
        hat = part + model.effects.hat(block) if model.effects else part
        return cls(rows, block, q, e, hat, part)

    @property
    def deviance_residuals(self) -> np.ndarray:
        return self.block.further[DEVIANCE_RESIDUAL]

    @property
    def means(self) -> np.ndarray:
        return self.block.further[MEAN]

    @property
    def priors(self) -> np.ndarray:
        return self.block.further[PRIOR]

    def coefficient_moves(self, model: Model) -> np.ndarray:
        """Rows × coefficients: DFBETA."""
        steps = self.q * (self.e / (1 - self.hat.diagonal()))[:, None]
        return steps @ model.coef_map[:, bool(model.effects) :].T

    def measure(self, members: np.ndarray) -> Sets:
        """Both figures are zero for a set that takes a column with it."""
        among, eye = (members[:, :, None], members[:, None, :]), np.eye(members.shape[1])
        gap = eye - self.hat[among]
        regular = np.linalg.det(gap) > _SINGULAR
        gap[~regular] = eye
        a = np.linalg.solve(gap, self.e[members][..., None])[..., 0] * regular[:, None]
        moved = np.einsum("sij,sj->si", self.part[among], a)
        shifts = np.abs(moved) / np.sqrt(self.block.w[members])
        return Sets(members, (a * moved).sum(axis=1), shifts.min(axis=1))

    def singles(self) -> Sets:
        return self.measure(np.arange(len(self.rows))[:, None])

    def grow(self, by: str, barred: np.ndarray, most: int) -> Iterator[Sets]:
        """A beam search: the leading sets of 2 to ``most`` rows by a figure, best first."""
        free = np.flatnonzero(~np.isin(self.rows, barred))
        sets = _best(self.measure(free[:, None]), by, _BEAM)
        for size in range(2, min(most, len(free)) + 1):
            stems = sets.members[: _BEAM if size <= 3 else 3]
            grown = np.c_[np.repeat(stems, len(free), axis=0), np.tile(free, len(stems))]
            grown = np.sort(grown[(grown[:, :-1] != grown[:, -1:]).all(axis=1)])
            sets = _best(self.measure(grown), by, _BEAM)
            yield sets


def _best(sets: Sets, by: str, count: int) -> Sets:
    """The leaders, each once."""
    order = np.argsort(-getattr(sets, by), kind="stable")[: 3 * count]
    order = order[np.sort(np.unique(sets.members[order], axis=0, return_index=True)[1])][:count]
    return Sets(*(values[order] for values in sets))
