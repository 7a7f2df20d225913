"""Solves I − H among a few rows: for stacks of sets, and for one set that grows and shrinks.

With M = I − H, deleting T takes a′M⁻¹e off a coefficient and e′M⁻¹e off the RSS, and adds a′M⁻¹a to
Cⱼⱼ, all among the rows of T. That costs the same however many columns or levels the model has.
"""

from itertools import combinations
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


def residuals_among(
    hat: np.ndarray, errors: np.ndarray, spread: float, df_resid: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals of some rows with these errors, and the RSS of all rows: for each run.

    All other rows reach these through a sum, which is about normal with variance H − H². What is
    left of their own errors is a chi-square.
    """
    shares, axes = np.linalg.eigh(hat)
    shares = shares.clip(0, 1)
    free, own = 1 - shares > NO_GAP, errors @ axes
    # Along each axis, the residual over the root of its variance at a spread of 1:
    mixed = own * np.sqrt(1 - shares) + rng.normal(0, spread, own.shape) * np.sqrt(shares)
    unseen = spread**2 * rng.gamma(max(df_resid - free.sum(), 0) / 2, 2, len(errors))
    return (mixed * np.sqrt(1 - shares)) @ axes.T, np.square(mixed[:, free]).sum(axis=1) + unseen


def largest_moves(
    hat: np.ndarray, e: np.ndarray, size: int, part: np.ndarray | None = None
) -> np.ndarray:
    """For each run, the most that deleting ``size`` rows moves the fitted values, squared.

    ``hat`` is runs × k × k and ``e`` is runs × k. With a = (I − H)⁻¹e the move is a′a − a′e. Given
    the ``part`` P of ``hat`` that belongs to some coefficients, it is their move a′Pa.
    """
    count = e.shape[1]
    if count < size:
        return np.zeros(len(e))
    # Two blank rows fill smaller subsets up to three, so that one closed form serves.
    gap = np.eye(count + 2)[..., None] - np.pad(hat.transpose(1, 2, 0), ((0, 2), (0, 2), (0, 0)))
    e = np.pad(e.T, ((0, 2), (0, 0)))
    blanks = (count, count + 1)[: 3 - size]
    i, j, k = np.array([rows + blanks for rows in combinations(range(count), size)]).T

    # Solve by elimination, first row i and then row j.
    with np.errstate(divide="ignore", invalid="ignore"):
        first, ei, ej, ek = gap[i, i], e[i], e[j], e[k]
        ji, ki = gap[j, i] / first, gap[k, i] / first
        second = gap[j, j] - ji * ji * first
        kj = (gap[k, j] - ki * ji * first) / second
        third = gap[k, k] - ki * ki * first - kj * kj * second
        left = ej - ji * ei
        ak = (ek - ki * ei - kj * left) / third
        aj = left / second - kj * ak
        ai = ei / first - ji * aj - ki * ak
        if part is None:
            moves = ai * (ai - ei) + aj * (aj - ej) + ak * (ak - ek)
        else:
            p = np.pad(part.transpose(1, 2, 0), ((0, 2), (0, 2), (0, 0)))
            moves = ai * ai * p[i, i] + aj * aj * p[j, j] + ak * ak * p[k, k]
            moves += 2 * (ai * aj * p[i, j] + ai * ak * p[i, k] + aj * ak * p[j, k])
        return np.where(first * second * third > NO_GAP, moves, 0.0).max(axis=0)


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

    def delete(self, row: int | np.integer) -> None:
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
