"""Leave-out fits of the linearization and their errors, from one batch of groups at a time.

Without a group, row i has the effect qᵢ′u on a coefficient and the residual eᵢ + qᵢ′d. Their
product is its score, and a sandwich's meat is the sum over clusters of their squared sums of
scores. Absorbed effects add further coordinates to q. No method holds more than a block of rows.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..design.source import Block
from ..executor import Executor, Lock
from ..kernels.levels import add_level_sums, in_registers
from ..model.fixed_effects import fixed
from ..model.model import Model
from ..model.selection import Status
from ..model.solution import FRAGILE, NO_GAP
from .budget import CACHED_CELLS, HELD_CELLS, arithmetic_cost
from .deleting import closed_forms
from .downdate import Inverses
from .groups import Clusters, Groups
from .influence import itself, weighted
from .leave_out_fits import LeaveOutFits
from .panel import LargeSets, alike_in_size, are_small, explains_loss, hats_of
from .rows import Rows
from .single.measuring import fragile_limit

# From the fits, the solutions for e and for each direction, a power and the ways, to the meat.
Meat = Callable[["ClosedFormFits", list[tuple[np.ndarray, np.ndarray]], int, Sequence[str]], object]
_PER_CELL = 60  # what NumPy's passes over an array cost, in multiplications
_MOST_CANCELLED = 1e7  # times the result, in a quadratic form; nine digits are then left

# For each direction and last for e: the named coordinates of u or d, and the solution in the set.
Solutions = list[tuple[np.ndarray, np.ndarray]]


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


def summing_by(codes: np.ndarray, weights: np.ndarray | None = None) -> Any:
    """A sparse matrix that sums rows by their codes."""
    from scipy import sparse

    weights = np.ones(len(codes)) if weights is None else weights
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)))


def _pieces(model: Model, width: int, run: Executor) -> Iterator[tuple[Block, np.ndarray]]:
    """The rows in use and their positions, so few at a time that ``width`` numbers stay cached."""
    step, inspect = max(1, CACHED_CELLS // width), Status.MISSING in model.unused
    for block in model.source.map(itself, run, "Standard errors"):
        used = np.arange(len(block))[model.selection.used(block, inspect)]
        for at in (used[i : i + step] for i in range(0, len(used), step)):
            yield block if len(at) == len(block) else block.pick(at), block.start + at


def _add_by_cluster(values: np.ndarray, codes: np.ndarray, sums: np.ndarray) -> None:
    zeros, nothing = np.zeros(sums.shape[1]), np.zeros(len(codes))
    add_level_sums(values, nothing, nothing[:0], zeros, codes[None], sums, zeros.copy())


def _no_sums(count: int, width: int) -> np.ndarray:
    """With room for what the kernel adds besides: a response, and a count."""
    return in_registers(np.zeros((count, width)), spare=2)


def _squares(scores: np.ndarray) -> np.ndarray:
    """The cross products within each line of scores."""
    return scores[:, :, None] * scores[:, None, :]


class ByPasses:
    """Forms every row's score in each fit. One pass serves a batch of them."""

    def __init__(self, run: Executor) -> None:
        self._run = run

    @staticmethod
    def cost(model: Model, directions: int) -> float:
        """Of one group."""
        each = model.n * (2 * model.named_rank + _PER_CELL * (2 if model.effects else 1))
        return arithmetic_cost(each * (directions + bool(model.variance.power)))

    @staticmethod
    def _shifts(fits: ClosedFormFits, solutions: Solutions) -> np.ndarray | None:
        """How each absorbed effect on each of the columns moves."""
        if not (effects := fits.model.effects):
            return None
        assert fits.rows.block
        design, root = effects.design(fits.rows.block), np.sqrt(fits.rows.w)
        sums = [summing_by(fits.sets.owners, own * root) @ design for _, own in solutions]
        return effects.fitted_to(np.hstack([one.T.toarray() for one in sums]))

    def _gaps(self, model: Model, block: Block) -> np.ndarray:
        q = Rows.in_block(model, block).q
        return (1 - np.einsum("ij,ij->i", q, q) - model.absorbed_leverage(block))[:, None]

    def __call__(
        self, fits: ClosedFormFits, solutions: Solutions, power: int, ways: Sequence[str]
    ) -> np.ndarray:
        model, groups, k = fits.model, fits.groups, len(solutions) - 1
        if power:  # the square of this column of H is what 1 − h falls by
            own = 1 / np.sqrt(np.where(fits.lost > 0, np.inf, fits.gaps))
            solutions = [*solutions, (fits.rows.q * own[:, None], own)]
        solutions = [(np.nan_to_num(named), np.nan_to_num(own)) for named, own in solutions]
        maps = np.array([named for named, _ in solutions]) @ model.row_maps[:-1]
        maps[k] += model.row_maps[-1]
        maps, shifts = maps.reshape(-1, maps.shape[2]), self._shifts(fits, solutions)
        codes, sizes = fits.clusters.of(*ways) if ways else (groups.rows, groups.rows[:0])
        meat, sums = np.zeros((len(groups), k, k)), _no_sums(len(sizes), k * len(groups))
        order = np.argsort(groups.rows)
        gone, owners = groups.rows[order], groups.owners[order]
        for block, positions in _pieces(model, len(maps), self._run):
            values = model.solution.apply(maps, block)
            if model.effects:
                values += weighted(block, model.effects.design(block) @ shifts)
            values = values.reshape(len(block), -1, len(groups))
            scores = values[:, :k] * values[:, k, None]
            if power:
                gaps = self._gaps(model, block)
                left = np.where(gaps < NO_GAP, np.inf, gaps - values[:, -1] ** 2)
                scores *= np.where(left < FRAGILE, np.nan, left)[:, None] ** (-power / 2)
            here = slice(*np.searchsorted(gone, [positions[0], positions[-1] + 1]))
            scores[np.searchsorted(positions, gone[here]), :, owners[here]] = 0.0
            if ways:
                _add_by_cluster(scores.reshape(len(block), -1), codes[positions], sums)
            else:
                meat += np.einsum("ijs,iks->sjk", scores, scores)
        sums = sums[:, : k * len(groups)].reshape(len(sizes), k, len(groups))
        return meat + np.einsum("ijs,iks->sjk", sums, sums)


class ByMoments:
    """A score is linear in qe and qq′, so one quadratic form sums its square over all clusters.

    Then each group's own rows are taken out. Units that lie within the groups go with them and
    move nothing, so ``with_units`` they get coordinates only if they must.
    """

    def __init__(self, model: Model, clusters: Clusters, with_units: bool, run: Executor) -> None:
        self._model, self._clusters, self._with_units, self._run = model, clusters, with_units, run
        self._p = model.named_rank + (
            fixed(model.effects).width(with_units) if model.effects else 0
        )
        self.width, self._lock = self._p * (self._p + 3) // 2, Lock()
        self._known: dict[tuple[str, ...], tuple[np.ndarray, np.ndarray]] = {}

    @classmethod
    def cheapest(
        cls, model: Model, groups: Groups, clusters: Clusters, most: float, run: Executor
    ) -> "ByMoments | None":
        """None unless all groups cost at most so much."""
        found = cls(model, clusters, False, run)
        if model.variance.power or not found.cost(groups) < most:
            return None
        if effects := model.effects:
            is_whole = clusters.met_by(groups, effects.numbering.roles[effects.main])[1]
            found = cls(model, clusters, not is_whole.all(), run)
        return found if found.cost(groups) < most else None

    def cost(self, groups: Groups) -> float:
        n, width, total = self._model.n, self.width, 0.0
        for _, ways in self._model.variance.terms:
            lines = len(self._clusters.of(*ways)[1]) if ways else n
            if width * (lines + width if ways else width) > HELD_CELLS:
                return np.inf
            total += width * ((n + len(groups)) * _PER_CELL + (lines + len(groups)) * width)
        return arithmetic_cost(total)

    def _coordinates(self, rows: Rows) -> np.ndarray:
        if not self._model.effects:
            return rows.q
        return np.hstack([rows.q, rows.effects.columns(rows.levels, rows.w, self._with_units)])

    def _totals(self, ways: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The moments of each cluster, and their cross products."""
        model, (i, j), width = self._model, np.triu_indices(self._p), self.width
        codes, sizes = self._clusters.of(*ways) if ways else (i, i[:0])
        gram, sums = np.zeros((width, width)), _no_sums(len(sizes), width)
        for block, positions in _pieces(model, width, self._run):
            rows = Rows.in_block(model, block)
            q = np.ascontiguousarray(self._coordinates(rows).T)
            moments = np.vstack([q * rows.e, q[i] * q[j]])
            if ways:
                _add_by_cluster(moments.T, codes[positions], sums)
            else:
                gram += moments @ moments.T
        return sums[:, :width], gram + sums[:, :width].T @ sums[:, :width]

    def __call__(
        self, fits: ClosedFormFits, solutions: Solutions, power: int, ways: Sequence[str]
    ) -> np.ndarray:
        with self._lock:
            if (ways := tuple(ways)) not in self._known:
                self._known[ways] = self._totals(ways)
        (sums, gram), sets, q = self._known[ways], fits.sets, self._coordinates(fits.rows)
        absorbed, (i, j) = q[:, self._model.named_rank :], np.triu_indices(self._p)
        whole = [np.hstack([u, sets.totals(absorbed * own[:, None])]) for u, own in solutions]
        u, d = np.stack(whole[:-1], axis=1), whole[-1][:, None]
        weights = np.dstack([u, u[..., i] * d[..., j] + (i < j) * u[..., j] * d[..., i]])
        errors = fits.rows.e + np.einsum("ij,ij->i", q, d[sets.owners, 0])
        own = np.einsum("ij,ikj->ik", q, u[sets.owners]) * errors[:, None]
        if ways:
            cells, is_whole = self._clusters.met_by(fits.groups, *ways)
            own, split = summing_by(cells.of_row) @ own, np.flatnonzero(~is_whole)
            before, step = own.copy(), max(1, CACHED_CELLS // self.width)
            for at in (split[start : start + step] for start in range(0, len(split), step)):
                before[at] = np.einsum(
                    "ikj,ij->ik", weights[cells.owner[at]], sums[cells.level[at]]
                )
            firsts = np.flatnonzero(np.diff(cells.owner, prepend=-1))
            taken = np.add.reduceat(_squares(before) - _squares(before - own), firsts)
        else:
            taken = sets.totals(_squares(own))
        products = (weights.reshape(-1, self.width) @ gram).reshape(weights.shape)
        meat = np.einsum("sjm,skm->sjk", products, weights) - taken
        keeps_digits = _MOST_CANCELLED * meat.diagonal(0, 1, 2) > weights**2 @ gram.diagonal()
        return np.where(keeps_digits.all(axis=1)[:, None, None], meat, np.nan)
