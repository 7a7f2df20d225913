"""Chooses how each set is deleted: as a small one, as a large one, or by a refit."""

from functools import partial

import numpy as np

from ...data.grouping import sort_by_code
from ...data.source import CLUSTER, Block
from ...executor import Executor
from ...model.model import Model
from ..without import FRAGILE
from .held import HeldRows
from .large import MOST_LEVELS, Downdater
from .losses import Losses
from .refitted import delete_by_refit
from .small import delete_small

_CELLS = 2**18  # of the blocks of H that are solved together
_GATHERED = 2**25  # numbers, for the large sets that wait to be solved
_ALWAYS_SMALL, _NEVER_SMALL = 40, 600  # rows; between them it depends on the size of S


def delete_sets(
    held: HeldRows, rows: np.ndarray, starts: np.ndarray, run: Executor, *, small: int = 0,
    limit: float = FRAGILE,
) -> Losses:  # fmt: skip
    """Delete each of the sets of positions ``rows[starts[i]:starts[i + 1]]``, all in use.

    Sets of up to ``small`` rows are sure to get canonical leverages. A set is refitted if less
    than ``limit`` is left of the RSS or of a direction of the design.
    """
    model, links, sizes, index = held.model, held.effects.links, np.diff(starts), held.index(rows)
    is_small = sizes <= max(small, _ALWAYS_SMALL, min(links.rank if links else 0, _NEVER_SMALL))
    width = min(int(sizes[is_small].max(initial=1)), model.rank)
    out, sound = Losses.unknown(len(sizes), len(model.names), width), np.empty(len(sizes), bool)
    downdater, large = Downdater(held, limit, out), np.flatnonzero(~is_small)

    def some_small(alike: np.ndarray, part: slice) -> None:
        at = alike[part]
        sets = index[starts[at, None] + np.arange(sizes[at[0]])]
        sound[at] = delete_small(held, sets, limit, out, at)

    for size in np.unique(sizes[is_small]).tolist():
        alike, step = np.flatnonzero(sizes == size), _CELLS // (size * (size + held.u.shape[1]))
        run.each_slice(partial(some_small, alike), len(alike), max(1, step))
    longest = sizes.max(initial=1)
    room = min(links.rank if links else 0, MOST_LEVELS) ** 2 + longest * 4 * held.u.shape[1]
    step = max(1, _GATHERED // int(room))
    for batch in (large[i : i + step].tolist() for i in range(0, len(large), step)):
        gathered = run.spread(downdater.gather, [index[starts[i] : starts[i + 1]] for i in batch])
        for at, parts in zip(batch, gathered, strict=True):
            sound[at] = parts is not None and downdater.finish(*parts, at)
    for at in np.flatnonzero(~sound).tolist():
        own = np.sort(rows[starts[at] : starts[at + 1]])
        delete_by_refit(held, own, is_small[at], out, at, run)
    return out


def _clusters_of(block: Block) -> np.ndarray:
    return block.further[CLUSTER]


def cluster_moves(model: Model, run: Executor) -> tuple[np.ndarray, np.ndarray]:
    """The codes of the clusters in use, and β(g) − β for each; NaN where it is unidentified."""
    held = HeldRows.of(model, run)
    codes = np.concatenate(list(model.spec.source.map(_clusters_of, run, "Reading clusters")))
    used = np.flatnonzero(held.w)
    rows, starts = sort_by_code(codes[used], used)
    change = delete_sets(held, rows, starts, run).change
    return codes[rows[starts[:-1]]], -change * (model.solution.root_rss * model.unit_errors)
