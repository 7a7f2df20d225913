"""Picks rows: those of leverage 1, and the most extreme of a fit with absorbed effects."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...design.source import Block
from ...executor import Executor
from ...model.model import Model
from ...model.selection import Status, in_use
from .measuring import measurer_of
from .passes import corrections_of

_MATED = 30  # leading rows by each key, whose level-mates are taken too
# They cost a pass over the data, so each model's are kept for as long as it lives.
_PINNED: WeakKeyDictionary[Model, np.ndarray] = WeakKeyDictionary()


class Terms(NamedTuple):
    """Of each row: its named coordinates q̃, its residual and 1 − h."""

    q: np.ndarray
    e: np.ndarray
    gap: np.ndarray

    def potential(self) -> np.ndarray:
        """How far the row is expected to move the named coefficients, squared."""
        return np.einsum("ij,ij->i", self.q, self.q) / self.gap


Keys = Callable[[Terms], list[np.ndarray]]


def _pinned_in(model: Model, block: Block) -> np.ndarray:
    assert model.effects
    pinned, codes = model.effects.leverage(block) == 1, model.selection.apply(block, True)[1]
    return block.start + np.flatnonzero(pinned if codes is None else pinned & (codes == 0))


def pinned_rows(model: Model, run: Executor) -> np.ndarray:
    """The ascending positions of the rows that absorbed effects alone fit, such as singletons."""
    if not (model.effects and model.effects.pinned):
        return np.empty(0, np.int64)
    if model not in _PINNED:
        parts = model.source.map(partial(_pinned_in, model), run, "Checking rows")
        _PINNED[model] = np.concatenate(list(parts))
    return _PINNED[model]


def _largest(keys: np.ndarray, count: int) -> np.ndarray:
    at = np.flatnonzero(keys > -np.inf)
    if len(at) > count:
        at = np.sort(at[np.argpartition(keys[at], -count)[-count:]])
    return at[np.argsort(-keys[at], kind="stable")]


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
            lines = [np.where(allowed, line, np.nan) for line in keys(Terms(q[:, 1:], e, gap))]
        best = [_largest(line, count) for line in lines]
        return [(v[at], at + block.start, unit[at]) for v, at in zip(lines, best, strict=True)]

    found = []
    for parts in zip(*model.source.map(sift, run, "Screening"), strict=True):
        values, rows, levels = map(np.concatenate, zip(*parts, strict=True))
        at = _largest(values, count)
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
