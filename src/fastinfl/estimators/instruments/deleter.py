"""Deletes sets of rows from both stages, in closed form.

In an orthonormal basis of all columns the cross products are I. A set takes its own off them, and
both stages follow from what is left.
"""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from ...deletion.budget import clock
from ...deletion.deleter import Deleter
from ...deletion.deletions import Deletions, Sets
from ...deletion.panel import HeldRows, hats_of
from ...model.selection import Status
from ...model.solution import FRAGILE, FRAGILE_IN_SEARCH, NO_GAP
from .stages import ALL_X, RAW_Y

_ROWS = 2**18  # that are fetched together
_CELLS = 2**19  # that are solved together
_LARGEST = 300  # rows of a set with absorbed effects; beyond, a refit is as quick


def _batches(sets: Iterable[np.ndarray], deadline: float) -> Iterator[Sets]:
    batch, size, most = [], 0, _ROWS if deadline == math.inf else _ROWS // 64
    for rows in itertools.chain(sets, [None]):
        if rows is not None:
            batch.append(rows)
            size += len(rows)
        if batch and (rows is None or size >= most):
            yield Sets(np.concatenate(batch), np.r_[0, np.cumsum([*map(len, batch)])])
            batch, size = [], 0
            if clock() > deadline:
                return


def _turned(matrices: np.ndarray) -> np.ndarray:
    return matrices.transpose(0, 2, 1)


def _solve(matrices: np.ndarray, sides: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Also tells which of the symmetric matrices are far enough from singular."""
    is_sound = np.linalg.eigvalsh(matrices).min(axis=1, initial=1.0) >= least
    matrices = np.where(is_sound[:, None, None], matrices, np.eye(matrices.shape[1]))
    return np.linalg.solve(matrices, sides), is_sound


class TwoStageDeleter(Deleter):
    """Its values are those of refits, which are made only where the closed form cancels."""

    def _in_basis(self, rows: np.ndarray) -> np.ndarray:
        stages, block = self.model.state, self.model.source.take(rows, self.run)
        z = np.column_stack([np.ones(len(rows)), block.further[ALL_X], block.further[RAW_Y]])
        u = (z - stages.reduction.shift) @ stages.basis[self.model.first_named :].T
        return u * np.sqrt(block.w)[:, None] if block.w.size else u

    def _fill(
        self, u: np.ndarray, absorbed: np.ndarray | None, out: Deletions, at: np.ndarray
    ) -> np.ndarray:
        """From the rows of sets of one size, and their blocks of H⁰. Returns which are sound."""
        model, stages, is_sound = self.model, self.model.state, np.ones(len(at), bool)
        x, _, e = (
            stages.coordinates(m)[model.first_named :] for m in stages.structural(model.solution)
        )
        e, count = e / model.solution.root_rss, stages.instruments - model.first_named
        pressed, shares = u, np.zeros(u.shape[:2])
        if absorbed is not None:
            shares, axes = np.linalg.eigh(absorbed)
            is_lost, u = 1 - shares < NO_GAP, _turned(axes) @ u
            pressed = u / np.where(is_lost, np.inf, 1 - shares)[:, :, None]
            out.lost[at] = is_lost.sum(axis=1)
            is_sound &= (is_lost | (1 - shares > FRAGILE)).all(axis=1)
        left = np.eye(u.shape[2]) - _turned(u) @ pressed
        projected, has_instruments = _solve(left[:, :count, :count], left[:, :count], FRAGILE)
        explained = x.T @ left[:, :, :count] @ projected
        steps, is_identified = _solve(explained @ x, explained @ e[:, None], FRAGILE_IN_SEARCH)
        errors = e[:, None] - x @ steps
        rss = (_turned(errors) @ left @ errors)[:, 0, 0]
        out.put_moves(model, at, -steps[:, :, 0])
        out.left[at], out.removed[at] = rss, 1 - rss
        of_effects = (shares * (pressed @ errors)[:, :, 0] ** 2).sum(axis=1)
        out.full[at] = np.where(out.lost[at], np.nan, out.named[at] + of_effects)
        keeps_digits = rss > FRAGILE * np.square(errors).sum(axis=(1, 2))
        return is_sound & has_instruments & is_identified & keeps_digits

    def _in_closed_form(self, sets: Sets) -> Deletions:
        model, sizes = self.model, sets.sizes
        rows, index = np.unique(sets.rows, return_inverse=True)
        out, is_sound = Deletions.unknown(model, sizes), np.zeros(len(sizes), bool)
        u, held = (
            self._in_basis(rows),
            HeldRows.of(model, self.run, rows) if model.effects else None,
        )
        for size in np.unique(sizes[(sizes <= _LARGEST) | (not held)]).tolist():
            alike, width = np.flatnonzero(sizes == size), u.shape[1] + size * bool(held)
            batches = min(len(alike), 1 + len(alike) * width * (size + width) // _CELLS)
            for at in np.array_split(alike, batches):
                members = index[sets.starts[at, None] + np.arange(size)]
                absorbed = hats_of(held, members)[0] if held else None
                is_sound[at] = self._fill(u[members], absorbed, out, at)
        out.codes[out.lost > 0] = Status.LEVEL_EMPTIED
        doubtful = np.flatnonzero(~is_sound | (out.spent >= model.df_resid))
        refitted = super().by_refits(sets.each(doubtful), len(doubtful))
        refitted.removed[:] = 1 - refitted.left  # which can be negative here
        return out.replaced(doubtful, refitted)

    def by_refits(
        self, sets: Iterable[np.ndarray], count: int, deadline: float = math.inf
    ) -> Deletions:
        if not self.model.sigma:
            return super().by_refits(sets, count, deadline)
        return Deletions.joined(self.model, map(self._in_closed_form, _batches(sets, deadline)))

    def one_step(self, found: Deletions, sets: Sets) -> Deletions:
        every = np.arange(len(found.size))
        return found.replaced(every, self.by_refits(sets.each(every), len(every)))
