"""Passes that keep a few rows of a fit, and the fit condensed to those rows.

Each block is sifted where it lies, and on its own.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ...deletion.prediction import predict
from ...deletion.rows import Rows
from ...deletion.single.extremes import among_largest
from ...deletion.single.measuring import Audit, measurer_of
from ...deletion.single.passes import changed, corrections_of, verify, with_weights
from ...design.source import NO_WEIGHTS, Block, join
from ...executor import Executor
from ...model.model import Model
from ...model.reduction import PartialSource, Reduction, reduce_source
from ...model.selection import NO_ROWS, BadCell, Selection, united
from ...model.solution import Solution

T = TypeVar("T")
# The keys of a row in a fit whose RSS is scaled to 1: e², h and e²h.
SQUARE, LEVERAGE, PULL, KEYS = range(4)
_BARRED = -1.0  # every key of a row that may be in no subset
_SURPLUS, _SPARE = 1.5, 32  # a block keeps so many times its share of rows, and so many more
_FOLD = 16  # values in a group, whose maxima give a floor at little cost
_MOST_PARTS = 256  # that wait to be joined, since each has an overhead
POSITION = "position"  # the role under which a block of kept rows has their places in the input


class Requirement(NamedTuple):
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

    kept: Block
    keys: np.ndarray  # fits × KEYS × rows
    caps: np.ndarray  # fits × KEYS: no other row has more
    allowed: int  # how many rows there were to choose from


def _keep(block: Block, at: np.ndarray) -> Block:
    return replace(
        replace(block, labels=None, further={}).pick(at), further={POSITION: at + block.start}
    )


def merge_kept(one: Block, other: Block) -> Block:
    """The union of two blocks of kept rows, in ascending order."""
    both = join([one, other])
    return both.pick(np.unique(both.further[POSITION], return_index=True)[1])


def _keys(
    barred: np.ndarray, solutions: Sequence[Solution], block: Block, w: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The keys; and the number of rows allowed, with Σh and Σe² of the first fit."""
    keys = np.empty((len(solutions), KEYS, len(block)))
    for own, fit in zip(keys, solutions, strict=True):
        maps = np.vstack([fit.whiten, fit.residual_map / fit.root_rss])
        errors, own[LEVERAGE] = predict(block, w, fit.shift, maps)
        with np.errstate(over="ignore", invalid="ignore"):  # of a wild row that a fit lacks
            np.multiply(errors, errors, out=own[SQUARE])
            np.multiply(own[SQUARE], own[LEVERAGE], out=own[PULL])
    sums = keys[0, LEVERAGE].sum(), keys[0, SQUARE].sum()
    barred = united(barred[block.within(barred)] - block.start, np.flatnonzero(w == 0))
    keys[:, :, barred] = _BARRED
    return keys, np.array([len(block) - len(barred), *sums])


def _choose(keys: np.ndarray, counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The ascending rows that lead on any key, and the caps on the others."""
    chosen, caps = np.zeros(keys.shape[2], bool), np.empty(keys.shape[:2])
    for fit, key in np.ndindex(caps.shape):
        values, count, floor = keys[fit, key], counts[key], 0.0
        if len(values) > 4 * _FOLD * count:
            maxima = values[: len(values) // _FOLD * _FOLD].reshape(_FOLD, -1).max(axis=0)
            floor = max(floor, np.partition(maxima, -count)[-count])
        chosen[at := among_largest(values, count, floor)] = True
        caps[fit, key] = values[at].min() if len(at) == count and len(values) > count else floor
    return np.flatnonzero(chosen), caps


_KeysOf = Callable[[Block], tuple[np.ndarray, np.ndarray]]
_Parts = tuple[list[Leading], np.ndarray]  # with the sums of `_keys`


def _sift(read: _KeysOf, depths: Sequence[int], n_rows: int, block: Block) -> _Parts:
    keys, sums = read(block)
    share = _SURPLUS * len(block) / n_rows
    at, caps = _choose(keys, [min(depth, int(depth * share) + _SPARE) for depth in depths])
    return [Leading(_keep(block, at), keys[:, :, at], caps, int(sums[0]))], sums


def _settle(depths: Sequence[int], parts: list[Leading]) -> Leading:
    keys = np.concatenate([part.keys for part in parts], axis=2)
    at, caps = _choose(keys, depths)
    return Leading(
        join([part.kept for part in parts]).pick(at),
        keys[:, :, at],
        np.max([caps, *(part.caps for part in parts)], axis=0),
        sum(part.allowed for part in parts),
    )


def _merge(depths: Sequence[int], a: _Parts, b: _Parts) -> _Parts:
    parts = a[0] + b[0]
    many = len(parts) > _MOST_PARTS or sum(part.keys.shape[2] for part in parts) > 4 * sum(depths)
    return [_settle(depths, parts)] if many else parts, a[1] + b[1]


_Gathered = tuple[list[Block], int]  # with how many rows met a need


def _gather(read: _KeysOf, needs: Sequence[Requirement], block: Block) -> _Gathered:
    keys = read(block)[0]
    met = np.any([need.met(own) for need, own in zip(needs, keys, strict=True)], axis=0)
    at = np.flatnonzero(met)
    return [_keep(block, at)], len(at)


def _merge_up_to(most: float, a: _Gathered, b: _Gathered) -> _Gathered:
    count, parts = a[1] + b[1], a[0] + b[0]
    if count > most:
        return [], count
    return [join(parts)] if len(parts) > _MOST_PARTS else parts, count


@dataclass(frozen=True)
class RowSifter:
    """Sifts the rows of a model that are in use, less some at ascending positions."""

    model: Model
    barred: np.ndarray
    run: Executor

    def _pass(self, task: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        try:
            return self.model.source.reduce(task, merge, self.run, "Sifting rows")
        except BadCell:
            raise changed() from None

    def leading(self, solutions: Sequence[Solution], depths: Sequence[int]) -> Leading:
        """About ``depths[key]`` rows for each key and fit. The first fit is the model's own."""
        task = partial(
            _sift,
            with_weights(self.model, _keys, self.barred, solutions),
            depths,
            self.model.n_rows,
        )
        parts, (_, leverage, squares) = self._pass(task, partial(_merge, depths))
        rss = squares * self.model.solution.root_rss**2
        verify(self.model, Audit(NO_ROWS, leverage, rss, np.empty(0)))
        return _settle(depths, parts)

    def meeting(
        self, solutions: Sequence[Solution], needs: Sequence[Requirement], most: float = math.inf
    ) -> tuple[Block | None, int]:
        """The rows that meet the need of any fit, or None if over ``most`` do; and their number."""
        task = partial(_gather, with_weights(self.model, _keys, self.barred, solutions), needs)
        parts, count = self._pass(task, partial(_merge_up_to, most))
        return join(parts) if count <= most else None, count


class _KeptSource(PartialSource):
    """The kept rows, numbered from zero. The others are factored when a refit first needs them."""

    def __init__(self, model: Model, kept: Block) -> None:
        self._model, self._kept = model, kept
        self._factors: dict[bytes, Reduction] = {}
        self.names, self.response = model.source.names, model.source.response
        self.origin, self.n_rows = model.source.origin, len(kept)

    def sample(self) -> Block:
        """The centre of the whole fit, for the kept rows are far from typical."""
        centre = self._model.reduction.shift
        return Block(0, centre[None, 1:-1], centre[-1:], NO_WEIGHTS)

    def map(self, function: Callable[[Block], T], run: Executor, title: str) -> Iterator[T]:
        yield function(self._kept)

    def others(self, shift: np.ndarray, run: Executor) -> Reduction:
        key, model = shift.tobytes(), self._model
        if key not in self._factors:
            selection = model.selection.less(self._kept.further[POSITION])
            self._factors[key] = reduce_source(model.source, selection, shift, run)
        return self._factors[key]


def condense(model: Model, kept: Block, run: Executor) -> Rows:
    """The coordinates of the kept rows, which are numbered from zero.

    Their model has the estimates and sizes of the whole fit. Its refits are those of the whole
    least-squares problem, and together they read the other rows once at most. A search of these
    coordinates is exact for the kept rows, and says nothing of the others.
    """
    measurer = measurer_of(model, ["q", "weighted_residual"], corrections_of(model, run))
    columns, codes = measurer.measure_taken(kept, kept.further[POSITION])
    e = columns["weighted_residual"]
    e /= model.solution.root_rss or 1.0
    source = _KeptSource(model, kept)
    spec = replace(model.spec, source=source, selection=Selection(drop_missing=False))
    return Rows(Model(spec, source, model.reduction, model.design), columns["q"], e, codes, None)
