"""Chooses how each set is deleted: as a small one, as a large one, or by a refit."""

from functools import partial

import numpy as np

from ...executor import Executor
from ..deletions import Deletions, Sets
from ..single.measuring import fragile_limit
from .held import HeldRows
from .large import MOST_LEVELS, Downdater
from .refitted import delete_by_refit
from .small import delete_small

SMALL_SUBSET, SMALL_GROUP = 2000, 200  # rows, up to which the canonical leverages are found
_CELLS = 2**18  # of the blocks of H that are solved together
_GATHERED = 2**25  # numbers, for the large sets that wait to be solved
_ALWAYS_SMALL, _NEVER_SMALL = 40, 600  # rows; between them it depends on the size of S


def delete_sets(held: HeldRows, sets: Sets, small: int, run: Executor) -> Deletions:
    """Delete each of some sets of rows in use.

    Sets of up to ``small`` rows are sure to get canonical leverages.
    """
    model, links, (rows, starts), sizes = held.model, held.effects.links, sets, sets.sizes
    index, limit = held.index(rows), fragile_limit(model)
    is_small = sizes <= max(small, _ALWAYS_SMALL, min(links.rank if links else 0, _NEVER_SMALL))
    width = min(int(sizes[is_small].max(initial=1)), model.rank)
    out, sound = Deletions.unknown(model, sizes, width), np.empty(len(sizes), bool)
    downdater, large = Downdater(held, limit, out), np.flatnonzero(~is_small)

    def some_small(alike: np.ndarray, part: slice) -> None:
        at = alike[part]
        members = index[starts[at, None] + np.arange(sizes[at[0]])]
        sound[at] = delete_small(held, members, limit, out, at)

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
    return out.mark_undefined(model)
