"""Finds the factor whose levels a bound had best treat apart, be it absorbed or in dummies."""

from functools import partial

import numpy as np

from ....design.source import Block
from ....executor import Executor
from ..row_effects import RowEffects
from .items import owners_of
from .partialled import Partialled, totals


def _read(roles: list[str], block: Block) -> tuple[np.ndarray, ...]:
    weights = block.w if block.w.size else np.ones(len(block))
    codes = np.array([block.further[role] for role in roles], np.int64).reshape(-1, len(block))
    kinds = np.where(block.x == 0, np.int8(0), np.where(block.x == 1, np.int8(1), np.int8(2)))
    return weights, codes.T, kinds


def _factors_in_dummies(kinds: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
    """The levels of each run of 0/1 columns that share no row. The rest is one more level."""
    runs = [np.zeros(len(kinds), np.int64)]
    for j in np.flatnonzero(kinds.max(axis=0, initial=0) == 1):
        marked = kinds[:, j] == 1
        if own[j]:
            continue
        if runs[-1][marked].any():
            runs.append(np.zeros(len(kinds), np.int64))
        runs[-1][marked] = j + 1
    return runs


def _dummies(codes: np.ndarray, root: np.ndarray) -> np.ndarray:
    columns = np.zeros((len(codes), codes.max() + 1))
    columns[np.arange(len(codes)), codes] = root / np.sqrt(totals(codes, root**2))[codes]
    return columns


def _lies_within(levels: np.ndarray, groups: np.ndarray | None) -> bool:
    """Without groups there is nothing to cross."""
    return groups is None or owners_of(levels, groups) is not None


def partial_out(
    row_effects: RowEffects, groups: np.ndarray | None, widest: int, run: Executor
) -> list[Partialled]:
    """The model itself; and again with a factor's dummies as levels, if it has such dummies.

    Empty if z would need more than ``widest`` columns. Levels lie within any ``groups``.
    """
    model, roles = row_effects.model, list(row_effects.model.source.absorbed)
    if row_effects.q.shape[1] > widest:
        return []
    blocks = model.source.map(partial(_read, roles), run, "Reading levels")
    weights, codes, kinds = (
        np.concatenate(part)[row_effects.rows] for part in zip(*blocks, strict=True)
    )
    plain = Partialled.of(row_effects, np.sqrt(weights / weights.max()))

    own = model.to_coef[row_effects.coefficient, 1:-1] != 0
    found = list(codes.T) if roles else _factors_in_dummies(kinds, own)
    factors = [np.unique(factor, return_inverse=True)[1] for factor in found]
    # The factor to treat apart goes last.
    factors.sort(key=lambda factor: (_lies_within(factor, groups), factor.max()))
    apart = _lies_within(factors[-1], groups)
    if not roles:
        return [plain, plain.richer(factors[-1] + 1)] if apart and factors[-1].any() else [plain]
    levels = factors.pop() + 1 if apart else plain.levels
    if row_effects.q.shape[1] + sum(factor.max() + 1 for factor in factors) > widest:
        return []
    columns = [_dummies(factor, plain.root) for factor in factors]
    whole = plain.richer(levels, np.hstack(columns) if columns else None)
    # Extreme weights can make dummies look alike, and a bound for fewer columns would be false.
    return [whole] if whole.rank >= model.rank - 1 else []
