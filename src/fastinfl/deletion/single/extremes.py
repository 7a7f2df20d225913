"""Picks rows: those with the largest keys, those of leverage 1, and the extremes of a panel."""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...design.source import Block
from ...executor import Executor
from ...model.effects import Effects
from ...model.model import Model
from ...model.selection import NO_ROWS, Status, in_use
from .measuring import measurer_of
from .passes import among_used, corrections_of, gather, with_weights

_MATED = 30  # leading rows by each key, whose level-mates are taken too
# They cost a pass over the data, so each model's are kept for as long as it lives.
_PINNED: WeakKeyDictionary[Model, np.ndarray] = WeakKeyDictionary()


class RowTerms(NamedTuple):
    """Of each row: its named coordinates q̃, its residual and 1 − h."""

    q: np.ndarray
    e: np.ndarray
    gap: np.ndarray

    def potential(self) -> np.ndarray:
        """How far the row is expected to move the named coefficients, squared."""
        return np.einsum("ij,ij->i", self.q, self.q) / self.gap


Keys = Callable[[RowTerms], list[np.ndarray]]


def _pinned_in(effects: Effects, block: Block, w: np.ndarray) -> list[np.ndarray]:
    return [block.start + among_used(effects.leverage(block) == 1, w)]


def pinned_rows(model: Model, run: Executor) -> np.ndarray:
    """The ascending positions of the rows that absorbed effects alone fit, such as singletons."""
    if not (model.effects and model.effects.pinned):
        return NO_ROWS
    if model not in _PINNED:
        task = with_weights(model, _pinned_in, model.effects)
        [_PINNED[model]] = gather(model.source, task, run, "Checking rows")
    return _PINNED[model]


def among_largest(keys: np.ndarray, count: int, floor: float = -np.inf) -> np.ndarray:
    """The indices of the largest keys from ``floor`` up, with no NaN. Ties go to the first."""
    at = np.flatnonzero(keys >= floor)
    if len(at) <= count:
        return at
    cut = np.partition(some := keys[at], -count)[-count]
    above = at[some > cut]
    return np.concatenate([above, at[some == cut]])[:count]


def largest(keys: np.ndarray, count: int, floor: float = -np.inf) -> np.ndarray:
    """The same, largest first."""
    at = among_largest(keys, count, floor)
    return at[np.argsort(-keys[at], kind="stable")]


def top_sum(values: np.ndarray, count: int) -> float:
    """The sum of the ``count`` largest values."""
    rest = len(values) - count
    return float((np.partition(values, rest - 1)[rest:] if rest > 0 else values).sum())


def _leaders(
    model: Model,
    keys: Keys,
    count: int,
    barred: np.ndarray,
    units: np.ndarray | None,
    run: Executor,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each key the leading rows and their levels of the largest factor, among ``units``."""
    assert model.effects
    role, names = model.effects.numbering.roles[model.effects.main], ["q", "weighted_residual"]
    measurer = measurer_of(model, [*names, "leverage_gap"], corrections_of(model, run))

    def sift(block: Block) -> list[tuple[np.ndarray, ...]]:
        out, codes, _ = measurer.measure(block)
        q, e, gap = measurer.columns(out, len(block)).values()
        unit, allowed = block.further[role], in_use(codes) & (gap > 0)
        allowed[barred[block.within(barred)] - block.start] = False
        if units is not None:
            allowed &= np.isin(unit, units)
        with np.errstate(all="ignore"):
            lines = [np.where(allowed, line, np.nan) for line in keys(RowTerms(q[:, 1:], e, gap))]
        best = [largest(line, count) for line in lines]
        return [(v[at], at + block.start, unit[at]) for v, at in zip(lines, best, strict=True)]

    found = []
    for parts in zip(*model.source.map(sift, run, "Screening"), strict=True):
        values, rows, levels = map(np.concatenate, zip(*parts, strict=True))
        at = largest(values, count)
        found.append((rows[at], levels[at]))
    return found


def extreme_rows(
    model: Model, keys: Keys, count: int, barred: np.ndarray, run: Executor
) -> np.ndarray:
    """At most ``count`` rows, best first: the leaders by each key in turn, and their level-mates.

    None has leverage 1, or is among the ascending positions ``barred``.
    """
    leaders = _leaders(model, keys, count, barred, None, run)
    units = np.concatenate([levels[: -(-_MATED // len(leaders))] for _, levels in leaders])
    mates = _leaders(model, lambda row: [row.e**2 / row.gap], count, barred, units, run)
    lists = [rows for rows, _ in leaders + mates]
    places = np.concatenate([np.arange(len(rows)) for rows in lists])
    rows = np.concatenate(lists)[np.argsort(places, kind="stable")]
    return rows[np.sort(np.unique(rows, return_index=True)[1])][:count]


def lone_rows(model: Model, run: Executor) -> np.ndarray:
    """The rows of leverage 1 that a named coefficient rests on."""
    corrections = corrections_of(model, run)
    return corrections.rows[corrections.codes == Status.LEVERAGE_ONE]
