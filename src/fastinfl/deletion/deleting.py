"""Deletes subsets: in closed form, and from the data where the closed form cancels."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..executor import Executor
from ..kernels.deletion import SUM_COLUMNS, delete_subsets
from ..model.model import Model
from ..model.selection import Status
from ..model.solution import NO_GAP, Solution
from .deletions import Deletions
from .groups import Groups
from .panel import SMALL_SUBSET, delete_sets
from .refits import solve_without
from .rows import Rows
from .single.measuring import fragile_limit, fragile_limit_of

_WORK = 2**23  # of one call of the kernel, in multiplications
_SHARED = 8  # subsets, from which a refit without their common rows pays
_CORE = 0.9  # of Σ(h + e²), which is about 1 or more in a subset whose closed form cancels
_VALUES = 2**20  # of Q, in one batch of subsets that share a refit


def closed_forms(
    q: np.ndarray, e: np.ndarray, sets: Groups, run: Executor
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kernel's three outputs for some sets of the rows of q."""
    index, starts, sizes, p = sets.rows, sets.starts, sets.sizes, q.shape[1]
    count, most = len(sizes), int(min(sizes.max(initial=1), p))
    sums = np.empty((count, SUM_COLUMNS))
    leverages = np.zeros((count, most))
    moves = np.empty((count, p))

    def delete(part: slice) -> None:
        edges = starts[part.start : part.stop + 1]
        delete_subsets(q, e, index, edges, sums[part], leverages[part], moves[part])

    each = len(index) // max(count, 1) * (p + 16) * (most + 4)
    run.each_slice(delete, count, max(1, _WORK // max(each, 1)))
    return sums, leverages, moves


class _Restored(NamedTuple):
    """Rows that were added to the fit without them. They may be rotated into fewer."""

    q: np.ndarray  # in that fit's Q
    move: np.ndarray
    shifts: np.ndarray  # of their own fitted values: q·move, without its cancellation
    root_removed: float
    log_det: float


def _restore(rest: Solution, z: np.ndarray) -> _Restored:
    rows = np.column_stack([z @ rest.whiten.T, rest.residuals(z)])
    rows = rows[np.argsort(-np.abs(rows[:, :-1]).max(axis=1), kind="stable")]
    if len(rows) > rows.shape[1]:
        from scipy.linalg import qr

        # Sorted rows and pivoted columns keep a wild row from blurring the others.
        order = np.r_[qr(rows[:, :-1], mode="r", pivoting=True)[1], rest.rank]
        rows = np.asarray(np.linalg.qr(rows[:, order], mode="r"))[:, np.argsort(order)]
    q, errors = rows[:, :-1], rows[:, -1]
    basis, upper = np.linalg.qr(np.vstack([q.T, np.eye(len(q))]))
    scaled = np.linalg.solve(upper.T[::-1, ::-1], errors[::-1])[::-1]  # triangular: no pivoting
    move, press = np.split(basis @ scaled, [rest.rank])
    log_det = -2 * float(np.log(np.abs(upper.diagonal())).sum())
    return _Restored(q, move, errors - press, math.hypot(*scaled), log_det)


def put_back(rest: Solution, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Add rows to the fit without them, by orthogonal steps that are safe for wild values.

    Returns the rows in that fit's Q, the move, and the square roots of S and d′X′Xd with
    log det(I − H). The rows may be rotated into fewer.
    """
    q, move, shifts, root_removed, log_det = _restore(rest, z)
    return q, move, [root_removed, math.hypot(*move, *shifts), log_det]


def _refit(model: Model, found: Deletions, i: int, rest: Solution, z: np.ndarray) -> None:
    q, move, (removed, full, found.log_det[i]) = put_back(rest, z)
    root_rss = model.solution.root_rss or math.inf
    roots = np.array([removed, rest.root_rss, full, math.hypot(*move)]) / root_rss
    found.removed[i], found.left[i], found.full[i], found.kept[i] = roots**2
    found.change[i] = model.to_coef @ (move / root_rss @ rest.whiten) / model.unit_errors
    odds = np.linalg.svd(q, compute_uv=False)[: found.odds.shape[1]] ** 2
    found.odds[i, : len(odds)], found.leverages[i, : len(odds)] = odds, odds / (1 + odds)


def _odds_beyond(core: np.ndarray, others: np.ndarray) -> np.ndarray:
    """λ/(1 − λ) for a core and each set of other rows, all in the Q of the fit without the core."""
    rows = np.concatenate([np.broadcast_to(core, (len(others), *core.shape)), others], axis=1)
    across = others.transpose(0, 2, 1)
    lower = np.linalg.cholesky(np.eye(others.shape[1]) - others @ across)
    # By Woodbury's identity, these columns turn QQ′ into Q(I − M)⁻¹Q′ with M from the others.
    further = rows @ (across @ np.linalg.inv(lower).transpose(0, 2, 1))
    return np.linalg.svd(np.concatenate([rows, further], axis=2), compute_uv=False) ** 2


def _delete_beyond(
    model: Model, found: Deletions, at: np.ndarray, rest: Solution, core: _Restored,
    z: np.ndarray, run: Executor,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Fill in the subsets ``at``, whose other rows ``z`` leave the fit without their core.

    Returns which of them cancel in that fit too, and h + e² of their other rows there.
    """
    count, more, width = z.shape
    z = z.reshape(-1, width)
    q, e = z @ rest.whiten.T, rest.residuals(z) / (rest.root_rss or math.inf)
    sums, leverages, moves = closed_forms(
        q, e, Groups.of(np.arange(len(e)).reshape(count, -1)), run
    )
    removed, _, _, log_det = sums.T
    gap, limit = 1 - leverages[:, 0], fragile_limit_of(rest)
    sound = (gap >= limit) & (gap * (1 - removed) >= limit)
    dominance = (np.einsum("ij,ij->i", q, q) + e * e).reshape(count, more)

    at, others, removed = at[sound], q.reshape(count, more, -1)[sound], removed[sound]
    root_rss = model.solution.root_rss or math.inf
    root_left = rest.root_rss / root_rss
    further = moves[sound] * root_left
    move, shifts = core.move / root_rss + further, core.shifts / root_rss + further @ core.q.T
    length = np.square(move).sum(axis=1)
    found.removed[at] = (core.root_removed / root_rss) ** 2 + root_left**2 * removed
    found.left[at] = root_left**2 * (1 - removed)
    found.full[at] = length + np.square(shifts).sum(axis=1)
    found.kept[at] = length - np.square(np.einsum("ikj,ij->ik", others, move)).sum(axis=1)
    found.log_det[at] = core.log_det + log_det[sound]
    found.change[at] = move @ rest.whiten @ model.to_coef.T / model.unit_errors
    odds = _odds_beyond(core.q, others)[:, : found.odds.shape[1]]
    found.odds[at], found.leverages[at] = odds, odds / (1 + odds)
    return ~sound, dominance


def _dominant(dominance: np.ndarray) -> np.ndarray:
    """Mark in each subset the fewest rows whose h + e² add up to ``_CORE``."""
    order = np.argsort(-dominance, axis=1, kind="stable")
    falling = np.take_along_axis(dominance, order, axis=1)
    marked = np.empty(dominance.shape, bool)
    np.put_along_axis(marked, order, np.cumsum(falling, axis=1) - falling < _CORE, axis=1)
    return marked


def _sharing(subsets: np.ndarray, in_core: np.ndarray, among: np.ndarray) -> list[np.ndarray]:
    """Group subsets by their cores, where many share one and it is not all of their rows."""
    among = among[~in_core[among].all(axis=1)]
    cores = np.sort(np.where(in_core[among], subsets[among], -1))
    order = np.lexsort(cores.T)
    edges = np.flatnonzero(np.diff(cores[order], axis=0).any(axis=1)) + 1
    return [group for group in np.split(among[order], edges) if len(group) >= _SHARED]


def _share_refits(
    coordinates: Rows, found: Deletions, todo: np.ndarray, subsets: np.ndarray, run: Executor
) -> np.ndarray:
    """Settle the subsets ``todo`` that cancel for the same few rows, their core; return the rest.

    One refit without the core serves them all. Where that cancels too, the core grows.
    """
    model, (rows, local) = coordinates.model, np.unique(subsets, return_inverse=True)
    local, index = local.reshape(subsets.shape), coordinates.index(rows)
    dominance = np.square(coordinates.q[index]).sum(axis=1) + coordinates.e[index] ** 2
    in_core, unsettled = _dominant(dominance[local]), np.ones(len(todo), bool)
    groups = _sharing(subsets, in_core, np.arange(len(todo)))
    z = model.solution.columns(model.source.take(rows, run)) if groups else np.empty((0, 0))
    while groups:
        cores = [subsets[group[0], in_core[group[0]]] for group in groups]
        grown = np.zeros(len(todo), bool)
        for group, (rest, core) in zip(groups, solve_without(model, cores, run), strict=True):
            if rest.rank < model.rank:
                found.codes[todo[group]] = Status.SINGULAR
                continue
            restored, batches = _restore(rest, core), len(group) * z[local[0]].size // _VALUES + 1
            for part in np.array_split(group, min(batches, len(group))):
                outside = ~in_core[part]
                others = z[local[part][outside].reshape(len(part), -1)]
                cancels, dominance = _delete_beyond(
                    model, found, todo[part], rest, restored, others, run
                )
                unsettled[part] = grown[part] = cancels
                outside[outside] = ~_dominant(dominance).ravel()
                in_core[part] = ~outside
        groups = _sharing(subsets, in_core, np.flatnonzero(grown))
    return todo[unsettled]


def _hold_singular_cores(coordinates: Rows, subsets: np.ndarray, run: Executor) -> np.ndarray:
    """Which subsets contain a smaller singular one. Many share it, so few refits settle them."""
    q = coordinates.q[coordinates.index(subsets)]
    needed = np.abs(np.linalg.eigh(q @ q.transpose(0, 2, 1))[1][:, :, -1]) > 1e-6
    cores, back = np.unique(np.sort(np.where(needed, subsets, -1)), axis=0, return_inverse=True)
    keys, known = [tuple(core[core >= 0].tolist()) for core in cores], coordinates.is_singular
    if new := [key for key in keys if key not in known]:
        solved = solve_without(coordinates.model, list(map(np.array, new)), run)
        known.update(
            zip(new, (rest.rank < coordinates.model.rank for rest, _ in solved), strict=True)
        )
    return np.array([known[key] for key in keys])[back.ravel()]


def in_closed_form(
    model: Model, sizes: np.ndarray, sums: np.ndarray, leverages: np.ndarray, moves: np.ndarray
) -> tuple[Deletions, np.ndarray]:
    """The deletions that ``closed_forms`` gives, and which of them need a refit."""
    removed, full, kept, log_det = np.ascontiguousarray(sums.T)
    directions = model.coef_map[:, model.first_named :] / model.unit_errors[:, None]
    change = np.einsum("ij,kj->ik", moves, directions)
    with np.errstate(divide="ignore"):
        odds = leverages / (1 - leverages)
    lost, codes = np.zeros(len(sizes), np.int64), np.zeros(len(sizes), np.uint8)
    found = Deletions(
        sizes,
        removed,
        1 - removed,
        full,
        kept,
        full.copy(),
        log_det,
        leverages,
        odds,
        change,
        lost,
        codes,
    )

    gap, limit = 1 - leverages[:, 0], fragile_limit(model)
    fragile = ~((gap >= limit) & (gap * found.left >= limit))
    codes[sizes > model.df_resid] = Status.SINGULAR
    return found, fragile | (codes == Status.SINGULAR)


def with_refits(
    model: Model, found: Deletions, todo: np.ndarray, solved: Iterable[tuple[Solution, np.ndarray]]
) -> Deletions:
    """Put in the refits of the subsets ``todo``, and mark all that is undefined."""
    found.change[found.codes == Status.SINGULAR] = np.nan
    for i, (rest, z) in zip(todo.tolist(), solved, strict=True):
        if rest.rank < model.rank:
            found.codes[i] = Status.SINGULAR
            found.put_slopes(model, i, rest)
        else:
            _refit(model, found, i, rest, z)
    found.mark_undefined(model).leverages[found.codes == Status.SINGULAR, 0] = 1.0
    np.minimum(found.leverages, 1.0, out=found.leverages)
    return found


def delete_ragged(
    coordinates: Rows,
    sets: Groups,
    run: Executor,
    small: int = SMALL_SUBSET,
    skip_singular: bool = False,
) -> Deletions:
    """Delete each of some sets of rows in use.

    With absorbed effects, those of up to ``small`` rows are sure to get canonical leverages.
    With ``skip_singular``, a set that is seen to lower the rank may get no refit, and no values.
    """
    model, rows, sizes = coordinates.model, sets.rows, sets.sizes
    if model.effects:
        return delete_sets(coordinates, sets, small, run)
    places = Groups(coordinates.index(rows), sets.starts)
    forms = closed_forms(coordinates.q, coordinates.e, places, run)
    found, fragile = in_closed_form(model, sizes, *forms)
    flat = np.flatnonzero(1 - found.leverages[:, 0] < NO_GAP)
    alike = len(sizes) >= _SHARED and 1 < sizes.min() == sizes.max() <= 64
    if alike and len(flat) > _SHARED:
        subsets = rows.reshape(len(sizes), -1)[flat]
        found.codes[flat[_hold_singular_cores(coordinates, subsets, run)]] = Status.SINGULAR
    todo = np.flatnonzero(fragile & (found.codes == Status.OK))
    if alike and len(todo) >= _SHARED:
        todo = _share_refits(coordinates, found, todo, rows.reshape(len(sizes), -1)[todo], run)
    singular = np.flatnonzero(found.codes == Status.SINGULAR)
    todo = np.setdiff1d(todo, singular) if skip_singular else np.union1d(todo, singular)
    return with_refits(model, found, todo, solve_without(model, list(sets.each(todo)), run))


def delete(coordinates: Rows, subsets: np.ndarray, run: Executor) -> Deletions:
    """For a search: delete each row of an (m, r) array of positions, unless that is singular."""
    found = delete_ragged(coordinates, Groups.of(subsets), run, skip_singular=True)
    found.change[found.codes == Status.SINGULAR] = np.nan
    return found
