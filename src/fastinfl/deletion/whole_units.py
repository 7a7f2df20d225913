"""Deletes sets of whole units where the other factors have too many levels to become columns."""

from dataclasses import dataclass

import numpy as np

from ..executor import Executor
from ..kernels.whole_units import LinkedRows, solve_sets, sum_scores
from ..model.level_graph import LevelGraph
from .deletions import Sets
from .panel import HeldRows

MOST_ROWS = 400  # in a set that is solved
_BATCH = 8  # sets that share a pass: whole registers
_WORK = 2**24  # multiplications in one call of a kernel


@dataclass(frozen=True)
class WholeUnits:
    """The part of the basis that the other factors have, for all rows in use, set after set."""

    graph: LevelGraph
    rows: LinkedRows
    sets: Sets

    @classmethod
    def of(cls, held: HeldRows, sets: Sets, is_pinned: np.ndarray) -> "WholeUnits":
        effects, w, units = held.effects, held.w[sets.rows], held.units(sets.rows)
        assert effects.links
        rows = LinkedRows(
            units - effects.numbering.starts[effects.main],
            effects.links.places_of(held.others(sets.rows)),
            w / effects.census.weights[units],
            np.sqrt(w) * ~is_pinned,
        )
        return cls(effects.links, rows, sets)

    def solve(
        self, q: np.ndarray, sides: np.ndarray, run: Executor
    ) -> tuple[np.ndarray, np.ndarray]:
        """(I − H)⁻¹ times each set's part of some lines, and at most its least eigenvalue."""
        solved, sizes, inverse = sides.copy(), self.sets.sizes, self.graph.inverse()
        gaps, most = np.empty(len(sizes)), min(int(sizes.max()), MOST_ROWS)

        def some(part: slice) -> None:
            starts = self.sets.starts[part.start : part.stop + 1]
            solve_sets(self.rows, q, starts, most, *inverse, solved, gaps[part])

        run.each_slice(some, len(sizes), max(1, _WORK // (most**2 * (most + q.shape[1]))))
        return solved, gaps

    def _pushes(self, one: int, solved: np.ndarray) -> np.ndarray:
        """One set's sums over each place, of its solved lines less their units' shares."""
        own, rows = slice(*self.sets.starts[one : one + 2]), self.rows
        values, units = (solved[:, own] * rows.scales[own]).T, rows.units[own]
        values = values - rows.shares[own, None] * ((units[:, None] == units) @ values)
        sums = np.zeros((self.graph.rank + 1, len(solved)))  # the last line serves place −1
        for places in rows.places[:, own]:
            np.add.at(sums, places, values)
        return sums[:-1]

    def meat(
        self, q: np.ndarray, e: np.ndarray, named: np.ndarray, solved: np.ndarray,
        clusters: np.ndarray | None, chosen: np.ndarray, run: Executor,
    ) -> np.ndarray:  # fmt: skip
        """That of the sandwich without each chosen set. A few sets share a pass over the rows.

        ``named`` stacks u and d of all sets, and ``solved`` has (I − H)⁻¹ times a and e.
        """
        meat, owners, shares = np.empty(len(chosen)), self.sets.owners, self.graph.shares_by_place
        codes = np.empty(0, np.int64) if clusters is None else clusters
        lines = int(codes.max(initial=0)) + 1

        def some(part: slice) -> None:
            at = np.resize(chosen[part], _BATCH)
            pushes = np.stack([self._pushes(one, solved) for one in at], axis=2)
            by_place = self.graph.solve_by_place(pushes.reshape(-1, 2 * _BATCH))
            tables = named[:, at].reshape(2 * _BATCH, -1).T.copy(), by_place, shares @ by_place
            sums = np.zeros((lines, _BATCH))
            sum_scores(self.rows, q, e, owners, at, codes, *tables, sums)
            found = sums[0] if clusters is None else np.einsum("ij,ij->j", sums, sums)
            meat[part] = found[: len(chosen[part])]

        run.each_slice(some, len(chosen), _BATCH)
        return meat
