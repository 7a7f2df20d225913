"""Deletes sets of rows from both stages, in closed form and to first order.

In an orthonormal basis of all columns the cross products are I. A set takes its own off them, and
both stages follow from what is left.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...deletion.budget import CACHED_CELLS, Budget, arithmetic_cost
from ...deletion.deleter import Deleter
from ...deletion.deletions import Deletions
from ...deletion.downdate import Inverses
from ...deletion.groups import Groups
from ...deletion.influence import Influence
from ...deletion.leave_out_fits import LeaveOutFits
from ...deletion.panel import SMALL_SUBSET, alike_in_size, hats_of
from ...deletion.refine import Method
from ...deletion.refits import Refit
from ...deletion.rows import Rows, direction_of
from ...lazy import cached_property
from ...model.model import Model
from ...model.selection import Status
from ...model.solution import FRAGILE, FRAGILE_IN_SEARCH, NO_GAP
from .stages import ALL_X, RAW_Y

_LARGEST = 300  # rows of a set with absorbed effects; beyond, a refit is as quick
_PER_SET = 10**5  # multiplications that take as long as NumPy's small solves for one set


def _solve(matrices: np.ndarray, sides: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Also tells which of the symmetric matrices are far enough from singular."""
    is_sound = np.linalg.eigvalsh(matrices).min(axis=1, initial=1.0) >= least
    matrices = np.where(is_sound[:, None, None], matrices, np.eye(matrices.shape[1]))
    return np.linalg.solve(matrices, sides), is_sound


class TwoStageInfluence(Influence):
    """A row also acts through the first stage, which is how a deletion weakens an instrument.

    With V = X − X̂, a row adds ae + bf to the coefficient. Here b is to V what a is to X̂, and f is
    the part of the residual that the instruments explain.
    """

    def _rows(self, maps: np.ndarray) -> np.ndarray:
        stages = self.model.state
        all_columns = replace(self.model.solution, shift=stages.reduction.shift)
        return self.apply(all_columns, stages.source, maps)

    @cached_property
    def _maps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, v, e = self.model.state.structural(self.model.solution)
        return x - v, v, e / (self.model.solution.root_rss or np.inf)

    @cached_property
    def _b_and_f(self) -> np.ndarray:
        model, (_, v, e) = self.model, self._maps
        direction = direction_of(model, self.coefficient)[model.first_named :]
        return self._rows(np.array([v @ direction, model.state.fitted(e[:, None])[:, 0]]))

    def _moves_along(self, pull: np.ndarray) -> np.ndarray:
        """What each row adds to a mix of the coefficients."""
        of_fitted, of_errors = self._rows(np.array([maps @ pull for maps in self._maps[:2]]))
        return self.e * of_fitted + self._b_and_f[1] * of_errors

    @cached_property
    def scores(self) -> np.ndarray:
        return self.a * self.e + self._b_and_f.prod(axis=0)

    @cached_property
    def information(self) -> np.ndarray:
        return self.a * (self.a + self._b_and_f[0])

    @property
    def variance_shares(self) -> np.ndarray:
        return self.a * (self.a + 2 * self._b_and_f[0])

    @property
    def squares(self) -> np.ndarray:
        """The residuals are not orthogonal to X, so the RSS follows the coefficients."""
        r, (_, v, e) = self.model.state.r, self._maps
        return self.e**2 - 2 * self._moves_along((r @ e) @ (r @ v))

    def _gaps(self, groups: Groups) -> np.ndarray:
        of_first_stage = groups.sums(self.information - self.a**2) if groups.are_rows else 0.0
        return np.maximum(super()._gaps(groups) - of_first_stage, NO_GAP)

    def indirect(self, own: np.ndarray) -> np.ndarray:
        model, stages, (fitted, v, _) = self.model, self.model.state, self._maps
        values, (b, _) = np.array([own * self.e, own * self.a]), self._b_and_f
        named, of_effects = self.sums(stages.reduction.shift, stages.source, values)
        instruments = stages.basis[model.first_named : stages.instruments]
        pull = named[:, 0] @ fitted
        maps = fitted @ pull, v @ pull, instruments @ named[:, 0] @ instruments
        of_fitted, of_errors, explained = self._rows(np.array(maps))
        by_e, by_a = self.by_effects(of_effects) + np.zeros((2, 1))
        of_a = self.a * (of_fitted + of_errors + by_e) + b * (of_fitted - explained)
        return of_a + self.e * by_a + self._moves_along(named[:, 1] @ (fitted + v))


class TwoStageFits(LeaveOutFits):
    """Their estimates are those of refits. Their errors take real ones."""

    def __init__(self, deleter: Deleter, groups: Groups) -> None:
        super().__init__(model := deleter.held, groups, deleter.clusters)
        rows, stages = Rows.of_groups(model, groups, deleter.quiet), model.state
        block = rows.block
        assert block
        z = np.column_stack([np.ones(len(block)), block.further[ALL_X], block.further[RAW_Y]])
        u = (z - stages.reduction.shift) @ stages.basis[model.first_named :].T
        u *= np.sqrt(rows.w)[:, None]
        self.moves = np.full((len(groups), model.named_rank), np.nan)
        self._rss, self._of_effects = np.zeros((2, len(groups)))
        sets = Groups(np.arange(len(u)), groups.starts)
        for at, members in alike_in_size(
            rows, sets, (sets.sizes <= _LARGEST) | (not model.effects)
        ):
            self._fill(u[members], hats_of(rows, members)[0] if model.effects else None, at)
        self.moves[np.isnan(self.df_resid)] = np.nan

    def _fill(self, u: np.ndarray, absorbed: np.ndarray | None, at: np.ndarray) -> None:
        """From the rows of sets of one size, and their blocks of H⁰."""
        model, stages, pressed = self.model, self.model.state, u
        is_sound = np.ones(len(u), bool)
        x, _, e = (
            stages.coordinates(m)[model.first_named :] for m in stages.structural(model.solution)
        )
        e, count = e / model.solution.root_rss, stages.instruments - model.first_named
        if absorbed is not None:
            inverses = Inverses.of(absorbed)
            pressed, self.lost[at] = inverses.matrices @ u, inverses.lost
            is_sound = inverses.gaps > FRAGILE
        left = np.eye(u.shape[2]) - u.mT @ pressed
        projected, has_instruments = _solve(left[:, :count, :count], left[:, :count], FRAGILE)
        explained = x.T @ left[:, :, :count] @ projected
        steps, is_identified = _solve(explained @ x, explained @ e[:, None], FRAGILE_IN_SEARCH)
        errors = e[:, None] - x @ steps
        self._rss[at] = (errors.mT @ left @ errors)[:, 0, 0]
        if absorbed is not None:
            self._of_effects[at] = ((pressed @ errors).mT @ absorbed @ pressed @ errors)[:, 0, 0]
        keeps_digits = self._rss[at] > FRAGILE * np.square(errors).sum(axis=(1, 2))
        is_sound = is_sound & has_instruments & is_identified & keeps_digits
        self.moves[at[is_sound]] = -steps[is_sound, :, 0]

    def deletions(self) -> Deletions:
        found = super().deletions()
        found.left[:], found.removed[:], found.lost[:] = self._rss, 1 - self._rss, self.lost
        found.full[:] = np.where(self.lost, np.nan, found.named + self._of_effects)
        found.codes[self.lost > 0] = Status.LEVEL_EMPTIED
        return found


class TwoStageDeleter(Deleter):
    """Its deletions are those of refits, which are made only where the closed form cancels."""

    influence_class = TwoStageInfluence

    def approximate(
        self, groups: Groups, rows: Rows | None = None, small: int = SMALL_SUBSET
    ) -> Deletions:
        """Exact but for the canonical leverages, which are those of the second stage."""
        found = super().approximate(groups, rows, small)
        self.confirm(found, groups)
        return found

    def fall_in_deviance(self, refitted: Refit, rest: Model) -> float:
        """It can be negative."""
        return self.model.solution.root_rss**2 - rest.solution.root_rss**2

    def batched_refits(self, groups: Groups, budget: Budget, tested: bool) -> list[Method]:
        width = len(self.model.state.basis)
        cost = arithmetic_cost(_PER_SET + width**2 * (width + groups.sizes.mean()))
        most = CACHED_CELLS // (16 if budget.is_timed else 1) // width
        method = Method(partial(TwoStageFits, self), cost, self.quiet, most // width + 1, most)
        return [method._replace(is_rough=tested)] if self.model.sigma else []
