"""Many refits of a model with one factor, from its sums by level less those of the deleted rows."""

from dataclasses import dataclass

import numpy as np

from ...deletion.groups import Groups
from ...deletion.sandwich import summing_by
from ...design.source import Source
from ...executor import Executor
from ...lazy import cached_property
from ...model.model import Model
from ...model.reduction import without_offset
from ...model.solution import FRAGILE
from .effects import Z
from .equations import Products
from .likelihood import Likelihood
from .maximizing import maximize


@dataclass(frozen=True)
class MixedRefits:
    """Those of some sets that have converged. The others take a real refit."""

    at: np.ndarray
    moves: np.ndarray  # β − β₍I₎, in the named coordinates of q
    rss: np.ndarray
    errors: np.ndarray  # a root of each one's covariance of those coordinates
    likelihood: Likelihood
    theta: np.ndarray
    lower: np.ndarray

    @cached_property
    def _sensitivities(self) -> np.ndarray:
        return self.likelihood.sensitivities(self.theta, self.lower)

    def degrees(self, directions: np.ndarray) -> np.ndarray:
        """Satterthwaite's, of each refit for its own direction in the named coordinates of q.

        ``directions`` are refits × p, or one for all. The first call costs about as much as the
        refits did, and further ones next to nothing.
        """
        if not len(self.at):
            return np.empty(0)
        contrasts = (self.errors @ directions[..., None]).swapaxes(1, 2)
        return self.likelihood.satterthwaite(self._sensitivities, contrasts)[:, 0]


def _without_each(
    model: Model, rows: Source, sets: Groups, run: Executor
) -> tuple[Likelihood, np.ndarray]:
    """A problem for each set, and whether it has the levels and the digits for one."""
    assert model.effects
    whole, census = model.state.likelihood, model.effects.census
    distinct, back = np.unique(sets.rows, return_inverse=True)
    block = without_offset(rows).take(distinct, run).pick(back)
    root = np.sqrt(block.w)[:, None] if block.w.size else 1.0
    z, u = block.further[Z] * root, np.c_[block.x, block.y] @ model.state.to_basis.T * root
    count, (k, units) = len(sets.sizes), whole.products.own.shape[2:]

    own, sums = whole.products.own.repeat(count, axis=0), whole.sums.repeat(count, axis=0)
    keys = sets.owners * units + block.further[census.numbering.roles[0]]
    cells, of_row, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    (owner, unit), of_units = np.divmod(cells, units), whole.products.split(sums)[0]
    for j in range(k):
        summing = summing_by(of_row, z[:, j])
        own[owner, :, j, unit] -= summing @ z
        of_units[owner, :, j, unit] -= summing @ u
    is_empty = sizes == census.counts[unit]  # exactly, as a fresh fit has no such level
    own[owner[is_empty], :, :, unit[is_empty]] = of_units[owner[is_empty], :, :, unit[is_empty]] = 0
    gram = whole.gram - np.array([part.T @ part for part in np.split(u, sets.starts[1:-1])])

    n = model.n - sets.sizes
    levels = census.levels_in_use(0) - np.bincount(owner, is_empty, count)
    is_sound = (levels > 1) & (levels * k < n) & (np.linalg.eigvalsh(gram)[:, 0] > FRAGILE)
    return Likelihood(Products(own, None), sums, gram, n, whole.reml), is_sound


def refit_batch(model: Model, rows: Source, sets: Groups, run: Executor) -> MixedRefits:
    """``rows`` are the model's `linear_rows`."""
    state, (likelihood, is_sound) = model.state, _without_each(model, rows, sets, run)
    at, p = np.flatnonzero(is_sound), model.named_rank
    theta, lower = state.theta[:0], likelihood.gram[:0]
    if len(at):
        best = maximize(likelihood.pick(at), state.theta)
        at, theta = at[best.value < np.inf], best.theta[best.value < np.inf]
    likelihood = likelihood.pick(at)
    if len(at):
        lower = likelihood.solve(theta)[2]

    # The last line takes [x, y] to the refit's residual, and the others whiten X.
    maps = state.whitening(lower)
    root_rss = 1 / maps[:, -1, -1]
    maps[:, -1] = model.solution.slopes + maps[:, -1] * root_rss[:, None]
    in_q = model.solution.in_q(maps.reshape(-1, maps.shape[2]))[:, 1:].reshape(-1, p + 1, p)
    errors = in_q[:, :-1] * (root_rss / np.sqrt(likelihood.df))[:, None, None]
    return MixedRefits(at, in_q[:, -1], root_rss**2, errors, likelihood, theta, lower)
