"""An orthonormal basis of a fit, with as much of its absorbed effects as deletions can move.

An effect that lies within one of the sets goes with it and moves nothing, so it needs no column.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..design.containers import distinct_cells
from ..design.source import Block
from ..executor import Executor
from ..model.effects import POSITION
from ..model.model import Model
from .deletions import Sets
from .panel import HeldRows
from .rows import Rows
from .whole_units import WholeUnits

_MOST_LEVELS, _MOST_CELLS = 400, 3 * 10**7  # that become columns


class Cells(NamedTuple):
    """The rows that one set has in one level of a factor."""

    of_row: np.ndarray
    owner: np.ndarray
    level: np.ndarray
    is_whole: np.ndarray  # whether it holds all rows of its level

    @classmethod
    def of(cls, owners: np.ndarray, codes: np.ndarray) -> "Cells":
        width = int(codes.max()) + 1
        keys = owners * width + codes
        order = np.argsort(keys, kind="stable")  # quick where the rows come set after set
        keys, of_row = keys[order], np.empty(len(keys), np.int64)
        opens = np.r_[True, keys[1:] != keys[:-1]]
        of_row[order], firsts = np.cumsum(opens) - 1, np.flatnonzero(opens)
        (owner, level), sizes = np.divmod(keys[firsts], width), np.diff(firsts, append=len(keys))
        return cls(of_row, owner, level, sizes == np.bincount(codes)[level])


def _count_distinct(keys: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(keys))))


def _in_block(role: str, block: Block) -> np.ndarray:
    return block.further[role]


def cluster_codes(model: Model, ways: Sequence[str], run: Executor) -> np.ndarray:
    """The cluster of each input row; for two ways, its cell."""
    parts = model.spec.source.map(partial(_in_block, ways[0]), run, "Reading clusters")
    codes = np.concatenate(list(parts)).astype(np.int64)
    if len(ways) == 1:
        return codes
    others = cluster_codes(model, ways[1:], run) + 1
    return distinct_cells(codes * (others.max() + 1) + others, "cluster").codes


def _absorbed_leverage(held: HeldRows, rows: np.ndarray, run: Executor) -> np.ndarray:
    """That of some rows in use. With several factors it is known without a pass."""
    effects = held.effects
    if not effects.links:
        return np.concatenate(list(held.model.source.map(effects.leverage, run, "Reading")))[rows]
    numbering, w = effects.numbering, held.w.take(rows)
    levels = held.codes.take(rows, axis=1) - numbering.starts[:-1, None]
    further = dict(zip(numbering.roles, levels, strict=True)) | {POSITION: rows}
    return effects.leverage(Block(0, np.empty((len(rows), 0)), w, w, further=further))


def freeing_of_effects(
    model: Model, rows: np.ndarray, run: Executor
) -> Callable[[np.ndarray], np.ndarray]:
    """What takes absorbed effects off weighted values, in lines over all ``rows`` in use."""
    if not (effects := model.effects):
        return np.asarray
    block = model.linear_spec.source.take(rows, run)
    z = effects.design(block)
    z = z.multiply(np.sqrt(block.w)[:, None]).tocsr() if block.w.size else z
    return lambda values: values - (z @ effects.fitted_to(z.T @ values.T)).T


@dataclass(frozen=True)
class Basis:
    """The rows of some sets, one set after another. Together they are all the rows in use."""

    model: Model
    sets: Sets
    q: np.ndarray  # the named coordinates come first
    e: np.ndarray  # scaled so that its squares sum to 1
    lost: np.ndarray  # the absorbed effects that go with each set
    omitted: np.ndarray | None = None  # the leverage of effects that were too many for columns
    held: HeldRows | None = None
    whole_units: WholeUnits | None = None  # what stands for those columns, if sets are such

    @classmethod
    def of(cls, model: Model, sets: Sets, run: Executor) -> "Basis":
        rows, lost = sets.rows, np.zeros(len(sets.sizes))
        if not model.effects:
            coordinates = Rows.of(model, run)
            return cls(model, sets, coordinates.q[rows], coordinates.e[rows], lost)
        held = HeldRows.of(model, run)
        effects, u, units = held.effects, held.u.take(rows, axis=0), held.units(rows)
        q, e = u[:, :-1].copy(), u[:, -1].copy()
        absorbed = _absorbed_leverage(held, rows, run)
        counts, is_pinned = effects.census.counts[units], absorbed == 1
        are_nested = Cells.of(sets.owners, units).is_whole.all()
        lost = np.rint(sets.totals(is_pinned + are_nested * (counts > 1) / counts))
        q[is_pinned] = 0.0  # such a row has a direction to itself
        width = effects.width(with_units=not are_nested)
        if width > _MOST_LEVELS or width * len(rows) > _MOST_CELLS:
            whole = WholeUnits.of(held, sets, is_pinned) if are_nested and width else None
            return cls(model, sets, q, e, lost, absorbed * ~is_pinned, held, whole)
        columns = effects.columns(held.codes[:, rows], held.w[rows], not are_nested)
        columns[is_pinned] = 0.0
        return cls(model, sets, np.column_stack([q, columns]), e, lost, None, held)

    def nested_parameters(self, clusters: Mapping[str, np.ndarray]) -> np.ndarray:
        """Those of `Effects` without each set, for some ways; NaN where only a refit can tell."""
        if not self.held:
            return np.zeros(len(self.lost))
        effects, sets = self.held.effects, self.sets
        within = effects.census.within(clusters)
        nested = effects.nested_parameters(clusters) - self.lost * within.any()
        for codes in self.held.codes[~within][:, sets.rows]:
            counts = np.bincount(codes)
            pairs = min(_count_distinct(way * len(counts) + codes) for way in clusters.values())
            crossings = pairs - np.count_nonzero(counts)
            nested[sets.sizes >= crossings] = np.nan  # the factor may come to lie within clusters
            if within.any():
                owners = np.zeros(len(counts), np.int64)
                owners[codes] = sets.owners  # any one of the sets that each level meets
                is_shared = np.bincount(codes, owners[codes] != sets.owners) > 0
                nested[owners[(counts > 0) & ~is_shared]] = np.nan
        return nested
