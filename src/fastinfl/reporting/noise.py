"""How large a Cook's distance noise gives on the same X, by seeded simulation."""

from itertools import combinations

import numpy as np

from ..model.tolerances import NO_GAP

LEVEL = 0.05  # the share of noise that passes the limit of any size
SIZES = (1, 2, 3)
RUNS = 400
_STRONGEST = 20  # rows of a run, whose pairs and triples are all tried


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


def limits_among(
    hat: np.ndarray, part: np.ndarray | None, e: np.ndarray, variance: float, df_resid: int
) -> dict[int, float]:
    """For each size, a limit for `largest_moves` such that `LEVEL` of the runs pass any of them."""
    h, own = hat.diagonal(), (hat if part is None else part).diagonal()
    # A row of high leverage can count in a subset though its own residual is small.
    strength = (e**2 + (1 - h) * variance / 2) * own / (1 - h).clip(NO_GAP) ** 2
    best = np.argsort(-strength, axis=1)[:, :_STRONGEST]
    among = best[:, :, None], best[:, None, :]
    part, e = None if part is None else part[among], np.take_along_axis(e, best, axis=1)
    sizes = [size for size in SIZES if size < df_resid]
    moves = np.array([largest_moves(hat[among], e, size, part) for size in sizes])

    # Every size gets the same rank among the runs: the one at which they hold the level together.
    ranks = moves.argsort(axis=1).argsort(axis=1)
    shared = np.sort(ranks.max(axis=0))[round(RUNS * (1 - LEVEL))]
    return dict(zip(sizes, np.sort(moves, axis=1)[:, shared].tolist(), strict=True))
