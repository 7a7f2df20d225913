"""Finds the rows that are alone in an absorbed level, which fixest and reghdfe leave out."""

from functools import partial

import numpy as np

from ..data.source import Block
from ..executor import Executor
from ..model.effects import Numbering
from ..model.model import Model
from ..model.selection import Selection


def _levels(selection: Selection, numbering: Numbering, block: Block) -> tuple[np.ndarray, ...]:
    used = selection.used(block, inspect=True)
    return block.positions()[used], numbering.codes(block).T[used]


def singleton_rows(model: Model, run: Executor) -> np.ndarray:
    """With those that become singletons once these are gone."""
    if not (model.effects and (model.effects.census.counts == 1).any()):
        return np.empty(0, np.int64)
    read = partial(_levels, model.selection, model.effects.numbering)
    parts = zip(*model.spec.source.map(read, run, "Checking"), strict=True)
    rows, codes = map(np.concatenate, parts)
    found = [rows[:0]]
    while (alone := (np.bincount(codes.ravel())[codes] == 1).any(axis=1)).any():
        found.append(rows[alone])
        rows, codes = rows[~alone], codes[~alone]
    return np.sort(np.concatenate(found))
