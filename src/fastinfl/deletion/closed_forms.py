"""Leave-out fits of the linearization, from the rows of one batch of groups at a time."""

from collections.abc import Callable, Sequence

import numpy as np

from ..executor import Executor
from .deleting import closed_forms
from .downdate import Inverses
from .groups import Clusters, Groups
from .leave_out_fits import LeaveOutFits
from .panel import LargeSets, alike_in_size, are_small, explains_loss, hats_of
from .rows import Rows
from .single.measuring import fragile_limit

# From the fits, the solutions for e and for each direction, a power and the ways, to the meat.
Meat = Callable[["ClosedFormFits", list[tuple[np.ndarray, np.ndarray]], int, Sequence[str]], object]


class SetSolver:
    """Applies (I − H)⁻¹ within each of some sets, whose rows are held one set after another.

    Attributes
    ----------
    gaps : numpy.ndarray
        At most the least eigenvalue, apart from those of lost effects; NaN if that is not plain.
    lost : numpy.ndarray
    """

    def __init__(self, rows: Rows, sets: Groups, run: Executor) -> None:
        self._rows, self._sets, self._run = rows, sets, run
        self.gaps, self.lost = np.full(len(sets), np.nan), np.zeros(len(sets))
        self._small: list[tuple[np.ndarray, np.ndarray]] = []
        self._large: dict[int, Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]] = {}
        self._has_effects = bool(rows.model.effects and rows.block)
        if self._has_effects:
            is_small = are_small(rows, sets.sizes, 0)
            for at, members in alike_in_size(rows, sets, is_small):
                self._invert(at, members)
            large = LargeSets(rows)
            for i in np.flatnonzero(~is_small).tolist():
                if found := large.downdate(*sets.each([i])):
                    self.gaps[i], self.lost[i], self._large[i] = found.gap, found.lost, found.solve

    def _invert(self, at: np.ndarray, members: np.ndarray) -> None:
        q, (hats, emptied) = self._rows.q[members], hats_of(self._rows, members, of_emptied=False)
        inverses = Inverses.of(hats + q @ q.mT)
        self.lost[at] = emptied + inverses.lost
        is_plain = explains_loss(self._rows, self.lost[at], emptied, inverses.null.mT @ q)
        self.gaps[at] = np.where(is_plain, inverses.gaps, np.nan)
        self._small.append((members, inverses.matrices))

    def solve(self, mixes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a mix of the columns [q, e] in each set: Q′ times the solution, and the solution."""
        q, sets, u = self._rows.q, self._sets, self._rows.u
        side = u @ mixes[0] if len(mixes) == 1 else np.einsum("ij,ij->i", u, mixes[sets.owners])
        if not self._has_effects:
            _, leverages, moves = closed_forms(q, side, sets, self._run)
            self.gaps = 1 - leverages[:, 0]
            return moves, side + np.einsum("ij,ij->i", q, moves.repeat(sets.sizes, axis=0))
        solved = np.zeros(len(side))
        for members, inverses in self._small:
            solved[members] = np.einsum("sij,sj->si", inverses, side[members])
        for at, solve in self._large.items():
            places, values = solve(mixes[at % len(mixes)])
            solved[places] = values
        return sets.totals(q * solved[:, None]), solved


class ClosedFormFits(LeaveOutFits):
    """They are exact for least squares. Without a way to the ``meat`` they have no sandwich."""

    @np.errstate(all="ignore")  # where a closed form cancels
    def __init__(
        self, rows: Rows, groups: Groups, clusters: Clusters, meat: Meat | None, run: Executor
    ) -> None:
        super().__init__(rows.model, groups, clusters)
        self.rows, self._meat = rows, meat
        self.sets = Groups(np.arange(len(rows.e)), groups.starts)
        self._solver = SetSolver(rows, self.sets, run)
        self._of_errors = self._solver.solve(np.eye(rows.q.shape[1] + 1)[-1:])
        self.gaps, self.lost = self._solver.gaps, self._solver.lost
        self._rss = 1 - self.sets.totals(rows.e * self._of_errors[1])
        least = np.minimum(self.gaps, self.gaps * self._rss)
        is_sound = (least >= fragile_limit(self.model)) & (self.df_resid > 0)
        self.moves = np.where(is_sound[:, None], self._of_errors[0], np.nan)
        self._known: tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]] | None = None

    def _of_effects(self, directions: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each direction u, the refit's C·u, and the solution for the rows' effects on it."""
        if not self._known or self._known[0] is not directions:
            lines = np.nan_to_num(directions).transpose(1, 0, 2)
            solved = [self._solver.solve(np.pad(line, ((0, 0), (0, 1)))) for line in lines]
            pairs = zip(lines, solved, strict=True)
            self._known = directions, [(line + turn, own) for line, (turn, own) in pairs]
        return self._known[1]

    def classical(self, directions: np.ndarray) -> np.ndarray:
        model, turned = self.model, np.stack([u for u, _ in self._of_effects(directions)], axis=2)
        known = model.solution.root_rss**-2
        dispersion = np.where(model.fixes_dispersion, known, self._rss / self.df_resid)
        return directions @ turned * np.where(self.is_settled, dispersion, np.nan)[:, None, None]

    def sandwich(self, directions: np.ndarray, power: int, ways: Sequence[str]) -> np.ndarray:
        if not self._meat or (power and not self.groups.are_rows):
            return self.unknown(directions)
        meat = self._meat(self, [*self._of_effects(directions), self._of_errors], power, ways)
        return np.where(self.is_settled[:, None, None], np.asarray(meat), np.nan)
