"""The extreme rows of a fit, with their block of the hat matrix."""

from dataclasses import dataclass

import numpy as np

from ..deletion.single.extremes import lone_rows, pinned_rows
from ..design.source import Block
from ..executor import Executor
from ..lazy import cached_property
from ..measures.screen import ScreenTable, screen_many
from ..model.model import Model
from ..model.tolerances import NO_GAP
from ..outlier_detection.fits import united

DEPTH = 100  # rows by each measure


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
    def e(self) -> np.ndarray:
        return self.fit.named_coordinates(self.block)[1]

    @cached_property
    def part(self) -> np.ndarray:
        """The part of the hat matrix that belongs to the named coefficients."""
        q = self.fit.named_coordinates(self.block)[0]
        return q @ q.T

    @cached_property
    def hat(self) -> np.ndarray:
        return self.part + self.fit.absorbed_hat(self.block)

    @property
    def steps(self) -> np.ndarray:
        """Each row's residual from the fit without it, by one step."""
        return self.e / np.maximum(1 - self.hat.diagonal(), NO_GAP)

    def moves(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For sets of places: the squared move of the coefficients by one step, and the least
        that a member's own linear predictor moves. Both are zero if the set lowers the rank.
        """
        among, eye = (members[:, :, None], members[:, None, :]), np.eye(members.shape[1])
        gap = eye - self.hat[among]
        regular = np.linalg.eigvalsh(gap)[:, 0] > NO_GAP
        gap[~regular] = eye
        a = np.linalg.solve(gap, self.e[members][..., None])[..., 0] * regular[:, None]
        moved = np.einsum("sij,sj->si", self.part[among], a)
        root = np.sqrt(self.block.w[members]) if self.block.w.size else 1.0
        return (a * moved).sum(axis=1), (np.abs(moved) / root).min(axis=1)
