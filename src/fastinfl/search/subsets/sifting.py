"""Passes that keep a few rows of a fit. Each block is sifted where it lies, and on its own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ...deletion.condensed import Kept
from ...deletion.prediction import predict
from ...deletion.single.measuring import Audit
from ...deletion.single.passes import changed, verify
from ...design.source import Block
from ...executor import Executor
from ...model.model import Model
from ...model.selection import BadCell, Selection, Status
from ...model.solution import Solution

T = TypeVar("T")
# The keys of a row in a fit whose RSS is scaled to 1: e², h and e²h.
SQUARE, LEVERAGE, PULL, KEYS = range(4)
_BARRED = -1.0  # every key of a row that may be in no subset
_SURPLUS, _SPARE = 1.5, 32  # a block keeps so many times its share of rows, and so many more
_FOLD = 16


class Need(NamedTuple):
    """What a row needs to matter: e² + weight·h, or else |e|√h + weight·h, reaching a floor."""

    key: int  # SQUARE or PULL
    weight: float
    floor: float

    def terms(self, keys: np.ndarray) -> np.ndarray:
        own = keys[SQUARE] if self.key == SQUARE else np.sqrt(np.abs(keys[PULL]))
        return np.asarray(own + self.weight * keys[LEVERAGE])

    def met(self, keys: np.ndarray) -> np.ndarray:
        return (self.terms(keys) >= self.floor) & (keys[LEVERAGE] != _BARRED)


@dataclass(frozen=True)
class Leading:
    """The rows that lead on any key in any of several fits, and bounds on all the other rows."""

    kept: Kept
    keys: np.ndarray  # fits × KEYS × rows
    caps: np.ndarray  # fits × KEYS: no other row has more
    allowed: int  # how many rows there were to choose from


@dataclass(frozen=True)
class _Reader:
    """Works out the keys of a block's rows. It holds no data, so it can go to a worker."""

    selection: Selection
    inspect: bool
    barred: np.ndarray
    solutions: Sequence[Solution]

    def keys(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The keys; and the rows allowed, with Σh and Σe² of the first fit."""
        w, codes = self.selection.apply(block, self.inspect)
        keys = np.empty((len(self.solutions), KEYS, len(block)))
        for own, fit in zip(keys, self.solutions, strict=True):
            maps = np.vstack([fit.whiten, np.append(-fit.slopes[:-1], 1.0) / fit.root_rss])
            errors, leverages = predict(block, w, fit.shift, maps)
            with np.errstate(over="ignore", invalid="ignore"):  # of a wild row that a fit lacks
                np.multiply(errors, errors, out=own[SQUARE])
                np.multiply(own[SQUARE], leverages, out=own[PULL])
            own[LEVERAGE] = leverages
        sums = keys[0, LEVERAGE].sum(), keys[0, SQUARE].sum()
        barred = self.barred[block.within(self.barred)] - block.start
        if codes is not None:
            barred = np.union1d(barred, np.flatnonzero(codes))
        keys[:, :, barred] = _BARRED
        return keys, np.array([len(block) - len(barred), *sums])


def _largest(values: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Where the ``count`` largest lie, ties going to the first, and a bound on the others."""
    floor = 0.0
    if len(values) > 4 * _FOLD * count:  # the maxima of groups give a floor at little cost
        maxima = values[: len(values) // _FOLD * _FOLD].reshape(_FOLD, -1).max(axis=0)
        floor = max(floor, np.partition(maxima, -count)[-count])
    at = np.flatnonzero(values >= floor)
    if len(at) <= count:
        return at, floor
    some = values[at]
    cut = np.partition(some, -count)[-count]
    above = at[some > cut]
    return np.concatenate([above, at[some == cut][: count - len(above)]]), float(cut)


def _choose(keys: np.ndarray, counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The ascending rows that lead on any key, and the caps on the others."""
    chosen, caps = np.zeros(keys.shape[2], bool), np.empty(keys.shape[:2])
    for fit, key in np.ndindex(caps.shape):
        at, caps[fit, key] = _largest(keys[fit, key], counts[key])
        chosen[at] = True
    return np.flatnonzero(chosen), caps


_Parts = tuple[list[Leading], np.ndarray]  # with the sums of `_Reader.keys`


def _sift(reader: _Reader, depths: Sequence[int], n_rows: int, block: Block) -> _Parts:
    keys, sums = reader.keys(block)
    share = _SURPLUS * len(block) / n_rows
    at, caps = _choose(keys, [min(depth, int(depth * share) + _SPARE) for depth in depths])
    return [Leading(Kept.of(block, at), keys[:, :, at], caps, int(sums[0]))], sums


def _settle(depths: Sequence[int], parts: list[Leading]) -> Leading:
    keys = np.concatenate([part.keys for part in parts], axis=2)
    at, caps = _choose(keys, depths)
    return Leading(
        Kept.joined([part.kept for part in parts]).pick(at),
        keys[:, :, at],
        np.max([caps, *(part.caps for part in parts)], axis=0),
        sum(part.allowed for part in parts),
    )


def _merge(depths: Sequence[int], a: _Parts, b: _Parts) -> _Parts:
    parts = a[0] + b[0]
    many = len(parts) > 256 or sum(part.keys.shape[2] for part in parts) > 4 * sum(depths)
    return [_settle(depths, parts)] if many else parts, a[1] + b[1]


_Gathered = tuple[list[Kept], int]  # with how many rows met a need


def _gather(reader: _Reader, needs: Sequence[Need], block: Block) -> _Gathered:
    keys = reader.keys(block)[0]
    met = np.any([need.met(own) for need, own in zip(needs, keys, strict=True)], axis=0)
    at = np.flatnonzero(met)
    return [Kept.of(block, at)], len(at)


def _merge_up_to(most: float, a: _Gathered, b: _Gathered) -> _Gathered:
    count, parts = a[1] + b[1], a[0] + b[0]
    if count > most:
        return [], count
    return [Kept.joined(parts)] if len(parts) > 256 else parts, count


@dataclass(frozen=True)
class Sieve:
    """Sifts the rows of a model that are in use, less some at ascending positions."""

    model: Model
    barred: np.ndarray
    run: Executor

    def _reader(self, solutions: Sequence[Solution]) -> _Reader:
        model = self.model
        return _Reader(model.selection, Status.MISSING in model.unused, self.barred, solutions)

    def _pass(self, task: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        try:
            return self.model.source.reduce(task, merge, self.run, "Sifting rows")
        except BadCell:
            raise changed() from None

    def leading(self, solutions: Sequence[Solution], depths: Sequence[int]) -> Leading:
        """About ``depths[key]`` rows for each key and fit. The first fit is the model's own."""
        task = partial(_sift, self._reader(solutions), depths, self.model.n_rows)
        parts, (_, leverage, squares) = self._pass(task, partial(_merge, depths))
        rss = squares * self.model.solution.root_rss**2
        verify(self.model, Audit(np.empty(0, np.int64), leverage, rss, np.empty(0)))
        return _settle(depths, parts)

    def meeting(
        self, solutions: Sequence[Solution], needs: Sequence[Need], most: float = math.inf
    ) -> tuple[Kept | None, int]:
        """The rows that meet the need of any fit, or None if over ``most`` do; and their number."""
        task = partial(_gather, self._reader(solutions), needs)
        parts, count = self._pass(task, partial(_merge_up_to, most))
        return Kept.joined(parts) if count <= most else None, count
