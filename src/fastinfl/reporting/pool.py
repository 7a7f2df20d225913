"""The extreme rows of a fit, with their block of the hat matrix."""

from dataclasses import dataclass

import numpy as np

from ..deletion.downdate import Inverses
from ..deletion.rows import Rows
from ..deletion.single.extremes import lone_rows, pinned_rows
from ..deletion.single.measuring import NAMED_ONLY
from ..design.source import Block
from ..executor import Executor
from ..lazy import cached_property
from ..measures.catalogue import CATALOGUE, PURPOSES
from ..measures.screen import BONFERRONI, ScreenTable, screen_many
from ..model.model import Model, Need
from ..model.selection import united
from ..model.solution import NO_GAP

DEPTH = 100  # rows by each measure
_POWERS = {"deviance_residual": 1, "cooks_d": 2, "partial_cooks_d": 2}  # of the spread


def screen_keys(model: Model) -> list[str]:
    """The measures by which rows get into a pool."""
    return [model.distance, "leverage", "studentized_internal", "dfbetas"]


@dataclass
class Pool:
    """The leading rows by residual, leverage and influence, ascending. None has leverage 1."""

    fit: Model
    screens: dict[str, ScreenTable]
    run: Executor

    @classmethod
    def of(cls, fit: Model, run: Executor) -> "Pool":
        keys, lone = screen_keys(fit), united(lone_rows(fit, run), pinned_rows(fit, run))
        return cls(fit, screen_many(fit, keys, DEPTH, keys, "standard", 0.05, run, None, lone), run)

    def largest(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        """The leading rows by a measure, and their values."""
        table = self.screens[key]
        defined = table["status"] != "leverage_one"
        return table["row"][defined], table[key][defined]

    @cached_property
    def rows(self) -> np.ndarray:
        return united(*(self.largest(key)[0][:DEPTH] for key in screen_keys(self.fit)))

    @cached_property
    def block(self) -> Block:
        return self.fit.source.take(self.rows, self.run)

    @cached_property
    def held(self) -> Rows:
        return Rows.in_block(self.fit, self.block)

    @cached_property
    def e(self) -> np.ndarray:
        return self.held.e * self.fit.solution.root_rss

    @cached_property
    def part(self) -> np.ndarray:
        return self.held.named_hat()

    @cached_property
    def hat(self) -> np.ndarray:
        return self.held.hat()

    @property
    def steps(self) -> np.ndarray:
        """Each row's residual from the fit without it, by one step."""
        return self.e / np.maximum(1 - self.hat.diagonal(), NO_GAP)

    def shifts(self, members: np.ndarray) -> np.ndarray:
        """For sets of places, the least that one step moves a member's own linear predictor.

        It is zero if the set lowers the rank.
        """
        among = members[:, :, None], members[:, None, :]
        inverses = Inverses.of(self.hat[among])
        moved = (self.part[among] @ inverses.matrices @ self.e[members][..., None])[..., 0]
        return (np.abs(moved) / np.sqrt(self.held.w[members])).min(axis=1) * (inverses.lost == 0)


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
    names = [*by, BONFERRONI] if CATALOGUE[BONFERRONI].suits(model) else by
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
