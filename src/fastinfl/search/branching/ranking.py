"""The statistics that a scan ranks by, and the exact key of a subset under each."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...deletion.deleting import closed_forms, delete
from ...deletion.groups import Groups
from ...deletion.rows import Rows, slack_of
from ...distributions.tails import SHORT_SERIES, log_f_tail
from ...executor import Executor
from ...kernels import bounds
from ...measures.columns import log_p
from ...model.selection import Status
from .subproblem import Objective

_BITS = 40  # values that agree to this many bits tie
_SLICE = 32_768  # subsets at a time, which bounds the memory of their DFBETA


class Statistic(NamedTuple):
    """The walk's kind of score, the p-value that goes with it, and whether that is the key."""

    kind: int
    p_value: str | None = None
    by_p: bool = False


STATISTICS = {
    "f": Statistic(bounds.F, "f"),
    "cooks_d": Statistic(bounds.COOK),
    "d_full": Statistic(bounds.FULL, "full"),
    "d_kept": Statistic(bounds.KEPT, "kept"),
    "p_full": Statistic(bounds.F, "full", True),
    "p_kept": Statistic(bounds.F, "kept", True),
    "andrews_pregibon": Statistic(bounds.ANDREWS),
    "coef": Statistic(bounds.COEF),
}


def _ratio_at(log_tail: float, numerator: int, df: int) -> float:
    """A ratio just under that at which χ²(numerator)/χ²(df) has this tail, however small."""
    low, high = -690.0, 690.0
    for _ in range(7):
        grid = np.linspace(low, high, 65)
        passed = int((log_f_tail(np.exp(grid[1:-1]), numerator, df) > log_tail * (1 - 1e-9)).sum())
        low, high = grid[passed], grid[passed + 1]
    return math.exp(low) if low > -690 else 0.0


@dataclass(frozen=True)
class Ranking:
    """Gives subsets of one size a key: the walk's score, or −log p. Larger is more extreme."""

    coordinates: Rows
    size: int
    statistic: Statistic
    objective: Objective
    max_p: float | None
    run: Executor

    def keys(self, subsets: np.ndarray) -> tuple[np.ndarray, int]:
        """The keys, NaN for subsets that do not qualify, and how many are singular."""
        parts = [self._keys(subsets[i : i + _SLICE]) for i in range(0, len(subsets), _SLICE)]
        return np.concatenate([[], *(keys for keys, _ in parts)]), sum(count for _, count in parts)

    def _keys(self, subsets: np.ndarray) -> tuple[np.ndarray, int]:
        found, (kind, which, by_p) = delete(self.coordinates, subsets, self.run), self.statistic
        if kind == bounds.COEF:
            keys = self.objective.sign * found.change[:, self.objective.coefficient]
        elif kind == bounds.ANDREWS:
            keys = -np.exp(found.log_det) * found.left
        elif kind == bounds.COOK:
            keys = found.full
        else:
            top = {bounds.F: found.removed, bounds.FULL: found.full, bounds.KEPT: found.kept}[kind]
            with np.errstate(all="ignore"):
                keys = np.where(top == 0, 0.0, top / found.left)
        if which and (by_p or self.max_p):
            logs = log_p(self.coordinates.model, found, which, SHORT_SERIES, self.run)
            keys = -logs if by_p else keys
            keys = np.where(logs < math.log(self.max_p), keys, np.nan) if self.max_p else keys
        mantissa, exponent = np.frexp(keys)
        rounded = np.ldexp(np.rint(mantissa * 2.0**_BITS), exponent - _BITS)
        return rounded, int((found.codes == Status.SINGULAR).sum())

    def sharpen(self, subsets: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Lower the walk's r·f/ν to the ratio that the largest weight alone would need."""
        coordinates = self.coordinates
        sums, leverages, _ = closed_forms(
            coordinates.q, coordinates.e, Groups.of(coordinates.index(subsets)), self.run
        )
        largest, gap = leverages[:, 0], 1 - leverages[:, 0]
        with np.errstate(all="ignore"):
            top = sums[:, 1] * gap if self.statistic.p_value == "full" else sums[:, 2]
            share = top / (largest * sums[:, 0]) + 4 * slack_of(coordinates) / np.abs(gap)
        return scores * np.where(share < 1, share, 1.0)

    def limits(self, key: float) -> tuple[float, float]:
        """The least score and the least r·f/ν of a subset whose key is at least ``key``."""
        which, by_p = self.statistic.p_value, self.statistic.by_p
        key *= 1 - math.copysign(2.0 ** (1 - _BITS), key)
        log_tail = min(math.log(self.max_p or 1.0), -key if by_p else 0.0)
        floor = 0.0
        if log_tail < 0:  # p_full and p_kept are at least P(F(1, ν) > r·f)
            df = self.coordinates.model.df_resid - self.size
            floor = _ratio_at(log_tail, self.size if which == "f" else 1, df)
        if self.statistic.kind == bounds.F:
            return max(floor, -math.inf if by_p else key), floor
        return key, floor
