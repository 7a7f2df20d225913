"""The factor and the linear maps of a block whose dummies are codes.

Their cost for each row grows with the factors, and not with the square of the levels.
"""

import numpy as np

from ..design.source import Coded
from ..kernels.factor import reduce_rows
from ..kernels.levels import add_level_sums, in_registers
from ..kernels.prediction import add_pair_weights, map_coded_rows

# Pivots of the indicators' cross products, as shares of the diagonal. Between these two, the
# factor would lose over four digits, and is left to the dense route.
_ZERO_PIVOT, _LEAST_PIVOT = 1e-11, 1e-4
_SMALL = 1e-3  # of a column's norm; if the levels leave less, their effects get a second round


def map_rows(
    x: Coded, y: np.ndarray, shift: np.ndarray, squared: np.ndarray, plain: np.ndarray
) -> np.ndarray:
    """Maps of [1, x, y] − shift: those in ``plain``, and last the length of those ``squared``."""
    layout, padded = x.layout, in_registers(squared.T)
    maps = np.hstack([padded, in_registers(plain.T, spare=1)])
    levels = layout.of_levels(maps[1:-1])
    levels[layout.first_factor] += maps[0] - layout.of_levels(shift[1:-1]) @ levels
    numbers = np.r_[layout.numeric + 1, -1]
    table = in_registers(np.vstack([levels, maps[numbers]]))
    out = np.empty((len(y), maps.shape[1] - padded.shape[1]))
    map_coded_rows(x.numbers, y, shift[numbers], x.codes, table, padded.shape[1], out)
    out[:, len(plain)] = out[:, -1]
    return out[:, : len(plain) + 1]


def _indicator_factor(x: Coded, w: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A factor of the indicators of all levels, and some that it is triangular in.

    The others are exact sums of those, so that a dummy which is aliased stays so.
    """
    from scipy.linalg import lapack

    gram = np.zeros((len(x.layout.columns),) * 2)
    add_pair_weights(x.codes, w, gram)
    present = np.flatnonzero(gram.diagonal() > 0)
    norms = np.sqrt(gram.diagonal()[present])
    scaled = gram[np.ix_(present, present)] / norms / norms[:, None]
    upper, order, rank, _ = lapack.dpstrf(scaled, _ZERO_PIVOT)
    if not rank or not upper.diagonal()[:rank].min() ** 2 >= _LEAST_PIVOT:
        return None
    upper, levels = np.triu(upper[:rank]) * norms[order - 1], present[order - 1]
    mixes = upper[:, rank:]
    whole = np.rint(lapack.dtrtrs(upper[:, :rank], mixes)[0]) if mixes.size else mixes
    # Rows of tiny weight may break a relation unseen, so a mix of all relations is tried on them.
    trial, relation = np.random.default_rng(0).uniform(1, 2, whole.shape[1]), np.zeros(len(gram))
    relation[levels] = np.r_[whole @ trial, -trial]
    is_broken = np.abs(x.sum_of_levels(relation)) > 1e-8
    if (is_broken & (w > 0) if w.size else is_broken).any():
        return None
    factor = np.zeros((rank, len(gram)))
    factor[:, levels] = np.hstack([upper[:, :rank], upper[:, :rank] @ whole])
    return factor, levels[:rank]


def _factor(x: np.ndarray, y: np.ndarray, w: np.ndarray, shift: np.ndarray) -> list[np.ndarray]:
    r, peak = np.zeros((len(shift),) * 2), np.zeros(len(shift))
    reduce_rows(x, y, w, shift, False, r, peak)
    return [r, peak]


def coded_rows(
    x: Coded, y: np.ndarray, w: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """A few rows with the cross products of √w·([1, x, y] − shift), and the columns' peaks.

    The numbers are freed of the levels row by row, as absorbed effects are, so they lose no digit.
    None if the dense route must serve.
    """
    from scipy.linalg import lapack

    layout, numbers = x.layout, np.r_[x.layout.numeric + 1, -1]
    own, peaks = _factor(x.numbers, y, w, shift[np.r_[0, numbers]])
    if not np.isfinite(own).all():
        return np.full((1, len(shift)), np.nan), np.zeros(len(shift))
    if not (found := _indicator_factor(x, w)):
        return None
    (factor, basis), norms = found, np.linalg.norm(own[:, 1:], axis=0)
    effects = np.zeros((len(layout.columns), len(numbers)))
    left, centre = (x.numbers, y), in_registers(shift[numbers], spare=1)
    for _ in range(2):
        sums = np.zeros((len(effects), len(centre)))
        add_level_sums(*left, w, centre, x.codes, sums, np.zeros(len(centre)))
        effects[basis] += lapack.dpotrs(factor[:, basis], sums[basis, : len(numbers)])[0]
        free = x.less_effects(y, shift[numbers], effects)
        left, centre = (free[:, :-1], free[:, -1].copy()), 0 * centre
        rest = _factor(*left, w, np.zeros(len(numbers) + 1))[0][:, 1:]
        if (np.linalg.norm(rest, axis=0) >= _SMALL * norms).all():
            break

    rows, has_dummy = np.zeros((len(factor) + len(rest), len(shift))), layout.columns >= 0
    top = rows[: len(factor)]
    top[:, 0] = factor[:, layout.first_factor].sum(axis=1)
    top[:, 1 + layout.columns[has_dummy]] = factor[:, has_dummy]
    top -= np.outer(top[:, 0], shift)
    rows[:, numbers] = np.vstack([factor @ effects, rest])
    peak = peaks[0] * np.maximum(np.abs(shift), np.abs(1 - shift))
    peak[numbers] = peaks[1:]
    return rows, peak
