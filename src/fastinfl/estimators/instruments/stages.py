"""The two stages, from one triangular factor of all columns.

A row is z = √w·([1, x, y] − shift), where x holds the instruments too. Every other column, such as
a first-stage fit or a residual, is a *map*: a vector m, whose value in a row is z′m.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...design.builder import OFFSET
from ...design.source import Block, Source
from ...executor import Executor
from ...lazy import cached_property
from ...model.absorbing import absorb, absorbed_design
from ...model.effects import Effects
from ...model.model import Model, Specification, no_usable_row
from ...model.reduction import Reduction, reduce_source, rough_centre, upper_factor, without_offset
from ...model.solution import EPS, Design, Solution, regress, settle, storage_noise

ALL_X, RAW_Y = "all_x", "raw_y"  # further roles in the blocks of the second stage


@dataclass(frozen=True)
class _Projecting:
    """Takes a block to the rows (X̂, X̂β + e). The rest of Xβ joins the offset."""

    kept: np.ndarray  # of the columns of x
    replaced: np.ndarray  # among those
    maps: np.ndarray  # from [1, x] to each X̂, and last to (X − X̂)β

    def __call__(self, block: Block) -> Block:
        with np.errstate(invalid="ignore"):  # in rows that are not in use
            values = np.einsum("kj,ij->ki", self.maps[:, 1:], block.x) + self.maps[:, :1]
        x = block.x[:, self.kept]
        x[:, self.replaced] = values[:-1].T
        own = {ALL_X: block.x, RAW_Y: block.y, OFFSET: block.further.get(OFFSET, 0.0) + values[-1]}
        return replace(block, cells=x, y=block.y - values[-1], further={**block.further, **own})


@dataclass(frozen=True)
class _Selecting:
    """Takes a block to the regression of one of its columns on some others."""

    columns: np.ndarray  # of x
    response: int  # of [x, y]
    less: np.ndarray  # a map of [1, x], which is taken off the response

    def __call__(self, block: Block) -> Block:
        y = block.y if self.response == block.x.shape[1] else block.x[:, self.response]
        with np.errstate(invalid="ignore"):  # a row that lacks any value stays out
            y = y + 0.0 * block.y - (self.less[0] + (block.x * self.less[1:]).sum(axis=1))
        further = {role: values for role, values in block.further.items() if role != OFFSET}
        return replace(block, cells=block.x[:, self.columns], y=y, further=further)


def _with_columns(source: Source, prepare: Any, columns: np.ndarray) -> Source:
    """``columns`` are those of z that the prepared blocks have, from the constant to y."""
    rows, names = source.prepared(prepare), [*source.names, source.response]
    rows.names, rows.response = tuple(names[j - 1] for j in columns[1:-1]), names[columns[-1] - 1]
    rows.origin = source.origin[columns[1:] - 1]
    rows.further = [role for role in source.further if role != OFFSET]
    return rows


class Stages:
    """The rows in brief, and the maps that follow. Columns are counted as in z.

    Attributes
    ----------
    basis : numpy.ndarray
        Orthonormal maps that span all columns. The first ``instruments`` span the instruments, and
        the first ``included`` those of them that are in the model.
    """

    def __init__(
        self, spec: Specification, endogenous: np.ndarray, excluded: np.ndarray, run: Executor
    ) -> None:
        self.spec, self.endogenous, self.excluded = spec, endogenous, excluded
        self.effects: Effects | None = None
        if spec.source.absorbed:
            found = absorb(spec, run)
            self.source, self.reduction, _, self.effects, self.root_tss, _, self._noise = found
        else:
            self.source = source = without_offset(spec.source)
            self.reduction = reduce_source(source, spec.selection, rough_centre(source), run)
            self.root_tss = math.hypot(*self.reduction.r[1:, -1])
            self._noise = storage_noise(self.reduction.r, self.reduction.shift)
        if not self.reduction.n:
            raise no_usable_row()
        self.r, every = self.reduction.r, np.arange(len(self.reduction.r))
        self.kept = np.setdiff1d(every, excluded)
        self.exogenous = np.setdiff1d(self.kept[1:-1], endogenous)
        self._find_basis()

    def _find_basis(self) -> None:
        has_constant = bool(self.effects or self.spec.intercept)
        self._unshifted = np.eye(len(self.r))  # without the constant, a shift changes the model
        if not has_constant:
            self._unshifted[0] += self.reduction.shift + np.r_[0.0, self.source.origin]
        first = np.r_[np.zeros(int(has_constant), int), self.exogenous, self.excluded]
        order = np.r_[first, self.endogenous, -1]
        maps, zeros = self._unshifted[:, order], np.zeros(len(order))
        found = regress(upper_factor(self.r @ maps), zeros, noise=self._noise[order])
        solution = Solution.of(found, zeros)
        error = [solution.residual_map / solution.root_rss] if solution.root_rss else []
        self.basis = np.vstack([solution.whiten, *error]) @ maps.T
        self.instruments = int(solution.basis[: len(first)].sum())
        self.included = int(solution.basis[: len(first) - len(self.excluded)].sum())

    def coordinates(self, maps: np.ndarray) -> np.ndarray:
        """Of some columns in the basis."""
        return (self.r @ self.basis.T).T @ (self.r @ maps)

    def fitted(self, maps: np.ndarray) -> np.ndarray:
        """Some columns as the instruments predict them."""
        parts = self.coordinates(maps)[: self.instruments]
        # An instrument that only rounding relates to a column does not identify it.
        parts[np.abs(parts) < 256 * EPS * np.linalg.norm(self.r @ maps, axis=0)] = 0.0
        return self.basis[: self.instruments].T @ parts

    @cached_property
    def first_stage_errors(self) -> np.ndarray:
        """X − X̂, for each endogenous column."""
        columns = self._unshifted[:, self.endogenous]
        return columns - self.fitted(columns)

    def solved(self, maps: np.ndarray, columns: np.ndarray) -> tuple[Reduction, Design]:
        """Least squares on some maps, which stand for these ``columns`` of z."""
        whole, spec = self.reduction, self.spec
        r, shift = upper_factor(self.r @ maps), whole.shift[columns]
        reduction = Reduction(r, shift, whole.peak @ np.abs(maps), whole.counts)
        if self.effects:
            return reduction, absorbed_design(regress(r, shift, noise=self._noise[columns]))
        origin = self.source.origin[columns[1:] - 1]
        return reduction, settle(r, shift, origin, spec.intercept, spec.force_intercept)

    def own_columns(self, columns: np.ndarray) -> np.ndarray:
        """The maps that pick them."""
        return np.eye(len(self.r))[:, columns]

    def second_stage(self) -> Model:
        """The least-squares problem that has the estimate, the residuals and the covariances."""
        at, errors = np.searchsorted(self.kept, self.endogenous), self.first_stage_errors
        maps = self.own_columns(self.kept)
        maps[:, at] -= errors
        explained = errors @ self.solved(maps, self.kept)[1].solution.slopes[at]
        maps[:, -1] -= explained
        lines = np.vstack([maps[:, at].T, explained])[:, :-1]
        lines[:, 0] += np.r_[self.reduction.shift[self.endogenous], 0.0]
        lines[:, 0] -= lines[:, 1:] @ self.reduction.shift[1:-1]
        rows = _with_columns(
            self.source, _Projecting(self.kept[1:-1] - 1, at - 1, lines), self.kept
        )
        solved = self.solved(maps, self.kept)
        return Model(self.spec, rows, *solved, self.effects, self.root_tss, self)

    def _explained_by(self, others: Sequence[int], column: int) -> np.ndarray:
        """The map of the others' part in a two-stage fit of one endogenous column on them."""
        maps = self._unshifted[:, [*others, column]]
        parts = self.coordinates(maps)[self.included : self.instruments]
        lengths = np.linalg.norm(parts[:, :-1], axis=0)
        return maps[:, :-1] @ (np.linalg.lstsq(parts[:, :-1] / lengths, parts[:, -1])[0] / lengths)

    def on_instruments(self, response: int, others: Sequence[int], spec: Specification) -> Model:
        """The regression of a column on all instruments, the excluded ones last.

        The part of any ``others`` is taken off first (Sanderson and Windmeijer 2016).
        """
        columns = np.r_[0, self.exogenous, self.excluded, response]
        maps, less = self.own_columns(columns), self._explained_by(others, response)
        maps[:, -1] -= less
        less[0] -= less @ self.reduction.shift
        selecting = _Selecting(columns[1:-1] - 1, response - 1, less[:-1])
        given = _with_columns(without_offset(self.spec.source), selecting, columns)
        rows = _with_columns(self.source, selecting, columns)
        return Model(replace(spec, source=given), rows, *self.solved(maps, columns), self.effects)

    def structural(self, solution: Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The maps of X and of X − X̂ in the coordinates of the second stage, and that of e."""
        columns, errors = self.own_columns(self.kept), np.zeros((len(self.r), len(self.kept)))
        columns[0] += self.reduction.shift[self.kept] - solution.shift
        errors[:, np.searchsorted(self.kept, self.endogenous)] = self.first_stage_errors
        whiten = solution.whiten[bool(self.effects) :]
        return columns @ whiten.T, errors @ whiten.T, columns @ solution.residual_map
