"""Deletes many small sets of one size, through the eigenvectors of their blocks of H."""

import numpy as np

from ...model.tolerances import NO_GAP
from ..deletions import Deletions
from .held import HeldRows

_NO_PULL = 1e-7  # of its eigenvector on the named coefficients


def hats_of(held: HeldRows, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each set's block of H⁰, and how many units it empties."""
    effects, units = held.effects, held.units(index)
    same = units[:, :, None] == units[:, None, :]
    hats, together = same / effects.census.weights[units][:, None, :], same.sum(axis=2)
    if effects.links:
        own = units - effects.numbering.starts[effects.main]
        effects.links.add_hats(own, held.others(index.ravel()), hats)
    root = np.sqrt(held.w[index])
    hats *= root[:, :, None] * root[:, None, :]
    return hats, np.rint(((together == effects.census.counts[units]) / together).sum(axis=1))


def delete_small(
    held: HeldRows, index: np.ndarray, limit: float, out: Deletions, at: np.ndarray
) -> np.ndarray:
    """Delete each row of ``index``, and fill the entries ``at``. Return which can be trusted."""
    u = held.u.take(index, axis=0)
    q, e = u[:, :, :-1], u[:, :, -1:]
    hats, emptied = hats_of(held, index)
    values, vectors = np.linalg.eigh(hats + q @ q.transpose(0, 2, 1))
    rotated = (vectors.transpose(0, 2, 1) @ u)[:, ::-1]
    values, q, e = np.clip(values[:, ::-1], 0.0, 1.0), rotated[:, :, :-1], rotated[:, :, -1]

    # An eigenvalue of 1 is a direction that the other rows cannot estimate. It has no residual.
    null = (1 - values < NO_GAP) & (np.einsum("ijk,ijk->ij", q, q) < _NO_PULL**2)
    gaps = np.where(null, 1.0, np.maximum(1 - values, NO_GAP))
    press = np.where(null, 0.0, e / gaps)
    removed, lost = (press * e).sum(axis=1), null.sum(axis=1)
    out.put_moves(held.model, at, np.einsum("ij,ijk->ik", press, q))
    out.put_spectrum(at, np.where(null, 1.0, values), values / gaps)
    out.lost[at], out.removed[at], out.left[at] = lost, removed, 1 - removed
    out.full[at] = (values * press * press).sum(axis=1)
    out.kept[at] = (values * press * e).sum(axis=1)
    out.log_det[at] = np.log(gaps).sum(axis=1)

    explained = lost >= emptied if held.effects.links and held.even else lost == emptied
    return explained & (gaps.min(axis=1) * (1 - removed) >= limit)
