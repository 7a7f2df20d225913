"""Finds the rows that are alone in an absorbed level, which fixest and reghdfe leave out."""

import numpy as np

from ..executor import Executor
from ..model.model import Model
from ..model.pruning import pruned_rows


def _has_one_row(counts: np.ndarray, _: np.ndarray) -> np.ndarray:
    return counts == 1


def singleton_rows(model: Model, run: Executor) -> np.ndarray:
    """With those that become singletons once these are gone."""
    if not (model.effects and (model.effects.census.counts == 1).any()):
        return np.empty(0, np.int64)
    return pruned_rows(model.spec.source, model.selection, np.zeros_like, _has_one_row, run)[0]
