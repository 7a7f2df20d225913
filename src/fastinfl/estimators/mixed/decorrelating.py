"""Makes the rows of each set independent of the random effects, by a root of (I − H⁰ᵢᵢ)⁻¹.

With the variances held fixed, deleting a set is then deleting those rows from a plain regression.
"""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from ...deletion.basis import Basis, Cells
from ...deletion.deletions import Sets
from ...deletion.sandwich import summing_by
from ...design.source import Block
from ...executor import Executor
from ...model.absorbing import absorb_without
from ...model.model import Model
from .columns import Z
from .effects import RandomEffects

_CELLS = 2**18  # of the blocks of H⁰ that are factored together
_LARGEST = 1000  # rows of such a block
# With several factors they take seconds, and each coefficient asks for the same groups again.
_LAST: WeakKeyDictionary[RandomEffects, tuple[Sets, np.ndarray]] = WeakKeyDictionary()


def _within_units(effects: RandomEffects, block: Block, sets: Sets, u: np.ndarray) -> np.ndarray:
    """With one factor (I − H⁰ᵢᵢ)⁻¹ is I + zMz′, by the M of the rows that the set leaves."""
    (own, _), root = effects.equations.products, effects.equations.prior.root[0]
    cells = Cells.of(sets.owners, block.further[effects.numbering.roles[0]])
    z = block.further[Z] @ root * (np.sqrt(block.w)[:, None] if block.w.size else 1.0)
    summing = [summing_by(cells.of_row, line) for line in z.T]
    gone = np.stack([matrix @ z for matrix in summing], axis=1)
    staying = root.T @ own[0].T[cells.level] @ root - gone
    staying[np.bincount(cells.of_row) == effects.census.counts[cells.level]] = 0.0
    to_y = np.linalg.inv(np.linalg.cholesky(staying + np.eye(len(root))))
    # The root of I + yy′ is I + y·f(y′y)·y′, with f(λ) = 1/(1 + √(1 + λ)).
    sizes, axes = np.linalg.eigh(to_y @ gone @ to_y.swapaxes(1, 2))
    half = to_y.swapaxes(1, 2) @ axes / np.sqrt(1 + np.sqrt(1 + sizes.clip(0)))[:, None]
    added = half @ (half.swapaxes(1, 2) @ np.stack([matrix @ u for matrix in summing], axis=1))
    return u + sum(matrix.T @ added[:, j] for j, matrix in enumerate(summing))


def _by_refit(model: Model, block: Block, rows: np.ndarray, u: np.ndarray) -> np.ndarray:
    """For a large set: a triangle with the right cross products, and then rows of zeros."""
    effects = absorb_without(model, np.sort(rows), Executor(1, False)).effects
    sums = effects.design(block).T @ (u * np.sqrt(block.w)[:, None] if block.w.size else u)
    sizes, axes = np.linalg.eigh(u.T @ u + sums.T @ effects.fitted_to(sums))
    return np.pad((axes * np.sqrt(sizes.clip(0))).T, ((0, len(u) - len(sizes)), (0, 0)))


def _across_units(
    model: Model, effects: RandomEffects, block: Block, sets: Sets, u: np.ndarray, run: Executor
) -> np.ndarray:
    out, sizes = np.empty_like(u), sets.sizes

    def some(alike: np.ndarray, part: slice) -> None:
        size = int(sizes[alike[0]])
        at = sets.starts[alike[part], None] + np.arange(size)
        own = block.pick(at.ravel())
        if size > max(_LARGEST, u.shape[1]):
            out[at[0]] = _by_refit(model, own, sets.rows[at[0]], u[at[0]])
            return
        root = np.sqrt(own.w).reshape(at.shape) if own.w.size else np.ones(at.shape)
        hats = effects.unweighted_hats(own, size) * root[:, None] * root[..., None]
        out[at] = np.linalg.solve(np.linalg.cholesky(np.eye(size) - hats), u[at])

    tasks = []
    for size in np.unique(sizes).tolist():
        alike, step = np.flatnonzero(sizes == size), max(1, _CELLS // size**2)
        tasks += [partial(some, alike, slice(i, i + step)) for i in range(0, len(alike), step)]
    with run.bar("Deleting groups", len(tasks)) as advance:
        for _ in run.map(lambda task: task(), tasks):
            advance(1)
    return out


def decorrelated(model: Model, sets: Sets, run: Executor) -> Basis:
    """The rows of some sets in use."""
    effects = model.effects
    assert isinstance(effects, RandomEffects)
    before, u = _LAST.get(effects, (None, np.empty(0)))
    if not (before and all(map(np.array_equal, before, sets))):
        rows = np.sort(sets.rows)
        rows = rows[np.diff(rows, prepend=-1) > 0]
        block = model.source.take(rows, run).pick(np.searchsorted(rows, sets.rows))
        q, e = model.named_coordinates(block)
        u = np.column_stack([q, e / model.solution.root_rss])
        if effects.linked:
            u = _across_units(model, effects, block, sets, u, run)
            _LAST[effects] = sets, u
        elif len(u):
            u = _within_units(effects, block, sets, u)
    return Basis(model, sets, u[:, :-1].copy(), u[:, -1].copy(), np.zeros(len(sets.sizes)))
