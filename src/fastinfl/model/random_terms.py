"""The random effects of one factor, as the rest of the library sees them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .. import text


class RandomTerm(NamedTuple):
    """``covariance`` is in the units of the response, with a line for each of ``names``."""

    role: str
    factor: str
    levels: int  # in use
    names: list[str]
    covariance: np.ndarray

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())

    @property
    def correlations(self) -> np.ndarray:
        """Those above the diagonal; NaN beside a variance of zero."""
        scales = np.where(self.deviations > 0, self.deviations, np.nan)
        return (self.covariance / np.outer(scales, scales))[np.triu_indices(len(scales), 1)]

    def describe(self) -> str:
        """In one line."""
        pairs = zip(self.names, self.deviations, strict=True)
        spreads = ", ".join(f"{text.printable(name)} {text.cell(sd)}" for name, sd in pairs)
        said = f"Random by {text.printable(self.factor)} ({self.levels:,} levels): sd of {spreads}"
        if len(self.names) == 1:
            return said
        values = ", ".join(f"{value:.2f}" for value in self.correlations)
        return f"{said}; correlation{'s' * (len(self.names) > 2)} {values}"


class LevelTests(NamedTuple):
    """For each level of a factor, a chi-square with a degree for each of its ``effects``."""

    chi_squares: np.ndarray
    effects: int
    df: float  # of the variances

    def p_value(self, level: int) -> float:
        """By Hotelling's law, for a level that the variances were estimated without."""
        df = max(self.df - self.effects + 1, 0.5)
        ratio = self.chi_squares[level] / self.effects * df / (df + self.effects - 1)
        return float(special.fdtrc(self.effects, df, ratio))
