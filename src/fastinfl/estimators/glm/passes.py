"""Passes over the rows of a GLM that serve a batch of refits at once.

A refit is given by its move from the whole fit, in coordinates u in which the whole fit's
information is the identity. A move of length 1 is thus one standard error, at a dispersion of 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...deletion.deletions import Sets
from ...design.builder import OFFSET
from ...design.source import Block
from ...kernels import refitting
from ...model.model import Model
from ...model.selection import Selection, Status
from .family import Family

_NONE = np.empty(0)


class Batch(NamedTuple):
    """Refits as they stand. Each leaves out a set of ascending rows."""

    sets: Sets
    moves: np.ndarray
    thetas: np.ndarray

    def pick(self, at: np.ndarray) -> "Batch":
        return Batch(Sets.joined(self.sets.each(at)), self.moves[at], self.thetas[at])


class Sums(NamedTuple):
    """Over the rows that each refit keeps."""

    deviance: np.ndarray
    pearson: np.ndarray
    farthest: np.ndarray  # the largest change in a row's predictor
    misfit: np.ndarray  # that is seen, in the steps of a negative binomial
    scores: np.ndarray
    information: np.ndarray  # empty unless it was asked for

    def merge(self, other: "Sums") -> "Sums":
        added = Sums(*map(np.add, self, other))
        return added._replace(farthest=np.maximum(self.farthest, other.farthest))


def _in_fours(lines: np.ndarray) -> np.ndarray:
    return np.concatenate([lines, np.zeros((-len(lines) % 4, lines.shape[1]))])


@dataclass(frozen=True)
class Passes:
    """The work on one block. It holds no data, so it can go to a worker."""

    selection: Selection
    inspect: bool  # whether some rows may hold NaN
    shift: np.ndarray
    maps: np.ndarray  # from [1, x] − shift to u, and in the last row to the whole fit's predictor

    @classmethod
    def of(cls, model: Model) -> "Passes":
        solution = model.solution
        maps = np.vstack([solution.whiten, solution.slopes])[:, :-1].copy()
        maps[-1, 0] += solution.shift[-1]
        return cls(model.selection, Status.MISSING in model.unused, solution.shift, maps)

    def coordinates(self, block: Block) -> np.ndarray:
        """The u of each row."""
        return self.maps[:-1, 0] + (block.x - self.shift[1:-1]) @ self.maps[:-1, 1:].T

    def _bound(
        self, kernel: Callable[..., Any], family: Family, batch: Batch, block: Block
    ) -> Callable[..., Any]:
        """One of the two kernels, with the arguments that they share."""
        w, gone = self.selection.apply(block, self.inspect)[0], batch.sets.rows - block.start
        offset = np.ascontiguousarray(block.further.get(OFFSET, _NONE))
        inside = (gone >= 0) & (gone < len(block))
        starts = np.r_[0, np.cumsum(inside)][batch.sets.starts]
        rows = block.x, block.y, w, 1.0 * (w > 0), offset, self.shift, self.maps
        refits = batch.thetas, _in_fours(batch.moves), gone[inside], starts
        return partial(kernel, *rows, *family.codes[:2], *refits)

    def sums(self, family: Family, batch: Batch, with_information: bool, block: Block) -> Sums:
        count, rank = batch.moves.shape
        side = rank + -rank % 4
        sums, scores = np.zeros((count, refitting.SUMS)), np.zeros((count, side))
        upper = np.zeros((count * side * with_information, side))
        self._bound(refitting.sum_refits, family, batch, block)(sums, scores, upper)
        upper = upper.reshape(-1, side, side)[:, :rank, :rank]
        deviance, pearson, farthest, misfit = sums.T
        information = upper + np.triu(upper, 1).transpose(0, 2, 1)
        return Sums(deviance, pearson, farthest, misfit, scores[:, :rank], information)

    def by_cluster(
        self, family: Family, batch: Batch, directions: np.ndarray, clusters: np.ndarray,
        count: int, block: Block,
    ) -> np.ndarray:  # fmt: skip
        """The scores along ``directions``, summed in each of ``count`` clusters.

        Without ``clusters``, the one column is the sum of the rows' squared scores.
        """
        out = np.zeros((len(directions), count))
        own = clusters[block.start : block.start + len(block)]
        kernel = self._bound(refitting.sum_refits_by_cluster, family, batch, block)
        kernel(_in_fours(directions), own, out)
        return out
