"""Solves I − H among a few rows: for stacks of sets, and for one set that grows and shrinks.

With M = I − H, deleting T takes a′M⁻¹e off a coefficient and e′M⁻¹e off the RSS, and adds a′M⁻¹a to
Cⱼⱼ, all among the rows of T. That costs the same however many columns or levels the model has.
"""

from typing import Any, NamedTuple

import numpy as np

from ..model.solution import FRAGILE, FRAGILE_IN_SEARCH, NO_GAP


class Inverses(NamedTuple):
    """The pseudo-inverse of I − H for each of a stack of sets."""

    matrices: np.ndarray
    gaps: np.ndarray  # at most its least eigenvalue that is not zero
    null: np.ndarray  # the eigenvectors whose eigenvalue is, and zeros in place of the others

    @classmethod
    def of(cls, hats: np.ndarray) -> "Inverses":
        matrices, null = np.empty_like(hats), np.zeros_like(hats)
        gaps = 1 - np.einsum("sii->s", hats)
        is_clear = gaps > 0.5  # the trace then shows it regular, and eigenvalues take far longer
        matrices[is_clear] = np.linalg.inv(np.eye(hats.shape[1]) - hats[is_clear])
        if not is_clear.all():
            leverages, axes = np.linalg.eigh(hats[~is_clear])
            is_zero = (1 - leverages < NO_GAP)[:, None]
            own = np.where(is_zero, np.inf, 1 - leverages[:, None])
            matrices[~is_clear], null[~is_clear] = axes / own @ axes.mT, axes * is_zero
            gaps[~is_clear] = own.min(axis=(1, 2), initial=1.0)
        return cls(matrices, gaps, null)

    @property
    def lost(self) -> np.ndarray:
        """By how much the rank falls without each set."""
        return self.null.any(axis=1).sum(axis=1)


def solve_sets(hat: np.ndarray, members: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(I − H)⁻¹ times the values of each line of ``members``; NaN where that is not sound."""
    inverses = Inverses.of(hat[members[:, :, None], members[:, None, :]])
    solved = np.einsum("sij,sj->si", inverses.matrices, values[members])
    return np.where((inverses.gaps > FRAGILE) & (inverses.lost == 0), solved.T, np.nan).T


class Losses(NamedTuple):
    """What deletions do, in the units of a search. NaN where only a refit can tell."""

    move: Any  # a′M⁻¹e
    rss: Any  # e′M⁻¹e
    information: Any  # a′M⁻¹a

    def plus(self, a: Any, e: Any, gap: Any) -> "Losses":
        """With one more row, which has these values by now."""
        press = e / gap
        return Losses(self.move + a * press, self.rss + e * press, self.information + a * a / gap)


class Downdate:
    """Some rows with their block of M, of which those at the places ``out`` are deleted.

    Attributes
    ----------
    a, e, gaps : numpy.ndarray
        Each row's effect on a coefficient, its residual and its 1 − h, in the fit as it now is.
    losses : Losses
    """

    def __init__(self, maker: np.ndarray, a: np.ndarray, e: np.ndarray, out: Any = ()) -> None:
        self._given, self.out = (maker, a, e), np.array(out, np.int64)
        lines = maker[self.out]
        inverse = np.linalg.inv(lines[:, self.out])
        self._pivots, self._links = inverse.diagonal(), inverse @ lines
        self._own = np.array([a[self.out], e[self.out]]) @ inverse
        self.a, self.e = np.array([a, e]) - self._own @ lines
        self.gaps = maker.diagonal() - np.einsum("ij,ij->j", self._links, lines)
        own_a, own_e = self._own
        self.losses = Losses(a[self.out] @ own_e, e[self.out] @ own_e, a[self.out] @ own_a)

    def deleting(self, out: Any) -> "Downdate":
        """The same rows, with others deleted."""
        return Downdate(*self._given, out)

    def delete(self, row: int) -> None:
        """Take one more row out, by an update of rank one."""
        maker, own, gap = self._given[0], np.array([self.a[row], self.e[row]]), self.gaps[row]
        column = maker[row] - maker[row, self.out] @ self._links
        shares, link = column / gap, self._links[:, row]
        self.losses = self.losses.plus(own[0], own[1], gap)
        self._pivots = np.append(self._pivots + link**2 / gap, 1 / gap)
        self._own = np.column_stack([self._own - np.outer(own, link / gap), own / gap])
        self._links = np.vstack([self._links - np.outer(link, shares), shares])
        self.a, self.e = np.array([self.a, self.e]) - np.outer(own, shares)
        self.gaps, self.out = self.gaps - column * shares, np.append(self.out, row)

    def _usable(self, gaps: np.ndarray) -> np.ndarray:
        gaps = np.where(gaps > FRAGILE_IN_SEARCH, gaps, np.nan)
        gaps[..., self.out] = np.nan
        return gaps

    def deletions(self) -> Losses:
        """After deleting each other row as well."""
        return self.losses.plus(self.a, self.e, self._usable(self.gaps))

    def restorations(self) -> Losses:
        """After putting back each deleted row."""
        return self.losses.plus(self._own[0], self._own[1], -self._pivots)

    def swaps(self) -> Losses:
        """After putting back a deleted row (the line) and deleting another (the column)."""
        shares, (own_a, own_e) = self._links / self._pivots[:, None], self._own[:, :, None]
        restored = Losses(*(values[:, None] for values in self.restorations()))
        gaps = self._usable(self.gaps + shares * self._links)
        return restored.plus(self.a + shares * own_a, self.e + shares * own_e, gaps)
