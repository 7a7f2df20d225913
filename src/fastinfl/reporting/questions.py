"""The customary questions about single rows, each with the measure that answers it."""

import numpy as np

from ..deletion.single.extremes import lone_rows, pinned_rows
from ..deletion.single.measuring import NAMED_ONLY
from ..executor import Executor
from ..measures.catalogue import CATALOGUE, PURPOSES
from ..measures.screen import BONFERRONI, ScreenTable, screen_many
from ..model.model import Model, Need
from .pool import screen_keys

_POWERS = {"deviance_residual": 1, "cooks_d": 2, "partial_cooks_d": 2}  # of the spread


def questions_of(model: Model) -> dict[str, str]:
    """Without every column, most measures would tell only what a row does to its own level."""
    if model.has(Need.LEAST_SQUARES, Need.ALL_COLUMNS):
        return {purpose: name for purpose, name in PURPOSES.items() if purpose != "overall"}
    few = {"outlier": "deviance_residual", "leverage": "leverage", "coefficients": model.distance}
    if model.has(Need.LEAST_SQUARES):
        few |= {purpose: PURPOSES[purpose] for purpose in ("outlier", "one_coefficient")}
    return few


def screen_all(model: Model, top: int, alpha: float, run: Executor) -> dict[str, ScreenTable]:
    """One pass. The rows that absorbed effects alone fit are neither listed nor counted."""
    by = list(dict.fromkeys([*questions_of(model).values(), *screen_keys(model)]))
    names = by + [BONFERRONI] * CATALOGUE[BONFERRONI].suits(model)
    top += len(lone_rows(model, run))
    screens = screen_many(
        model, by, top, names, "standard", alpha, run, None, pinned_rows(model, run)
    )
    for table in screens.values():
        for name in table.cutoffs:
            if name == "leverage" or (CATALOGUE[name].deletion and name not in NAMED_ONLY):
                table.counts[name] -= model.pinned * (name != BONFERRONI)
    return screens


def answers(table: ScreenTable, measure: str, per_spread: float) -> np.ndarray:
    """A screen's values: the largest of each row's, in units of the dispersion that holds."""
    values = table[measure]
    if values.ndim == 2:
        largest = np.nan_to_num(np.abs(values), nan=-1).argmax(axis=1)
        return values[np.arange(len(values)), largest]
    return values * per_spread ** _POWERS.get(measure, 0)
