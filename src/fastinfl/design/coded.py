"""The predictors of some rows, with dummies kept as the codes of their levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.levels import in_registers, subtract_effects


@dataclass(frozen=True)
class Layout:
    """Where the columns of a model are kept. Levels are numbered through all factors."""

    width: int  # of the model
    numeric: np.ndarray  # the columns that are kept as numbers
    columns: np.ndarray  # of each level; −1 for the last of each factor, which has no dummy

    @property
    def first_factor(self) -> slice:
        """Its levels. Their indicators add up to the constant."""
        return slice(int(np.argmax(self.columns < 0)) + 1)

    def of_levels(self, values: np.ndarray) -> np.ndarray:
        """From a row for each column to one for each level."""
        return np.concatenate([values, np.zeros_like(values[:1])])[self.columns]


@dataclass(frozen=True)
class Coded:
    """It stands for a matrix with a row for each row of ``numbers``."""

    layout: Layout
    numbers: np.ndarray
    codes: np.ndarray  # a line for each factor

    @classmethod
    def joined(cls, parts: Sequence["Coded"]) -> "Coded":
        numbers = np.concatenate([part.numbers for part in parts])
        return cls(parts[0].layout, numbers, np.hstack([part.codes for part in parts]))

    def pick(self, rows: np.ndarray) -> "Coded":
        codes = np.ascontiguousarray(self.codes[:, rows])
        return replace(self, numbers=self.numbers[rows], codes=codes)

    def dense(self) -> np.ndarray:
        n, layout = len(self.numbers), self.layout
        x = np.zeros((layout.width + 1, n))  # the last line takes the levels without a dummy
        x[layout.numeric] = self.numbers.T
        x[layout.columns[self.codes], np.arange(n)] = 1.0
        return x[:-1].T

    def sum_of_levels(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of a value for each of its levels."""
        return sum((values.take(line) for line in self.codes[1:]), values.take(self.codes[0]))

    def of_dummies(self, slopes: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Their part of (x − shift)·slopes."""
        values = self.layout.of_levels(slopes)
        values[self.layout.first_factor] -= values @ self.layout.of_levels(shift)
        return self.sum_of_levels(values)

    def less_effects(self, y: np.ndarray, centre: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """[numbers, y] less a centre, and less a row of ``effects`` for each level."""
        effects = in_registers(effects)
        out = np.empty((len(y), effects.shape[1]))
        subtract_effects(self.numbers, y, in_registers(centre), self.codes, effects, out)
        return out[:, : len(centre)]
